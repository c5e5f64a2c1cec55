"""What the twins of a regional model share: a Lambert grid in WRF's files, and stations."""

from collections.abc import Mapping
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import scipy.ndimage

from pykalman900._runtime.arrays import Array

ROWS, COLUMNS, LEVELS, CELL_M = 24, 30, 4, 20_000.0
_LAMBERT = {"proj": "lcc", "lat_1": 33, "lat_2": 45, "lat_0": 40, "lon_0": -97, "R": 6_370_000}


def _degrees(row: Array, column: Array) -> tuple[Array, Array]:
    x, y = CELL_M * (column - (COLUMNS - 1) / 2), CELL_M * (row - (ROWS - 1) / 2)
    east, north = pyproj.Proj(_LAMBERT)(x, y, inverse=True)
    return north, east


def smooth(white: Array, cells: float) -> Array:
    """Return fields of unit variance that are smooth along the last two axes."""
    fields = scipy.ndimage.gaussian_filter(white, cells, mode="wrap", axes=(-2, -1))
    return np.asarray(fields / fields.std())


def cities() -> Array:
    """Return the pattern of a few cities' plumes, from 0 to about 1."""
    row, column = np.indices((ROWS, COLUMNS))
    centres = (7, 8), (16, 14), (10, 23)
    plumes = [np.exp(-((row - y) ** 2 + (column - x) ** 2) / 12) for y, x in centres]
    return np.asarray(np.sum(plumes, axis=0))


def write_wrf(path: Path, times: pd.DatetimeIndex, ppb: Mapping[str, Array]) -> None:
    """Write species of shape (times, levels, rows, columns) as WRF-Chem does, in ppmv."""
    path.parent.mkdir(parents=True, exist_ok=True)
    dims = "Time", "bottom_top", "south_north", "west_east"
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as dataset:
        dataset.TITLE = "A synthetic twin, in the layout of WRF-Chem"
        for dim, extent in zip(dims, next(iter(ppb.values())).shape, strict=True):
            dataset.createDimension(dim, None if dim == "Time" else extent)
        dataset.createDimension("DateStrLen", 19)
        written = np.array(times.strftime("%Y-%m-%d_%H:%M:%S"), "S19").view("S1").reshape(-1, 19)
        dataset.createVariable("Times", "S1", ("Time", "DateStrLen"))[:] = written
        north, east = _degrees(*np.indices((ROWS, COLUMNS)))
        fields = {"XLAT": (north, "degree_north"), "XLONG": (east, "degree_east")}
        fields |= {name: (values / 1000, "ppmv") for name, values in ppb.items()}
        for name, (values, unit) in fields.items():
            variable = dataset.createVariable(name, "f4", dims[-values.ndim :])
            variable.units = unit
            variable[:] = values


def write_network(
    folder: Path,
    times: pd.DatetimeIndex,
    ppb: Mapping[str, Array],
    count: int,
    rng: np.random.Generator,
) -> None:
    """Write stations, and their noisy readings of fields of shape (times, rows, columns)."""
    row, column = rng.integers(1, ROWS - 1, count), rng.integers(1, COLUMNS - 1, count)
    north, east = _degrees(row, column)
    names = [f"S{number:02}" for number in range(1, count + 1)]
    stations = pd.DataFrame({"station": names, "latitude": north, "longitude": east})
    stations.to_csv(folder / "stations.csv", index=False, float_format="%.5f")
    tables = []
    for species, truth in ppb.items():
        values = truth[:, row, column] * (1 + 0.05 * rng.standard_normal((len(times), count)))
        columns = {
            "time": np.repeat(times.strftime("%Y-%m-%dT%H:%MZ"), count),
            "station": names * len(times),
        }
        tables.append(
            pd.DataFrame(columns).assign(variable=species, value=values.ravel(), unit="ppb")
        )
    pd.concat(tables).to_csv(folder / "readings.csv", index=False, float_format="%.2f")


def write_members(folder: Path) -> None:
    """Write the twin of ``init members``: an ensemble, a truth like one of them, and readings."""
    rng, members = np.random.default_rng(900), 20
    times, height = pd.DatetimeIndex(["2024-07-01T12:00"]), np.arange(LEVELS)[:, None, None]
    first, second, third = smooth(rng.standard_normal((3, members + 1, 1, 1, ROWS, COLUMNS)), 4)
    ozone = (35 + 4 * height + 25 * cities()) * np.exp(0.25 * first)
    plumes = 18 * cities() * np.exp(0.3 * second - 0.15 * first)
    dioxide = plumes * 0.6**height + np.maximum(3 - height + third, 0)  # so none in clean air aloft
    name = f"restart_{times[0]:%Y-%m-%d_%H}.nc"
    folders = ["truth", *(f"members/{number:02}" for number in range(1, members + 1))]
    for own, o3, no2 in zip(folders, ozone, dioxide, strict=True):
        write_wrf(folder / own / name, times, {"o3": o3, "no2": no2})
    write_network(folder, times, {"O3": ozone[0, :, 0], "NO2": dioxide[0, :, 0]}, 30, rng)
