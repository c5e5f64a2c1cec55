"""The reduced rank square root Kalman filter."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, state_array, whole_number
from pykalman900._runtime.batch import Batch, Prediction
from pykalman900._runtime.callbacks.buffers import copy_into
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.native import Call
from pykalman900.covariances import CovarianceLike, StateCovariance
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.base import Filter
from pykalman900.filters.losses.truncation import Truncation
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.labels import axes_of
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of
from pykalman900.parallel.rows import Rows

# Model-error variances get a mode each up to this many, or up to `modes` if that is more.
_MOST_VARIANCE_MODES = 256
_ADVICE = (
    "Raise modes, give errors that are correlated in space and so need few modes, or use an "
    "ensemble filter with localization."
)


@with_shared_arguments
class RRSQRTKF(Filter):
    """The reduced rank square root Kalman filter.

    It holds the covariance as ``S.T @ S``, where ``S`` has few rows: the modes. A step advances
    each mode by the model's tangent, appends the modes of the model's error, corrects them all,
    and keeps the leading ones. It draws no random numbers. With ``modes >= n`` it equals the EKF.

    Parameters
    ----------
    modes : int, default 50
        How many modes it keeps.

    References
    ----------
    Torres (2010), eq. 40-45.

    Examples
    --------
    A thousand variables share one error, so one mode and one observation correct them all:

    >>> prior = pk.SquareRoot(np.ones((1, 1000)))
    >>> observations = pk.Observations([2.0], operator=[0], error=1.0)
    >>> kf = pk.RRSQRTKF(pk.Model(lambda l, x: x), observations, np.zeros(1000), prior, modes=1)
    >>> kf.run().mean[-1, -3:].round(6)
    array([1., 1., 1.])
    """

    _name = "rrsqrtkf"
    _array_names = ("mean", "root")

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
        state: ArrayLike,
        covariance: CovarianceLike,
        *,
        modes: int = 50,
        weights: ArrayLike | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        communicator = communicator_of(comm, split)
        with communicator.together():
            mean = state_array(state)
            rows = Rows(communicator, mean.shape, mean.dtype, split, axes_of(state))
            super().__init__(model, observations, rows)
            modes = whole_number(modes, "modes", 1)
            self._truncation = Truncation(rows, modes, weights, self._n, _ADVICE)
            self._reduction = self._truncation.to(min(modes, self._n))
            communicator.require_same({"modes": modes})

            empty = Snapshot((rows.own(mean.ravel()),))
            self._begin(self._with_modes(empty, self._prior(covariance)))

    def _with_modes(self, snapshot: Snapshot, covariance: StateCovariance) -> Snapshot:
        """That snapshot's mean, with the leading modes of this covariance."""
        room = self._room_for(None if callable(self._noise) else self._noise)
        root = self._new_root(max(room, len(covariance.root)), covariance.root)
        if any(self._communicator.allgather(covariance.variances.size)):
            in_use, kept, worst_loss = self._fill_with_variances(root, covariance.variances)
        else:
            to_modes = self._truncation.to(self._truncation.modes)
            call = self._kernels.reduce(root, len(covariance.root), to_modes)
            in_use, kept, worst_loss = call.count, call.kept, call.tally.worst_loss
        if len(root) > room:
            root = root[:room].copy()
        self._truncation.note(self._watch, snapshot.step, kept, 0.0, worst_loss)
        return replace(snapshot, arrays=(snapshot.arrays[0], root), columns=in_use, kept=kept)

    def _with_mean(self, own: Array) -> Snapshot:
        return replace(self._now, arrays=(own, self._now.arrays[1]))

    def _with_covariance(self, covariance: StateCovariance) -> Snapshot:
        return self._with_modes(self._now, covariance)

    @property
    def sqrt_covariance(self) -> Array:
        """A copy of the modes, ``(modes, *shape)``. A forecast also has the model error's."""
        return self._truncation.shown(self._root())

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | self._truncation.identity()

    def _root(self) -> Array:
        now = self._now
        return now.arrays[1][: now.columns]

    def _room_for(self, noise: StateCovariance | None) -> int:
        """Rows for the modes and the noise. Fortran absorbs variances that get no rows."""
        room = self._reduction.modes
        if noise is None:
            return room
        variances = sum(self._communicator.allgather(noise.independent))
        is_affordable = variances <= max(self._truncation.modes, _MOST_VARIANCE_MODES)
        return room + len(noise.root) + (variances if is_affordable else 0)

    def _new_root(self, room: int, modes: Array) -> Array:
        """A copy of these modes, with zeros after them."""
        subject = f"an RRSQRTKF with {self._n:,} states"
        size = self._rows.bytes_here(room)
        require_memory(size, subject, f"its {room:,} modes", "Use fewer modes.")
        root = np.empty((room, self._rows.count), self._dtype)
        copy_into(root[: len(modes)], modes)
        root[len(modes) :] = 0
        return root

    def _fill_with_variances(self, root: Array, variances: Array) -> tuple[int, float, float]:
        """The leading modes of a diagonal covariance are its largest entries.

        Returns their number, the share that they keep, and the most that a variable has lost.
        """
        ranks, modes, weights = self._communicator, self._truncation.modes, self._truncation.weights
        weighted = variances * weights.astype(float) ** 2 if weights.size else variances
        own_largest = np.argsort(-weighted, kind="stable")[:modes]
        offers = ranks.allgather(weighted[own_largest])
        offered = np.concatenate(offers)
        chosen = np.argsort(-offered, kind="stable")[:modes]

        # Mode k is the offer chosen[k]. This rank fills in those that it has made.
        places = chosen - sum(len(offer) for offer in offers[: ranks.rank])
        own_modes = np.flatnonzero((places >= 0) & (places < len(own_largest)))
        variables = own_largest[places[own_modes]]
        root[own_modes, variables] = np.sqrt(variances[variables])

        total = sum(ranks.allgather(weighted.sum()))
        kept = float(offered[chosen].sum() / total) if total else 1.0
        uncertain = sum(ranks.allgather(int(np.count_nonzero(variances))))
        return len(chosen), min(kept, 1.0), float(uncertain > len(chosen))

    def _predict(self) -> None:
        now, noise = self._now, self._noise_now()
        mean, root = now.arrays
        room = max(self._room_for(noise), now.columns)
        in_place = room <= len(root) and self._too_large_to_copy(len(root))
        if not in_place:
            root = self._new_root(room, self._root())
        after = Snapshot((mean, root), step=now.step + 1, carried=now.carried)
        with self._moving_to(after, overwrites=in_place) as call:
            self._kernels.rrsqrtkf_predict(
                call, self._model, now.step, noise, mean, root, self._reduction
            )
        if self._truncation.can_lose:
            self._watch.model_error += self._rows.total_variance(noise, self._reduction.weights)
            self._note_reduction(call)

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        mean, root = after.arrays
        with self._moving_to(after) as call:
            self._kernels.rrsqrtkf_correct(call, batch, after.step, mean, root, self._reduction)
        self._note_reduction(call)

    def _note_reduction(self, call: Call) -> None:
        tally = call.tally
        self._truncation.note(self._watch, self.step, call.kept, tally.dropped, tally.worst_loss)

    def _gain_gives_density(self) -> bool:
        return True

    def _predicted(self, batch: Batch) -> Prediction:
        images = self._kernels.observe_modes(batch, self.step, self._now.arrays[0], self._root())
        return Prediction.of_modes(images)

    def _predicted_mean(self, batch: Batch) -> Array:
        return self._kernels.observe_state(batch, self.step, self._now.arrays[0])

    def _own_moments(self) -> tuple[Array, Array]:
        return self._now.arrays[0].copy(), self._kernels.mode_variance(self._root())

    def _mean(self) -> Array:
        """The variance would take a pass over all modes."""
        if self._communicator.size > 1:
            return super()._mean()
        return self._wrapped(self._rows.shown(self._now.arrays[0].copy()))

    def _covariance_of(self, indices: Array | None) -> Array:
        return self._rows.square(self._root(), indices)

    def _variance_of(self, indices: Array, weights: Any) -> Array:
        modes = weights @ self._rows.picked(self._root(), indices).T
        return np.asarray(np.square(modes).sum(axis=1))
