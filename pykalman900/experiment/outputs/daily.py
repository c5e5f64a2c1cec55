"""daily.csv and daily.nc: each day's mean, maximum and maximum 8-hour mean, and days over a limit.

The rules are those of the European Union's Directive 2008/50/EC. An 8-hour mean belongs to the day
in which it ends, and every figure needs three quarters of its values.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.experiment.settings import OutputSettings
from pykalman900.grids.results import at_ground, stems_of
from pykalman900.io.names import plain_variable
from pykalman900.io.netcdf.files import naming
from pykalman900.network.forecasts import by_variable
from pykalman900.network.hourly import HOUR
from pykalman900.network.network import Network

FIGURES = {"mean": "mean", "maximum": "maximum", "maximum_8h": "maximum 8-hour mean"}
_USUAL_FIGURES = {"O3": "maximum_8h", "CO": "maximum_8h", "NO2": "maximum"}  # else the mean
_COMPLETE, _WINDOW_HOURS = 0.75, 8


@dataclass(frozen=True)
class Limit:
    """A day is over it if its ``figure`` is above ``value``."""

    value: float
    figure: str


def limits_of(chosen: OutputSettings, variables: list[str]) -> dict[str, Limit]:
    """Return those of the variables that have one."""
    values = by_variable(chosen.limit, variables, "limit under [output]")
    figures: dict[str, Any] = by_variable(chosen.limit_of, variables, "limit_of under [output]")
    return {
        name: Limit(value, figures.get(name, _USUAL_FIGURES.get(plain_variable(name), "mean")))
        for name, value in values.items()
    }


@dataclass(frozen=True, eq=False)
class Days:
    """Some dates, and the times of the values that their figures are made of."""

    dates: pd.DatetimeIndex
    times: pd.DatetimeIndex  # on the input's clock
    step_hours: float

    def figures(self, values: Any) -> dict[str, Array]:
        """Return each figure by day. ``values`` has the times first, and is read day by day."""
        found = [self._of_day(values, date) for date in self.dates]
        return dict(zip(FIGURES, np.swapaxes(np.array(found), 0, 1), strict=True))

    def last_of_each(self, values: Array) -> Array:
        """Return each day's last value, where a daily mean stands."""
        return np.asarray(
            pd.DataFrame(values).groupby(self.times.normalize()).last().loc[self.dates]
        )

    def _of_day(self, values: Any, date: pd.Timestamp) -> list[Array]:
        window = _WINDOW_HOURS * HOUR
        first, end = self.times.searchsorted([date - window, date + 24 * HOUR])
        block = np.asarray(values[first:end], float)
        table = pd.DataFrame(block.reshape(len(block), -1), self.times[first:end])
        in_day, in_window = (
            int(np.ceil(_COMPLETE * hours / self.step_hours - 1e-6))
            for hours in (24, _WINDOW_HOURS)
        )
        own, windows = table[date:], _running_means(table, window, in_window)[date:]
        figures = [
            figure.where(source.count() >= in_day).to_numpy()
            for figure, source in ((own.mean(), own), (own.max(), own), (windows.max(), windows))
        ]
        return [figure.reshape(block.shape[1:]) for figure in figures]


def days_of(network: Network) -> tuple[Days, Days]:
    """Return the period's days by the analysis times, and by all rows up to its end."""
    if network.stamps[0].isdecimal():
        raise InputError("daily under [output] needs start and step_seconds under [period].")
    times = pd.DatetimeIndex(network.stamps).tz_localize(None)
    row_hours = (times[1] - times[0]) / HOUR if len(times) > 1 else 1.0
    step_hours = row_hours * max(network.interval, network.spans.min())
    if step_hours > _WINDOW_HOURS:
        raise InputError(
            f"daily under [output] needs an analysis every {_WINDOW_HOURS} hours or more often, "
            f"and this run has one every {step_hours:g}. Leave it out."
        )
    analysed = times[network.analysis_rows]
    dates = analysed.normalize().unique()
    return Days(dates, analysed, step_hours), Days(dates, times[: network.end], row_hours)


def _running_means(table: pd.DataFrame, window: pd.Timedelta, least: int) -> pd.DataFrame:
    """As one product: pandas rolls column by column, and a map has many."""
    times = table.index.to_numpy()
    ages = times[:, np.newaxis] - times
    in_window = ((ages >= np.timedelta64(0, "s")) & (ages < window.to_timedelta64())).astype(float)
    counts = in_window @ table.notna().to_numpy()
    means = in_window @ table.fillna(0).to_numpy() / np.where(counts >= least, counts, np.nan)
    return pd.DataFrame(means, table.index)


def daily_table(
    days: Days,
    variable: str,
    kind: str,
    names: Array,
    figures: Mapping[str, Array],
    limit: Limit | None,
) -> pd.DataFrame:
    """Return the rows of daily.csv for some stations or points. ``figures`` are (days, places)."""
    table = pd.DataFrame(
        {
            "date": np.repeat(days.dates.strftime("%Y-%m-%d"), len(names)),
            "station": np.tile(names, len(days.dates)),
            "kind": kind,
            "variable": variable,
        }
    )
    for prefix in ("", "observed_"):
        for figure in FIGURES:
            table[prefix + figure] = (
                np.ravel(figures[prefix + figure]) if prefix + figure in figures else np.nan
            )
    table["limit"] = limit.value if limit else np.nan
    for prefix in ("", "observed_"):
        compared = table[prefix + limit.figure] if limit else table["limit"]
        table[f"{prefix}over_limit"] = (
            (compared > table["limit"]).astype("boolean").mask(compared.isna())
        )
    return table


def days_over_limit(table: pd.DataFrame, limit: Limit) -> dict[str, Any]:
    """Return the entry of scores.json for one variable's rows of daily.csv."""
    places = [
        {
            "name": name,
            "kind": kind,
            "days": int(own["over_limit"].count()),
            "over": int(own["over_limit"].sum()),
            "observed_days": int(own["observed_over_limit"].count()),
            "observed_over": int(own["observed_over_limit"].sum()),
        }
        for (kind, name), own in table.groupby(["kind", "station"], sort=False)
    ]
    return {"limit": limit.value, "of": limit.figure, "places": places}


def write_daily_fields(
    stage: Path, days: Days, variables: list[str], limits: Mapping[str, Limit]
) -> None:
    """Write daily.nc, with the lowest level of the analysis.nc in this folder."""
    with xr.open_dataset(stage / "analysis.nc", engine="netcdf4", decode_times=False) as file:
        clock = {"units": f"days since {days.dates[0]:%Y-%m-%d}", "calendar": "standard"}
        clock |= {"standard_name": "time", "axis": "T", "comment": "Dates on the input's clock."}
        elapsed = (days.dates - days.dates[0]).days.to_numpy(float)
        daily = xr.Dataset(coords={"day": ("day", elapsed, clock)}, attrs=file.attrs)
        if "crs" in file:
            daily["crs"] = file["crs"]
        stems = stems_of(file, "analysis")
        for name in variables:
            field = at_ground(file[f"{stems[name]}_analysis"])
            for kind, own in _daily_fields(field, name, days, limits.get(name)).items():
                daily[f"{stems[name]}_{kind}"] = own
        encoding: dict[Any, Any] = {
            name: {"zlib": True} for name in daily.data_vars if name != "crs"
        }
        encoding |= {name: {"_FillValue": None} for name in (*daily.coords, "crs") if name in daily}
        with naming(stage / "daily.nc", writing=True):
            daily.drop_encoding().to_netcdf(stage / "daily.nc", engine="netcdf4", encoding=encoding)


def _daily_fields(
    field: xr.DataArray, variable: str, days: Days, limit: Limit | None
) -> dict[str, xr.DataArray]:
    one_map = field[0].drop_vars([name for name, own in field[0].coords.items() if not own.dims])
    mapping = {key: own for key, own in field.attrs.items() if key == "grid_mapping"}
    unit = {key: own for key, own in field.attrs.items() if key == "units"}
    figures, fields = days.figures(field), {}
    for kind, values in figures.items():
        described = {"long_name": f"{variable} daily {FIGURES[kind]}", **unit, **mapping}
        dims = "day", *one_map.dims
        fields[kind] = xr.DataArray(values.astype("f4"), one_map.coords, dims, attrs=described)
    if limit:
        compared = figures[limit.figure]
        count = np.where(
            np.isnan(compared).all(axis=0), np.nan, (compared > limit.value).sum(axis=0)
        )
        meaning = f"days with a {FIGURES[limit.figure]} of {variable} above {limit.value:g}"
        described = {"long_name": meaning, "units": "1", **mapping}
        fields["days_over_limit"] = xr.DataArray(
            count.astype("f4"), one_map.coords, one_map.dims, attrs=described
        )
    return fields
