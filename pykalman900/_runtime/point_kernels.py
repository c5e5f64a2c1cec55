"""A typed method for each compiled routine of the filters with sigma points or particles."""

from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.callbacks import Callback
from pykalman900._runtime.kernels import Kernels, Noise
from pykalman900._runtime.native import Call


@dataclass(frozen=True)
class SigmaPoints:
    """The fields of sigma_type in fortran/filters/ukf.f90."""

    reach: float
    bend: float


@dataclass(frozen=True, eq=False)
class Jitter:
    """What parts the copies of a particle. See fortran/filters/particles.f90."""

    weights: Array  # of the particles, for its covariance
    bandwidths: Array  # of this rank's variables
    coming: Array  # the variance that the model's error is about to add to each variable


class PointKernels(Kernels):
    """All routines of the filters. A UKF's ``root`` has a mode for each variable of the state."""

    def ukf_root(self, covariance: Noise, n: int) -> Array:
        """Return the triangular root of a covariance of ``n`` variables, on all ranks together."""
        root = np.empty((n, covariance.root.shape[1]), self._dtype)
        inputs = covariance.variances, covariance.root, root
        self._run(self._fortran.ukf_root, self.new_call(), *inputs)
        return root

    def ukf_predict(
        self,
        call: Call,
        model: Callback,
        step: int,
        noise: Noise,
        arrays: tuple[Array, ...],
        sigma: SigmaPoints,
    ) -> None:
        """Advance the mean and the root from this step."""
        inputs = noise.variances, noise.root, *arrays, sigma.reach, sigma.bend
        self._run_with_hook(self._fortran.ukf_predict, call, model, step, *inputs)

    def ukf_observe(
        self, batch: Batch, step: int, arrays: tuple[Array, ...], sigma: SigmaPoints
    ) -> Array:
        """Return the mean of the predicted observations, and below it the modes of their error."""
        images = np.zeros((1 + 2 * len(arrays[1]), len(batch.y)))
        inputs = *arrays, sigma.reach, sigma.bend, images
        routine, call = self._fortran.ukf_observe, self.new_call()
        self._run_with_hook(routine, call, batch.callback, step, *inputs)
        return images

    def ukf_correct(self, call: Call, batch: Batch, step: int, arrays: tuple[Array, ...]) -> None:
        """Assimilate a batch that has its forecast."""
        self._correct(self._fortran.ukf_correct, call, batch, step, *arrays)

    def particle_densities(self, batch: Batch, step: int) -> Array:
        """Return the log density of a batch under each particle of its forecast."""
        periods = (
            np.zeros(len(batch.y)) if batch.callback.periods is None else batch.callback.periods
        )
        densities, call = np.empty(len(batch.known_images)), self.new_call()
        call.ask_for_density()
        inputs = batch.y, batch.error, batch.known_images, periods, densities
        self._run(self._fortran.particle_densities, call, *inputs, step=step, present=batch.present)
        return densities

    def weighted_moments(self, members: Array, weights: Array) -> tuple[Array, Array]:
        """Return the particles' mean and variance."""
        mean, variance = self._fortran.weighted_moments(members, weights)
        return mean, variance

    def resample(
        self, members: Array, weights: Array, jitter: Jitter, seed: int, step: int
    ) -> None:
        """Replace the particles by as many with equal weights."""
        inputs = members, weights, jitter.weights, jitter.bandwidths, jitter.coming, seed, step
        self._run(self._fortran.resample, self.new_call(), *inputs)
