"""The user's observations: values, errors and the operator that predicts them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, finite_array
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.values import Values, observed_values, values_of
from pykalman900._runtime.warnings import as_flag, warn_no_effect, with_ineffective
from pykalman900.covariances import ErrorLike, observation_covariance
from pykalman900.errors import InputError
from pykalman900.hooks import Derivative, check_derivative
from pykalman900.labels import (
    Axis,
    as_table,
    axes_of,
    check_arrangement,
    column_names,
    in_order,
    is_from,
    names_of,
    one_row,
    places_among,
)
from pykalman900.periods import checked_periods
from pykalman900.quality import QualityControl, RelativeError
from pykalman900.timeline import check_times, step_lengths

ValuesLike = ArrayLike | Mapping[int, ArrayLike | None] | Callable[[int], ArrayLike | None]


@dataclass(frozen=True, eq=False)
class Sensor:
    """The arguments of ``Observations`` that can come with a reading, and say what it measures."""

    operator: Any
    tangent: Derivative | None
    period: Any


@dataclass(frozen=True, eq=False)
class ObservationHooks:
    """What ``Observations`` were made with, in its checked form."""

    values: Values
    error: Any  # an array, a function of the step or a RelativeError; None for no observations
    operator: Any  # None, a vector of indices, a dense or CSR matrix, or a function
    tangent: Derivative | None
    adjoint: Derivative | None
    vectorized: bool
    check: QualityControl | None
    period: Array | None = None  # of all or of each, and 0 where one does not wrap
    times: Axis | None = None  # of a table's rows
    names: Any = None  # of its columns, as a pandas Index
    state_axes: tuple[Axis, ...] = ()  # what the labels of its fields or its operator expect
    error_names: Any = None  # of a fixed error, if the values have none

    def require_state_size(self, n: int) -> None:
        """Refuse a linear operator that does not fit a state of ``n`` variables."""
        operator = self.operator
        if operator is None or callable(operator):
            return
        if operator.dtype.kind == "U":
            raise InputError(
                "operator has names, but the state has none. Give the state as a pandas Series, "
                "or the operator as indices."
            )
        if operator.ndim == 2 and operator.shape[1] != n:
            raise InputError(
                f"operator has shape {operator.shape}, but the state has {n:,} variables. "
                f"Expected (p, {n})."
            )
        outside = operator[(operator < -n) | (operator >= n)] if operator.ndim == 1 else []
        if len(outside):
            raise InputError(
                f"operator has the index {outside[0]}, but the state has {n:,} variables, "
                "counted from 0."
            )

    def with_reading(self, step: int, y: Any, error: Any, sensor: Sensor) -> ObservationHooks:
        """Return the hooks of one step's values. Whatever is not given with them is as in these."""
        if error is None and self.error is None:
            raise InputError(
                "correct needs the error variance of y, as in correct(y, error=0.25), since the "
                "filter has no observations that could say it."
            )
        if callable(y) or isinstance(y, Mapping | Observations):
            raise InputError(f"y must be this step's values, not a {type(y).__name__}.")
        y = one_row(y)
        names = names_of(axes_of(y))
        if sensor.operator is None and places_among(names, self.names) is not None:
            y, error = _in_columns(y, error, self.names)
            names = self.names
        values = {step: observed_values(y, "y")}
        if sensor.operator is None and names is None and len(axes_of(y)) > 1:
            values = {step: y}  # a field, whose axes are yet to be compared with the state's
        own_error = 0 if error is None else in_order(error, names)
        own = replace(Observations(values, error=own_error, **vars(sensor)).as_hooks(), names=names)
        if error is None:
            own = replace(own, error=self.error, error_names=self.error_names)
        if sensor.operator is not None:
            return replace(own, check=self.check)
        period = self.period if own.period is None else own.period
        errors = {"error": own.error, "error_names": own.error_names}
        return replace(self, values=own.values, period=period, names=names, **errors)

    def by_name(self, variables: Any) -> ObservationHooks:
        """Return hooks that pick variables by the names in the operator, or else the columns'."""
        if variables is None:
            return self
        if isinstance(self.operator, np.ndarray) and self.operator.dtype.kind == "U":
            return replace(self, operator=_places_of(self.operator.tolist(), variables))
        if self.operator is not None:
            return self
        places = places_among(self.names, variables)
        hooks = self if places is None else replace(self, operator=places, state_axes=())
        order = places_among(variables if self.names is None else self.names, self.error_names)
        if order is None or not isinstance(self.error, np.ndarray):
            return hooks
        error = self.error[np.ix_(order, order) if self.error.ndim == 2 else order]
        return replace(hooks, error=error, error_names=None)

    def measured_variables(self, n: int) -> Array | None:
        """Return the variable that each observation measures as it is, or -1 where there is none.

        Of an operator that is a function, that is not known.
        """
        operator = self.operator
        if callable(operator):
            return None
        if operator is None or operator.ndim == 1:
            return np.arange(n) if operator is None else np.asarray(operator % n)
        rows, columns = operator.nonzero()
        variables = np.full(operator.shape[0], -1)
        variables[rows] = columns
        is_single = np.bincount(rows, minlength=len(variables)) == 1
        return np.where(is_single & (np.ravel(operator.sum(axis=1)) == 1), variables, -1)


@with_ineffective({"values error operator": "Give correct a reading with whatever is to change."})
class Observations:
    """Measurements, and how they relate to the state.

    They stand for ``y[l] = operator(l, x[l]) + noise``, where the noise has the covariance
    ``error``.

    Parameters
    ----------
    values : array_like, mapping or callable
        A ``(steps, p)`` array whose row ``k`` belongs to step ``k + 1``, a mapping from step to
        vector, or a function of the step that may return None. NaN and masked entries are
        missing. A one-dimensional array is a single series. An array is copied. A mapping may be
        filled as values arrive, up to the ``correct`` of their step. A table of pandas or xarray
        counts as an array, and results keep its index and its names.
    error : float, array_like, SquareRoot, RelativeError or callable
        Covariance of their errors: a variance, one for each observation, a matrix or a root. A
        function of the step may return any of those.
    operator : array_like, sparse matrix or callable, optional
        Integer indices into the flattened state, the names of a labelled one, a ``(p, n)``
        matrix, or a function ``(l, x)``. By default, every variable is observed.
    tangent : callable, optional
        ``tangent(l, x, dx)`` of an operator that is a function. By default, central differences.
    adjoint : callable, optional
        ``adjoint(l, x, dy)``, the transpose of that, for the variational methods.
    vectorized : bool, default False
        ``x`` in ``operator``, and ``dx`` in ``tangent``, then hold many states along a first axis.
    check : QualityControl, optional
        Compares each observation with its forecast before it is used.
    period : float or array_like, optional
        For each observation, the length after which it wraps, such as 360 for a bearing, or None.
        One number is for all. By default, one that measures a variable as it is has its period.
    uneven : bool, default False
        Says that the model allows for ``step_lengths``, so that an uneven index gets no warning.

    Examples
    --------
    The second of two variables is measured at steps 1 and 3:

    >>> observations = pk.Observations([3.0, np.nan, 3.0], operator=[1], error=1.0)
    >>> kf = pk.EKF(pk.Model(lambda l, x: x), observations, state=[0.0, 0.0], covariance=1.0)
    >>> kf.run().mean[:, 1]
    array([1.5, 1.5, 2. ])
    """

    # These stand in for what a pickle of version 0.2.0 lacks.
    _period: Array | None = None
    _times: Axis | None = None
    _names: Any = None
    _state_axes: tuple[Axis, ...] = ()
    _error_names: Any = None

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
        period: Any = None,
        uneven: bool = False,
    ) -> None:
        check_derivative(tangent, "tangent")
        check_derivative(adjoint, "adjoint")
        if (tangent or adjoint) is not None and not callable(operator):
            raise InputError(
                f"{'tangent' if tangent else 'adjoint'} is only for an operator that is a function."
            )
        values = as_table(values)
        self._values = values_of(values)
        axes = axes_of(values)
        check_times(axes, as_flag(uneven, "uneven"))
        self._times = axes[0] if axes else None
        self._names = column_names(values)
        self._state_axes = (axes if operator is None else axes_of(operator))[1:]
        check_arrangement(axes_of(operator)[:1], (Axis(None, self._names),), "operator")
        if self._names is None:
            self._error_names = names_of(axes_of(error)[:1])
            error = in_order(error, self._error_names)
        error = in_order(error, self._names)
        if check is not None and not isinstance(check, QualityControl):
            raise InputError(f"check must be a QualityControl, not {type(check).__name__}.")
        self._check = check
        self._period = checked_periods(in_order(period, self._names))
        is_evaluated_later = callable(error) or isinstance(error, RelativeError)
        self._error: Any = error if is_evaluated_later else observation_covariance(error, "error")
        self._operator = operator if callable(operator) else _linear_operator(operator)
        self._tangent = tangent
        self._adjoint = adjoint
        self._vectorized = as_flag(vectorized, "vectorized")
        if vectorized and not callable(operator):
            warn_no_effect("vectorized", "only an operator that is a function is called")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take a pickle. That of version 0.2 holds the values bare."""
        vars(self).update(state)
        if not isinstance(self._values, Values):
            self._values = values_of(self._values)

    def __repr__(self) -> str:
        labels = dict.fromkeys(["times", "names", "state_axes", "error_names"])
        return short_repr(self, **vars(self.as_hooks()) | labels)

    @property
    def step_lengths(self) -> Array:
        """From the index of the values: entry ``l`` is the time from step ``l`` to ``l + 1``.

        For dates it is in seconds. The first leads up to the first row, and is the others' median.
        """
        index = None if self._times is None else self._times.labels
        lengths = None if index is None else step_lengths(index)
        if lengths is None or not len(lengths):
            raise InputError("step_lengths needs values with an index of two times or more.")
        return np.concatenate([[np.median(lengths)], lengths])

    def as_hooks(self) -> ObservationHooks:
        """Return the values, the error and the operator, for a filter or a check to use.

        Returns
        -------
        ObservationHooks
            A record with a field for each argument of ``Observations``.
        """
        return ObservationHooks(
            self._values,
            self._error,
            self._operator,
            self._tangent,
            self._adjoint,
            self._vectorized,
            self._check,
            self._period,
            self._times,
            self._names,
            self._state_axes,
            self._error_names,
        )

    def for_longer_state(
        self, shape: tuple[int, ...], more: int, names: Any = None
    ) -> Observations:
        """Return these observations for a flat state with further variables, which they ignore.

        Parameters
        ----------
        shape : tuple of int
            The shape of the state that they see. Its variables lead the longer state.
        more : int
            The number of variables after those.
        names : pandas.Index, optional
            Those of the variables that they see, for columns that go by name.

        Returns
        -------
        Observations
            With the same values and errors, and no adjoint.
        """
        hooks = self.as_hooks().by_name(names)
        n, operator, tangent = int(np.prod(shape)), hooks.operator, hooks.tangent
        hooks.require_state_size(n)

        def seen(x: Array) -> Array:
            return leading_part(x, shape)

        longer: Observations = copy.copy(self)
        longer._adjoint = None
        longer._error, longer._error_names, longer._state_axes = hooks.error, None, ()
        if callable(operator):
            longer._operator = lambda l, x: operator(l, seen(x))
            longer._tangent = tangent and (lambda l, x, dx: tangent(l, seen(x), seen(dx)))
        elif operator is None or operator.ndim == 1:
            longer._operator = np.arange(n) if operator is None else operator % n
        elif isinstance(operator, np.ndarray):
            longer._operator = np.pad(operator, [(0, 0), (0, more)])
        else:
            longer._operator = operator.copy()
            longer._operator.resize(operator.shape[0], n + more)
        return longer


def _in_columns(y: Any, error: Any, names: Any) -> tuple[Any, Any]:
    """A labelled reading and its error, with an entry for each of these names."""
    if list(axes_of(y)[0].labels) == list(names):
        return y, error
    y = y.to_pandas() if is_from(y, "xarray", "DataArray") else y
    if is_from(error, "pandas", "Series"):
        return y.reindex(names), error.reindex(names)
    if np.ndim(error) > 0:
        raise InputError(
            f"y is matched by name to the columns {list(names)}, so its error must be a number or "
            "a Series with those names."
        )
    return y.reindex(names), error


def _places_of(names: list[str], variables: Any) -> Array:
    known = list(variables)
    for name in names:
        if known.count(name) != 1:
            raise InputError(f"operator has {name!r}, which is not one of the state's {known}.")
    return np.array([known.index(name) for name in names], np.intp)


def hooks_of(observations: Observations | None) -> ObservationHooks:
    """Return those of a filter's argument. With None, every reading comes with its own."""
    if observations is None:
        return replace(Observations({}, error=0).as_hooks(), error=None)
    if not isinstance(observations, Observations):
        kind = type(observations).__name__
        raise InputError(f"observations must be Observations or None, not {kind}.")
    return observations.as_hooks()


def leading_part(states: Array, shape: tuple[int, ...]) -> Array:
    """Return a copy of the first variables of flat states, in this shape."""
    return states[..., : int(np.prod(shape))].reshape(*states.shape[:-1], *shape).copy()


def _linear_operator(operator: Any) -> Any:
    """None, a vector of indices or of names, or a dense or CSR matrix."""
    if operator is None:
        return None
    picked = [operator] if isinstance(operator, str) else operator
    is_listed = isinstance(picked, list | tuple) or is_from(picked, "pandas", "Index")
    if is_listed and len(picked) and all(isinstance(name, str) for name in picked):
        return np.array(list(picked))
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
