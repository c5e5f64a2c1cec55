"""Where variables and observations are, and how far an observation reaches."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_array, real_number
from pykalman900._runtime.warnings import as_flag
from pykalman900.errors import InputError


class Localization:
    """Gaspari-Cohn weights that fall from 1 to zero at ``radius``.

    Each position gets its own analysis, with the error variances divided by these weights.

    Parameters
    ----------
    state_positions
        ``(n,)``, ``(n, axes)`` or ``(*shape, axes)``. A NaN coordinate is near everything along
        its axis, which suits a global parameter or a field with no height.
    observation_positions
        ``(p,)`` or ``(p, axes)``, missing observations included, or a function of the step.
    period
        The length of the horizontal axes, if they wrap around: one number, or one for each, with
        None for an axis that does not.
    vertical_radius
        Makes the last axis the vertical, with weights of its own that multiply the others.
    great_circle
        The horizontal axes are latitude and longitude in degrees, and ``radius`` is in km.
    """

    def __init__(
        self,
        state_positions: ArrayLike,
        observation_positions: ArrayLike | Callable[[int], ArrayLike],
        radius: float,
        *,
        period: Any = None,
        vertical_radius: float | None = None,
        great_circle: bool = False,
    ) -> None:
        self._places = _coordinates(state_positions, "state_positions")
        self._sites = (
            observation_positions
            if callable(observation_positions)
            else _coordinates(observation_positions, "observation_positions")
        )
        self._radius = real_number(radius, "radius", 0, math.inf)
        self._vertical = vertical_radius is not None
        self._vertical_radius = (
            real_number(vertical_radius, "vertical_radius", 0, math.inf) if self._vertical else -1.0
        )
        self._great_circle = as_flag(great_circle, "great_circle")
        if great_circle and period is not None:
            raise InputError("give period or great_circle, but not both: a sphere wraps by itself.")
        self._period = np.array(real_array(np.nan if period is None else period, "period"), float)
        if self._period.ndim > 1 or (self._period <= 0).any():
            raise InputError(f"period must be a positive length for each axis, not {period!r}.")

    @property
    def _is_global(self) -> bool:
        return self._radius == math.inf and self._vertical_radius in (-1, math.inf)

    def _numbers(self) -> list[float]:
        return [self._radius, self._vertical_radius, self._great_circle]

    def _state(self, n: int) -> Array:
        """The positions as (n, axes)."""
        given = self._places
        axes = 1 if given.size == n else given.shape[-1]
        if given.size != n * axes or (given.ndim == 1 and axes > 1):
            raise InputError(
                f"state_positions has shape {given.shape}, but the state has {n:,} variables. "
                f"Expected ({n},) or ({n}, axes)."
            )
        horizontal = axes - self._vertical
        if horizontal < 1 or (self._great_circle and horizontal != 2):
            wanted = "latitude and longitude" if self._great_circle else "a horizontal axis"
            height = ", and then the height" * self._vertical
            raise InputError(f"state_positions has {axes} axes, but needs {wanted}{height}.")
        return self._checked(given.reshape(n, axes), "state_positions")

    def _observations(self, step: int, p: int, axes: int) -> Array:
        given, name = self._sites, "observation_positions"
        if callable(given):
            name = f"{name}({step})"
            given = _coordinates(given(step), name)
        if given.size != p * axes or (axes > 1 and given.shape[-1] != axes):
            raise InputError(
                f"{name} has shape {given.shape}, but there are {p:,} observations and the state's "
                f"positions have {axes} axes. Expected ({p}, {axes})."
            )
        return self._checked(given.reshape(p, axes), name)

    def _periods(self, axes: int) -> Array:
        """One for each axis, with 0 where it does not wrap."""
        horizontal, periods = axes - self._vertical, np.zeros(axes)
        if self._period.shape not in ((), (horizontal,)):
            raise InputError(
                f"period has {len(self._period)} lengths, but the positions have {horizontal} "
                "horizontal axes."
            )
        periods[:horizontal] = np.nan_to_num(self._period, posinf=0)
        return periods

    def _checked(self, positions: Array, name: str) -> Array:
        if self._great_circle and (outside := np.abs(positions[:, 0]) > 90).any():
            raise InputError(
                f"{name} has the latitude {positions[outside.argmax(), 0]:g}, outside -90..90. "
                "Are latitude and longitude swapped?"
            )
        return positions


def _coordinates(value: Any, name: str) -> Array:
    positions = np.array(real_array(value, name), np.float64, order="C", ndmin=1)
    if np.isinf(positions).any():
        raise InputError(f"{name} must not be infinite. NaN is near everything.")
    return positions
