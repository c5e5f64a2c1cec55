"""Measurement files as readings at stations that have a position. Every route reads by this."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from pykalman900.io.layouts.request import Request
from pykalman900.io.measurements import Measurements, read_measurements
from pykalman900.io.options import ReadingOptions
from pykalman900.io.readings import with_plain_texts
from pykalman900.io.stations import read_stations
from pykalman900.network.listing import at_known_stations


@dataclass(frozen=True, eq=False)
class StationReadings:
    """``readings`` is a table as ``io.readings`` describes it, with its repeats still in."""

    stations: pd.DataFrame  # latitude and longitude, by name
    readings: pd.DataFrame
    found: Measurements


def read_at_stations(
    paths: Sequence[Path],
    listing: Path | None,
    request: Request,
    options: ReadingOptions,
    notes: list[str],
) -> StationReadings:
    """Read the files, and the list of stations if there is one. It may add to ``notes``."""
    listed = None if listing is None else read_stations(listing, options, notes)
    found = read_measurements(paths, request, options)
    notes += [*found.doubts, *found.notes, *found.unknown_units]
    wanted = request.variables or request.optional
    stations, readings = at_known_stations(found, listed, listing, wanted, notes)
    return StationReadings(stations, with_plain_texts(readings), found)
