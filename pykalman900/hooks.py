"""The user's model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, Shape
from pykalman900._runtime.callbacks import Callback, FunctionCallback
from pykalman900._runtime.callbacks.linear_model import MatrixStep
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.warnings import as_flag, warn_no_effect, with_ineffective
from pykalman900.covariances import ErrorLike
from pykalman900.errors import InputError
from pykalman900.labels import Axis, axes_of, check_arrangement
from pykalman900.periods import checked_periods

Operator = Callable[[int, Array], ArrayLike]
Derivative = Callable[[int, Array, Array], ArrayLike]


@dataclass(frozen=True, eq=False)
class ModelHooks:
    """What a ``Model`` was made with. A compiled or black-box model has no Python ``step``."""

    step: Callable[..., ArrayLike] | None
    error: ErrorLike | None
    tangent: Derivative | None
    adjoint: Derivative | None
    vectorized: bool
    paired: bool
    period: Array | None = None  # of all or of each, and 0 where one does not wrap


@with_ineffective({"error": "For one that changes, make it with a function of the step."})
class Model:
    """A model that advances the state by one step, with the error that this adds.

    It stands for ``x[l + 1] = step(l, x[l]) + noise``, where the noise has the covariance
    ``error``. Every hook gets arrays of its own. It may keep them, or change one in place and
    return it.

    Parameters
    ----------
    step : callable, array_like or sparse matrix
        ``step(l, x)`` returns the state of step ``l + 1``, given that of step ``l``. A linear model
        may be its ``(n, n)`` matrix ``F``, for ``F @ x``, or a sequence in which ``F[l]`` is the
        matrix from step ``l``. That is copied, needs no other hook, and runs without Python.
    error : float, array_like, SquareRoot or callable, optional
        Covariance of the error that one step adds: a variance, one for each variable, a matrix
        or a root. A function of ``l`` may return any of those. By default the model is perfect.
    tangent : callable, optional
        ``tangent(l, x, dx)``, the derivative of ``step`` at ``x`` along ``dx``. The EKF and the
        RRSQRTKF use it. Without it they take central differences, at two model runs a mode.
    adjoint : callable, optional
        ``adjoint(l, x, dx)``, the transpose of the tangent, for the variational methods.
    vectorized : bool, default False
        ``x`` in ``step``, and ``dx`` in the others, then hold many states along a first axis.
    paired : bool, default False
        ``x`` in ``adjoint`` then holds many too, one for each ``dx``: one call serves all members.
    period : float or array_like, optional
        For each variable, the length after which it wraps, such as 360 for a heading, or None. One
        number is for all. Their means are given from minus half a period up to half.

    See Also
    --------
    CompiledModel : A Fortran routine as the model.
    BlackBoxModel : An executable as the model.

    Examples
    --------
    A state that halves at each step:

    >>> model = pk.Model(lambda l, x: x / 2, error=0.1)
    >>> kf = pk.EKF(model, pk.Observations({}, error=1), state=[8.0], covariance=4.0)
    >>> kf.predict()
    >>> kf.mean, kf.variance
    (array([4.]), array([1.1]))

    A position and its speed:

    >>> moving = pk.Model([[1, 1], [0, 1]])
    >>> pk.EKF(moving, pk.Observations({}, error=1), [0.0, 2.0], 1.0).forecast(3).mean[-1]
    array([6., 2.])
    """

    # A subclass whose step is not written in Python sets only the error.
    _step: Operator | None = None
    _tangent: Derivative | None = None
    _adjoint: Derivative | None = None
    _vectorized = False
    _paired = False
    _period: Array | None = None
    _axes: tuple[Axis, ...] = ()  # of a matrix or a period with labels

    def __init__(
        self,
        step: Operator | Any,
        *,
        error: ErrorLike | None = None,
        tangent: Derivative | None = None,
        adjoint: Derivative | None = None,
        vectorized: bool = False,
        paired: bool = False,
        period: Any = None,
    ) -> None:
        check_derivative(tangent, "tangent")
        check_derivative(adjoint, "adjoint")
        self._axes = axes_of(step) + axes_of(period)
        if not callable(step):
            given = {
                "tangent": tangent,
                "adjoint": adjoint,
                "vectorized": vectorized,
                "paired": paired,
            }
            for name in filter(given.get, given):
                warn_no_effect(name, "the model is a matrix")
            step = MatrixStep(step)
            tangent, adjoint = step.tangent, step.adjoint
            vectorized = paired = True
        self._step = step
        self._error = error
        self._period = checked_periods(period)
        self._tangent = tangent
        self._adjoint = adjoint
        self._vectorized = as_flag(vectorized, "vectorized")
        self._paired = as_flag(paired, "paired")
        if paired and adjoint is None:
            warn_no_effect("paired", "it says how to call the adjoint, and there is none")

    def __repr__(self) -> str:
        if isinstance(self._step, MatrixStep):
            return short_repr(self, step=self._step, error=self._error, period=self._period)
        return short_repr(self, **vars(self.as_hooks()))

    def as_hooks(self) -> ModelHooks:
        """Return the functions and the error, for code that wraps or checks a model.

        Returns
        -------
        ModelHooks
            A record with a field for each argument of ``Model``.
        """
        return ModelHooks(
            self._step,
            self._error,
            self._tangent,
            self._adjoint,
            self._vectorized,
            self._paired,
            self._period,
        )

    def _check_labels(self, state: tuple[Axis, ...]) -> None:
        for axis in self._axes:
            check_arrangement((axis,), state, "The model's matrix or period")

    def make_callback(self, shape: Shape, dtype: np.dtype[Any], may_drop: bool) -> Callback:
        """Return the object through which Fortran runs this model. Each filter asks for one.

        Parameters
        ----------
        shape : tuple of int
            The shape of the filter's state.
        dtype : numpy.dtype
            Its precision.
        may_drop : bool
            Whether the filter can go on with fewer members.

        Returns
        -------
        Callback
            What the compiled filter calls to advance states.
        """
        if isinstance(self._step, MatrixStep):
            return self._step.callback(shape)
        return FunctionCallback("the model", self._step, self._tangent, self._vectorized, shape)


def check_derivative(hook: Any, name: str) -> None:
    """Refuse a tangent or an adjoint that is neither None nor a function."""
    if hook is not None and not callable(hook):
        raise InputError(f"{name} must be a function (l, x, dx), not {type(hook).__name__}.")
