"""Variables of NetCDF files, read and written so that their storage survives."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from pykalman900._runtime.arrays import Array, Shape
from pykalman900.errors import InputError


@dataclass(frozen=True, eq=False)
class Layout:
    """A field's axes, and the coordinates along those that have them."""

    dims: tuple[str, ...]
    shape: Shape
    coordinates: dict[str, Array]


class Variable:
    """Physical values, with NaN for fill values. Writing leaves those cells as they are."""

    def __init__(self, dataset: Any, name: str, path: Path) -> None:
        try:
            self.stored = stored = dataset[name]
            kind = stored.dtype.kind
        except (AttributeError, IndexError, KeyError):
            names = ", ".join(list(dataset.variables)[:30])
            raise InputError(f"{path} has no numeric variable {name!r}. It has: {names}.") from None
        attributes = {key: stored.getncattr(key) for key in stored.ncattrs()}
        self._packed = "scale_factor" in attributes or "add_offset" in attributes
        if kind != "f" and not (kind in "iu" and self._packed):
            raise InputError(f"{path}: {name} holds {stored.dtype.name}, not real numbers.")
        self._scale = float(attributes.get("scale_factor", 1))
        self._offset = float(attributes.get("add_offset", 0))
        native = stored.dtype.newbyteorder("=")
        unsigned = kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        self._raw = np.dtype(f"u{native.itemsize}") if unsigned else native
        self.dtype = np.dtype(np.float64) if self._packed else native

        def raw(value: Any) -> Array:
            return np.asarray(np.atleast_1d(value).astype(native), self._raw)

        default: Any = netCDF4.default_fillvals[native.str[1:]] if native.itemsize > 1 else []
        fills = attributes.get("_FillValue", default), attributes.get("missing_value", [])
        self._fills = [fill for fill in np.concatenate([*map(raw, fills)]) if not np.isnan(fill)]
        limits = np.finfo(self._raw) if kind == "f" else np.iinfo(self._raw)
        low, high = attributes.get("valid_range", (None, None))
        low, high = attributes.get("valid_min", low), attributes.get("valid_max", high)
        self._bounded = kind != "f" or low is not None or high is not None
        self._low = limits.min if low is None else raw(low)[0]
        self._high = limits.max if high is None else raw(high)[0]

        group = stored.group()
        axes = {dim: group.variables[dim] for dim in stored.dimensions if dim in group.variables}
        coordinates = {
            dim: axis[...] * getattr(axis, "scale_factor", 1.0) + getattr(axis, "add_offset", 0.0)
            for dim, axis in axes.items()
            if axis.ndim == 1 and getattr(axis.dtype, "kind", "U") in "fiu"
        }
        self.layout = Layout(stored.dimensions, stored.shape, coordinates)
        self.unit = str(attributes.get("units", ""))

    def decode(self, stored: Any) -> Array:
        """Return the physical values of stored ones, with NaN in the gaps."""
        raw = np.asarray(stored).astype(self._raw, copy=False)
        gaps = [raw == fill for fill in self._fills]
        if self._bounded:
            gaps.append((raw < self._low) | (raw > self._high))
        values = raw * self._scale + self._offset if self._packed else raw
        for gap in gaps:
            values = np.where(gap, np.nan, values) if gap.any() else values
        return np.asarray(values, self.dtype)

    def encode(self, values: Array, before: Any) -> tuple[Array, int]:
        """What to store, and how many values had to be cut to the range that the file can hold."""
        keep, cut = np.isnan(values), 0
        raw = (values - self._offset) / self._scale if self._packed else values
        if self._raw.kind != "f":
            raw = np.rint(np.where(keep, self._low, raw))
        if self._bounded:
            cut = int(np.count_nonzero((raw < self._low) | (raw > self._high)))
            raw = np.clip(raw, self._low, self._high)
        raw = np.asarray(raw).astype(self._raw, copy=False)
        if self._raw.kind != "f":  # a value must not turn into a gap
            upwards = self._low / 2 + self._high / 2
            for fill in sorted(self._fills, key=lambda fill: -abs(fill - upwards)):
                raw = np.where(raw == fill, fill + 1 if fill < upwards else fill - 1, raw)
        if keep.any():
            raw = np.where(keep, np.asarray(before).astype(self._raw), raw)
        return raw.astype(self.stored.dtype, copy=False), cut
