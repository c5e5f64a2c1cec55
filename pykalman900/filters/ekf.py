"""The extended Kalman filter."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.archive import Stream
from pykalman900._runtime.arrays import Array, state_array
from pykalman900._runtime.batch import Batch, Prediction
from pykalman900._runtime.kernels import Loop
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.native import Call
from pykalman900.covariances import CovarianceLike, StateCovariance
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.bounded import BoundedFilter
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.labels import axes_of
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of
from pykalman900.parallel.rows import Rows

_MODES_AT_ONCE = 256  # that every rank holds whole while the covariance is formed


@with_shared_arguments
class EKF(BoundedFilter):
    """The extended Kalman filter.

    It holds the full covariance ``P``, in double precision for any state, so it suits up to a few
    thousand variables. A step takes one model run and ``n`` tangent runs. With the tangents ``M``
    and ``H``, it predicts ``P = M P M^T + Q``, and corrects in Joseph form::

        K = P H^T (H P H^T + R)^-1
        x = x + K (y - h(x))
        P = (I - K H) P (I - K H)^T + K R K^T

    Parameters
    ----------
    minimum : float or array_like, optional
        A bound, or one for each variable. A mean below it is moved to the most probable state
        within the bounds. The covariance stays as it is.
    maximum : float or array_like, optional
        Likewise, from above.

    References
    ----------
    Torres (2010), eq. 23-27.

    Examples
    --------
    A constant is measured three times, from a vague first guess:

    >>> observations = pk.Observations([1.0, 2.0, 3.0], error=1.0)
    >>> result = pk.EKF(pk.Model(lambda l, x: x), observations, [0.0], 1e6).run()
    >>> result.mean[-1].round(3), result.variance[-1].round(3)
    (array([2.]), array([0.333]))
    """

    _name = "ekf"
    _array_names = ("mean", "covariance")

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
        state: ArrayLike,
        covariance: CovarianceLike,
        *,
        minimum: ArrayLike | None = None,
        maximum: ArrayLike | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        communicator = communicator_of(comm, split)
        with communicator.together():
            mean = state_array(state)
            rows = Rows(communicator, mean.shape, mean.dtype, split, axes_of(state))
            require_memory(
                8 * rows.total**2 * communicator.ranks_on_node // communicator.size,
                f"an EKF with {rows.total:,} states",
                "its covariance",
                "Use RRSQRTKF or ENKF.",
                copies=5,
            )
            super().__init__(model, observations, rows)
            self._bounds = self._own_bounds(minimum, maximum)
            self._held_rows, self._held_columns = self._kernels.held_blocks(rows.total)
            blocks = self._blocks_of(self._prior(covariance))
            self._begin(Snapshot((rows.own(mean.ravel()), blocks)))

    def _prior(self, covariance: Any, dtype: Any = np.float64) -> StateCovariance:
        return super()._prior(covariance, dtype)

    def _with_mean(self, own: Array) -> Snapshot:
        return replace(self._now, arrays=(own, self._now.arrays[1]))

    def _with_covariance(self, covariance: StateCovariance) -> Snapshot:
        return replace(self._now, arrays=(self._now.arrays[0], self._blocks_of(covariance)))

    def _blocks_of(self, prior: StateCovariance) -> Array:
        """Return this rank's part of a covariance matrix."""
        if self._communicator.size == 1 and len(prior.root):
            return np.asarray(prior.root.T @ prior.root)
        blocks = np.zeros((len(self._held_rows), len(self._held_columns)))
        for first in range(0, len(prior.root), _MODES_AT_ONCE):
            modes = self._rows.whole(prior.root[first : first + _MODES_AT_ONCE])
            blocks += modes[:, self._held_rows].T @ modes[:, self._held_columns]
        if not len(prior.root):
            own = prior.variances if prior.variances.size else np.zeros(self._rows.count)
            variables, rows, columns = self._diagonal()
            blocks[rows, columns] = self._rows.whole(own)[variables]
        return blocks

    def _diagonal(self) -> tuple[Array, Array, Array]:
        """The variables whose variance this rank holds, and their rows and columns here."""
        return np.intersect1d(
            self._held_rows, self._held_columns, assume_unique=True, return_indices=True
        )

    def _predict(self) -> None:
        self._predict_with(self._noise_now(), self._now.carried)

    def _predict_with(self, noise: StateCovariance, carried: Mapping[str, Array]) -> None:
        """Both routines write only after all that can fail, so they work in place."""
        now = self._now
        with self._moving_to(Snapshot(now.arrays, step=now.step + 1, carried=carried)) as call:
            self._kernels.ekf_predict(call, self._model, now.step, noise, *now.arrays)

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        with self._moving_to(after) as call:
            self._kernels.ekf_correct(call, batch, after.step, *after.arrays)

    def _gain_gives_density(self) -> bool:
        return True

    def _predicted(self, batch: Batch) -> Prediction:
        mean, blocks = self._now.arrays
        return Prediction.of_modes(
            self._kernels.ekf_observe(batch, self.step, mean, blocks, self._n)
        )

    def _predicted_mean(self, batch: Batch) -> Array:
        return self._kernels.observe_state(batch, self.step, self._now.arrays[0])

    def _has_compiled_loop(self) -> bool:
        return type(self) is EKF and self._bounds is None

    def _enter_compiled_loop(self, call: Call, loop: Loop, now: Snapshot) -> None:
        mean, covariance = now.arrays
        self._kernels.ekf_loop(call, loop, mean, covariance)

    def _own_moments(self) -> tuple[Array, Array]:
        mean, blocks = self._now.arrays
        variables, rows, columns = self._diagonal()
        variance = np.empty(self._n, self._dtype)
        for where, values in self._communicator.allgather((variables, blocks[rows, columns])):
            variance[where] = values
        return mean.copy(), variance[self._rows.mine]

    def _covariance_of(self, indices: Array | None, dtype: Any = None) -> Array:
        blocks, dtype = self._now.arrays[1], dtype or self._dtype
        if indices is None and self._communicator.size == 1:
            return blocks.astype(dtype)
        wanted = np.arange(self._n) if indices is None else indices
        _, rows, own_rows = np.intersect1d(wanted, self._held_rows, return_indices=True)
        _, columns, own_columns = np.intersect1d(wanted, self._held_columns, return_indices=True)
        own = np.ix_(rows, columns), blocks[np.ix_(own_rows, own_columns)]
        covariance = np.empty((len(wanted), len(wanted)), dtype)
        for rank in range(self._communicator.size):
            where, values = self._communicator.broadcast(own, rank)
            covariance[where] = values
        return covariance

    def _streams(self) -> list[Stream]:
        mean, blocks = self._now.arrays
        matrix = self._rows.stream(blocks, self._held_rows, self._held_columns)
        return [self._rows.stream(mean), matrix]

    def _own_parts(self, stored: list[Array]) -> list[Array]:
        mean, matrix = stored
        return [mean[self._rows.mine], matrix[np.ix_(self._held_rows, self._held_columns)]]
