"""Reads what a plot is given: an output folder, the content of one of its files, or a result."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pykalman900._runtime.warnings import warn
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.filters.result import Result
from pykalman900.grids.records import utc_moment
from pykalman900.grids.results import is_on_a_map, stems_of
from pykalman900.io.text import unguarded
from pykalman900.io.writing import read_table, read_times
from pykalman900.quality import Innovations


def read_fields(source: Any, name: str) -> xr.Dataset:
    """Return the lowest layer of a run's NetCDF file of this name."""
    if isinstance(source, xr.Dataset):
        return source
    _require_path(source, f"an xarray Dataset of its {name}")
    with xr.open_dataset(_file(source, name)) as file:
        return (file.isel(z=[0], missing_dims="ignore") if "crs" in file else file).load()


def stem_for(fields: xr.Dataset, variable: str | None, kind: str) -> str:
    """Return how a variable's fields of this kind begin their names."""
    stems = stems_of(fields, kind)
    if "crs" not in fields:
        stems = {name: own for name, own in stems.items() if is_on_a_map(fields[f"{own}_{kind}"])}
    if not stems:
        raise InputError(f"this file has no {kind} on a map: it is not from a model with a grid.")
    return str(stems[_choice(list(stems), variable)])


def nearest_time(field: xr.DataArray, time: Any) -> xr.DataArray:
    """Return the field at the time nearest to this one."""
    along = field.dims[0]
    clocks = [
        own for own in field.coords.values() if own.dims == (along,) and own.dtype.kind == "M"
    ]
    if not clocks:
        raise InputError("this run has no times. Leave time out.")
    times, wanted = clocks[0].to_numpy(), utc_moment(time)
    nearest = np.abs(times - wanted).argmin()
    if not times[0] <= wanted <= times[-1]:
        drawn = pd.Timestamp(times[nearest]).isoformat()
        warn(f"time is outside the run, so {drawn} is drawn. Choose another.", IgnoredInputWarning)
    return field.isel({along: nearest})


def read_series(source: Any, variable: str | None) -> pd.DataFrame:
    """Return one variable's rows of series.csv, with its times on the input's clock."""
    if isinstance(source, pd.DataFrame):
        _require_series_columns(source)
        table = _with_own_names(source)
    else:
        _require_path(source, "a DataFrame of its series.csv")
        path = _file(source, "series.csv")
        _require_series_columns(pd.read_csv(path, nrows=0))  # another table's times may not parse
        table = read_table(path)
    chosen = _choice(list(table["variable"].unique()), variable and unguarded(variable))
    table = table[table["variable"] == chosen]
    absent = [
        name for name in ("forecast_spread", "error", "lower", "upper", "flag") if name not in table
    ]
    table = table.assign(**dict.fromkeys(absent, np.nan))  # as in the outputs of version 0.1
    times = table["time"]
    if times.dtype.kind not in "iufM":
        times = read_times(times)
    return table.assign(time=times.dt.tz_localize(None) if times.dtype.kind == "M" else times)


def result_table(result: Result) -> pd.DataFrame:
    """Return a result's innovations, with the columns of series.csv."""
    seen = result.innovations
    if not isinstance(seen, Innovations):
        raise InputError("this needs the innovations of a run. Call run(innovations=True).")
    columns = {"observed": seen.observed, "forecast": seen.forecast, "error": np.sqrt(seen.error)}
    columns |= {"forecast_spread": np.sqrt(seen.forecast_variance), "flag": seen.flag}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table.assign(
        time=np.repeat(result.steps, seen.flag.shape[1]), variable="", withheld=False
    )


def _require_series_columns(table: pd.DataFrame) -> None:
    lacking = {"time", "variable", "observed", "forecast", "withheld"} - set(table)
    if lacking:
        raise InputError(f"this table has no column {min(lacking)}: it is not a run's series.csv.")


def _require_path(source: Any, alternative: str) -> None:
    if isinstance(source, str | os.PathLike):
        return
    hint = ""
    if isinstance(source, Result):
        hint = " For a Result, use plots.diagnostics, or result.plot()."
    raise InputError(
        f"this plot needs the output folder of `pykalman900 run`, or {alternative}, not a "
        f"{type(source).__name__}.{hint}"
    )


def _file(source: Any, name: str) -> Path:
    path = Path(source) / name if Path(source).is_dir() else Path(source)
    if not path.is_file():
        raise InputError(f"there is no file {path}.")
    return path


def _choice(names: list[str], variable: str | None) -> str:
    if variable not in names and (variable is not None or len(names) != 1):
        raise InputError(f"variable must be one of {', '.join(names)}, not {variable!r}.")
    return names[0] if variable is None else variable


def _with_own_names(table: pd.DataFrame) -> pd.DataFrame:
    """The stations and the variables as their user spells them."""
    for column in (column for column in ("station", "variable") if column in table):
        if table[column].isna().any():
            warn(
                f"some rows have no {column}: pandas takes a name such as NA for a gap. Give the "
                "output folder, or read its table with keep_default_na=False and na_values=''.",
                IgnoredInputWarning,
            )
        names = table[column].astype(object).fillna("unnamed")
        table = table.assign(
            **{column: names.map({own: unguarded(str(own)) for own in names.unique()})}
        )
    return table
