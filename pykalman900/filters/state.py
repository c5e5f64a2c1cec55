"""A filter's estimate, and the two calls that change it: each succeeds whole or not at all."""

from __future__ import annotations

import contextlib
import copy
import threading
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.batch import Batch, Prediction
from pykalman900._runtime.callbacks import Buffers
from pykalman900._runtime.kernels import Kernels
from pykalman900._runtime.native import Call
from pykalman900._runtime.timing import MODEL
from pykalman900.covariances import StateCovariance
from pykalman900.errors import IgnoredInputWarning, InputError, UnusableFilterError
from pykalman900.filters.feed import Feed
from pykalman900.filters.losses.watch import Watch, digits_of
from pykalman900.filters.snapshot import GatheredMoments, Snapshot, Transition
from pykalman900.hooks import Model
from pykalman900.observations import Observations
from pykalman900.parallel.rows import Rows
from pykalman900.quality import Innovations, mark_unused

FilterType = TypeVar("FilterType", bound="FilterState")

_NO_SUSPECTS = np.empty((2, 0))


class FilterState(ABC):
    """The estimate at one step, with ``predict`` and ``correct``.

    A call that fails is rolled back where the arrays allow it. A method supplies the abstract
    routines, and changes the estimate only through ``_moving_to``, ``_commit`` and ``_carry``.
    """

    _column_name = "mode"  # what a message calls a row of its tall array
    _changing: tuple[str, ...] = ("_snapshot", "_watch")  # what a copy cannot share
    _may_drop = False  # whether it can go on with fewer members
    _keeps_members = False  # whether each row of its tall array takes every step just once
    _is_forecasting = False  # inside the block of ``free_forecast``

    def __init__(self, model: Model, observations: Observations, rows: Rows) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be a Model, not {type(model).__name__}.")
        self._rows = rows
        self._communicator = rows.communicator
        self._shape, self._dtype, self._n = rows.shape, rows.dtype, rows.total
        self._kernels = Kernels(rows.dtype, rows.communicator, rows.split, self._column_name)
        self._feed = Feed(observations, rows)
        self._hooks = model.as_hooks()
        self._model = model.make_callback(rows.shape, rows.dtype, self._may_drop)
        self._model.buffers = self._feed.buffers
        if self._model.members is not None:
            self._check_persistence()
        error = self._hooks.error
        self._communicator.require_same({"whether the error is a function": callable(error)})
        self._noise = error if callable(error) else rows.covariance(error, "the model's error")
        self._busy = threading.Lock()
        self._watch = Watch()
        self._snapshot: Snapshot | Transition

    def _check_persistence(self) -> None:
        if not self._keeps_members:
            raise InputError(
                f"{type(self).__name__} runs the model from states that are no members, or runs a "
                "step again, so it cannot have members that persist. Use ENKF, ETKF, DEnKF, "
                "RRSQRTENKF, EnKS or DualENKF."
            )
        if self._rows.split:
            raise InputError("a split model cannot have members that persist. Couple it online.")
        if self._communicator.size > 1 and self._model.may_lose_members:
            raise InputError(
                'members that persist stay on their ranks, so under MPI on_failure must be "stop".'
            )

    def __getstate__(self) -> dict[str, Any]:
        """For ``pickle`` and ``copy.deepcopy``, which take the hooks along."""
        self._require_idle()
        self._require_no_forecast("a copy")
        return vars(self) | {"_snapshot": self._now, "_busy": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _busy=threading.Lock())

    def __copy__(self: FilterType) -> FilterType:
        """Return a filter that goes on from here by itself, with the same hooks."""
        state = self.__getstate__()
        state |= copy.deepcopy({name: state[name] for name in self._changing})
        state |= {"_model": copy.copy(self._model), "_feed": copy.copy(self._feed)}
        state["_feed"].buffers = Buffers()
        state["_model"].buffers = state["_feed"].buffers
        other = object.__new__(type(self))
        other.__setstate__(state)
        return other

    # What a method supplies.

    @abstractmethod
    def _predict(self) -> None:
        """Advance the estimate by one step."""

    @abstractmethod
    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        """Go on to ``after``, with its arrays corrected by the batch, which may be empty."""

    @abstractmethod
    def _predicted(self, batch: Batch) -> Prediction:
        """What the observation operator makes of the present estimate."""

    @abstractmethod
    def _own_moments(self) -> tuple[Array, Array]:
        """New arrays of the mean and the variance, in this rank's rows."""

    def _predicted_mean(self, batch: Batch) -> Array:
        return self._predicted(batch).mean

    def _first_carried(self) -> dict[str, Array]:
        return {}

    def _apply_bounds(self) -> None:  # noqa: B027
        """Bring an estimate that has just changed within any bounds."""

    def _inflation_at(self, batch: Batch) -> Array | float:
        """The factor on the forecast's anomalies at each observation."""
        return 1.0

    # How the estimate changes.

    @property
    def _now(self) -> Snapshot:
        record = self._snapshot
        return record if isinstance(record, Snapshot) else record.outcome()

    def _commit(self, snapshot: Snapshot) -> None:
        """Go on to an estimate that was worked out beside the present one."""
        self._snapshot = snapshot
        self._gather_moments()

    def _carry(self, **arrays: Array | None) -> None:
        """Change entries of ``Snapshot.carried``. None removes one."""
        now = self._now
        merged = {**now.carried, **arrays}
        carried = {name: array for name, array in merged.items() if array is not None}
        self._snapshot = replace(now, carried=carried)

    @contextlib.contextmanager
    def _moving_to(self, after: Snapshot, overwrites: bool = False) -> Iterator[Call]:
        """A block in which one kernel fills in the arrays of ``after``, using this call."""
        now = self._now
        move = Transition(now, after, self._kernels.new_call(now.columns), overwrites)
        self._snapshot = move
        try:
            yield move.call
        finally:
            if not move.has_spoiled:
                self._snapshot = move.outcome()
        self._apply_bounds()
        self._gather_moments()

    def _gather_moments(self) -> None:
        """All ranks come here after each change, before any hook runs that may ask for them."""
        if self._communicator.size == 1 or self._now.moments is not None:
            return
        now = self._now
        mean, variance = map(self._rows.shown, self._own_moments())
        self._snapshot = replace(now, gathered=GatheredMoments(now.arrays, mean, variance))

    def _moments(self) -> Iterator[Array]:
        """New arrays of the mean and the variance, as the user sees them."""
        if self._communicator.size == 1:
            return map(self._rows.shown, self._own_moments())
        gathered = self._now.moments
        if gathered is None:
            raise UnusableFilterError("this filter was interrupted. Call predict, correct or load.")
        return (moment.copy() for moment in (gathered.mean, gathered.variance))

    def _require_idle(self) -> None:
        if self._busy.locked():
            raise UnusableFilterError(
                "this filter is in the middle of another call, from a hook or another thread."
            )

    def _require_no_forecast(self, wanted: str) -> None:
        if self._is_forecasting:
            raise UnusableFilterError(
                f"{wanted} is not possible inside free_forecast, whose steps are undone at its "
                "end. To try out observations, use copy.copy of the filter before that block."
            )

    def _exclusively(self, work: Callable[[], object]) -> None:
        self._require_idle()
        with self._busy, self._communicator.together():
            work()
            self._gather_moments()
            self._check_digits()

    def _check_digits(self) -> None:
        """It costs a pass over the arrays, so the steps between checks double."""
        if self._dtype == np.float32 and self.step > 2 * self._watch.digits_step:
            own = digits_of(*self._own_moments())
            self._watch.note_digits(self.step, self._communicator.allgather(own))

    # The two calls.

    @property
    def step(self) -> int:
        """The step that the estimate belongs to."""
        return self._now.step

    @MODEL
    def predict(self) -> None:
        """Advance the estimate by one step.

        Examples
        --------
        >>> kf = pk.EKF(pk.Model(lambda l, x: x + 1), pk.Observations({}, error=1), [0.0], 1.0)
        >>> kf.predict()
        >>> kf.step, kf.mean
        (1, array([1.]))
        """
        self._exclusively(self._checked_prediction)

    def _checked_prediction(self) -> None:
        # Another process could not take part in the exchanges of a split model.
        if self._model.needs_check and self._communicator.rank == 0 and not self._rows.split:
            self._model.check_hidden_state(self.step, *self._moments())
        self._predict()

    def correct(self, *, innovations: bool = False) -> None:
        """Assimilate this step's observations, if it has any. A second call does nothing.

        Parameters
        ----------
        innovations : bool, default False
            Keep a record of each observation's forecast and analysis, as ``innovations``.

        Examples
        --------
        >>> kf = pk.EKF(pk.Model(lambda l, x: x), pk.Observations({0: [2.0]}, error=1), [0.0], 1.0)
        >>> kf.correct()
        >>> kf.mean, kf.variance
        (array([1.]), array([0.5]))
        """
        self._require_no_forecast("correct")
        self._exclusively(lambda: self._correct(innovations))

    def _prior(self, covariance: Any, dtype: Any = None) -> StateCovariance:
        if covariance is None or callable(covariance):
            raise InputError(
                "covariance must be a number, variances, a matrix or a SquareRoot, not "
                f"{type(covariance).__name__}."
            )
        return self._rows.covariance(covariance, "covariance", dtype)

    def _noise_now(self) -> StateCovariance:
        """The error that the model adds from this step."""
        if not callable(self._noise):
            return self._noise
        given = self._rows.watched(self._noise)(self.step)
        return self._rows.covariance(given, f"the model's error({self.step})")

    def _correct(self, innovations: bool) -> None:
        now = self._now
        self._warn_of_late_arrivals()
        if now.corrected:
            return
        batch = self._feed.batch(now.step)
        if self._communicator.size > 1:
            name = f"the checksum of the observations at step {now.step}"
            self._communicator.require_same({name: zlib.crc32(batch.y.tobytes())})
        if batch.is_empty and now.step == 0:
            return
        after = replace(now, corrected=True)
        if not batch.is_empty and (innovations or self._feed.needs_forecast):
            self._assimilate_with_record(batch, after)
        else:
            self._assimilate(batch, after)

    def _assimilate_with_record(self, batch: Batch, after: Snapshot) -> None:
        """Predict the observations once from the forecast, and once from the analysis."""
        with_forecast = replace(batch, forecast=self._predicted(batch))
        inflation = self._inflation_at(batch)
        suspects = after.carried.get("suspects", _NO_SUSPECTS)
        screened = self._feed.screened(after.step, with_forecast, inflation, suspects)
        record = screened.record
        carried = after.carried
        if screened.suspects.size:
            carried = {**carried, "suspects": screened.suspects}
        self._assimilate(screened.batch, replace(after, carried=carried, innovations=record))

        record.analysis[batch.present] = self._predicted_mean(batch)
        # An adaptive factor is final only now.
        record.forecast_variance[batch.present] *= (self._inflation_at(batch) / inflation) ** 2
        self._mark_unused(record, batch)

    def _forecast_of(self, batch: Batch) -> Prediction:
        """The prediction of a batch that is about to be assimilated, made only if it has none."""
        return batch.forecast or self._predicted(batch)

    def _mark_unused(self, record: Innovations, batch: Batch) -> None:
        if batch.is_diagonal:  # one with a correlated error still tells of the others' errors
            certain = batch.present[record.forecast_variance[batch.present] == 0]
            mark_unused(record, certain, "the forecast has no spread here")

    def _warn_of_late_arrivals(self) -> None:
        """A mapping may gain values for a step whose analysis is past."""
        now = self._now
        first_open = now.step + 1 if now.corrected else now.step
        late = [step for step in self._feed.take_arrivals() if step < first_open]
        if late:
            self._watch.once(
                "late",
                f"values[{late[0]}] was added after the filter had passed that step, and is not "
                "assimilated. Add a step's values before its correct(), or load a checkpoint "
                "from before it.",
                IgnoredInputWarning,
            )
