"""The unbounded form in which a parameter is estimated, and its Gaussian prior there."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pykalman900._runtime.arrays import Array, Shape
from pykalman900.builders import correlated_root


@dataclass(frozen=True)
class Transform:
    """Between a value within its bounds and a number that may be anything."""

    low: float
    high: float
    log: bool

    @cached_property
    def _ends(self) -> tuple[float, float]:
        low, high = np.log([self.low, self.high]) if self.log else (self.low, self.high)
        return float(low), float(high)

    def unbounded(self, value: float) -> float:
        """Return the unbounded form of a value."""
        from scipy.special import ndtri

        low, high = self._ends
        if self.log:
            value = math.log(value)
        if math.isfinite(low) and math.isfinite(high):
            return float(ndtri((value - low) / (high - low)))
        if math.isfinite(low):
            return math.log(value - low)
        return -math.log(high - value) if math.isfinite(high) else value

    def value(self, unbounded: Array) -> Array:
        """Return the values of unbounded forms."""
        from scipy.special import ndtr

        low, high = self._ends
        value = unbounded
        if math.isfinite(low) and math.isfinite(high):
            value = low + (high - low) * ndtr(unbounded)
        elif math.isfinite(low):
            value = low + np.exp(unbounded)
        elif math.isfinite(high):
            value = high - np.exp(-unbounded)
        if self.log:
            value = np.exp(value)
        return np.asarray(np.minimum(np.maximum(value, self.low), self.high))  # against rounding


@dataclass(frozen=True, eq=False)
class Prior:
    """Of one parameter or, given ``positions``, of a raster."""

    transform: Transform
    centre: float = 0.0
    deviation: float = 1.0
    positions: Array | None = None  # (*shape, axes)
    length: float | None = None  # of a raster's correlation
    is_estimated: bool = True  # or else each member keeps its draw

    @property
    def shape(self) -> Shape:
        """That of a member's value."""
        return () if self.positions is None else self.positions.shape[:-1]

    def drawn(self, rng: np.random.Generator, members: int) -> Array:
        """Return unbounded forms with exactly the prior's mean, as (members, values)."""
        if self.positions is None or self.length is None:
            draws = rng.standard_normal((members, math.prod(self.shape)))
        else:
            root = correlated_root(self.positions, 1.0, self.length, kernel="matern").modes
            draws = rng.standard_normal((members, len(root))) @ root
        return np.asarray(self.centre + self.deviation * (draws - draws.mean(axis=0)))
