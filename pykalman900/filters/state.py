"""A filter's estimate, and the two calls that change it: each succeeds whole or not at all."""

import copy
import threading
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.batch import NO_OBSERVATIONS, Batch, Prediction
from pykalman900._runtime.callbacks import Callback
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.native import Call
from pykalman900._runtime.timing import MODEL
from pykalman900.covariances import StateCovariance
from pykalman900.errors import IgnoredInputWarning, InputError, ModelError, UnusableFilterError
from pykalman900.filters.feed import Feed
from pykalman900.filters.snapshot import Snapshot, Transition
from pykalman900.filters.watch import Watch, digits_of
from pykalman900.hooks import Model
from pykalman900.observations import Observations
from pykalman900.parallel.rows import Rows
from pykalman900.quality import Innovations, mark_unused

FilterType = TypeVar("FilterType", bound="FilterState")

_NO_SUSPECTS = np.empty((2, 0))


class FilterState(ABC):
    """The estimate at one step, with ``predict`` and ``correct``.

    A call that fails is rolled back where the arrays allow it. A subclass supplies the arrays,
    their moments, and the settings of its Fortran routines.
    """

    _family: str  # of its routines in the extension
    _column_name = "mode"
    _changing: tuple[str, ...] = ("_snapshot", "_shared", "_watch")  # what a copy cannot share
    _may_drop = False  # whether it can go on with fewer members

    def __init__(self, model: Model, observations: Observations, rows: Rows) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be a Model, not {type(model).__name__}.")
        self._rows, self._communicator = rows, rows.communicator
        self._shape, self._dtype, self._n = rows.shape, rows.dtype, rows.total
        self._feed = Feed(observations, rows)
        self._hooks = model.as_hooks()
        self._model = model.make_callback(rows.shape, rows.dtype, self._may_drop)
        self._communicator.require_same(
            {"whether the error is a function": callable(self._hooks.error)}
        )
        self._noise = (
            self._hooks.error
            if callable(self._hooks.error)
            else rows.covariance(self._hooks.error, "the model's error")
        )
        self._busy, self._watch = threading.Lock(), Watch()
        self._snapshot: Snapshot | Transition
        self._shared: tuple[Snapshot, Array, Array] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """For ``pickle`` and ``copy.deepcopy``, which take the hooks along."""
        self._require_idle()
        return vars(self) | {"_snapshot": self._now, "_busy": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _busy=threading.Lock())

    def __copy__(self: FilterType) -> FilterType:
        """A filter that goes on from here by itself, with the same model and observations."""
        state = self.__getstate__()
        own = copy.deepcopy({name: state[name] for name in self._changing})
        other = object.__new__(type(self))
        other.__setstate__(
            state | own | {"_model": copy.copy(self._model), "_feed": copy.copy(self._feed)}
        )
        return other

    @property
    def _core(self) -> Any:
        return self._rows.core

    def _prior(self, covariance: Any, dtype: Any = None) -> StateCovariance:
        if covariance is None or callable(covariance):
            raise InputError(
                "covariance must be a number, variances, a matrix or a SquareRoot, not "
                f"{type(covariance).__name__}."
            )
        return self._rows.covariance(covariance, "covariance", dtype)

    def _settings(self, batch: Batch | None) -> tuple[Any, ...]:
        """The arguments that follow the arrays in the corrector or, for None, the predictor."""
        return ()

    def _observed(self, batch: Batch) -> tuple[Array, Array]:
        """The estimate of a batch's observations, and a root of its covariance."""
        now = self._now
        images = np.zeros(
            (1 + (now.columns if self._family == "rrsqrtkf" else self._n), len(batch.y))
        )
        self._observe(batch, images)
        return images[0], images[1:]

    def _observe(self, batch: Batch, output: Array) -> None:
        now, routine = self._now, f"{self._family}_observe"
        call = self._communicator.call(now.columns)
        self._run_hook(routine, call, batch.callback, now.step, *now.arrays, output)

    def _run_hook(
        self,
        routine: str,
        call: Call,
        hook: Callback,
        step: int,
        *arguments: Any,
        present: Array | None = None,
    ) -> None:
        """A call into Fortran that changes nothing of the filter. ``present`` is a batch's."""
        call.describe_hook(hook.batched, hook.by_rows or self._rows.split)
        head = call.buffer, call.guard(self._rows.watched(hook.apply)), hook.has_tangent, step
        with self._communicator.together():
            with self._communicator.in_fortran(), hook.attached(call):
                getattr(self._core, routine)(*head, *arguments)
            call.check(step, self._column_name, present)

    def _after_change(self) -> None:  # noqa: B027
        """Follows each prediction and each analysis."""

    def _review_prediction(self, call: Call, noise: StateCovariance) -> None:  # noqa: B027
        """Tells the watch what a prediction that succeeded has added and lost."""

    def _review_analysis(self, call: Call, batch: Batch) -> None:  # noqa: B027
        """Tells it what an analysis has lost, or several analyses of the same observations."""

    def _prediction_arrays(self, noise: StateCovariance) -> tuple[Array, ...]:
        """The arrays for the predictor to advance: copies, where that is needed and affordable."""
        return self._now.arrays

    @abstractmethod
    def _own_moments(self) -> tuple[Array, Array]:
        """New arrays of the mean and the variance, in this rank's rows."""

    @abstractmethod
    def _covariance_of(self, indices: Array | None) -> Array:
        """That of some variables, by their rising indices, or of all."""

    def _first_carried(self) -> dict[str, Array]:
        return {}

    def _share_moments(self) -> None:
        """Gather them after every change, so that one rank alone can ask. Check their digits."""
        if self._communicator.size > 1 and not (self._shared and self._shared[0] is self._now):
            self._shared = None
            mean, variance = map(self._rows.shown, self._own_moments())
            self._shared = self._now, mean, variance
        # It costs a pass over the arrays, so the steps between checks double.
        if self._dtype == np.float32 and self.step > 2 * self._watch.digits_step:
            own = digits_of(*self._own_moments())
            self._watch.note_digits(self.step, list(self._communicator.allgather(own)))

    def _moments(self) -> Iterator[Array]:
        """New arrays of the mean and the variance, as the user sees them."""
        if self._communicator.size == 1:
            return map(self._rows.shown, self._own_moments())
        if not (self._shared and self._shared[0] is self._now):
            raise UnusableFilterError("this filter was interrupted. Call predict, correct or load.")
        return (moment.copy() for moment in self._shared[1:])

    @property
    def _now(self) -> Snapshot:
        record = self._snapshot
        return record if isinstance(record, Snapshot) else record.outcome()

    @property
    def step(self) -> int:
        """The step that the estimate belongs to."""
        return self._now.step

    @property
    def mean(self) -> Array:
        """A copy of the current estimate."""
        return next(self._moments())

    @property
    def variance(self) -> Array:
        """The error variance of each variable."""
        _, variance = self._moments()
        return variance

    @property
    def covariance(self) -> Array:
        """The ``(n, n)`` error covariance, built on request."""
        with self._communicator.together():
            require_memory(
                self._n**2 * self._dtype.itemsize * self._communicator.ranks_on_node,
                f"a state of {self._n:,} variables",
                "its covariance",
                "Use variance, sqrt_covariance or ensemble.",
            )
            return self._covariance_of(None)

    @property
    def variance_kept(self) -> float:
        """The share of weighted variance that rank reduction has kept at this step."""
        return self._now.kept

    @property
    def innovations(self) -> Innovations | None:
        """This step's record, if it was asked for or the observations needed their forecast."""
        return self._now.innovations

    @MODEL
    def predict(self) -> None:
        """Advance the estimate by one step."""
        self._exclusively(self._predict)

    def correct(self, *, innovations: bool = False) -> None:
        """Assimilate this step's observations, if it has any. A second call does nothing."""
        self._exclusively(lambda: self._correct(innovations))

    def _require_idle(self) -> None:
        if self._busy.locked():
            raise UnusableFilterError(
                "this filter is in the middle of another call, from a hook or another thread."
            )

    def _exclusively(self, work: Any) -> None:
        self._require_idle()
        with self._busy, self._communicator.together():
            work()
            self._share_moments()

    def _noise_now(self) -> StateCovariance:
        if not callable(self._noise):
            return self._noise
        given = self._rows.watched(self._noise)(self.step)
        return self._rows.covariance(given, f"the model's error({self.step})")

    def _predict(self) -> None:
        self._predict_with(self._noise_now(), self._now.carried)

    def _predict_with(self, noise: StateCovariance, carried: Mapping[str, Array]) -> None:
        """``carried`` is what the forecast is to carry."""
        now = self._now
        arrays = self._prediction_arrays(noise)
        move = Transition(
            now,
            Snapshot(arrays, step=now.step + 1, carried=carried),
            self._communicator.call(now.columns),
            self._overwrites(arrays),
        )
        self._call(None, move, self._model, noise.variances, noise.root)
        move.call.check(now.step, self._column_name)
        self._after_change()
        self._review_prediction(move.call, noise)

    def _overwrites(self, arrays: tuple[Array, ...]) -> bool:
        """Whether a prediction that fails on these arrays spoils the filter's own."""
        return arrays[-1] is self._now.arrays[-1]

    def _correct(self, innovations: bool) -> None:
        """Correctors write only after all that can fail, so they always work in place."""
        now = self._now
        self._warn_of_late_arrivals()
        if now.corrected:
            return
        batch: Batch = self._feed.batch(now.step)
        if self._communicator.size > 1:
            name = f"the checksum of the observations at step {now.step}"
            self._communicator.require_same({name: zlib.crc32(batch.y.tobytes())})
        if batch is NO_OBSERVATIONS and now.step == 0:
            return
        after, given, seen = replace(now, corrected=True), batch, None
        if batch is not NO_OBSERVATIONS and (innovations or self._feed.needs_forecast):
            memory = now.carried.get("suspects", _NO_SUSPECTS)
            forecast, modes = self._observed(batch)
            factors = self._inflation_at(batch)
            batch = replace(batch, forecast=Prediction(forecast, modes, modes))
            screened = self._feed.screened(now.step, batch, factors, memory)
            batch, seen, memory = screened.batch, screened.record, screened.suspects
            carried = {**now.carried, "suspects": memory} if memory.size else now.carried
            after = replace(after, carried=carried, innovations=seen)
        self._assimilate(batch, after)
        if seen is not None:
            seen.analysis[given.present] = self._observed(given)[0]
            # An adaptive factor is final only now.
            seen.forecast_variance[given.present] *= (self._inflation_at(given) / factors) ** 2
            self._mark_unused(seen, given)

    def _warn_of_late_arrivals(self) -> None:
        """A mapping may gain values for a step whose analysis is past."""
        now = self._now
        first_open = now.step + 1 if now.corrected else now.step
        if late := [step for step in self._feed.take_arrivals() if step < first_open]:
            self._watch.once(
                "late",
                f"values[{late[0]}] was added after the filter had passed that step, and is not "
                "assimilated. Add a step's values before its correct(), or load a checkpoint "
                "from before it.",
                IgnoredInputWarning,
            )

    def _inflation_at(self, batch: Batch) -> Array | float:
        """The factor on the forecast's anomalies at each observation."""
        return 1.0

    def _mark_unused(self, seen: Innovations, batch: Batch) -> None:
        if len(batch.error) == 1:  # one with a correlated error still tells of the others' errors
            certain = batch.present[seen.forecast_variance[batch.present] == 0]
            mark_unused(seen, certain, "the forecast has no spread here")

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        move = Transition(self._now, after, self._communicator.call(after.columns))
        self._call(batch, move, batch.callback, batch.y, batch.error)
        move.call.check(after.step, self._column_name, batch.present)
        self._after_change()
        self._review_analysis(move.call, batch)

    def _call(self, batch: Batch | None, move: Transition, hook: Callback, *inputs: Array) -> None:
        routine = "predict" if batch is None else "correct"
        call, settings = move.call, self._settings(batch)
        head = (
            call.buffer,
            call.guard(self._rows.watched(hook.apply)),
            hook.has_tangent,
            move.before.step,
        )
        call.describe_hook(hook.batched, hook.by_rows or self._rows.split)
        call.members = len(move.after.arrays[-1])
        with self._communicator.in_fortran(), hook.attached(call):
            self._snapshot = move
            entry = getattr(self._core, f"{self._family}_{routine}")
            entry(*head, *inputs, *move.after.arrays, *settings)
        call.lost[:] = sorted(
            member for own in self._communicator.allgather(call.lost) for member in own
        )
        if too_few := call.succeeded and call.lost and call.members - len(call.lost) < 2:
            call.reject()
        if call.succeeded or not move.spoils_before:
            self._snapshot = move.outcome()
        if too_few:
            raise ModelError(
                f"step {move.before.step}: the model failed for members {call.lost}. An ensemble "
                "cannot go on with under 2 members.",
                move.before.step,
                call.lost[-1],
            )
