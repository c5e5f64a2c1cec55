"""A model's open file, and what its convention says of each field. Every route reads by this."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import warn
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.grids.air import Air, AirReader
from pykalman900.grids.conventions import CF_PRESSURES, CF_TEMPERATURES, convention_of
from pykalman900.grids.coordinates import coordinate_name
from pykalman900.grids.levels import End, vertical_dim
from pykalman900.grids.plane import Plane
from pykalman900.grids.records import Records
from pykalman900.grids.species import species_of
from pykalman900.io.doubts import listing
from pykalman900.io.names import plain_variable
from pykalman900.io.netcdf.files import naming, opened
from pykalman900.io.netcdf.variables import Layout, Variable, text_of
from pykalman900.io.text import name_key
from pykalman900.io.units import convert_units, depth_unit_for, is_pressure, plain_unit

_ALOFT_HPA, _ALOFT_M = 800, 400

# CF writes a ratio as a bare number, and its standard name says of what.
_RATIOS = {
    "mole_fraction": {1: "mol/mol", 1e-6: "ppm", 1e-9: "ppb", 1e-12: "ppt"},
    "mass_fraction": {1: "kg/kg", 1e-3: "g/kg", 1e-9: "ug/kg"},
}


@dataclass(frozen=True, eq=False)
class Grid:
    """Where the cells of one record of a field lie."""

    name: str
    layout: Layout  # of the whole variable
    record: Mapping[str, int]  # the index along each axis of time
    plane: Plane
    level_dim: str | None
    ground: End

    @property
    def extents(self) -> dict[str, int]:
        """The length of each axis."""
        return dict(zip(self.layout.dims, self.layout.shape, strict=True))

    @property
    def other_dims(self) -> list[str]:
        """The axes that are neither time, horizontal nor vertical, such as size bins."""
        known = {*self.record, *self.plane.dims, self.level_dim}
        return [dim for dim in self.layout.dims if dim not in known]

    @property
    def has_one_ground(self) -> bool:
        """Whether its lowest level is a single map."""
        return all(self.extents[dim] == 1 for dim in self.other_dims)

    def level_of(self, index: Array) -> Array:
        """Return how many levels above the lowest these places along the vertical axis are."""
        if self.level_dim is None:
            return np.zeros(np.shape(index))
        counted = self.index_of(index)
        return counted - 0.5 if self.level_dim.endswith("_stag") else counted

    def index_of(self, level: Array | float) -> Array:
        """Return the places along the vertical axis of its cells so far from the ground."""
        if self.level_dim is None or self.ground == "first":
            return np.asarray(level, float)
        return np.asarray(self.extents[self.level_dim] - 1 - np.asarray(level), float)

    def lowest(self) -> dict[str, int]:
        """Return the index of the lowest level along each axis that is not horizontal."""
        long = [dim for dim in self.other_dims if self.extents[dim] > 1]
        if long:
            raise InputError(
                f"{self.name} has the axis {long[0]!r}, which is no time, place or level, so a "
                "station cannot be placed in it. Use a variable without that axis."
            )
        level = {} if self.level_dim is None else {self.level_dim: int(self.index_of(0))}
        return {**dict.fromkeys(self.other_dims, 0), **self.record, **level}

    def warn_if_aloft(self) -> None:
        """For a file that was cut to upper levels, whose lowest no station measures."""
        axis = self.layout.coordinates.get(self.level_dim or "")
        if axis is None:
            return
        value = axis[int(self.index_of(0))]
        unit = plain_unit(self.layout.units[self.level_dim or ""])
        is_thin = is_pressure(unit) and 0 < convert_units(value, "level", unit, "hPa") < _ALOFT_HPA
        is_high = (
            depth_unit_for(unit) == "mm"
            and convert_units(abs(value), "level", unit, "m") > _ALOFT_M
        )
        if is_thin or is_high:
            warn(
                f"The lowest level of {self.name} is at {value:g} {unit}, and the stations were "
                "compared with that. If they stand on the ground, give files that reach it.",
                ApproximationWarning,
            )

    def positions(self, ranges: Mapping[str, Any], has_levels: bool) -> Array:
        """Return latitude, longitude and perhaps level of some cells, in C order.

        ``ranges`` has an index or a slice for some of the axes.
        """
        dims = self.layout.dims
        along = [np.atleast_1d(np.arange(self.extents[dim])[ranges.get(dim, ...)]) for dim in dims]
        indices = dict(zip(dims, np.meshgrid(*along, indexing="ij", sparse=True), strict=True))
        across = tuple(indices[dim] for dim in self.plane.dims)
        columns = [self.plane.latitude[across], self.plane.longitude[across]]
        if has_levels:
            columns.append(self.level_of(indices.get(self.level_dim or "", np.zeros(1))))
        positions = np.empty((*map(len, along), len(columns)))
        for axis, column in enumerate(columns):
            positions[..., axis] = column
        return positions.reshape(-1, len(columns))


class ModelFile:
    """``surface`` is the user's word on which end of the vertical axis has the ground."""

    def __init__(self, dataset: Any, path: Path, surface: End | None = None) -> None:
        self.dataset, self.path = dataset, path
        self.convention = convention_of(dataset)
        self._surface = surface
        # Hundreds of species share their axes, and so all that follows from those.
        self._records: dict[Any, Records] = {}
        self._planes: dict[Any, Plane | None] = {}
        self._grounds: dict[Any, End] = {}

    @classmethod
    @contextlib.contextmanager
    def open(cls, path: Path, surface: End | None = None) -> Iterator[ModelFile]:
        """Open a file for a block, whose errors of reading then name it."""
        with opened(path) as dataset, naming(path):
            yield cls(dataset, path, surface)

    def variable(self, name: str) -> Variable:
        """Return a field's values and storage."""
        return Variable(self.dataset, name, self.path)

    @cached_property
    def field_names(self) -> list[str]:
        """The variables of real numbers that are not an axis."""
        return [
            name
            for name, own in self.dataset.variables.items()
            if name not in self.dataset.dimensions
            and "/" not in name
            and name.strip(".")
            and (
                getattr(own.dtype, "kind", "") == "f"
                or "scale_factor" in own.ncattrs()
                or "add_offset" in own.ncattrs()
            )
        ]

    def unit(self, name: str) -> str:
        """Return a field's unit, in its plain spelling."""
        stated = text_of(self.dataset[name], "units")
        ratios = _RATIOS.get(text_of(self.dataset[name], "standard_name")[:13], {})
        with contextlib.suppress(ValueError, KeyError):
            return ratios[float(stated)]
        return plain_unit(stated)

    @cached_property
    def species(self) -> dict[str, list[str]]:
        """For each measured species, the fields with the surest name for it."""
        found: dict[str, dict[int, list[str]]] = {}
        for name in self.field_names:
            known = species_of(name, text_of(self.dataset[name], "standard_name"))
            if known:
                found.setdefault(known[0], {}).setdefault(known[1], []).append(name)
        return {species: by_rank[min(by_rank)] for species, by_rank in found.items()}

    def find(self, label: str) -> str | None:
        """Return the field with this name, or else the one that is this species."""
        if label in self.field_names:
            return label
        names = self.species.get(plain_variable(label))
        names = names or [name for name in self.field_names if name_key(name) == name_key(label)]
        if len(names) > 1:
            raise InputError(
                f"{self.path} has several variables that could be {label}: {listing(names)}. Name "
                "the one that is meant."
            )
        return names[0] if names else None

    def require(self, label: str, advice: str = "") -> str:
        """Likewise, but refuse a label that is no field."""
        name = self.find(label)
        if name is None:
            having = ", ".join(self.field_names[:30]) + ", ..." * (len(self.field_names) > 30)
            message = f"{self.path} has no numeric variable {label!r}. It has: {having}. {advice}"
            raise InputError(message.strip())
        return name

    def records(self, name: str) -> Records:
        """Return a field's times."""
        dims = self.dataset[name].dimensions
        if dims not in self._records:
            self._records[dims] = self.convention.times(self.dataset, name, self.path)
        return self._records[dims]

    def plane(self, name: str, record: int = 0) -> Plane | None:
        """Return a field's cells on the map, or None if the file does not say where they are."""
        stored = self.dataset[name]
        index = self.records(name).index(record) if stored.size else {}
        key = stored.dimensions, text_of(stored, "coordinates"), record
        has_cells = stored.size and len(set(stored.dimensions)) == stored.ndim
        if key not in self._planes and has_cells:
            found = (find(self.dataset, name, self.path, index) for find in self.convention.planes)
            self._planes[key] = next((own for own in found if own is not None), None)
        return self._planes.get(key)

    def may_move(self, name: str) -> bool:
        """Say whether a field's cells lie elsewhere in its last record, as a moving nest's do."""
        records = self.records(name)
        latitude = coordinate_name(self.dataset, name, "latitude") or name
        if len(records.times) < 2 or not set(records.dims) & set(self.dataset[latitude].dimensions):
            return False
        return not self.grid(name).plane.is_like(self.grid(name, len(records.times) - 1).plane)

    def grid(self, name: str, record: int = 0) -> Grid:
        """Return where a record's cells lie. Refuse a field that has no place on the map."""
        layout, plane = self.variable(name).layout, self.plane(name, record)
        if not all(layout.shape):
            raise InputError(f"{self.path}: {name} has no values.")
        if plane is None:
            raise InputError(
                f"{self.path} does not say where the cells of {name} lie. It needs variables of "
                "latitude and longitude, a CF grid mapping, or the attributes of the I/O API."
            )
        index = self.records(name).index(record)
        others = [dim for dim in layout.dims if dim not in (*index, *plane.dims)]
        level_dim = vertical_dim(self.dataset, others)
        ground = "first" if level_dim is None else self._ground(name, level_dim)
        return Grid(name, layout, index, plane, level_dim, ground)

    def _ground(self, name: str, dim: str) -> End:
        if self._surface or len(self.dataset.dimensions[dim]) == 1:
            return self._surface or "first"
        if dim not in self._grounds:
            found = self.convention.ground(self.dataset, name, dim, self.path)
            if found is None:
                warn(
                    f"{self.path} does not say which way {dim} runs, so its first level was taken "
                    'to be the lowest. Set surface to "first" or "last".',
                    ApproximationWarning,
                )
            self._grounds[dim] = found or "first"
        return self._grounds[dim]

    def read(self, name: str, index: Mapping[str, int]) -> Array:
        """Return a field's values at these places along some of its axes, with NaN in the gaps."""
        variable = self.variable(name)
        extents = zip(variable.layout.dims, variable.layout.shape, strict=True)
        kept = {dim: extent for dim, extent in extents if dim not in index}
        size = int(np.prod(list(kept.values()), dtype=float))
        require_memory(8 * size, f"{self.path}: {name}", "one record", "Crop the file.", copies=2)
        return variable.along(tuple(kept), index)

    def air(self, grid: Grid, level: int = 0) -> Air:
        """Return the air on a grid's plane in its record, so many levels above the lowest."""
        index = {**grid.record, grid.level_dim or "": int(grid.index_of(level))}
        aloft = grid.level_dim if level else None
        reader = AirReader(self.dataset, self.path, grid.plane.dims, index, aloft)
        row = self.convention
        return reader.air((*row.temperatures, *CF_TEMPERATURES), (*row.pressures, *CF_PRESSURES))
