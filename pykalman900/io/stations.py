"""The table of station positions."""

from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900.errors import InputError
from pykalman900.io.tables import name_key, read_table


def read_stations(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """Latitude and longitude in degrees, indexed by station."""
    table = read_table(path, [("station", "latitude", "longitude")], (), encoding)
    if table.cells.empty:
        raise InputError(f"{path} lists no station.")
    stations = pd.DataFrame({"station": table.names("station")})
    for column, least, most in (("latitude", -90, 90), ("longitude", -180, 360)):
        degrees = stations[column] = pd.Series(table.numbers(column, small=True), stations.index)
        if degrees.isna().any():
            table.refuse(degrees.isna(), column, "is missing.")
        if not degrees.between(least, most).all():
            line = (~degrees.between(least, most)).idxmax()
            swapped = column == "latitude" and np.abs(degrees[line]) <= 360
            raise InputError(
                f"{path}, line {line}: {column} {degrees[line]:g} is outside {least}..{most}. "
                + ("Are latitude and longitude swapped?" if swapped else "Use decimal degrees.")
            )
    stations = stations.drop_duplicates()
    if (twice := stations["station"].map(name_key).duplicated()).any():
        table.refuse(twice, "station", "is listed twice.")
    return stations.set_index("station")
