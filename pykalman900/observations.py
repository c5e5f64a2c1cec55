"""The user's observations: values, errors and the operator that predicts them."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pykalman900._runtime.arrays import Array, finite_array
from pykalman900._runtime.callbacks import Callback, FunctionCallback, LinearCallback
from pykalman900._runtime.timing import OBSERVATION
from pykalman900._runtime.values import Values, values_of
from pykalman900._runtime.warnings import as_flag, warn_no_effect
from pykalman900.covariances import ErrorLike, error_of_present, observation_covariance
from pykalman900.errors import InputError
from pykalman900.hooks import Derivative, check_derivative
from pykalman900.parallel.rows import Rows
from pykalman900.quality import Innovations, QualityControl, RelativeError, no_innovations

ValuesLike = ArrayLike | Mapping[int, ArrayLike | None] | Callable[[int], ArrayLike | None]


@dataclass(frozen=True)
class Batch:
    """One step's observations without the missing ones, as Fortran takes them."""

    y: Array
    error: Array
    present: NDArray[np.intp]
    callback: Callback
    count: int = 0  # with the missing ones


_NONE = np.empty(0, np.intp)
NO_OBSERVATIONS = Batch(np.empty(0), np.empty((1, 0)), _NONE, LinearCallback(_NONE))


class Observations:
    """Measurements, and how they relate to the state.

    Parameters
    ----------
    values
        A ``(steps, p)`` array whose row ``k`` belongs to step ``k + 1``, a mapping from step to
        vector, or a function of the step that may return None. NaN and masked entries are
        missing. A one-dimensional array is a single series. An array is copied. A mapping may be
        filled as values arrive, up to the ``correct`` of their step.
    error
        Covariance of their errors, a function of the step that returns it, or a ``RelativeError``.
    operator
        None for the identity, integer indices into the flattened state, a dense or sparse
        ``(p, n)`` matrix, or a function ``(l, x)``.
    tangent
        ``tangent(l, x, dx)`` of an operator that is a function. By default, central differences.
    adjoint
        ``adjoint(l, x, dy)``, the transpose of that, for the variational methods.
    vectorized
        ``x`` in ``operator``, and ``dx`` in ``tangent``, then hold many states along a first axis.
    check
        A ``QualityControl``, which compares each observation with its forecast.
    """

    def __init__(
        self,
        values: ValuesLike,
        *,
        error: ErrorLike | RelativeError,
        operator: Any = None,
        tangent: Derivative | None = None,
        adjoint: Derivative | None = None,
        vectorized: bool = False,
        check: QualityControl | None = None,
    ) -> None:
        check_derivative(tangent, "tangent")
        check_derivative(adjoint, "adjoint")
        if (tangent or adjoint) is not None and not callable(operator):
            raise InputError(
                f"{'tangent' if tangent else 'adjoint'} is only for an operator that is a function."
            )
        self._values = values_of(values)
        if check is not None and not isinstance(check, QualityControl):
            raise InputError(f"check must be a QualityControl, not {type(check).__name__}.")
        self._check = check
        as_given = callable(error) or isinstance(error, RelativeError)
        self._error: Any = error if as_given else observation_covariance(error, "error")
        self._needs_forecast = check is not None or getattr(error, "of", None) == "forecast"
        self._operator = operator if callable(operator) else _linear_operator(operator)
        self._tangent, self._adjoint = tangent, adjoint
        self._vectorized = as_flag(vectorized, "vectorized")
        if vectorized and not callable(operator):
            warn_no_effect("vectorized", "only an operator that is a function is called")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of version 0.2 holds the values bare."""
        vars(self).update(state)
        if not isinstance(self._values, Values):
            self._values = values_of(self._values)

    def _of_longer_state(
        self, n: int, more: int, inner: Callable[[Array], Array]
    ) -> "Observations":
        """These observations, for a state with ``more`` variables after the ``n`` that they see."""
        self._check_state(n)
        longer, operator, tangent = copy.copy(self), self._operator, self._tangent
        longer._adjoint = None
        if callable(operator):
            longer._operator = lambda l, x: operator(l, inner(x))
            longer._tangent = tangent and (lambda l, x, dx: tangent(l, inner(x), inner(dx)))
        elif operator is None or operator.ndim == 1:
            longer._operator = np.arange(n) if operator is None else operator % n
        elif isinstance(operator, np.ndarray):
            longer._operator = np.pad(operator, [(0, 0), (0, more)])
        else:
            longer._operator = operator.copy()
            longer._operator.resize(operator.shape[0], n + more)
        return longer

    def _check_state(self, n: int) -> None:
        operator = self._operator
        if operator is None or callable(operator):
            return
        if operator.ndim == 2 and operator.shape[1] != n:
            raise InputError(
                f"operator has shape {operator.shape}, but the state has {n:,} variables. "
                f"Expected (p, {n})."
            )
        if operator.ndim == 1 and (outside := operator[(operator < -n) | (operator >= n)]).size:
            raise InputError(
                f"operator has the index {outside[0]}, but the state has {n:,} variables, "
                "counted from 0."
            )

    @OBSERVATION
    def _batch(self, step: int, rows: Rows) -> Batch:
        """An error that is relative to the forecast is left for ``_screened`` to set."""
        y = rows.watched(self._values.at)(step)
        if y is None or not (present := np.flatnonzero(~np.isnan(y))).size:
            return NO_OBSERVATIONS
        callback = self._own_callback(step, len(y), present, rows)
        error = self._error
        if isinstance(error, RelativeError):
            error = error._variances(y, y, step) if error.of == "value" else np.ones(len(y))
        elif callable(error):
            error = observation_covariance(rows.watched(error)(step), f"error({step})")
        error = error_of_present(error, len(y), present, f"step {step}")
        return Batch(y[present], error, present, callback, len(y))

    @OBSERVATION
    def _screened(
        self, step: int, rows: Rows, batch: Batch, forecast: Array, modes: Array, memory: Array
    ) -> tuple[Batch, Innovations, Array]:
        """The batch after the checks, the record of them, and their memory."""
        seen, present, error = no_innovations(batch.count), batch.present, batch.error
        seen.observed[present], seen.forecast[present], seen.flag[present] = (
            batch.y,
            forecast,
            "used",
        )
        seen.forecast_variance[present] = np.square(modes).sum(axis=0)
        if isinstance(self._error, RelativeError):
            error = self._error._variances(seen.observed, seen.forecast, step)[np.newaxis, present]
        seen.error[present] = error[0] if len(error) == 1 else error.diagonal()
        if self._check is None:
            return replace(batch, error=error), seen, memory
        added, memory = self._check._screen(seen, modes, memory)
        error = error + (added[present] if len(error) == 1 else np.diag(added[present]))
        kept = seen.flag[present] != "rejected"
        if kept.all():
            return replace(batch, error=error), seen, memory
        if not kept.any():
            return NO_OBSERVATIONS, seen, memory
        error = error[:, kept] if len(error) == 1 else error[np.ix_(kept, kept)]
        callback = self._own_callback(step, batch.count, present[kept], rows)
        return Batch(batch.y[kept], error, present[kept], callback, batch.count), seen, memory

    def _own_callback(self, step: int, p: int, present: NDArray[np.intp], rows: Rows) -> Callback:
        callback = self._callback(step, p, present, rows)
        if isinstance(callback, LinearCallback) and rows.communicator.size > 1:
            return callback.within(rows.mine, rows.total)
        return callback

    def _callback(self, step: int, p: int, present: NDArray[np.intp], rows: Rows) -> Callback:
        operator = self._operator
        if callable(operator):
            name = "the observation operator"
            return FunctionCallback(
                name, operator, self._tangent, self._vectorized, rows.shape, p, present
            )
        predicted = rows.total if operator is None else operator.shape[0]
        if predicted != p:
            which = "operator=None, the identity," if operator is None else "operator"
            raise InputError(
                f"{which} gives {predicted:,} values, but step {step} has {p:,} observations. "
                "Mark missing observations with NaN."
            )
        if operator is None or operator.ndim == 1:
            return LinearCallback(present if operator is None else operator[present])
        matrix = (operator if len(present) == p else operator[present]).astype(
            rows.dtype, copy=False
        )
        if isinstance(matrix, np.ndarray):
            return LinearCallback(None, matrix)
        # SciPy copies the dense factor of a sparse product, so it gets only the variables in use.
        used = np.unique(matrix.indices).astype(np.intp)
        return LinearCallback(used, matrix[:, used])


def _linear_operator(operator: Any) -> Any:
    """None, a vector of indices, or a dense or CSR matrix."""
    if operator is None:
        return None
    if hasattr(operator, "tocsr"):
        matrix = operator.tocsr(copy=True)
        finite_array(matrix.data, "the sparse operator's data")
        return matrix
    array = np.array(finite_array(operator, "operator"), ndmin=1)
    if array.ndim == 2:
        return array
    if array.ndim > 2 or (array.size and np.asarray(operator).dtype.kind not in "iu"):
        raise InputError(
            "operator must be integer indices, a (p, n) matrix or a function (l, x), but is an "
            f"array of {np.asarray(operator).dtype.name} with shape {array.shape}."
        )
    return array.astype(np.intp)
