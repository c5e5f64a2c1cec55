"""The check that two files have one field on the same grid, as members of an ensemble must."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from pykalman900.errors import InputError
from pykalman900.grids.model_file import ModelFile
from pykalman900.io.netcdf.variables import Layout


def require_same_field(
    file: ModelFile, first: ModelFile, name: str, skipped: Collection[str] = ()
) -> None:
    """Refuse a field with other axes, cells or units than the first's, but for the skipped axes."""
    what = f"{file.path}: {name}"
    layouts = [_without(own.variable(name).layout, skipped) for own in (file, first)]
    _require_same_axes(layouts[0], layouts[1], what, first.path)
    if file.unit(name) != first.unit(name) and file.unit(name) and first.unit(name):
        raise InputError(
            f"{what} is in {file.unit(name)!r}, but in {first.unit(name)!r} in {first.path}."
        )
    try:
        ours, theirs = first.plane(name), file.plane(name)
    except InputError:  # so the file has no map, and no observation is placed by one
        return
    if ours is not None and theirs is not None and not theirs.is_like(ours):
        raise InputError(
            f"{what} is on another grid: it has {theirs.extent()}, where {first.path} has "
            f"{ours.extent()}."
        )


def _require_same_axes(layout: Layout, first: Layout, what: str, first_path: Path) -> None:
    if (layout.dims, layout.shape) != (first.dims, first.shape):
        mine, theirs = (dict(zip(one.dims, one.shape, strict=True)) for one in (layout, first))
        raise InputError(f"{what} is on another grid: {mine}, where {first_path} has {theirs}.")
    for dim, axis in first.coordinates.items():
        tolerance = 1e-6 * np.abs(axis).max(initial=0)
        if len(axis) > 1 and not np.allclose(
            layout.coordinates.get(dim, np.nan), axis, 0, tolerance, True
        ):
            raise InputError(f"{what} is on another grid: its {dim} differs from {first_path}'s.")


def _without(layout: Layout, skipped: Collection[str]) -> Layout:
    extents = dict(zip(layout.dims, layout.shape, strict=True))
    dims = tuple(dim for dim in layout.dims if dim not in skipped)
    coordinates = {dim: axis for dim, axis in layout.coordinates.items() if dim in dims}
    return Layout(dims, tuple(extents[dim] for dim in dims), coordinates)
