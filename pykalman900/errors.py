"""The exceptions and the warnings that the package raises."""


class InputError(ValueError):
    """An argument, a file or a hook's result is not what was expected."""


class _LocatedError(Exception):
    def __init__(self, message: str, step: int | None = None, member: int | None = None) -> None:
        super().__init__(message)
        self.step = step
        self.member = member


class NumericalError(_LocatedError, ArithmeticError):
    """The numbers went wrong. ``step`` and ``member`` count from 0, and are None if unknown."""


class ModelError(_LocatedError, RuntimeError):
    """A compiled or black-box model failed. It has ``step`` and ``member`` too."""


class ConvergenceWarning(UserWarning):
    """A variational method stopped at its limit of iterations, and kept its best iterate."""


class ApproximationWarning(UserWarning):
    """A method has lost information, or its spread does not fit its errors.

    The estimate may be poor and its intervals dishonest. The message says how much was lost, and
    what to do. A filter gives each such warning once.
    """


class IgnoredInputWarning(UserWarning):
    """An option has no effect, or an observation was not used. The message says why."""


class UnusableFilterError(RuntimeError):
    """The filter is in the middle of another call, or a failure left its memory half written."""
