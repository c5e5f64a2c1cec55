"""What all methods with members share: the first draw, the prediction, bounds and checkpoints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.archive import Archive
from pykalman900._runtime.arrays import Array, in_precision, seed_value, state_array, whole_number
from pykalman900._runtime.batch import Batch, Prediction
from pykalman900._runtime.callbacks import AlreadyAdvanced
from pykalman900._runtime.communicator import Communicator
from pykalman900._runtime.ensembles import ensemble_array, scaled_anomalies
from pykalman900._runtime.kernels import Reduction
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.native import Call
from pykalman900.covariances import CovarianceLike, StateCovariance
from pykalman900.errors import InputError
from pykalman900.filters.bounded import BoundedFilter
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.labels import axes_of
from pykalman900.observations import Observations
from pykalman900.parallel.rows import Rows
from pykalman900.periods import wrapped


@dataclass(frozen=True, eq=False)
class Start:
    """The user's arguments that say what the first members are."""

    state: ArrayLike | None
    covariance: CovarianceLike | None
    members: int | None
    seed: int | None
    ensemble: ArrayLike | None


class MemberFilter(BoundedFilter):
    """A filter whose one array is its members. A subclass supplies the analysis."""

    _array_names = ("ensemble",)
    _column_name = "member"
    _may_drop = True
    _keeps_members = True
    _usual_size = 50
    _centres_ensemble = False  # whether it takes a state beside an ensemble, to move that to

    def _set_up(
        self,
        model: Model,
        observations: Observations | None,
        start: Start,
        communicator: Communicator,
        split: bool,
    ) -> Array:
        """Begin a constructor. Return this rank's rows of the first members."""
        own_seed = seed_value(start.seed)
        is_given = start.ensemble is not None
        communicator.require_same({"seed": start.seed, "whether ensemble is given": is_given})
        self._seed = communicator.broadcast(own_seed)
        self._seed_given = start.seed is not None
        self._independent = 0  # variables with an error of their own
        self._has_noise = False
        if start.ensemble is None:
            if start.state is None or start.covariance is None:
                raise InputError("an ensemble filter needs state and covariance, or an ensemble.")
            size = self._usual_size if start.members is None else start.members
            mean = state_array(start.state)
            rows = Rows(communicator, mean.shape, mean.dtype, split, axes_of(start.state))
            super().__init__(model, observations, rows)
            first = self._drawn(mean, start.covariance, whole_number(size, "members", 2))
        elif start.covariance is not None or not (start.state is None or self._centres_ensemble):
            raise InputError("give either ensemble, or state and covariance, but not both.")
        else:
            given = ensemble_array(start.ensemble, copy=communicator.size == 1 or split)
            axes = axes_of(start.ensemble)[1:] or axes_of(start.state)
            if start.members not in (None, len(given)):
                raise InputError(f"members is {start.members!r}, but ensemble has {len(given)}.")
            rows = Rows(communicator, given.shape[1:], given.dtype, split, axes)
            super().__init__(model, observations, rows)
            first = rows.own(given.reshape(len(given), -1))
            self._gather(first)
        self._first_size = len(first)
        self._reduction = Reduction(len(first), np.empty(0, self._dtype))
        return first

    def _drawn(self, mean: Array, covariance: CovarianceLike, size: int) -> Array:
        self._communicator.require_same({"members": size})
        subject = f"an ensemble of {self._n:,} states"
        needed = self._rows.bytes_here(size)
        require_memory(needed, subject, f"its {size:,} members", "Use fewer members.")
        prior = self._prior(covariance)
        self._independent = sum(self._communicator.allgather(prior.independent))
        return self._kernels.draw(self._rows.own(mean.ravel()), prior, self._seed, size)

    def _seed_for(self, draw: int) -> int:
        """Draws are keyed by their step, so a further one at the same step needs its own seed."""
        return int(self._seed ^ (draw << 32))

    def _gather(self, members: Array) -> None:
        """Bring members from outside onto one branch of each variable that wraps."""
        if self._periods is not None:
            self._kernels.gather(members, self._own_periods())

    # What the user can read.

    @property
    def ensemble(self) -> Array:
        """A copy of the members, ``(members, *shape)``. Assign as many to replace them."""
        members = self._rows.shown(self._members())
        if self._periods is not None:  # so that they lie around the mean as it is given
            mean = self._rows.shown(self._own_moments()[0])
            return np.asarray(members + (self._wrapped(mean) - mean))
        return members.copy() if np.may_share_memory(members, self._members()) else members

    @ensemble.setter
    def ensemble(self, value: Any) -> None:
        self._set("ensemble", lambda: self._with_members(self._own_members(value)))

    def _own_members(self, value: Any) -> Array:
        given = ensemble_array(self._rows.arranged(value, "ensemble"), copy=True)
        size = len(self._members())
        if given.shape != (size, *self._shape):
            raise InputError(
                f"ensemble has shape {given.shape}, but the filter's is {(size, *self._shape)}."
            )
        members = self._rows.own(in_precision(given, self._dtype, "ensemble").reshape(size, -1))
        self._gather(members)
        return members

    def _with_members(self, members: Array) -> Snapshot:
        """The present step with members that owe nothing to those before."""
        return replace(self._now, arrays=(members,))

    def _with_mean(self, own: Array) -> Snapshot:
        return replace(self._now, arrays=(self._members() + (own - self._own_moments()[0]),))

    def _with_covariance(self, covariance: StateCovariance) -> Snapshot:
        mean, size = self._own_moments()[0], len(self._members())
        seed = self._seed_for(self.step + 1)  # other draws than the first members'
        return self._with_members(self._kernels.draw(mean, covariance, seed, size))

    @property
    def seed(self) -> int:
        """The seed in use. If none was given, pass this one to repeat the run."""
        return self._seed

    def _members(self) -> Array:
        return self._now.arrays[0]

    def _own_moments(self) -> tuple[Array, Array]:
        return self._kernels.moments(self._members())

    def _covariance_of(self, indices: Array | None) -> Array:
        if indices is None:
            return self._rows.square(scaled_anomalies(self._members()), None)
        return np.atleast_2d(np.cov(self._rows.picked(self._members(), indices), rowvar=False))

    def _variance_of(self, indices: Array, weights: Any) -> Array:
        sums = weights @ self._rows.picked(self._members(), indices).T
        return np.asarray(sums.var(axis=1, ddof=1))

    def _share_above(self, threshold: Array) -> Array:
        own = self._rows.own(np.broadcast_to(threshold, self._shape).ravel())
        if self._periods is not None:  # it is on the branch of the mean as that is given
            mean = self._own_moments()[0]
            own = own + (mean - wrapped(mean, self._own_periods()))
        shares, above = self._shares(), np.zeros(self._rows.count)
        for share, member in zip(shares, self._members(), strict=True):
            above += share * (member > own)
        return self._rows.shown(above / sum(shares))

    def _shares(self) -> Array:
        """How much each member counts."""
        return np.ones(len(self._members()))

    def _predicted(self, batch: Batch) -> Prediction:
        return Prediction.of_members(
            self._kernels.observe_members(batch, self.step, self._members())
        )

    # Checkpoints.

    def _identity(self) -> dict[str, Any]:
        seed = {"seed": self._seed} if self._seed_given else {}
        return super()._identity() | {"members": self._first_size} | seed

    def _add_to_archive(self, archive: Archive) -> None:
        archive.header["seed"] = self._seed
        if self._model.members is not None:
            archive.arrays.update(self._model.members.stored(self.step, self._communicator))

    def _restore(self, archive: Archive) -> None:
        super()._restore(archive)
        self._seed = archive.header["seed"]
        if self._model.members is not None:
            self._model.members.restore(archive.arrays, self.step, self._communicator)

    # The prediction.

    def _predict(self) -> None:
        self._advance_members(self._noise_now())

    def _advance_members(self, noise: StateCovariance) -> None:
        now, members = self._now, self._members()
        in_place = self._too_large_to_copy(len(members))
        if not in_place:
            members = members.copy()
        # The predictor makes up for the reduction of a step on which correct() was not called.
        reduction = self._reduction
        if now.corrected or now.step == 0:
            reduction = Reduction(len(members), reduction.weights)
        after = Snapshot((members,), step=now.step + 1, carried=now.carried)
        model = self._model
        # Else Fortran shares the members out among ranks, or reduces them before the model runs.
        can_lend = self._communicator.size == 1 and reduction.modes >= len(members)
        with self._moving_to(after, overwrites=in_place) as call:
            if can_lend and model.may_borrow(members):
                call.started = True
                members = model.borrow(now.step, members)
                call.moved = members
                model = AlreadyAdvanced()
                model.periods = self._model.periods
            self._kernels.ensemble_predict(
                call, model, now.step, noise, members, self._seed, reduction
            )
        self._review_prediction(call, noise)

    def _review_prediction(self, call: Call, noise: StateCovariance) -> None:
        independent = sum(self._communicator.allgather(noise.independent))
        self._independent = max(self._independent, independent)
        self._has_noise |= bool(independent or len(noise.root))

    def _bounded(self, members: Array) -> Array:
        """Bring them within the bounds. Return the values beyond, and the means not kept."""
        assert self._bounds is not None
        return self._kernels.bound(members, self._bounds)

    def _apply_bounds(self) -> None:
        if self._bounds is None:
            return
        members = self._members()
        lifted = self._rows.summed(self._bounded(members))
        self._count_raised(lifted)
        self._watch.note_bound(lifted[0] / (self._n * len(members)))
