"""The reduced rank square root Kalman filter."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._arrays import Array, Shape, reduction_weights, state_array, whole_number
from pykalman900._memory import require_memory
from pykalman900._native import Call, core
from pykalman900.covariances import CovarianceLike, StateCovariance, initial_covariance
from pykalman900.filters import base
from pykalman900.filters.base import Filter, Snapshot
from pykalman900.hooks import Model
from pykalman900.observations import Observations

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

    _name = "rrsqrtkf"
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
    ) -> None:
        mean = state_array(state)
        super().__init__(model, observations, mean.shape, mean.dtype)
        self._modes = whole_number(modes, "modes", 1)
        self._weights = reduction_weights(weights, mean.shape, mean.dtype)
        prior = initial_covariance(covariance, mean.shape, mean.dtype)
        rows = self._rows_for(None if callable(self._noise) else self._noise)
        root = self._new_root(max(rows, len(prior.root)))
        if prior.variances.size:
            columns, kept = self._fill_with_variances(root, prior.variances)
        else:
            root[: len(prior.root)] = prior.root
            columns, kept = reduce_root(root, len(prior.root), self._modes, self._weights)
        root = root if len(root) == rows else root[:rows].copy()
        self._snapshot = Snapshot((mean.ravel(), root), columns, kept=kept)

    @property
    def sqrt_covariance(self) -> Array:
        """A copy of the modes, ``(modes, *shape)``. A forecast also has the model error's."""
        return padded_modes(self._root(), self._modes, self._shape)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | base.reduction_identity(self._modes, self._weights)

    def _root(self) -> Array:
        return self._now.arrays[1][: self._now.columns]

    def _rows_for(self, noise: StateCovariance | None) -> int:
        """Rows for the modes and the noise. Fortran absorbs variances that get no rows."""
        rows = min(self._modes, self._n)
        if noise is None:
            return rows
        variances = int(np.count_nonzero(noise.variances))
        affordable = variances <= max(self._modes, _MOST_VARIANCE_MODES)
        return rows + len(noise.root) + (variances if affordable else 0)

    def _new_root(self, rows: int) -> Array:
        subject = f"an RRSQRTKF with {self._n:,} states"
        size = rows * self._n * self._dtype.itemsize
        require_memory(size, subject, f"its {rows:,} modes", "Use fewer modes.")
        return np.zeros((rows, self._n), self._dtype)

    def _fill_with_variances(self, root: Array, variances: Array) -> tuple[int, float]:
        """The leading modes of a diagonal covariance are its largest entries."""
        weighted = variances * self._weights.astype(float) ** 2 if self._weights.size else variances
        chosen = np.argsort(-weighted, kind="stable")[: self._modes]
        root[np.arange(len(chosen)), chosen] = np.sqrt(variances[chosen])
        kept = float(weighted[chosen].sum() / weighted.sum()) if weighted.any() else 1.0
        if kept < 0.5:
            warnings.warn(
                f"{self._modes} modes hold only {kept:.2g} of this diagonal covariance: all but "
                f"{self._modes} variables start with no uncertainty. Give a SquareRoot of "
                "correlated modes, or use ENKF.",
                stacklevel=3,
            )
        return len(chosen), min(kept, 1.0)

    def _settings(self, predicting: bool) -> tuple[Any, ...]:
        return min(self._modes, self._n), self._weights

    def _prediction_arrays(self, noise: StateCovariance) -> tuple[Array, ...]:
        mean, root = self._now.arrays
        rows = max(self._rows_for(noise), self._now.columns)
        if rows <= len(root) and root.nbytes > base.COPY_LIMIT:
            return mean, root
        fresh = self._new_root(rows)
        fresh[: self._now.columns] = self._root()
        return mean, fresh

    def _moments(self) -> tuple[Array, Array]:
        return self._now.arrays[0].copy(), self._core.mode_variance(self._root())

    def _covariance(self) -> Array:
        root = self._root()
        return np.asarray(root.T @ root)


def reduce_root(root: Array, columns: int, modes: int, weights: Array) -> tuple[int, float]:
    """Reduce the first ``columns`` rows in place. Returns the rows left and the share kept."""
    call = Call(columns)
    core(root.dtype).reduce(call.buffer, root, modes, weights)
    call.check()
    return call.count, call.kept


def padded_modes(root: Array, modes: int, shape: Shape) -> Array:
    """A copy with at least ``modes`` rows: where the rank is lower, the rest are zero."""
    padded = np.zeros((max(modes, len(root)), root.shape[1]), root.dtype)
    padded[: len(root)] = root
    return padded.reshape(len(padded), *shape)
