"""The ways to tell at which end of a vertical axis the ground is. Each may return None."""

import re
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.io.netcdf.variables import Variable, text_of
from pykalman900.io.units import depth_unit_for, is_pressure, plain_unit

End = Literal["first", "last"]

_VERTICAL = re.compile(
    r"(bottom_top|n?lev|lay|plev|pres|isobaric|hybrid|model_?level|height|alt|depth|sigma|eta).*|n?z|k",
    re.IGNORECASE,
)
_PRESSURE = re.compile(r"(air[ _])?pressure|pres|met_pmid", re.IGNORECASE)
_HEIGHT = re.compile(r"(geopotential[ _])?height|altitude|geopotential", re.IGNORECASE)


def vertical_dim(dataset: Any, others: list[str]) -> str | None:
    """Return the vertical among the axes that are neither time nor horizontal."""

    def is_vertical(dim: str) -> bool:
        axis = dataset.variables.get(dim)
        is_marked = text_of(axis, "axis").upper() == "Z" or bool(text_of(axis, "positive"))
        return is_marked or bool(_VERTICAL.fullmatch(dim))

    long = [dim for dim in others if len(dataset.dimensions[dim]) > 1]
    return next((dim for dim in (*long, *others) if is_vertical(dim)), None)


def first(dataset: Any, name: str, dim: str, path: Path) -> End:
    """For a model that always counts its levels from the ground."""
    return "first"


def of_geos_chem(dataset: Any, name: str, dim: str, path: Path) -> End:
    """Its output starts at the ground, whatever ``positive`` says. GCHP's checkpoints end there."""
    by_values = _by_coordinate(dataset, dim, path)
    return by_values or (
        "last" if name.startswith("SPC_") and "nf" in dataset.dimensions else "first"
    )


def of_cams(dataset: Any, name: str, dim: str, path: Path) -> End | None:
    """The model levels of the IFS are numbered from the top."""
    numbers = _values(dataset, dim, path)
    return of_cf(dataset, name, dim, path) or (None if numbers is None else _largest(numbers))


def of_cf(dataset: Any, name: str, dim: str, path: Path) -> End | None:
    """By the coordinate's values, by a field of pressure or height, or else by ``positive``."""
    found = _by_coordinate(dataset, dim, path) or _by_field(dataset, name, dim, path)
    values, positive = _values(dataset, dim, path), text_of(dataset.variables.get(dim), "positive")
    if found or values is None or positive.lower() not in ("up", "down"):
        return found
    return _largest(values if positive.lower() == "down" else -values)


def _largest(values: Array) -> End:
    return "first" if values[0] >= values[-1] else "last"


def _values(dataset: Any, dim: str, path: Path) -> Array | None:
    axis = dataset.variables.get(dim)
    if axis is None or axis.ndim != 1 or getattr(axis.dtype, "kind", "U") not in "fiu":
        return None
    return Variable(dataset, dim, path, may_be_whole=True).along((dim,), {})


def _by_coordinate(dataset: Any, dim: str, path: Path) -> End | None:
    values = _values(dataset, dim, path)
    if values is None:
        return None
    axis = dataset[dim]
    unit, described = plain_unit(text_of(axis, "units")), text_of(axis, "standard_name")
    if depth_unit_for(unit) == "mm":  # a height or a depth
        return _largest(-np.abs(values))
    if "sea_water" in described or "ocean" in described:
        return _largest(-np.abs(values))
    is_sigma = "sigma" in f"{described} {dim}" and values.min() >= 0 and values.min() % 1 > 0
    return _largest(values) if is_pressure(unit) or is_sigma else None


def _by_field(dataset: Any, name: str, dim: str, path: Path) -> End | None:
    for other, own in dataset.variables.items():
        if own.dimensions != dataset[name].dimensions or getattr(own.dtype, "kind", "") != "f":
            continue
        labels = (
            other,
            *(text_of(own, key) for key in ("standard_name", "long_name", "description")),
        )
        for pattern, sign in ((_PRESSURE, 1), (_HEIGHT, -1)):
            if any(map(pattern.fullmatch, labels)):
                middle = {key: len(dataset.dimensions[key]) // 2 for key in own.dimensions}
                del middle[dim]
                column = Variable(dataset, other, path).along((dim,), middle)
                if np.isfinite(column).all():
                    return _largest(sign * column)
    return None
