"""The exceptions and the warnings that the package raises."""


class InputError(ValueError):
    """An argument, a file or a hook's result is not what was expected. It is a ``ValueError``.

    Examples
    --------
    >>> try:
    ...     pk.Model("not a function")
    ... except pk.InputError as error:
    ...     print(error)
    step must be a function (l, x) or a matrix, not str.
    """


class _LocatedError(Exception):
    def __init__(self, message: str, step: int | None = None, member: int | None = None) -> None:
        super().__init__(message)
        self.step = step
        self.member = member


class NumericalError(_LocatedError, ArithmeticError):
    """The numbers went wrong, as when a hook returns NaN. It is an ``ArithmeticError``.

    Parameters
    ----------
    message : str
        What happened.
    step, member : int, optional
        Where, counted from 0. They are attributes too, and None if unknown.

    Examples
    --------
    >>> kf = pk.EKF(pk.Model(lambda l, x: x * np.nan), pk.Observations({}, error=1), [1.0], 1.0)
    >>> try:
    ...     kf.predict()
    ... except pk.NumericalError as error:
    ...     print(error.step)
    0
    """


class ModelError(_LocatedError, RuntimeError):
    """A compiled or black-box model failed. It is a ``RuntimeError``.

    Parameters
    ----------
    message : str
        What happened, with the end of the model's log if it has one.
    step, member : int, optional
        Where, counted from 0. They are attributes too, and None if unknown.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("state.txt").write_text("1.0")
    >>> model = pk.BlackBoxModel(["false"], ".", pk.Restart("state.txt", format="text"))
    >>> try:
    ...     model.advance(3, model.state)
    ... except pk.ModelError as error:
    ...     print(error.step, error.member)
    3 0
    """


class ConvergenceWarning(UserWarning):
    """A variational method stopped at its limit of iterations, and kept its best iterate.

    Examples
    --------
    To stop a program at it:

    >>> import warnings
    >>> warnings.simplefilter("error", pk.ConvergenceWarning)
    """


class ApproximationWarning(UserWarning):
    """A method has lost information, or its spread does not fit its errors.

    The estimate may be poor and its intervals dishonest. The message says how much was lost, and
    what to do. A filter gives each such warning once.

    Examples
    --------
    One mode cannot hold four independent errors:

    >>> import warnings
    >>> problem = pk.Model(lambda l, x: x), pk.Observations({}, error=1), np.zeros(4), 1.0
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     kf = pk.RRSQRTKF(*problem, modes=1)
    >>> caught[0].category.__name__
    'ApproximationWarning'
    """


class IgnoredInputWarning(UserWarning):
    """An option has no effect, or an observation was not used. The message says why.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     parameter = pk.Parameter(0, 1, length=5)
    >>> print(caught[0].message)
    A parameter's length has no effect: it has no positions. Leave it out.
    """


class UnusableFilterError(RuntimeError):
    """The filter is in the middle of another call, or a failure left its memory half written.

    Examples
    --------
    A hook may read its filter, but not drive it:

    >>> kf = pk.EKF(pk.Model(lambda l, x: kf.predict()), pk.Observations({}, error=1), [1.0], 1.0)
    >>> try:
    ...     kf.predict()
    ... except pk.UnusableFilterError as error:
    ...     print(error)
    this filter is in the middle of another call, from a hook or another thread.
    """
