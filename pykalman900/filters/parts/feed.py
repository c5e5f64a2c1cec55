"""Brings a filter its observations: each step's batch, checked against its forecast."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.batch import NO_OBSERVATIONS, Batch
from pykalman900._runtime.callbacks import (
    Buffers,
    Callback,
    FunctionCallback,
    LinearCallback,
    Matrices,
)
from pykalman900._runtime.timing import OBSERVATION
from pykalman900._runtime.values import MappingValues, TableValues
from pykalman900._runtime.warnings import warn
from pykalman900.covariances import error_of_present, observation_covariance
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.filters.result import Result
from pykalman900.labels import Axis, Columns, Labels, check_arrangement, in_order, names_of
from pykalman900.observations import ObservationHooks, Sensor
from pykalman900.parallel.rows import Rows
from pykalman900.periods import periods_for
from pykalman900.quality import (
    Innovations,
    RelativeError,
    no_innovations,
    relative_variances,
    screen,
)
from pykalman900.timeline import times_of

_MOST_COMPILED_STATES, _MOST_COMPILED_ENTRIES = 2**12, 2**22


@dataclass(frozen=True, eq=False)
class FixedTable:
    """Observations that differ from step to step only in their values and gaps."""

    source: TableValues
    values: Array  # (steps, p), up to any step with a value that has no error
    batch: Batch  # the operator and the error of all p


@dataclass(frozen=True, eq=False)
class Screened:
    """A batch after its checks."""

    batch: Batch  # without the rejected observations, and with the errors to use
    record: Innovations
    suspects: Array  # what the checks remember for the next step


class Feed:
    """The user's observations, for the rows of one filter whose whole state has these periods."""

    def __init__(self, hooks: ObservationHooks, rows: Rows, state_periods: Array | None) -> None:
        self.hooks = hooks if rows.split else hooks.by_name(names_of(rows.axes))
        self._state_periods = state_periods
        self.hooks.require_state_size(rows.total)
        check_arrangement(self.hooks.state_axes, rows.axes, "Observations")
        if self.hooks.names is not None:
            self._columns = Columns((Axis(None, self.hooks.names),))
        else:
            self._columns = Columns(rows.axes if hooks.operator is None and not rows.split else ())
        self._rows = rows
        self.buffers = Buffers()
        self._arrivals_seen = 0
        error = self.hooks.error
        is_share_of_forecast = isinstance(error, RelativeError) and error.of == "forecast"
        self.needs_forecast = self.hooks.check is not None or is_share_of_forecast
        self._periods = self.hooks.period
        if self._periods is None and state_periods is not None:
            self._periods = self._inherited(state_periods)

    def for_reading(self, step: int, y: Any, error: Any, sensor: Sensor) -> "Feed":
        """Return the feed of values that are handed over at this step."""
        feed = Feed(
            self.hooks.with_reading(step, y, error, sensor), self._rows, self._state_periods
        )
        feed.buffers = self.buffers
        return feed

    @property
    def measured(self) -> Array | None:
        """The variable that each observation measures as it is, or -1, if that is known."""
        return self.hooks.measured_variables(self._rows.total)

    def _inherited(self, state_periods: Array) -> Array | None:
        """The period of the variable that each observation measures as it is."""
        variables = self.measured
        if variables is None:
            warn(
                "The state has a variable that wraps, but the observations of an operator that is "
                "a function have no period, so none of them wraps. Give a period for each, with "
                "None where there is none.",
                ApproximationWarning,
            )
            return None
        operator = self.hooks.operator
        if operator is not None and operator.ndim == 2:
            is_mixture = (variables < 0) & (abs(operator) @ state_periods > 0)
            if is_mixture.any():
                warn(
                    f"Observation {is_mixture.argmax()} scales or sums a variable that wraps, but "
                    "has no period. Give Observations a period, with None for each that has none.",
                    ApproximationWarning,
                )
        return np.where(variables < 0, 0.0, state_periods[variables])

    @cached_property
    def fixed_table(self) -> FixedTable | None:
        """The table of values, if nothing else of the observations changes from step to step.

        There is none either if its sizes do not fit, so that the step at fault gives the message.
        """
        values, error, operator = self.hooks.values, self.hooks.error, self.hooks.operator
        if self.needs_forecast or not isinstance(error, np.ndarray):
            return None
        if not isinstance(values, TableValues) or self._periods is not None:
            return None
        # BLAS may give a row other bits in the whole matrix than among the rows that are present.
        if isinstance(operator, np.ndarray) and operator.ndim == 2 and self._matrices is None:
            return None
        table = values.table.reshape(len(values.table), math.prod(values.table.shape[1:]))
        p = table.shape[1]
        every = np.arange(p)
        try:
            errors = error_of_present(np.nan_to_num(error), p, every, "the table")
            callback = self.callback(0, p, every, np.zeros(p))
        except InputError:
            return None
        variances = np.broadcast_to(error.diagonal() if error.ndim == 2 else error, p)
        lacks_error = ~np.isnan(table[:, ~np.isfinite(variances)]).all(axis=1)
        usable = table[: lacks_error.argmax()] if lacks_error.any() else table
        return FixedTable(values, usable, Batch(np.zeros(p), errors, every, callback, p))

    @cached_property
    def _matrices(self) -> Matrices | None:
        """A small linear operator, for Fortran to apply. A large state would have to be copied."""
        operator, n = self.hooks.operator, self._rows.total
        if callable(operator) or self._rows.communicator.size > 1 or n > _MOST_COMPILED_STATES:
            return None
        if operator is None or operator.ndim == 1:
            return Matrices.of_indices(np.arange(n) if operator is None else operator, n)
        if operator.size > _MOST_COMPILED_ENTRIES:
            return None
        is_dense = isinstance(operator, np.ndarray)
        return Matrices.of_dense(operator) if is_dense else Matrices.of_sparse(operator)

    def labels(self, first: int, result: Result, has_readings: bool) -> Labels:
        """Return those of a result whose steps go from ``first`` on."""
        hooks, rows, count = self.hooks, self._rows, len(result.steps)
        readings = hooks.values.rows(first, count, self._columns) if has_readings else None
        has_slice = rows.split and rows.communicator.size > 1
        has_sensors = not has_slice and any(
            own is not None for own in (readings, result.innovations, hooks.names)
        )
        return Labels(
            times=None if hooks.times is None else times_of(hooks.times, first - 1, count),
            state=rows.axes,
            observed=hooks.names,
            readings=readings,
            measured=self.measured if has_sensors else None,
            periods=None if has_slice else self._state_periods,
        )

    def take_arrivals(self) -> list[int]:
        """Return the steps that a mapping of values has gained since the last call."""
        values = self.hooks.values
        if not isinstance(values, MappingValues):
            return []
        values.look_for_arrivals()
        arrived = values.arrivals[self._arrivals_seen :]
        self._arrivals_seen = len(values.arrivals)
        return arrived

    @OBSERVATION
    def batch(self, step: int) -> Batch:
        """Return a step's observations. An error relative to the forecast awaits ``screened``."""
        y = self._rows.watched(self.hooks.values.at)(step, self._columns)
        if y is None:
            return NO_OBSERVATIONS
        present = np.flatnonzero(~np.isnan(y))
        if not present.size:
            return replace(NO_OBSERVATIONS, count=len(y))
        callback = self.callback(step, len(y), present, y[present])
        error = self.hooks.error
        if isinstance(error, RelativeError):
            is_known = error.of == "value"
            error = relative_variances(error, y, y, step) if is_known else np.ones(len(y))
        elif callable(error):
            given = in_order(self._rows.watched(error)(step), self._columns.names)
            error = observation_covariance(given, f"error({step})")
        error = error_of_present(error, len(y), present, f"step {step}")
        return Batch(y[present], error, present, callback, len(y))

    def gaps(self, step: int, batch: Batch) -> Batch:
        """Return the observations that a step's batch lacks, which are only to be predicted."""
        count, operator = batch.count, self.hooks.operator
        if not count and not callable(operator) and self.hooks.error is not None:
            count = self._rows.total if operator is None else operator.shape[0]
        missing = np.setdiff1d(np.arange(count), batch.present, assume_unique=True)
        if not missing.size:
            return NO_OBSERVATIONS
        y = np.zeros(len(missing))  # so that one that wraps is predicted within half a period of 0
        callback = self.callback(step, count, missing, y)
        return replace(
            batch, y=y, error=y[np.newaxis], present=missing, callback=callback, count=count
        )

    @OBSERVATION
    def screened(
        self, step: int, batch: Batch, inflation: Array | float, suspects: Array
    ) -> Screened:
        """Check a batch against its forecast, whose anomalies are to get this inflation."""
        assert batch.forecast is not None
        present, root = batch.present, batch.forecast.root * inflation
        record = no_innovations(batch.count)
        record.observed[present] = batch.y
        record.forecast[present] = batch.forecast.mean
        record.forecast_variance[present] = np.square(root).sum(axis=0)
        record.flag[present] = "used"
        if isinstance(self.hooks.error, RelativeError):
            variances = relative_variances(self.hooks.error, record.observed, record.forecast, step)
            batch = replace(batch, error=variances[np.newaxis, present])
        record.error[present] = batch.variances
        if self.hooks.check is None:
            return Screened(batch, record, suspects)

        added, suspects = screen(self.hooks.check, record, root, suspects)
        added = added[present] if batch.is_diagonal else np.diag(added[present])
        batch = replace(batch, error=batch.error + added)
        kept = record.flag[present] != "rejected"
        return Screened(self._part_of(batch, kept, step), record, suspects)

    def _part_of(self, batch: Batch, kept: Array, step: int) -> Batch:
        if kept.all():
            return batch
        if not kept.any():
            return NO_OBSERVATIONS
        present = batch.present[kept]
        return replace(
            batch,
            y=batch.y[kept],
            error=batch.error[:, kept] if batch.is_diagonal else batch.error[np.ix_(kept, kept)],
            present=present,
            callback=self.callback(step, batch.count, present, batch.y[kept]),
            forecast=batch.forecast and batch.forecast.of(kept),
        )

    def callback(self, step: int, p: int, present: NDArray[np.intp], y: Array) -> Callback:
        """Return the operator for those of a step's ``p`` observations whose values are ``y``."""
        callback = self._operator(step, p, present)
        if self._periods is not None:
            periods = periods_for(self._periods, p, f"step {step}")[present]
            if periods.any():
                callback.periods, callback.near = periods, y
        return callback

    def _operator(self, step: int, p: int, present: NDArray[np.intp]) -> Callback:
        hooks, rows = self.hooks, self._rows
        if callable(hooks.operator):
            name = "the observation operator"
            callback = FunctionCallback(
                name, hooks.operator, hooks.tangent, hooks.vectorized, rows.shape, p, present
            )
            callback.buffers = self.buffers
            return callback
        whole = self._linear_callback(step, p, present)
        if self._matrices is not None:
            is_given = np.zeros(p, bool)
            is_given[present] = True
            whole.compiled = self._matrices, is_given
        return whole.within(rows.mine, rows.total) if rows.communicator.size > 1 else whole

    def _linear_callback(self, step: int, p: int, present: NDArray[np.intp]) -> LinearCallback:
        operator = self.hooks.operator
        predicted = self._rows.total if operator is None else operator.shape[0]
        if predicted != p:
            is_picking = operator is not None and operator.ndim == 1
            which = "operator=None, the identity," if operator is None else "operator"
            raise InputError(
                f"{which} gives {predicted:,} values, but step {step} has {p:,} observations. "
                "Mark missing observations with NaN."
                + " Whole numbers are indices: one row of weights is [[...]]."
                * is_picking
            )
        if operator is None or operator.ndim == 1:
            return LinearCallback(present if operator is None else operator[present])
        matrix = operator if len(present) == p else operator[present]
        matrix = matrix.astype(self._rows.dtype, copy=False)
        if isinstance(matrix, np.ndarray):
            return LinearCallback(None, matrix)
        # SciPy copies the dense factor of a sparse product, so it gets only the variables in use.
        used = np.unique(matrix.indices).astype(np.intp)
        return LinearCallback(used, matrix[:, used])
