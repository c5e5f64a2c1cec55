"""Finds a variable's fields in the NetCDF files that a run has written."""

import json

import xarray as xr

from pykalman900.grids.plane import Plane


def stems_of(fields: xr.Dataset, kind: str) -> dict[str, str]:
    """Return the start of each variable's names in the file, if it has a field of this kind."""
    keys = [str(key) for key in fields.data_vars if str(key).endswith(f"_{kind}")]
    return {fields[key].long_name.removesuffix(f" {kind}"): key[: -len(kind) - 1] for key in keys}


def at_ground(field: xr.DataArray) -> xr.DataArray:
    """Return its lowest level. A black-box field says which that is, if it has one."""
    index = {"z": 0} if "grid_mapping" in field.attrs else {}
    index = json.loads(field.attrs.get("lowest_level", "null")) or index
    return field.isel(index, missing_dims="ignore")


def degrees_of(field: xr.DataArray) -> list[xr.DataArray]:
    """Return its latitude and longitude, if it has them."""
    by_name = {own.attrs.get("standard_name"): own for own in field.coords.values()}
    return [by_name[name] for name in ("latitude", "longitude") if name in by_name]


def is_on_a_map(field: xr.DataArray) -> bool:
    """Say whether it is. The gauges of a basin have places too, but no field between them."""
    has_ground = "lowest_level" in field.attrs or "grid_mapping" in field.attrs
    return has_ground and len(degrees_of(field)) == 2


def plane_of(field: xr.DataArray) -> Plane:
    """Return the cells of one map, which has no axis of time or height."""
    north, east = (own.broadcast_like(field).transpose(*field.dims) for own in degrees_of(field))
    return Plane(tuple(map(str, field.dims)), north.to_numpy(), east.to_numpy())
