"""A runoff experiment's inputs: the basin's cells, its weather and its gauges."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.timing import OBSERVATION
from pykalman900._runtime.warnings import warn
from pykalman900.applications.runoff.settings import RunoffSettings
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.io.measurements import matching_files
from pykalman900.io.options import ReadingOptions
from pykalman900.io.tables import read_table
from pykalman900.io.text import name_key
from pykalman900.network.daily import Days, daily_network, period_of, read_days
from pykalman900.network.network import Network

UNITS = {"flow": "mm/day", "snow": "mm"}
_LAPSE_RATE = 0.0065  # degrees a metre
_MOST_CELLS = 100_000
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
    plain = ReadingOptions(
        encoding=source.encoding, day_first=source.day_first, decimal=source.decimal
    )
    paths = matching_files([settings.model.forcing], folder)
    needed = ["precipitation", "evaporation"]
    forcing = read_days(paths, needed, ["temperature"], plain, settings.period)
    record = forcing.tables["precipitation"].index
    patterns = source.files or [settings.model.forcing]
    paths = matching_files(patterns, folder, folder / (source.stations or ""))
    gauges = read_days(paths, list(source.variables), ["published_flow"], source)

    period = _period(settings, record, gauges)
    ahead = settings.forecast.days if settings.forecast else 0
    days = record[record >= period[0]][: len(period) + ahead]
    cells = _cells(settings, folder)
    weather = _weather(forcing, days, cells, folder / settings.model.forcing)

    notes, tables = [*forcing.notes, *gauges.notes], dict(gauges.tables)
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
    station_cells = _station_cells(settings, folder, network.station_names, cells)
    return Basin(cells, days, weather, network, station_cells, published, notes)


def _period(settings: RunoffSettings, record: pd.DatetimeIndex, gauges: Days) -> pd.DatetimeIndex:
    """An open end is that of the forcing. For a forecast from there, it is the last reading."""
    period, forecast = period_of(settings.period, record), settings.forecast
    if forecast is None or forecast.start or settings.period.days:
        return period
    tables = [gauges.tables[name] for name in settings.observations.variables]
    last_reading = max(table.last_valid_index() for table in tables)
    return period[period <= max(last_reading, period[0])]


def _weather(
    forcing: Days, days: pd.DatetimeIndex, cells: pd.DataFrame, path: Path
) -> dict[str, Array]:
    weather = {}
    for name, table in forcing.tables.items():
        if table.shape[1] > 1:
            raise InputError(f"{path} has several stations. Give one series for the whole basin.")
        values = table.iloc[:, 0].reindex(days)
        if values.isna().any():
            raise InputError(
                f"{path} has no {name} for {values.isna().idxmax():%Y-%m-%d}. The forcing can "
                f"have no gap. {' '.join(forcing.notes)}".rstrip()
            )
        weather[name] = values.to_numpy()
    if "temperature" in weather:
        if weather["temperature"].max() > 65:
            raise InputError(f"{path}: temperature must be in degrees Celsius, not kelvin.")
        if len(cells) > 1:
            cooling = _LAPSE_RATE * cells["elevation"].to_numpy()
            weather["temperature"] = weather["temperature"][:, np.newaxis] - cooling
    return weather


def _without_false_zeros(flow: pd.DataFrame, rule: str, notes: list[str]) -> pd.DataFrame:
    """A river dries up slowly. Zeros right after a flow above its lowest tenth are gaps."""
    running = flow.where(flow > 0)
    gaps = (flow == 0) & ((running.ffill() > running.quantile(0.1)) | (rule == "missing"))
    count = int(gaps.sum(axis=None))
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


def _cells(settings: RunoffSettings, folder: Path) -> pd.DataFrame:
    if settings.model.raster is None:
        return pd.DataFrame({"x": 0.0, "y": 0.0, "downstream": -1, "elevation": 0.0}, ["basin"])
    columns = [("cell", "x", "y", "downstream")]
    table = read_table(
        folder / settings.model.raster, columns, ["elevation"], settings.observations.encoding
    )
    names = table.names("cell").map(name_key)
    if not 0 < len(names) <= _MOST_CELLS:
        raise InputError(f"{table.path} must list 1 to {_MOST_CELLS:,} cells, not {len(names):,}.")
    if names.duplicated().any():
        table.refuse(names.duplicated(), "cell", "is listed twice.")
    cells = pd.DataFrame({"elevation": 0.0}, names.to_numpy())
    for column in ("x", "y", "elevation"):
        if column not in table.cells:
            continue
        values = table.numbers(column)
        cells[column] = values
        if np.isnan(values).any():
            table.refuse(pd.Series(np.isnan(values), names.index), column, "is missing.")
    below = table.cells["downstream"].map(name_key)
    lost = (below != "") & ~below.isin(names)
    if lost.any():
        table.refuse(lost, "downstream", "is not a cell. Leave it empty at an outlet.")
    return cells.assign(
        downstream=cells.index.get_indexer(below),
        elevation=cells["elevation"] - cells["elevation"].mean(),
    )


def _station_cells(
    settings: RunoffSettings, folder: Path, stations: list[str], cells: pd.DataFrame
) -> Array:
    source, outlets = settings.observations, np.flatnonzero(cells["downstream"] < 0)
    if len(stations) == 1 == len(outlets) and (source.stations is None or len(cells) == 1):
        return outlets
    if source.stations is None or len(cells) == 1:
        raise InputError(
            f"there are {len(stations)} gauges and {len(outlets)} outlets. Set raster under "
            "[model], and stations under [observations] to a file with the columns station "
            "and cell."
        )
    table = read_table(folder / source.stations, [("station", "cell")], (), source.encoding)
    at = pd.Series(cells.index.get_indexer(table.names("cell").map(name_key)), table.cells.index)
    if (at < 0).any():
        table.refuse(at < 0, "cell", "is not in the raster.")
    listed = dict(zip(table.names("station").map(name_key), at, strict=True))
    absent = [name for name in stations if name_key(name) not in listed]
    if absent:
        raise InputError(f"station {absent[0]!r} is not in {table.path}.")
    return np.array([listed[name_key(name)] for name in stations])
