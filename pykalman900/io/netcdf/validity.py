"""Which stored values of a variable are gaps, by its attributes."""

from dataclasses import dataclass
from typing import Any

import netCDF4
import numpy as np

from pykalman900._runtime.arrays import Array

_NARROW = 0.05  # of all that the stored type can hold


@dataclass(frozen=True, eq=False)
class Packing:
    """How a variable's values are stored. The physical value is ``raw * scale + offset``."""

    stored: np.dtype[Any]  # in this machine's byte order
    raw: np.dtype[Any]  # the same, but unsigned where an attribute says so
    is_packed: bool
    scale: float
    offset: float

    def as_raw(self, values: Any) -> Array:
        """Return an attribute's values in the raw type."""
        with np.errstate(all="ignore"):
            return np.asarray(np.atleast_1d(values).astype(self.stored), self.raw)

    def holds(self, values: Any) -> bool:
        """Whether the stored type can hold these values, as far as its precision goes."""
        given = np.atleast_1d(values)
        if given.dtype.kind not in "fiu":
            return False
        with np.errstate(all="ignore"):
            is_exact = (given.astype(self.stored) == given) | (given.astype(self.raw) == given)
        return self.stored.kind == "f" or bool(is_exact.all())

    @property
    def limits(self) -> tuple[Any, Any]:
        """The least and the greatest raw value."""
        limits = np.finfo(self.raw) if self.raw.kind == "f" else np.iinfo(self.raw)
        return limits.min, limits.max


def fill_values(attributes: dict[str, Any], packing: Packing) -> list[Any]:
    """The raw values that mean a gap. One that the type cannot hold is in no cell."""
    stored = packing.stored
    default: Any = netCDF4.default_fillvals[stored.str[1:]] if stored.itemsize > 1 else []
    given = [attributes.get("_FillValue", default), attributes.get("missing_value", [])]
    values = [value for own in given for value in np.atleast_1d(own)]
    fills = [packing.as_raw(value)[0] for value in values if packing.holds(value)]
    return [fill for fill in fills if not np.isnan(fill)]


def valid_range(attributes: dict[str, Any], packing: Packing) -> tuple[Any, Any] | None:
    """The least and the greatest valid raw value, or None if the variable states neither.

    CF wants them packed like the values, but many files give them in the physical unit.
    """
    both = np.atleast_1d(attributes.get("valid_range", []))
    low, high = both if both.size == 2 else (None, None)
    ends = [attributes.get("valid_min", low), attributes.get("valid_max", high)]
    ends = [end if _is_number(end) else None for end in ends]
    stated = [end for end in ends if end is not None]
    if not stated:
        return None
    least, most = packing.limits
    if not _are_physical(stated, packing):
        raws = [
            None if end is None or not packing.holds(end) else packing.as_raw(end)[0]
            for end in ends
        ]
        return least if raws[0] is None else raws[0], most if raws[1] is None else raws[1]
    physical = [-np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]]
    raw = np.sort((np.array(physical, float).ravel() - packing.offset) / packing.scale)
    low, high = np.clip(np.rint(raw), least, most)
    return packing.raw.type(low), packing.raw.type(high)


def _is_number(value: Any) -> bool:
    given = np.asarray(value)
    return given.size == 1 and given.dtype.kind in "fiu" and not np.isnan(given).any()


def _are_physical(ends: list[Any], packing: Packing) -> bool:
    if not packing.is_packed or packing.raw.kind == "f" or packing.raw.itemsize > 4:
        return False
    if not packing.holds(ends):
        return True
    if np.asarray(ends).dtype.kind != "f":
        return False
    # Whole numbers of the unpacked type could be either. As packed ones they might leave little.
    least, most = packing.limits
    if len(ends) == 1:
        return packing.offset != 0
    return bool(ends[1] - ends[0] < _NARROW * (int(most) - int(least)))
