"""The reduced rank square root Kalman filter."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, state_array, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.native import Call
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.covariances import CovarianceLike, StateCovariance
from pykalman900.filters import base
from pykalman900.filters.base import Filter
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of
from pykalman900.parallel.rows import Rows

# Model-error variances get a mode each up to this many, or up to `modes` if that is more.
_MOST_VARIANCE_MODES = 256


class RRSQRTKF(Filter):
    """The reduced rank square root Kalman filter, Torres (2010) eq. 40-45.

    It holds ``modes`` leading modes of the covariance. With ``modes >= n`` it equals the EKF.

    Parameters
    ----------
    weights
        Multiplies each variable before the modes are ranked, such as one over its typical
        error. Without weights, the variables with the largest unit take every mode.
    """

    _name = _family = "rrsqrtkf"
    _array_names = ("mean", "root")

    def __init__(
        self,
        model: Model,
        observations: Observations,
        state: ArrayLike,
        covariance: CovarianceLike,
        *,
        modes: int,
        weights: ArrayLike | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        with (communicator := communicator_of(comm, split)).together():
            mean = state_array(state)
            super().__init__(model, observations, Rows(communicator, mean.shape, mean.dtype, split))
            self._modes = whole_number(modes, "modes", 1)
            self._weights, self._checksum = self._rows.weights(weights)
            communicator.require_same({"modes": self._modes})
            if weights is not None and self._modes >= self._n:
                warn_no_effect("weights", f"{self._modes} modes hold all, so none is ranked")
            prior = self._prior(covariance)
            rows = self._rows_for(None if callable(self._noise) else self._noise)
            root = self._new_root(max(rows, len(prior.root)))
            if any(communicator.allgather(prior.variances.size)):
                columns, kept, worst_loss = self._fill_with_variances(root, prior.variances)
            else:
                root[: len(prior.root)] = prior.root
                call = reduce_root(self._rows, root, len(prior.root), self._modes, self._weights)
                columns, kept, worst_loss = call.count, call.kept, call.tally.worst_loss
            root = root if len(root) == rows else root[:rows].copy()
            self._begin(Snapshot((self._rows.own(mean.ravel()), root), columns, kept=kept))
            self._note_reduction(kept, 0.0, worst_loss)

    @property
    def sqrt_covariance(self) -> Array:
        """A copy of the modes, ``(modes, *shape)``. A forecast also has the model error's."""
        return padded_modes(self._rows, self._root(), self._modes)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | base.reduction_identity(self._modes, self._checksum)

    def _root(self) -> Array:
        return self._now.arrays[1][: self._now.columns]

    def _rows_for(self, noise: StateCovariance | None) -> int:
        """Rows for the modes and the noise. Fortran absorbs variances that get no rows."""
        rows = min(self._modes, self._n)
        if noise is None:
            return rows
        variances = sum(self._communicator.allgather(int(np.count_nonzero(noise.variances))))
        affordable = variances <= max(self._modes, _MOST_VARIANCE_MODES)
        return rows + len(noise.root) + (variances if affordable else 0)

    def _new_root(self, rows: int) -> Array:
        subject = f"an RRSQRTKF with {self._n:,} states"
        size = self._rows.bytes_here(rows)
        require_memory(size, subject, f"its {rows:,} modes", "Use fewer modes.")
        return np.zeros((rows, self._rows.count), self._dtype)

    def _fill_with_variances(self, root: Array, variances: Array) -> tuple[int, float, float]:
        """The leading modes of a diagonal covariance are its largest entries.

        Returns their number, the share that they keep, and the most that a variable has lost.
        """
        weighted = variances * self._weights.astype(float) ** 2 if self._weights.size else variances
        own = np.argsort(-weighted, kind="stable")[: self._modes]
        offers = self._communicator.allgather((weighted[own], weighted.sum()))
        offered, total = np.concatenate([sizes for sizes, _ in offers]), sum(s for _, s in offers)
        chosen = np.argsort(-offered, kind="stable")[: self._modes]
        places = chosen - sum(len(sizes) for sizes, _ in offers[: self._communicator.rank])
        lines = np.flatnonzero((places >= 0) & (places < len(own)))
        root[lines, own[places[lines]]] = np.sqrt(variances[own[places[lines]]])
        kept = float(offered[chosen].sum() / total) if total else 1.0
        uncertain = sum(self._communicator.allgather(int(np.count_nonzero(variances))))
        return len(chosen), min(kept, 1.0), float(uncertain > len(chosen))

    def _review_prediction(self, call: Call, noise: StateCovariance) -> None:
        if self._modes < self._n:
            self._watch.model_error += self._rows.total_variance(noise, self._weights)
            self._note_reduction(call.kept, call.tally.dropped, call.tally.worst_loss)

    def _review_analysis(self, call: Call, batch: Batch) -> None:
        self._note_reduction(call.kept, call.tally.dropped, call.tally.worst_loss)

    def _note_reduction(self, kept: float, dropped: float, worst_loss: float) -> None:
        advice = (
            "Raise modes, give errors that are correlated in space and so need few modes, or use "
            "an ensemble filter with localization."
        )
        note_cut_to_modes(self, kept, dropped, worst_loss, advice)

    def _settings(self, batch: Batch | None) -> tuple[Any, ...]:
        return min(self._modes, self._n), self._weights

    def _prediction_arrays(self, noise: StateCovariance) -> tuple[Array, ...]:
        mean, root = self._now.arrays
        rows = max(self._rows_for(noise), self._now.columns)
        if rows <= len(root) and self._too_large_to_copy(len(root)):
            return mean, root
        fresh = self._new_root(rows)
        fresh[: self._now.columns] = self._root()
        return mean, fresh

    def _own_moments(self) -> tuple[Array, Array]:
        return self._now.arrays[0].copy(), self._core.mode_variance(self._root())

    def _covariance_of(self, indices: Array | None) -> Array:
        return square(self._rows, self._root(), indices)


def note_cut_to_modes(kf: Any, kept: float, dropped: float, worst_loss: float, advice: str) -> None:
    """Tells a reduced-rank filter's watch. With weights, the user has said what counts."""
    if kf._weights.size:
        worst_loss = 0.0
    else:
        advice += " If the variables differ in unit, give weights."
    kf._watch.note_reduction(kf.step, f"{kf._modes} modes", kept, dropped, worst_loss, advice)


def reduce_root(rows: Rows, root: Array, columns: int, modes: int, weights: Array) -> Call:
    """Reduce the first ``columns`` modes in place. The call counts the modes that are left."""
    return rows.communicator.run(rows.core.reduce, root, modes, weights, count=columns)


def padded_modes(rows: Rows, root: Array, modes: int) -> Array:
    """A copy with at least ``modes`` modes: where the rank is lower, the rest are zero."""
    padded = np.zeros((max(modes, len(root)), root.shape[1]), root.dtype)
    padded[: len(root)] = root
    return rows.shown(padded)


def square(rows: Rows, root: Array, indices: Array | None) -> Array:
    """The covariance that these modes give some variables, or all."""
    modes = rows.whole(root) if indices is None else rows.picked(root, indices)
    return np.asarray(modes.T @ modes)
