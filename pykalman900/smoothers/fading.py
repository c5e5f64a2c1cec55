"""How the EnKS lets later analyses act less and less on an earlier step."""

from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Fading:
    """For each stored ensemble and each variable, a weight and the moments that are settled.

    A past step's mean is ``settled_mean + weight * its members' mean``, and its variance is
    ``settled_variance + weight**2 * theirs``. So later analyses act only through the weight.
    """

    weight: Array  # (stored steps, variables), like the others
    settled_mean: Array
    settled_variance: Array

    @classmethod
    def unpacked(cls, packed: Array | None, steps: int, variables: int) -> "Fading":
        """Return a copy of what ``packed`` gave. Steps that it lacks have not faded at all."""
        parts = np.zeros((3, steps, variables))
        parts[0] = 1
        if packed is not None:
            known = len(packed) // 3
            parts[:, :known] = packed.reshape(3, known, variables)
        return cls(*parts)

    def packed(self) -> Array:
        """Return one tall array, for a snapshot."""
        return np.concatenate([self.weight, self.settled_mean, self.settled_variance])

    def renew(self, place: int) -> None:
        """Forget a step whose place a newer one has taken."""
        self.weight[place] = 1
        self.settled_mean[place] = 0
        self.settled_variance[place] = 0

    def fade(self, share: Array | float, means: Array, variances: Array) -> None:
        """Keep this share of each weight, and settle the rest of the members' moments."""
        self.settled_mean[...] += self.weight * (1 - share) * means
        self.settled_variance[...] += self.weight**2 * (1 - share**2) * variances
        self.weight[...] *= share


def faded(packed: Array | None, place: int, mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return one past step's mean and variance, from those of its stored members."""
    if packed is None:
        return mean.astype(float), variance.astype(float)
    weight, settled_mean, settled_variance = packed[place :: len(packed) // 3]
    return settled_mean + weight * mean, settled_variance + weight**2 * variance
