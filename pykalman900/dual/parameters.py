"""A model's uncertain parameters and forcing. A parameter is estimated in an unbounded form."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, finite_array, real_array, real_number
from pykalman900._runtime.warnings import as_flag, warn_no_effect
from pykalman900.builders import correlated_root
from pykalman900.errors import InputError


class Parameter:
    """A parameter that stays between ``low`` and ``high``. By default any value there is as likely.

    Parameters
    ----------
    start, spread
        The prior's median, and about its standard deviation. An infinite bound needs them.
    log
        Take the logarithm's range instead, for a positive parameter of unknown size.
    positions
        ``(*shape, axes)``. The parameter is then a raster with a value at each.
    length
        The distance over which a raster's prior is correlated.
    """

    def __init__(
        self,
        low: float = -math.inf,
        high: float = math.inf,
        *,
        start: float | None = None,
        spread: float | None = None,
        log: bool = False,
        positions: ArrayLike | None = None,
        length: float | None = None,
    ) -> None:
        self.low, self.high = (real_number(v, "a bound", -math.inf, math.inf) for v in (low, high))
        self.log = as_flag(log, "log")
        if not self.low < self.high or (log and self.low <= 0):
            raise InputError(
                f"a parameter needs low < high, and low > 0 with log, not {low}, {high}."
            )
        self._ends = tuple(np.log([low, high]) if log else (self.low, self.high))
        if not np.isfinite(self._ends).all() and None in (start, spread):
            raise InputError("a parameter with an infinite bound needs start and spread.")
        if start is not None and not self.low < real_number(start, "start", low, high) < self.high:
            raise InputError(f"start must lie inside the bounds, not at {start}.")
        self._centre, self._width = 0.0 if start is None else self._unbounded(start), 1.0
        self.middle = float(self._value(np.array(self._centre)))
        if spread is not None:
            ends = self._value(self._centre + np.array([-1e-4, 1e-4]))
            self._width = (
                real_number(spread, "spread", 1e-300, 1e300) * 2e-4 / float(ends[1] - ends[0])
            )
        self._positions = None if positions is None else finite_array(positions, "positions")
        if self._positions is not None and self._positions.ndim < 2:
            self._positions = self._positions.reshape(-1, 1)
        self._shape = () if self._positions is None else self._positions.shape[:-1]
        self._length = length
        if length is not None and positions is None:
            warn_no_effect("A parameter's length", "it has no positions")

    def _unbounded(self, value: float) -> float:
        from scipy.special import ndtri

        (low, high), value = self._ends, math.log(value) if self.log else value
        if math.isfinite(low) and math.isfinite(high):
            return float(ndtri((value - low) / (high - low)))
        if math.isfinite(low):
            return math.log(value - low)
        return -math.log(high - value) if math.isfinite(high) else value

    def _value(self, unbounded: Array) -> Array:
        from scipy.special import ndtr

        (low, high), value = self._ends, unbounded
        if math.isfinite(low) and math.isfinite(high):
            value = low + (high - low) * ndtr(unbounded)
        elif math.isfinite(low):
            value = low + np.exp(unbounded)
        elif math.isfinite(high):
            value = high - np.exp(-unbounded)
        return np.asarray(np.clip(np.exp(value) if self.log else value, self.low, self.high))

    def _drawn(self, rng: np.random.Generator, members: int) -> Array:
        if self._positions is None or self._length is None:
            draws = rng.standard_normal((members, math.prod(self._shape)))
        else:
            root = correlated_root(self._positions, 1.0, self._length, kernel="matern").modes
            draws = rng.standard_normal((members, len(root))) @ root
        return np.asarray(self._centre + self._width * (draws - draws.mean(axis=0)))


class Forcing:
    """What drives a model. Row ``l`` of ``values`` belongs to the step from ``l`` to ``l + 1``.

    Each member gets its own, with the standard deviation ``error``. A ``relative`` one is a
    lognormal factor with a mean of 1, which keeps the sign. A member's draw is the same for the
    whole row.
    """

    def __init__(self, values: ArrayLike, error: float = 0.0, *, relative: bool = False) -> None:
        self._values = np.array(real_array(values, "the forcing"), float)
        if not self._values.ndim or not np.isfinite(self._values).all():
            raise InputError("the forcing must have a row of finite values for each step.")
        self._error, self._relative = (
            real_number(error, "the forcing's error", 0, 1e300),
            as_flag(relative, "relative"),
        )

    def _perturbed(self, step: int, draws: Array) -> Array:
        if step >= len(self._values):
            raise InputError(
                f"the forcing has {len(self._values):,} rows, and none for step {step}."
            )
        row = self._values[step]
        draws = draws.reshape(-1, *[1] * row.ndim)
        if not self._relative:
            return np.asarray(row + self._error * draws)
        variance = math.log1p(self._error**2)
        return np.asarray(row * np.exp(math.sqrt(variance) * draws - variance / 2))


def named(given: Any, kind: type, name: str) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(v, kind) for v in given.values()):
        raise InputError(f"{name} must map each name to a {kind.__name__}.")
    return dict(given)
