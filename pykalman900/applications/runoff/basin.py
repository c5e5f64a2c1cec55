"""A runoff experiment's inputs: the basin's cells, its weather and its gauges."""

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.timing import OBSERVATION
from pykalman900._runtime.warnings import warn, warn_no_effect
from pykalman900.applications.runoff.forcing import read_forcing, weather_of
from pykalman900.applications.runoff.raster import cells_of_gauges, read_cells
from pykalman900.applications.runoff.settings import FlowSettings, RunoffSettings
from pykalman900.errors import IgnoredInputWarning
from pykalman900.io.measurements import matching_files
from pykalman900.io.stations import listed_names, read_stations
from pykalman900.io.text import name_key
from pykalman900.network.daily import Days, daily_network, period_of, read_days
from pykalman900.network.network import Network

UNITS = {"flow": "mm/day", "snow": "mm"}
_MOST_MELT = 200.0  # mm a day


@dataclass(frozen=True, eq=False)
class Basin:
    """The days are the period's, and then those of a forecast as far as the forcing has them."""

    cells: pd.DataFrame  # x and y in km, downstream, and elevation over the mean in m
    days: pd.DatetimeIndex
    weather: dict[str, Array]  # (days), or (days, cells)
    network: Network
    station_cells: Array
    published: Array | None  # a simulation of the flow that came with the readings
    notes: list[str]


@OBSERVATION
def load_basin(settings: RunoffSettings, folder: Path) -> Basin:
    """Read the forcing, the raster and the gauges."""
    source = settings.observations
    forcing = read_forcing(settings, folder)
    record, notes = forcing.tables["precipitation"].index, list(forcing.notes)
    patterns = source.files or [settings.model.forcing]
    paths = matching_files(patterns, folder, folder / (source.stations or ""))
    areas = _Areas(source, folder, notes)
    gauges = read_days(paths, list(source.variables), ["published_flow"], source, None, areas.of)
    areas.warn_if_idle(has_raster=settings.model.raster is not None)

    period = _period(settings, record, gauges)
    ahead = settings.forecast.days if settings.forecast else 0
    days = record[record >= period[0]][: len(period) + ahead]
    cells = read_cells(settings, folder, notes)
    weather = weather_of(forcing, days, cells, folder / settings.model.forcing)

    notes += gauges.notes
    tables = dict(gauges.tables)
    if "flow" in tables and source.zeros != "values":
        tables["flow"] = _without_false_zeros(tables["flow"], source.zeros, notes)
    tables = {name: table.reindex(days) for name, table in tables.items()}
    if "flow" in tables:
        tables["flow"] = _without_flow_from_nowhere(tables["flow"], weather["precipitation"])
    published = tables.pop("published_flow", None)
    network = daily_network(tables, UNITS, period, source.withhold, ahead)
    network.require_readings("Check [period].")
    if published is not None:
        published = published.reindex(pd.DatetimeIndex(network.stamps)).to_numpy()
    station_cells = cells_of_gauges(settings, folder, network.station_names, cells, notes)
    return Basin(
        cells, days, weather, network, station_cells, published, list(dict.fromkeys(notes))
    )


class _Areas:
    """The area of each gauge's basin in km2, from the setting or else from the list of stations."""

    def __init__(self, source: FlowSettings, folder: Path, notes: list[str]) -> None:
        self._source, self._folder, self._notes = source, folder, notes
        self._is_needed = False

    @functools.cached_property
    def _listed(self) -> pd.DataFrame:
        path = self._folder / (self._source.stations or "")
        return read_stations(path, self._source, self._notes, needed=[])

    def of(self, gauge: str) -> float | None:
        self._is_needed = True
        given = self._source.area_km2
        if isinstance(given, dict):
            given = {name_key(name): area for name, area in given.items()}.get(name_key(gauge))
        if given is not None or self._source.stations is None or "area" not in self._listed:
            return given
        name = listed_names([gauge], self._listed, {})[gauge]
        area: float | None = self._listed["area"].dropna().get(name)
        return area

    def warn_if_idle(self, has_raster: bool) -> None:
        if self._source.area_km2 is not None and not self._is_needed:
            warn(
                "area_km2 under [observations] has no effect, as no flow is in a unit such as "
                "m3/s. If the flow is, set unit. Else leave the area out.",
                IgnoredInputWarning,
            )
        if self._source.stations is not None and not self._is_needed and not has_raster:
            warn_no_effect("stations under [observations]", "there is no raster")


def _period(settings: RunoffSettings, record: pd.DatetimeIndex, gauges: Days) -> pd.DatetimeIndex:
    """An open end is that of the forcing. For a forecast from there, it is the last reading."""
    period, forecast = period_of(settings.period, record), settings.forecast
    if forecast is None or forecast.start or settings.period.days:
        return period
    tables = [gauges.tables[name] for name in settings.observations.variables]
    last_reading = max(table.last_valid_index() for table in tables)
    return period[period <= max(last_reading, period[0])]


def _without_false_zeros(flow: pd.DataFrame, rule: str, notes: list[str]) -> pd.DataFrame:
    """A river dries up slowly. Zeros right after a flow above its lowest tenth are gaps."""
    running = flow.where(flow > 0)
    gaps = (flow == 0) & ((running.ffill() > running.quantile(0.1)) | (rule == "missing"))
    count = int(gaps.to_numpy().sum())
    if count:
        notes.append(
            f"{count:,} flows of zero were taken as gaps, the first on "
            f"{gaps.any(axis=1).idxmax():%Y-%m-%d}. "
            'If the river was dry, set zeros = "values" under [observations].'
        )
    return flow.mask(gaps)


def _without_flow_from_nowhere(flow: pd.DataFrame, precipitation: Array) -> pd.DataFrame:
    """A day's flow cannot exceed the rain of the month before, and the fastest melt."""
    supply = pd.Series(precipitation).rolling(30, 1).sum().to_numpy() + _MOST_MELT
    impossible = flow.to_numpy() > supply[:, np.newaxis]
    if impossible.any():
        day, gauge = np.argwhere(impossible)[0]
        warn(
            f"{impossible.sum():,} flows were set aside, since the rain and snow cannot supply "
            f"them. The first is {flow.iat[day, gauge]:g} mm on {flow.index[day]:%Y-%m-%d}. Check "
            "that flows are in mm/day over the basin.",
            IgnoredInputWarning,
        )
    return flow.mask(impossible)
