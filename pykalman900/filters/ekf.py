"""The extended Kalman filter."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.archive import Stream
from pykalman900._runtime.arrays import Array, state_array
from pykalman900._runtime.memory import require_memory
from pykalman900.covariances import CovarianceLike, StateCovariance
from pykalman900.filters.base import Filter
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of
from pykalman900.parallel.rows import Rows


class EKF(Filter):
    """The extended Kalman filter in Joseph form, Torres (2010) eq. 23-27.

    It holds the full covariance, in double precision for any state, so it suits up to a few
    thousand variables. A step takes one model run and ``n`` tangent runs.
    """

    _name = _family = "ekf"
    _array_names = ("mean", "covariance")

    def __init__(
        self,
        model: Model,
        observations: Observations,
        state: ArrayLike,
        covariance: CovarianceLike,
        *,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        with (communicator := communicator_of(comm, split)).together():
            mean = state_array(state)
            rows = Rows(communicator, mean.shape, mean.dtype, split)
            require_memory(
                8 * rows.total**2 * communicator.ranks_on_node // communicator.size,
                f"an EKF with {rows.total:,} states",
                "its covariance",
                "Use RRSQRTKF or ENKF.",
                copies=5,
            )
            super().__init__(model, observations, rows)
            held = np.zeros((2, rows.total), np.intc)
            communicator.run(rows.core.blocks, held)
            # This rank's blocks of the covariance. Fortran's rows are the places in a line here.
            self._places, self._lines = map(np.flatnonzero, held)
            matrix = self._blocks_of(self._prior(covariance, np.float64))
            self._begin(Snapshot((rows.own(mean.ravel()), matrix)))

    def _blocks_of(self, prior: StateCovariance) -> Array:
        rows = self._rows
        if self._communicator.size == 1 and len(prior.root):
            return np.asarray(prior.root.T @ prior.root)
        matrix = np.zeros((len(self._lines), len(self._places)))
        for first in range(0, len(prior.root), 256):
            modes = rows.whole(prior.root[first : first + 256])
            matrix += modes[:, self._lines].T @ modes[:, self._places]
        if not len(prior.root):
            variances = rows.whole(
                prior.variances if prior.variances.size else np.zeros(rows.count)
            )
            variables, lines, places = self._diagonal()
            matrix[lines, places] = variances[variables]
        return matrix

    def _diagonal(self) -> tuple[Array, Array, Array]:
        """The variables whose variance this rank holds, and where."""
        return np.intersect1d(self._lines, self._places, assume_unique=True, return_indices=True)

    def _can_stretch(self) -> bool:
        return type(self) is EKF

    def _overwrites(self, arrays: tuple[Array, ...]) -> bool:
        return False  # the predictor writes only after all that can fail

    def _own_moments(self) -> tuple[Array, Array]:
        mean, matrix = self._now.arrays
        variables, lines, places = self._diagonal()
        variance = np.empty(self._rows.total, self._dtype)
        for where, values in self._communicator.allgather((variables, matrix[lines, places])):
            variance[where] = values
        return mean.copy(), variance[self._rows.mine]

    def _covariance_of(self, indices: Array | None, dtype: Any = None) -> Array:
        matrix, dtype = self._now.arrays[1], dtype or self._dtype
        if indices is None and self._communicator.size == 1:
            return matrix.astype(dtype)
        wanted = np.arange(self._rows.total) if indices is None else indices
        _, lines, own_lines = np.intersect1d(wanted, self._lines, return_indices=True)
        _, places, own_places = np.intersect1d(wanted, self._places, return_indices=True)
        own = np.ix_(lines, places), matrix[np.ix_(own_lines, own_places)]
        covariance = np.empty((len(wanted), len(wanted)), dtype)
        for rank in range(self._communicator.size):
            where, values = self._communicator.broadcast(own, rank)
            covariance[where] = values
        return covariance

    def _streams(self) -> list[Stream]:
        mean, matrix = self._now.arrays
        return [self._rows.stream(mean), self._rows.stream(matrix, self._lines, self._places)]

    def _own_parts(self, stored: list[Array]) -> list[Array]:
        return [stored[0][self._rows.mine], stored[1][np.ix_(self._lines, self._places)]]
