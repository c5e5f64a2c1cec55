"""A filter's estimate, and how it changes: each call succeeds whole or not at all."""

from __future__ import annotations

import contextlib
import copy
import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.callbacks import Buffers
from pykalman900._runtime.native import Call
from pykalman900._runtime.point_kernels import PointKernels
from pykalman900._runtime.timing import MODEL
from pykalman900.covariances import StateCovariance
from pykalman900.errors import IgnoredInputWarning, InputError, UnusableFilterError
from pykalman900.filters.losses.watch import Watch, digits_of
from pykalman900.filters.parts.feed import Feed
from pykalman900.filters.snapshot import GatheredMoments, Snapshot, Transition
from pykalman900.hooks import Model
from pykalman900.labels import Axis
from pykalman900.observations import Observations, hooks_of
from pykalman900.parallel.rows import Rows
from pykalman900.periods import periods_for, wrapped

FilterType = TypeVar("FilterType", bound="FilterState")


class FilterState(ABC):
    """The estimate at one step, with ``predict``.

    A call that fails is rolled back where the arrays allow it. A method supplies the abstract
    routines, and changes the estimate only through ``_moving_to``, ``_commit`` and ``_carry``.
    """

    _column_name = "mode"  # what a message calls a row of its tall array
    _changing: tuple[str, ...] = ("_snapshot", "_watch")  # what a copy cannot share
    _may_drop = False  # whether it can go on with fewer members
    _keeps_members = False  # whether each row of its tall array takes every step just once
    _is_sequential = True  # whether it keeps no account of a step that a further change would spoil
    _is_forecasting = False  # inside the block of ``free_forecast``

    def __init__(self, model: Model, observations: Observations | None, rows: Rows) -> None:
        if not isinstance(model, Model):
            raise InputError(f"model must be a Model, not {type(model).__name__}.")
        self._rows = rows
        self._communicator = rows.communicator
        self._shape, self._dtype, self._n = rows.shape, rows.dtype, rows.total
        self._kernels = PointKernels(rows.dtype, rows.communicator, rows.split, self._column_name)
        self._hooks = model.as_hooks()
        self._periods = self._checked_periods()
        whole_periods = None if self._periods is None else rows.whole(self._own_periods())
        self._feed = Feed(hooks_of(observations), rows, whole_periods)
        self._name_state()
        model._check_labels(rows.axes)  # noqa: SLF001 - no part of the user's interface
        self._model = model.make_callback(rows.shape, rows.dtype, self._may_drop)
        self._model.periods = whole_periods
        self._model.buffers = self._feed.buffers
        if self._model.members is not None:
            self._check_persistence()
        error = self._hooks.error
        self._communicator.require_same({"whether the error is a function": callable(error)})
        self._noise = error if callable(error) else rows.covariance(error, "the model's error")
        self._busy = threading.Lock()
        self._watch = Watch()
        self._snapshot: Snapshot | Transition

    def _name_state(self) -> None:
        """A state with no names takes those of columns that measure all its variables."""
        rows, hooks = self._rows, self._feed.hooks
        has_columns = hooks.operator is None and hooks.names is not None and not rows.split
        if has_columns and not rows.axes and rows.shape == hooks.names.shape:
            rows.axes = (Axis(None, hooks.names),)

    def _checked_periods(self) -> Array | None:
        """In the shape of the user's state, if any variable wraps on any rank."""
        given = np.zeros(()) if self._hooks.period is None else self._hooks.period
        if not any(self._communicator.allgather(bool(given.any()))):
            return None
        return periods_for(given, math.prod(self._shape), "the state").reshape(self._shape)

    def _own_periods(self) -> Array:
        assert self._periods is not None
        return self._rows.own(self._periods.ravel())

    def _wrapped(self, mean: Array) -> Array:
        """A mean of the user's shape, with each variable that wraps within half a period of 0."""
        return mean if self._periods is None else wrapped(mean, self._periods)

    def _check_persistence(self) -> None:
        if not self._keeps_members:
            raise InputError(
                f"{type(self).__name__} runs the model from states that are no members, or runs a "
                "step again, so it cannot have members that persist. Use ENKF, ETKF, DEnKF, "
                "RRSQRTENKF, EnKS, EnOI or DualENKF."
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
    def _own_moments(self) -> tuple[Array, Array]:
        """New arrays of the mean and the variance, in this rank's rows."""

    def _first_carried(self) -> dict[str, Array]:
        return {}

    def _apply_bounds(self) -> None:  # noqa: B027
        """Bring an estimate that has just changed within any bounds."""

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
        mean, variance = self._shown_moments()
        self._snapshot = replace(now, gathered=GatheredMoments(now.arrays, mean, variance))

    def _shown_moments(self) -> tuple[Array, Array]:
        mean, variance = map(self._rows.shown, self._own_moments())
        return self._wrapped(mean), variance

    def _moments(self) -> Iterator[Array]:
        """New arrays of the mean and the variance, as the user sees them."""
        if self._communicator.size == 1:
            return iter(self._shown_moments())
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

    def _require_sequential(self, wanted: str, advice: str) -> None:
        if not self._is_sequential:
            raise InputError(
                f"{type(self).__name__} goes over its steps again, so it cannot {wanted}. {advice}"
            )

    def _exclusively(self, work: Callable[[], object]) -> None:
        self._require_idle()
        with self._busy, self._communicator.together():
            work()
            self._gather_moments()
            self._check_digits()
            self._check_wrapping()

    def _check_digits(self) -> None:
        """It costs a pass over the arrays, so the steps between checks double."""
        if self._dtype == np.float32 and self.step > 2 * self._watch.digits_step:
            own = digits_of(*self._own_moments())
            self._watch.note_digits(self.step, self._communicator.allgather(own))

    def _widest_wrapping(self) -> float:
        """The largest standard deviation here of a variable that wraps, over its period."""
        periods = self._own_periods()
        spreads = np.sqrt(self._own_moments()[1][periods > 0])
        return float((spreads / periods[periods > 0]).max(initial=0))

    def _check_wrapping(self) -> None:
        if self._periods is not None:
            widest = max(self._communicator.allgather(self._widest_wrapping()))
            self._watch.note_wrapping(self.step, widest)

    # The prediction.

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

    def _prior(self, covariance: Any, dtype: Any = None) -> StateCovariance:
        if covariance is None or callable(covariance):
            raise InputError(
                "covariance must be a number, variances, a matrix or a SquareRoot, not "
                f"{type(covariance).__name__}."
            )
        return self._rows.covariance(covariance, "covariance", dtype)

    def _warn_of_unused_noise(self, stand_in: str) -> None:
        """For a method in which something fixed stands for the error of every forecast."""
        noise = self._noise
        if callable(noise) or any(self._communicator.allgather(bool(noise.diagonal.any()))):
            self._watch.once(
                "model error",
                f"{type(self).__name__} does not use the model's error: {stand_in} stands for the "
                "forecast's whole error. If that is not about right, nor is the spread. Leave the "
                "error out, or use an ensemble filter such as ETKF.",
                IgnoredInputWarning,
            )

    def _noise_now(self) -> StateCovariance:
        """The error that the model adds from this step."""
        if not callable(self._noise):
            return self._noise
        given = self._rows.watched(self._noise)(self.step)
        return self._rows.covariance(given, f"the model's error({self.step})")
