"""The extended Kalman filter."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._arrays import Array, state_array
from pykalman900._memory import require_memory
from pykalman900.covariances import CovarianceLike, StateCovariance, initial_covariance
from pykalman900.filters.base import Filter, Snapshot
from pykalman900.hooks import Model
from pykalman900.observations import Observations


class EKF(Filter):
    """The extended Kalman filter in Joseph form, Torres (2010) eq. 23-27.

    It holds the full covariance, in double precision for any state, so it suits up to a few
    thousand variables. A step takes one model run and ``n`` tangent runs.
    """

    _name = "ekf"
    _array_names = ("mean", "covariance")

    def __init__(
        self, model: Model, observations: Observations, state: ArrayLike, covariance: CovarianceLike
    ) -> None:
        mean = state_array(state)
        require_memory(
            8 * mean.size**2,
            f"an EKF with {mean.size:,} states",
            "its covariance",
            "Use RRSQRTKF or ENKF.",
            copies=5,
        )
        super().__init__(model, observations, mean.shape, mean.dtype)
        prior = initial_covariance(covariance, mean.shape, np.float64)
        matrix = np.diag(prior.variances) if prior.variances.size else prior.root.T @ prior.root
        self._snapshot = Snapshot((mean.ravel(), matrix))

    def _settings(self, predicting: bool) -> tuple[Any, ...]:
        return ()

    def _prediction_arrays(self, noise: StateCovariance) -> tuple[Array, ...]:
        return self._now.arrays

    def _overwrites(self, arrays: tuple[Array, ...]) -> bool:
        return False  # the predictor writes only after all that can fail

    def _moments(self) -> tuple[Array, Array]:
        mean, matrix = self._now.arrays
        return mean.copy(), matrix.diagonal().astype(self._dtype)

    def _covariance(self) -> Array:
        return self._now.arrays[1].astype(self._dtype)
