"""The table of station positions."""

from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900.errors import InputError
from pykalman900.io.tables import Table, read_table
from pykalman900.io.text import name_key

ALIASES = ("code", "sheet", "alias")  # other names that measurement files may use
_SYNONYMS = {"lat": "latitude", "lon": "longitude", "lng": "longitude", "site": "station"}
_SWAPPED = "Are latitude and longitude swapped? Mend the file, or set swap_coordinates."


def read_stations(
    path: Path,
    encoding: str | None = None,
    swap: bool | None = None,
    doubts: list[str] | None = None,
) -> pd.DataFrame:
    """Latitude and longitude in degrees, and any aliases, indexed by station."""
    columns = [("station", "latitude", "longitude")]
    table = read_table(path, columns, ALIASES, encoding, doubts, _SYNONYMS)
    if table.cells.empty:
        raise InputError(f"{path} lists no station.")
    return positions_in(table, swap, doubts)


def positions_in(table: Table, swap: bool | None, doubts: list[str] | None = None) -> pd.DataFrame:
    """Return the stations of a table, with their checked positions."""
    if swap:
        names = {"latitude": "longitude", "longitude": "latitude"}
        table = Table(table.path, table.cells.rename(columns=names))
    stations = pd.DataFrame({"station": table.names("station")})
    for column, least, most in (("latitude", -90, 90), ("longitude", -180, 360)):
        degrees = stations[column] = pd.Series(table.numbers(column, small=True), stations.index)
        if degrees.isna().any():
            table.refuse(degrees.isna(), column, "is missing.")
        if not degrees.between(least, most).all():
            line = (~degrees.between(least, most)).idxmax()
            swapped = column == "latitude" and np.abs(degrees[line]) <= 360
            raise InputError(
                f"{table.path}, line {line}: {column} {degrees[line]:g} is outside "
                f"{least}..{most}. {_SWAPPED if swapped else 'Use decimal degrees.'}"
            )
    stations = stations.drop_duplicates()
    twice = stations["station"].map(name_key).duplicated()
    if twice.any():
        table.refuse(twice, "station", "is listed twice.")
    if doubts is not None:
        north, east = stations["latitude"], stations["longitude"]
        away = np.hypot(north - north.median(), east - east.median())
        stray = (away > 5) & (np.hypot(east - north.median(), north - east.median()) < away / 5)
        odd = stray | ((north < -60) & (east.abs() < 60))
        if odd.any():
            doubts.append(table.describe(odd, "latitude", f"is an unlikely place. {_SWAPPED}"))
    aliases = table.cells.loc[stations.index, [name for name in ALIASES if name in table.cells]]
    return stations.join(aliases).set_index("station")
