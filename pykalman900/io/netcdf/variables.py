"""Variables of NetCDF files, read and written so that their storage survives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, Shape
from pykalman900.errors import InputError
from pykalman900.io.netcdf.validity import Packing, fill_values, valid_range

_LARGEST = 1e200  # beyond which unpacking could overflow


@dataclass(frozen=True, eq=False)
class Layout:
    """A field's axes, and the coordinates along those that have them."""

    dims: tuple[str, ...]
    shape: Shape
    coordinates: dict[str, Array]
    units: dict[str, str] = field(default_factory=dict)  # of the coordinates

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"units": {}} | state)  # which 0.2.0 did not store


def text_of(holder: Any, attribute: str) -> str:
    """Return an attribute of a file or a variable as text, which is empty if there is none."""
    if holder is None or attribute not in holder.ncattrs():
        return ""
    return str(holder.getncattr(attribute)).strip()


def _scale_and_offset(attributes: dict[str, Any], where: str) -> tuple[float, float]:
    try:
        scale = float(np.asarray(attributes.get("scale_factor", 1)).item())
        offset = float(np.asarray(attributes.get("add_offset", 0)).item())
    except ValueError:
        scale = offset = np.nan
    if not (0 < abs(scale) < _LARGEST and abs(offset) < _LARGEST):
        raise InputError(f"{where} has a scale_factor or an add_offset that cannot unpack it.")
    return scale, offset


def _unpacks_to_single(attributes: dict[str, Any], stored: np.dtype[Any]) -> bool:
    given = [attributes[key] for key in ("scale_factor", "add_offset") if key in attributes]
    is_single = all(np.asarray(own).dtype == np.float32 for own in given)
    return "scale_factor" in attributes and is_single and np.can_cast(stored, np.float32)


class Variable:
    """Physical values, with NaN for fill values. Writing leaves those cells as they are.

    Integers that are not packed are refused unless ``may_be_whole``, since no analysis fits them.
    """

    def __init__(self, dataset: Any, name: str, path: Path, may_be_whole: bool = False) -> None:
        try:
            self.stored = stored = dataset[name]
            kind = stored.dtype.kind
        except (AttributeError, IndexError, KeyError):
            names = ", ".join(list(dataset.variables)[:30])
            raise InputError(f"{path} has no numeric variable {name!r}. It has: {names}.") from None
        attributes = {key: stored.getncattr(key) for key in stored.ncattrs()}
        self._packed = "scale_factor" in attributes or "add_offset" in attributes
        if kind != "f" and not (kind in "iu" and (self._packed or may_be_whole)):
            raise InputError(f"{path}: {name} holds {stored.dtype.name}, not real numbers.")
        self._where = f"{path}: {name}"
        self._scale, self._offset = _scale_and_offset(attributes, self._where)
        native = stored.dtype.newbyteorder("=")
        unsigned = kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        self._raw = np.dtype(f"u{native.itemsize}") if unsigned else native
        self.dtype = np.dtype(np.float64) if self._packed or kind != "f" else native
        self._unpacks_to_single = _unpacks_to_single(attributes, native)

        packing = Packing(native, self._raw, self._packed, self._scale, self._offset)
        self._fills = fill_values(attributes, packing)
        stated_range = valid_range(attributes, packing)
        self._bounded = kind != "f" or stated_range is not None
        self._low, self._high = stated_range or packing.limits

        group = stored.group()
        axes = {dim: group.variables[dim] for dim in stored.dimensions if dim in group.variables}
        coordinates = {
            dim: axis[...] * getattr(axis, "scale_factor", 1.0) + getattr(axis, "add_offset", 0.0)
            for dim, axis in axes.items()
            if axis.ndim == 1 and getattr(axis.dtype, "kind", "U") in "fiu"
        }
        units = {dim: str(getattr(axes[dim], "units", "")) for dim in coordinates}
        self.layout = Layout(stored.dimensions, stored.shape, coordinates, units)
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

    def along(self, dims: tuple[str, ...], index: Mapping[str, int]) -> Array:
        """Return the values with these axes in this order, at ``index`` along all others.

        An axis that the variable lacks has length 1.
        """
        own = self.layout.dims
        if len(set(own)) < len(own):
            raise InputError(f"{self._where} has one axis twice, so its cells have no place.")
        values = self.decode(
            self.stored[tuple(slice(None) if dim in dims else index[dim] for dim in own) or ...]
        )
        kept = [dim for dim in own if dim in dims]
        values = values.transpose([kept.index(dim) for dim in dims if dim in kept])
        return np.expand_dims(values, [at for at, dim in enumerate(dims) if dim not in kept])

    def unpacked(self, stored: Any) -> Array:
        """The same in the precision that CF gives them, which is that of ``scale_factor``."""
        values = self.decode(stored)
        if not self._unpacks_to_single:
            return values
        raw = np.asarray(stored).astype(self._raw).astype(np.float32)
        single = raw * np.float32(self._scale) + np.float32(self._offset)
        return np.where(np.isnan(values), np.float32(np.nan), single)

    def keeps_some(self, values: Array) -> bool:
        """Say whether ``encode`` needs what is stored now, for these values."""
        return self._packed or bool(np.isnan(values).any())

    def encode(
        self, values: Array, before: Any, limits: tuple[float | None, float | None] = (None, None)
    ) -> tuple[Array, int]:
        """What to store, and how many values had to be cut to the range that the file can hold.

        Rounding to a packed type does not carry a value past the ``limits``.
        """
        keep, cut = np.isnan(values), 0
        raw = (values - self._offset) / self._scale if self._packed else values
        if self._packed and self._raw.kind == "f":  # which may not give the same bits back
            keep |= values == self.decode(before)
        if self._raw.kind != "f":
            raw = np.rint(np.where(keep, self._low, raw))
            for limit, side in zip(limits, (1, -1), strict=True):
                if limit is not None:
                    is_beyond = side * (raw * self._scale + self._offset - limit) < 0
                    raw = raw + is_beyond * side * np.sign(self._scale)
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
