"""The particle filter."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_number
from pykalman900._runtime.batch import Batch, Prediction
from pykalman900._runtime.native import Call
from pykalman900._runtime.point_kernels import Jitter
from pykalman900.covariances import CovarianceLike, StateCovariance
from pykalman900.errors import NumericalError
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.members import MemberFilter, Start
from pykalman900.filters.parts.recorder import Wanted
from pykalman900.filters.result import Estimate, Result
from pykalman900.filters.snapshot import OF_MEMBERS, Snapshot
from pykalman900.hooks import Model
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of

_LOG_WEIGHTS = f"{OF_MEMBERS}log_weights"
_LEAST_FOR_JITTER = 5  # the effective particles that its covariance comes from
_LEAST_FOR_PEAKS, _MOST_WITH_PEAKS = 30, 100  # the effective particles, and the variables
_DENSEST_QUARTER = 0.6373  # its width in a normal distribution, in standard deviations


@with_shared_arguments
class ParticleFilter(MemberFilter):
    """The bootstrap particle filter, with systematic resampling and regularization.

    An observation moves no particle: it multiplies each one's weight by its likelihood. So the
    estimate need not be Gaussian, and may have several peaks. The particles that it takes grow
    exponentially with what a step observes, so it suits a few variables.

    Once the effective sample size ``1 / sum(weights**2)`` is low, the next prediction starts by
    drawing the particles anew by their weights. The copies of a particle then get a jitter.

    Parameters
    ----------
    members : int, optional
        How many particles to draw from ``state`` and ``covariance``. By default 1,000.
    resample_below : float, default 0.3
        The share of the particles that the effective sample size must fall below. With 0 it never
        resamples.
    regularization : float, default 1.5
        The jitter has the particles' covariance, times the square of this times
        ``members ** (-1 / (n + 4))``. The model's error counts towards that. With 0 there is none.
    minimum : float or array_like, optional
        A bound, or one for each variable. A particle below it is lifted to it.

    Examples
    --------
    The square of the state is 4, so the state is near 2 or near -2:

    >>> kf = pk.ParticleFilter(pk.Model([[1]]), None, [0.0], 4.0, members=20_000, seed=1)
    >>> kf.correct([4.0], error=0.1, operator=lambda l, x: x**2)
    >>> round(kf.weights @ abs(kf.ensemble[:, 0]), 1), abs(kf.mean.round())
    (np.float64(2.0), array([0.]))
    """

    _name = "particle"
    _column_name = "particle"
    _keeps_members = False  # a copy of a particle would lack the rest of its model
    _usual_size = 1000

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
        state: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        *,
        members: int | None = None,
        seed: int | None = None,
        ensemble: ArrayLike | None = None,
        resample_below: float = 0.3,
        regularization: float = 1.5,
        minimum: ArrayLike | None = None,
        maximum: ArrayLike | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        communicator = communicator_of(comm, split)
        with communicator.together():
            self._resample_below = real_number(resample_below, "resample_below", 0, 1)
            self._regularization = real_number(regularization, "regularization", 0, 100)
            settings = self._resample_below, self._regularization
            communicator.require_same({"resample_below and regularization": settings})
            start = Start(state, covariance, members, seed, ensemble)
            first = self._set_up(model, observations, start, communicator, split)
            self._bounds = self._own_bounds(minimum, maximum)
            self._begin(Snapshot((first,)))

    # What the user can read.

    @property
    def weights(self) -> Array:
        """The weight of each particle of ``ensemble``. They sum to 1."""
        return _normalized(self._log_weights())

    @property
    def effective_size(self) -> float:
        """How many particles of equal weight would tell as much."""
        return _effective_size(self.weights)

    def estimate(self) -> Estimate:
        """Return the present estimate as one record.

        Returns
        -------
        Estimate
            With the weighted mean and variance, and the ``effective_size``.
        """
        return replace(super().estimate(), effective_size=self.effective_size)

    def _room_for_run(self, count: int, wanted: Wanted) -> Result:
        return replace(super()._room_for_run(count, wanted), effective_size=np.empty(count))

    def _log_weights(self) -> Array:
        """Those of a weight too small for a number still count at the next analysis."""
        stored = self._now.carried.get(_LOG_WEIGHTS)
        return np.zeros(len(self._members())) if stored is None else stored

    def _own_moments(self) -> tuple[Array, Array]:
        return self._kernels.weighted_moments(self._members(), self.weights)

    def _modes_of(self, columns: Array) -> tuple[Array, Array]:
        """The weighted mean of a row for each particle, and a root of their covariance."""
        weights = self.weights
        mean, variance = self._kernels.weighted_moments(np.ascontiguousarray(columns), weights)
        root = np.sqrt(weights)[:, np.newaxis] * (columns - mean)
        plain = np.square(root).sum(axis=0)
        return mean, root * np.sqrt(variance / np.where(plain > 0, plain, 1))

    def _covariance_of(self, indices: Array | None) -> Array:
        wanted = np.arange(self._n) if indices is None else indices
        _, root = self._modes_of(self._rows.picked(self._members(), wanted))
        return np.asarray(root.T @ root, self._dtype)

    def _variance_of(self, indices: Array, weights: Any) -> Array:
        _, root = self._modes_of(self._rows.picked(self._members(), indices))
        return np.asarray(np.square(weights @ root.T).sum(axis=1))

    def _shares(self) -> Array:
        return self.weights

    def _widest_wrapping(self) -> float:
        """Particles can hold an angle that may lie anywhere."""
        return 0.0

    def _with_members(self, members: Array) -> Snapshot:
        carried = {**self._now.carried, _LOG_WEIGHTS: np.zeros(len(members))}
        return replace(self._now, arrays=(members,), carried=carried)

    # The prediction.

    def _predict(self) -> None:
        before, noise = self._now, self._noise_now()
        if self.effective_size >= self._resample_below * len(self._members()):
            self._advance_members(noise)
            return
        try:
            self._resample(noise)
            self._advance_members(noise)
        except BaseException:
            if not self._has_passed(before.step):
                self._snapshot = before  # so that a model that fails loses nothing
            raise

    def _has_passed(self, step: int) -> bool:
        return isinstance(self._snapshot, Snapshot) and self._snapshot.step > step

    def _resample(self, noise: StateCovariance) -> None:
        members = self._members().copy()
        bandwidth = self._regularization * len(members) ** (-1 / (self._n + 4))
        bandwidths = np.full(members.shape[1], bandwidth)
        if self._n <= _MOST_WITH_PEAKS and self.effective_size >= _LEAST_FOR_PEAKS:
            bandwidths *= [_share_of_peak(values, self.weights) for values in members.T]
        weights = _tempered(self._log_weights()) if bandwidth else np.zeros(len(members))
        jitter = Jitter(weights, bandwidths, noise.diagonal)
        self._kernels.resample(members, self.weights, jitter, self._seed, self.step)
        self._snapshot = self._with_members(members)
        self._apply_bounds()

    def _review_prediction(self, call: Call, noise: StateCovariance) -> None:
        self._gather_weighted()

    def _bounded(self, members: Array) -> Array:
        """Particles have different weights, so there is no drawing the others in."""
        assert self._bounds is not None
        minimum, maximum = self._bounds.minimum, self._bounds.maximum
        beyond = np.count_nonzero((members < minimum) | (members > maximum))
        members.clip(minimum, maximum, out=members)
        return np.array([beyond, 0])

    # The analysis.

    def _predicted(self, batch: Batch) -> Prediction:
        images = self._kernels.observe_members(batch, self.step, self._members())
        periods, near = batch.callback.periods, batch.y
        if periods is not None:  # around their weighted mean, on the branch of the values
            images = (images - near).astype(self._dtype)
            self._kernels.gather(images, periods, self.weights)
            images = (images + near).astype(self._dtype)
        return Prediction(*self._modes_of(images), images)

    def _gain_gives_density(self) -> bool:
        return True

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        if batch.is_empty:
            self._commit(after)
            return
        batch = replace(batch, forecast=self._forecast_of(batch))
        before = self._log_weights()
        log_weights = before + self._kernels.particle_densities(batch, after.step)
        if not np.isfinite(log_weights.max()):
            message = "the observations lie so far from every particle that their weights overflow"
            raise NumericalError(f"step {after.step}: {message}. Check their unit.", after.step)
        if batch.wants_density:
            density = _log_total(log_weights) - _log_total(before)
            after = replace(after, log_likelihood=(after.log_likelihood or 0.0) + density)
        log_weights -= log_weights.max()
        carried = {**after.carried, _LOG_WEIGHTS: log_weights}
        self._commit(replace(after, carried=carried, gathered=None))
        self._gather_weighted()
        self._watch.note_effective_size(after.step, self.effective_size, len(log_weights))

    def _gather_weighted(self) -> None:
        """The centre of a variable that wraps is its weighted circular mean."""
        if self._periods is not None:
            self._kernels.gather(self._members(), self._own_periods(), self.weights)
            self._commit(replace(self._now, gathered=None))


def _normalized(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def _log_total(log_weights: Array) -> float:
    largest = float(log_weights.max())
    return largest + math.log(np.exp(log_weights - largest).sum())


def _effective_size(weights: Array) -> float:
    return float(1 / np.square(weights).sum())


def _tempered(log_weights: Array) -> Array:
    """The weights, flattened until a few count. One particle alone would give a jitter of zero."""
    least = min(_LEAST_FOR_JITTER, len(log_weights) / 2)
    log_weights = log_weights.clip(-1e300)
    while _effective_size(weights := _normalized(log_weights)) < least:
        log_weights = log_weights / 2
    return weights


def _share_of_peak(values: Array, weights: Array) -> float:
    """The width of a variable's highest peak over its whole spread, if far below 1, or else 1.

    A jitter by the whole spread would smear narrow peaks that lie far apart.
    """
    order = np.argsort(values)
    values, weights = values[order].astype(float), weights[order]
    spread = math.sqrt(weights @ np.square(values - weights @ values))
    totals = np.cumsum(weights)
    ends = np.searchsorted(totals, totals - weights + 0.25)
    has_end = ends < len(values)
    width = (values[ends[has_end]] - values[has_end]).min()
    if 0 < width < 0.25 * _DENSEST_QUARTER * spread:
        return float(width / (2 * _DENSEST_QUARTER * spread))  # that quarter may be half the peak
    return 1.0
