"""The rainfall experiment: the PEnKF on a network of gauges."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900._runtime.timing import OBSERVATION
from pykalman900.applications.rainfall.cycle import RainfallCycle
from pykalman900.applications.rainfall.output import RainfallOutput
from pykalman900.applications.rainfall.settings import RainfallSettings
from pykalman900.applications.rainfall.twin import write_twin
from pykalman900.errors import InputError
from pykalman900.experiment.application import Application, Output
from pykalman900.io.measurements import matching_files
from pykalman900.io.stations import listed_names, read_stations
from pykalman900.io.text import name_key
from pykalman900.network.daily import daily_network, period_of, read_days
from pykalman900.network.network import Network


class Rainfall(Application):
    """Its network runs from the record's first day to the day after the period."""

    schema = RainfallSettings
    settings: RainfallSettings

    def __init__(self, settings: Any, path: Path | None, communicator: Communicator) -> None:
        super().__init__(settings, path, communicator)
        source = settings.observations
        record, self._stations = self._read_gauges()
        self._days = period_of(settings.period, record.index)
        every_day = pd.date_range(record.index[0], self._days[-1] + pd.Timedelta(days=1))
        rain = record.reindex(every_day).set_axis(self._stations.index, axis=1)
        name = source.variables[0]
        network = daily_network({name: rain}, {name: "mm"}, self._days, source.withhold)
        self.network = replace(network, positions=_in_km(self._stations))
        self.title = f"Rainfall analysis: {self.file_name}"
        manner = "together" if settings.filter.joint else "each by itself"
        self.description = (
            f"PEnKF on {len(self._stations)} gauges, {manner}, from {self._days[0]:%Y-%m-%d} to "
            f"{self._days[-1]:%Y-%m-%d}. The free run is the climate of the days before."
        )

    @classmethod
    def write_starter(cls, folder: Path) -> None:
        """Write the gauges and the rain of a twin."""
        write_twin(folder)

    @OBSERVATION
    def _read_gauges(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The record, and the positions of its gauges."""
        source = self.settings.observations
        listing = self.folder / source.stations
        paths = matching_files(source.files, self.folder, listing)
        found = read_days(paths, source.variables, [], source, self.settings.period)
        self.notes += found.notes
        record = found.tables[source.variables[0]]
        stations = read_stations(listing, source, self.notes)
        names = listed_names(record.columns, stations, found.other_names)
        places = stations.index.get_indexer(list(names.values()))
        # Where several gauges could mean one station, it is the one that has its very name.
        has_listed_name = record.columns.map(name_key).isin(stations.index.map(name_key))
        is_contested = pd.Index(places).duplicated(keep=False)
        is_listed = (places >= 0) & (has_listed_name | ~is_contested)
        if not is_listed.any():
            raise InputError(
                f"no gauge of the files, such as {record.columns[0]!r}, is in {source.stations}."
            )
        if not is_listed.all():
            unlisted = ", ".join(record.columns[~is_listed])
            self.notes.append(f"Left out, as {source.stations} does not list them: {unlisted}.")
        return record.loc[:, is_listed], stations.iloc[places[is_listed]]

    def cycle(self, network: Network, is_fold: bool, kept: Any = None) -> RainfallCycle:
        """Return the compiled filter's run on these gauges."""
        return RainfallCycle(network, self.settings)

    def output(self, stage: Path) -> Output:
        """Return the writer of analysis.nc and forecast.csv."""
        return RainfallOutput(stage, self.title, self.settings, self._stations, self._days)

    def rivals(self, variable: str) -> Mapping[str, Array]:
        """Return each gauge's monthly mean over the period."""
        rain, period = self.network.values(), slice(self.network.first, self.network.end)
        climatology = np.full(rain.shape, np.nan)
        climatology[period] = pd.DataFrame(rain[period]).groupby(self._days.month).transform("mean")
        return {"climatology": climatology}


def _in_km(stations: pd.DataFrame) -> Array:
    """East and north of a point among them."""
    latitudes, longitudes = stations["latitude"], stations["longitude"]
    projection = pyproj.Proj(
        proj="aeqd", datum="WGS84", lat_0=latitudes.median(), lon_0=longitudes.iat[0]
    )
    metres = np.column_stack(projection(longitudes.tolist(), latitudes.tolist()))
    return np.asarray(metres / 1000)
