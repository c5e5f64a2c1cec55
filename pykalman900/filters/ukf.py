"""The unscented Kalman filter."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_number, state_array
from pykalman900._runtime.batch import Batch, Prediction
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.point_kernels import SigmaPoints
from pykalman900.covariances import CovarianceLike, StateCovariance
from pykalman900.errors import InputError
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.bounded import BoundedFilter
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.labels import axes_of
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of
from pykalman900.parallel.rows import Rows

_FARTHEST_SQUARED = 3  # of the usual points' distance, which gives a Gaussian's fourth moment
_MOST_ROUNDING = 0.01  # of the mean, in standard deviations


@with_shared_arguments
class UKF(BoundedFilter):
    """The unscented Kalman filter, in square-root form.

    It needs no tangent. The model and the observation operator each run at ``2 n + 1`` sigma
    points: the mean, and the mean plus and minus ``alpha * sqrt(n + kappa)`` times each column of
    the covariance's Cholesky factor. So it sees how they bend, which the EKF does not. The points
    are drawn anew before each analysis, and the noise is additive.

    Parameters
    ----------
    alpha : float, optional
        How far the points lie. By default 1, or less if they would lie beyond ``sqrt(3)``.
    beta : float, default 2
        Adds to the centre's weight in the covariance. For Gaussian errors 2 is best.
    kappa : float, default 0
        Adds to ``n`` in the points' distance. With ``alpha=1`` and ``beta=0``, they are Julier's.
    minimum : float or array_like, optional
        A bound, or one for each variable. A mean below it is moved to the most probable state
        within the bounds. The covariance stays as it is, so a sigma point may lie beyond.
    maximum : float or array_like, optional
        Likewise, from above.

    Examples
    --------
    The square of a standard normal number has a mean of 1 and a variance of 2:

    >>> kf = pk.UKF(pk.Model(lambda l, x: x**2), None, [0.0], 1.0)
    >>> kf.predict()
    >>> kf.mean, kf.variance
    (array([1.]), array([2.]))
    """

    _name = "ukf"
    _array_names = ("mean", "root")
    _column_name = "sigma point"

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
        state: ArrayLike,
        covariance: CovarianceLike,
        *,
        alpha: float | None = None,
        beta: float = 2.0,
        kappa: float = 0.0,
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
                8 * rows.total**2 * communicator.ranks_on_node,
                f"a UKF with {rows.total:,} states",
                "its covariance",
                "Use ENKF or ETKF.",
                copies=20,
            )
            self._sigma = sigma_points(rows.total, alpha, beta, kappa)
            super().__init__(model, observations, rows)
            self._bounds = self._own_bounds(minimum, maximum)
            root = self._kernels.ukf_root(self._prior(covariance), self._n)
            self._begin(Snapshot((rows.own(mean.ravel()), root)))
            self._check_rounding()

    @property
    def sqrt_covariance(self) -> Array:
        """A copy of the covariance's Cholesky factor, transposed: ``(n, *shape)``."""
        return self._rows.shown(self._now.arrays[1].copy())

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"sigma points": [self._sigma.reach, self._sigma.bend]}

    def _with_mean(self, own: Array) -> Snapshot:
        return replace(self._now, arrays=(own, self._now.arrays[1]))

    def _with_covariance(self, covariance: StateCovariance) -> Snapshot:
        root = self._kernels.ukf_root(covariance, self._n)
        return replace(self._now, arrays=(self._now.arrays[0], root))

    def _predict(self) -> None:
        """Both routines write only after all that can fail, so they work in place."""
        now, noise = self._now, self._noise_now()
        with self._moving_to(Snapshot(now.arrays, step=now.step + 1, carried=now.carried)) as call:
            self._kernels.ukf_predict(call, self._model, now.step, noise, now.arrays, self._sigma)
        self._check_rounding()

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        if batch.is_empty:
            self._commit(after)
            return
        batch = replace(batch, forecast=self._forecast_of(batch))
        with self._moving_to(after) as call:
            self._kernels.ukf_correct(call, batch, after.step, after.arrays)

    def _gain_gives_density(self) -> bool:
        return True

    def _predicted(self, batch: Batch) -> Prediction:
        images = self._kernels.ukf_observe(batch, self.step, self._now.arrays, self._sigma)
        return Prediction.of_modes(images)

    def _own_moments(self) -> tuple[Array, Array]:
        mean, root = self._now.arrays
        return mean.copy(), self._kernels.mode_variance(root)

    def _covariance_of(self, indices: Array | None) -> Array:
        return self._rows.square(self._now.arrays[1], indices)

    def _widest_wrapping(self) -> float:
        """A sigma point past half a period folds back, and gives too small a spread."""
        return super()._widest_wrapping() * max(self._sigma.reach / 2, 1)

    def _check_rounding(self) -> None:
        """Points that lie close together divide the hooks' rounding by their squared distance."""
        if self._sigma.reach >= 1 or "sigma points" in self._watch.findings:
            return
        mean, variance = self._own_moments()
        sizes = np.abs(mean[variance > 0]) / np.sqrt(variance[variance > 0])
        largest = max(self._communicator.allgather(float(sizes.max(initial=1))))
        rounding = np.finfo(self._dtype).eps * largest / self._sigma.reach**2
        if rounding > _MOST_ROUNDING:
            self._watch.once(
                "sigma points",
                f"At step {self.step}, the sigma points lie so close together that rounding may "
                f"move the mean by {rounding:.2g} standard deviations a step. Raise alpha.",
            )


def sigma_points(n: int, alpha: Any, beta: Any, kappa: Any) -> SigmaPoints:
    """Check the user's choices, and return them as the kernels take them."""
    beta, kappa = real_number(beta, "beta", -1e6, 1e6), real_number(kappa, "kappa", -1e9, 1e9)
    if n + kappa <= 0:
        raise InputError(f"kappa must be above {-n}, for a state of {n} variables, not {kappa:g}.")
    usual = min(1.0, math.sqrt(_FARTHEST_SQUARED / (n + kappa)))
    alpha = usual if alpha is None else real_number(alpha, "alpha", 1e-8, 1e3)
    squared_reach = alpha**2 * (n + kappa)
    bend_variance = (alpha**2 * kappa + n * beta) / squared_reach
    if bend_variance < 0:
        raise InputError(
            f"with kappa={kappa:g} and beta={beta:g}, the sigma points can give a negative "
            f"variance. Raise kappa, or beta to at least {-(alpha**2) * kappa / n:.3g}."
        )
    return SigmaPoints(math.sqrt(squared_reach), math.sqrt(bend_variance) - 1)
