"""The Kalman filter of a model's error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.batch import Batch, Prediction
from pykalman900.applications.background.state import ErrorState
from pykalman900.filters.ekf import EKF
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.observations import Observations

# For a step: the model at each site, and the matrix from the state to its error there.
Sensor = Callable[[int], tuple[Array, scipy.sparse.csr_array]]


@dataclass(frozen=True, eq=False)
class _Products:
    """Of a step's forecast, which its check and its analysis both need."""

    step: int
    present: Array
    crossed: Array  # H P
    square: Array  # H P H^T


class ErrorFilter(EKF):
    """The EKF for a state that only fades, and a sparse operator.

    Its covariance never exceeds that of the error itself. So it is advanced by scaling, and
    corrected by a Cholesky factor, which a thousand stations an hour need.
    """

    def __init__(
        self,
        state: ErrorState,
        sensor: Sensor,
        observations: Observations,
        first: tuple[Array, Array],
    ) -> None:
        self._state, self._sensor = state, sensor
        self._first: tuple[Array, Array] | None = first
        self._products: _Products | None = None
        super().__init__(Model(lambda step, mean: state.decay * mean), observations, first[0], 0.0)

    def _begin(self, first: Snapshot) -> None:
        assert self._first is not None
        super()._begin(Snapshot(self._first))
        self._first = None

    @property
    def arrays(self) -> tuple[Array, Array]:
        """The mean and the covariance themselves, which the next step changes."""
        mean, covariance = self._now.arrays
        return mean, covariance

    def _predict(self) -> None:
        self._products = None
        now = self._now
        self._state.advance(*now.arrays)
        self._commit(Snapshot(now.arrays, step=now.step + 1, carried=now.carried))

    def _products_for(self, present: Array) -> _Products:
        known = self._products
        if known is None or known.step != self.step or not np.array_equal(known.present, present):
            operator = self._sensor(self.step)[1][present]
            crossed = operator @ self.arrays[1]
            known = _Products(self.step, present, crossed, operator @ crossed.T)
        self._products = known
        return known

    def _gain_gives_density(self) -> bool:
        return False

    def _predicted_mean(self, batch: Batch) -> Array:
        model, operator = self._sensor(self.step)
        return np.asarray((model + operator @ self.arrays[0])[batch.present])

    def _predicted(self, batch: Batch) -> Prediction:
        square = self._products_for(batch.present).square
        root = self._kernels.factor((square + square.T) / 2, 1e-10)
        return Prediction.of_modes(np.vstack([self._predicted_mean(batch), root]))

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        if not batch.is_empty:
            products = self._products_for(batch.present)
            self._products = None
            expected = products.square + np.diag(batch.variances)
            innovation = batch.y - self._predicted_mean(batch)
            self._kernels.direct_correct(
                products.crossed, expected, innovation, *self.arrays, after.step
            )
        self._commit(after)
