"""The ways in which a file says where its cells lie. Each returns None if it is not that way."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.grids.plane import Plane
from pykalman900.grids.sphere import to_degrees, to_points
from pykalman900.io.netcdf.variables import Variable, text_of
from pykalman900.io.units import convert_units

Record = Mapping[str, int]  # the index along each axis of time

_NAMES = {
    "latitude": ("latitude", "lat", "xlat", "nav_lat", "lats", "xlat_m", "lat_rho", "latcell"),
    "longitude": ("longitude", "lon", "xlong", "nav_lon", "lons", "xlong_m", "lon_rho", "loncell"),
}
_DIRECTIONS = {"latitude": "north", "longitude": "east"}
_IOAPI_EARTH = 6_370_000.0  # m; the files do not state it


def coordinate_name(dataset: Any, name: str, role: str) -> str | None:
    """Return the variable that has a field's latitude or longitude, which ``role`` names."""
    stored = dataset[name]
    listed = text_of(stored, "coordinates").split()
    found = []
    for other, own in dataset.variables.items():
        if other == name or not set(own.dimensions) <= set(stored.dimensions):
            continue
        standard, unit = text_of(own, "standard_name"), text_of(own, "units").lower()
        is_named = other.lower() in _NAMES[role] or standard == role
        has_unit = unit.startswith("degree") and unit.endswith(_DIRECTIONS[role])
        is_other = standard not in ("", role) or other.endswith(("_bnds", "_bounds"))
        if is_named or (has_unit and not is_other):
            found.append((other in listed, is_named, other))
    return max(found, key=lambda entry: entry[:2])[2] if found else None


def stated(dataset: Any, name: str, path: Path, record: Record) -> Plane | None:
    """From variables of latitude and longitude, along one axis each or along the same ones."""
    names = [coordinate_name(dataset, name, role) for role in _NAMES]
    if names[0] is None or names[1] is None:
        return None
    axes = [Variable(dataset, str(own), path, may_be_whole=True) for own in names]
    spanned = {dim for axis in axes for dim in axis.layout.dims} - set(record)
    dims = tuple(dim for dim in dataset[name].dimensions if dim in spanned)
    north, east = np.broadcast_arrays(*(_degrees(axis, dims, record) for axis in axes))
    return _checked(dims, north, east, f"{path}: {names[0]} and {names[1]}")


def _degrees(axis: Variable, dims: tuple[str, ...], record: Record) -> Array:
    with np.errstate(invalid="ignore"):  # a NaN is refused later
        values = axis.along(dims, record).astype(float)
    return np.degrees(values) if axis.unit.lower().startswith("rad") else values


def _checked(dims: tuple[str, ...], north: Array, east: Array, where: str) -> Plane:
    if not (np.abs(north) <= 90.001).all() or not (np.abs(east) <= 720).all():
        raise InputError(
            f"{where} have missing values, or are not degrees of latitude and longitude."
        )
    return Plane(dims, np.clip(north, -90, 90), np.array(east))


def staggered(dataset: Any, name: str, path: Path, record: Record) -> Plane | None:
    """WRF's cell faces, from the centres, for a file that has lost their own coordinates."""
    dims = [dim for dim in dataset[name].dimensions if dim.startswith(("south_north", "west_east"))]
    if len(dims) != 2 or not {"XLAT", "XLONG"} <= dataset.variables.keys():
        return None
    centres = tuple(dim.removesuffix("_stag") for dim in dims)
    north, east = (Variable(dataset, own, path).along(centres, record) for own in ("XLAT", "XLONG"))
    points = to_points(north, east)
    for axis in (axis for axis in (0, 1) if dims[axis] != centres[axis]):
        lines = np.moveaxis(points, axis, 0)
        if not 1 < len(lines) == len(dataset.dimensions[dims[axis]]) - 1:
            return None
        lines = np.concatenate([2 * lines[:1] - lines[1:2], lines, 2 * lines[-1:] - lines[-2:-1]])
        points = np.moveaxis((lines[1:] + lines[:-1]) / 2, 0, axis)
    return _checked(tuple(dims), *to_degrees(points), f"{path}: XLAT and XLONG")


def mapped(dataset: Any, name: str, path: Path, record: Record) -> Plane | None:
    """From a CF grid mapping, and the coordinates along its two axes."""
    variable = Variable(dataset, name, path)
    mapping = dataset.variables.get(text_of(variable.stored, "grid_mapping").partition(":")[0])
    dims = {
        _direction(dataset[dim]): dim for dim in variable.layout.coordinates if dim not in record
    }
    if mapping is None or not {"x", "y"} <= dims.keys():
        return None
    attributes = {key: mapping.getncattr(key) for key in mapping.ncattrs()}
    is_angle = "latitude_longitude" in text_of(mapping, "grid_mapping_name")
    axes = []
    for dim in (dims["x"], dims["y"]):
        values, unit = variable.layout.coordinates[dim], variable.layout.units[dim]
        axes.append(values if is_angle or not unit else convert_units(values, dim, unit, "m"))
    for key, dim in (("false_easting", dims["x"]), ("false_northing", dims["y"])):
        unit = variable.layout.units[dim]
        if key in attributes and unit and not is_angle:  # CF gives them in their axis's unit
            attributes[key] = convert_units(attributes[key], key, unit, "m").item()
    x, y = np.meshgrid(*axes)
    north, east = _unprojected(attributes, x, y, path)
    order = tuple(dim for dim in variable.layout.dims if dim in (dims["x"], dims["y"]))
    if order[0] == dims["x"]:
        north, east = north.T, east.T
    return _checked(order, north, east, f"{path}: the cells of the grid mapping")


def _direction(axis: Any) -> str:
    standard = text_of(axis, "standard_name")
    for letter, angle in (("x", "grid_longitude"), ("y", "grid_latitude")):
        if standard in (f"projection_{letter}_coordinate", angle):
            return letter
    return (text_of(axis, "axis") or str(axis.name)).lower()


def _unprojected(mapping: dict[str, Any], x: Array, y: Array, path: Path) -> tuple[Array, Array]:
    """``mapping`` has CF's attributes or, under ``proj``, PROJ's."""
    import pyproj

    try:
        crs = pyproj.CRS.from_dict(mapping) if "proj" in mapping else pyproj.CRS.from_cf(mapping)
        degrees = crs.source_crs if crs.is_derived and crs.is_geographic else crs.geodetic_crs
        if crs.is_projected:
            x, y = (own / crs.axis_info[0].unit_conversion_factor for own in (x, y))
        east, north = pyproj.Transformer.from_crs(crs, degrees, always_xy=True).transform(x, y)
    except (pyproj.exceptions.ProjError, KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"{path}: its projection cannot be read ({error}). Add variables of latitude and "
            "longitude."
        ) from None
    return north, east


def of_ioapi(dataset: Any, name: str, path: Path, record: Record) -> Plane | None:
    """From the attributes of the Models-3 I/O API, on the sphere that CMAQ and WRF use."""
    if dataset[name].dimensions[-2:] != ("ROW", "COL"):
        return None
    keys = "GDTYP", "P_ALP", "P_BET", "P_GAM", "XCENT", "YCENT", "XORIG", "YORIG", "XCELL", "YCELL"
    try:
        given = {key: float(dataset.getncattr(key)) for key in keys}
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{path} lacks one of the attributes {', '.join(keys)}.") from None
    rows, columns = dataset[name].shape[-2:]
    x, y = np.meshgrid(
        given["XORIG"] + given["XCELL"] * (np.arange(columns) + 0.5),
        given["YORIG"] + given["YCELL"] * (np.arange(rows) + 0.5),
    )
    north, east = (y, x) if given["GDTYP"] == 1 else _from_ioapi_map(given, x, y, path)
    return _checked(("ROW", "COL"), north, east, f"{path}: the cells of its projection")


def _from_ioapi_map(given: dict[str, float], x: Array, y: Array, path: Path) -> tuple[Array, Array]:
    import pyproj

    alpha, beta, gamma = given["P_ALP"], given["P_BET"], given["P_GAM"]
    conic = {"lat_1": alpha, "lat_2": beta, "lon_0": gamma, "lat_0": given["YCENT"]}
    projections: dict[float, dict[str, Any]] = {
        2: {"proj": "lcc", **conic},
        6: {"proj": "stere", "lat_0": 90 * alpha, "lat_ts": beta, "lon_0": gamma},
        7: {"proj": "merc", "lat_ts": alpha, "lon_0": gamma},
        9: {"proj": "aea", **conic},
    }
    if given["GDTYP"] not in projections:
        raise InputError(
            f"{path} has GDTYP {given['GDTYP']:g}. Those that can be read are 1 (degrees), 2 "
            "(Lambert), 6 (polar), 7 (Mercator) and 9 (Albers)."
        )
    projection = projections[given["GDTYP"]] | {"R": _IOAPI_EARTH}
    try:
        origin = pyproj.Proj(projection)(given["XCENT"], given["YCENT"])
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"{path}: its projection cannot be read ({error}).") from None
    return _unprojected(projection, x + origin[0], y + origin[1], path)
