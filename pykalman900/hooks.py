"""The user's model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, Shape
from pykalman900._runtime.callbacks import Callback, FunctionCallback
from pykalman900._runtime.warnings import as_flag, warn_no_effect
from pykalman900.covariances import ErrorLike
from pykalman900.errors import InputError

Operator = Callable[[int, Array], ArrayLike]
Derivative = Callable[[int, Array, Array], ArrayLike]


class Model:
    """A model that advances the state: ``step(l, x)`` goes from step ``l`` to ``l + 1``.

    Every hook gets arrays of its own. It may keep them, or change one in place and return it.

    Parameters
    ----------
    error
        Covariance of the error that one step adds, or a function of ``l`` that returns it.
    tangent
        ``tangent(l, x, dx)``, the derivative of ``step`` at ``x`` along ``dx``. The EKF and the
        RRSQRTKF use it. Without it they take central differences, at two model runs a mode.
    adjoint
        ``adjoint(l, x, dx)``, the transpose of the tangent, for the variational methods.
    vectorized
        ``x`` in ``step``, and ``dx`` in the others, then hold many states along a first axis.
    paired
        ``x`` in ``adjoint`` then holds many too, one for each ``dx``: one call serves all members.
    """

    _tangent: Derivative | None = None
    _adjoint: Derivative | None = None

    def __init__(
        self,
        step: Operator,
        *,
        error: ErrorLike | None = None,
        tangent: Derivative | None = None,
        adjoint: Derivative | None = None,
        vectorized: bool = False,
        paired: bool = False,
    ) -> None:
        if not callable(step):
            raise InputError(f"step must be a function (l, x), not {type(step).__name__}.")
        check_derivative(tangent, "tangent")
        check_derivative(adjoint, "adjoint")
        self._step = step
        self._error = error
        self._tangent = tangent
        self._adjoint = adjoint
        self._vectorized = as_flag(vectorized, "vectorized")
        self._paired = as_flag(paired, "paired")
        if paired and adjoint is None:
            warn_no_effect("paired", "it says how to call the adjoint, and there is none")

    def _callback(self, shape: Shape, dtype: np.dtype[Any], may_drop: bool) -> Callback:
        """The hook for one filter. ``may_drop`` says whether it can go on with fewer members."""
        return FunctionCallback("the model", self._step, self._tangent, self._vectorized, shape)


def check_derivative(hook: Any, name: str) -> None:
    if hook is not None and not callable(hook):
        raise InputError(f"{name} must be a function (l, x, dx), not {type(hook).__name__}.")
