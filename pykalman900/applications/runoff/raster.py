"""The cells of a basin, and which of them each gauge stands in."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.applications.runoff.settings import RunoffSettings
from pykalman900.errors import InputError
from pykalman900.io.cells.sheet import Sheet
from pykalman900.io.cells.table import Table
from pykalman900.io.doubts import Doubts
from pykalman900.io.headers.accounts import Account
from pykalman900.io.headers.files import sole_header
from pykalman900.io.headers.header import Header, Purpose, find_header, no_header
from pykalman900.io.headers.roles import PLACE_ROLES
from pykalman900.io.options import ReadingOptions
from pykalman900.io.stations import listed_names, read_stations
from pykalman900.io.text import name_key
from pykalman900.io.units import convert_units, depth_unit_for, plain_unit, without_datum

_MOST_CELLS = 100_000
_NEEDED = ("cell", "x", "y", "downstream")
_RASTER = Purpose(
    {role: role for role in _NEEDED} | {"elevation": PLACE_ROLES["elevation"]},
    anchors=["x", "y"],
    is_complete=lambda header: set(_NEEDED) <= set(header.roles),
)


def read_cells(settings: RunoffSettings, folder: Path, notes: list[str]) -> pd.DataFrame:
    """Return x and y in km, downstream, and the elevation over the mean in m."""
    if settings.model.raster is None:
        return pd.DataFrame({"x": 0.0, "y": 0.0, "downstream": -1, "elevation": 0.0}, ["basin"])
    doubts = Doubts()
    header, table = _table(folder / settings.model.raster, settings.observations, doubts)
    names = pd.Index(table.names("cell").map(name_key).to_array(), dtype=object)
    if not 0 < len(names) <= _MOST_CELLS:
        raise InputError(f"{table.place} must list 1 to {_MOST_CELLS:,} cells, not {len(names):,}.")
    table.require(~names.duplicated(), "cell", "is listed twice.")
    cells = pd.DataFrame({"elevation": 0.0}, names)
    for role in ("x", "y"):
        cells[role] = _lengths(table, role, header.heading_of(role).unit or "km", "km", doubts)
    if "elevation" in table:
        cells["elevation"] = _elevations(header, table, doubts)
    below = table.labels("downstream").map(name_key)
    downstream = names.get_indexer(below.to_array())
    is_good = below.is_blank() | (downstream >= 0)
    table.require(is_good, "downstream", "is not a cell. Leave it empty at an outlet.")
    notes += doubts.messages()
    return cells.assign(
        downstream=downstream, elevation=cells["elevation"] - cells["elevation"].mean()
    )


def _lengths(table: Table, role: str, unit: str, target: str, doubts: Doubts) -> Array:
    values = table.numbers(role, doubts=doubts)
    table.require(~np.isnan(values), role, "is missing.")
    return convert_units(values, role, unit, target)


def _elevations(header: Header, table: Table, doubts: Doubts) -> Array:
    """In m. A basin can run without them, so an unknown unit only leaves them out."""
    unit = without_datum(header.heading_of("elevation").unit) or "m"
    is_length = depth_unit_for(plain_unit(unit)) == "mm"
    if not is_length:
        table.doubt(0, "elevation", f"is in {unit!r}, and was left out. Give it in m.", doubts)
        return np.zeros(len(table))
    return _lengths(table, "elevation", unit, "m", doubts)


def _table(path: Path, options: ReadingOptions, doubts: Doubts) -> tuple[Header, Table]:
    def find(ways: list[Sheet], _: Sequence[list[str]]) -> Header:
        header = find_header(ways, _RASTER)
        if header is None:
            raise no_header(ways, _NEEDED)
        return header

    header = sole_header(path, options.encoding, find, doubts)
    for role in header.roles:
        header.require_once(role)
    advice = "Remove such a column, or list it in the setting ignore."
    return header, Account(header).read_roles({}, options.ignore or (), advice, doubts)


def cells_of_gauges(
    settings: RunoffSettings, folder: Path, gauges: list[str], cells: pd.DataFrame, notes: list[str]
) -> Array:
    """Return the place of each gauge's cell among the cells."""
    source, outlets = settings.observations, np.flatnonzero(cells["downstream"] < 0)
    if len(gauges) == 1 == len(outlets) and (source.stations is None or len(cells) == 1):
        return outlets
    if source.stations is None or len(cells) == 1:
        raise InputError(
            f"there are {len(gauges)} gauges and {len(outlets)} outlets. Set raster under "
            "[model], and stations under [observations] to a file with the columns station "
            "and cell."
        )
    path = folder / source.stations
    listed = read_stations(path, source, notes, needed=["cell"])
    places = pd.Series(cells.index.get_indexer(listed["cell"].map(name_key)), listed.index)
    if (places < 0).any():
        name = places.idxmin()
        cell = listed.at[name, "cell"]
        raise InputError(f"{path}: cell {cell!r}, of station {name!r}, is not in the raster.")
    names = listed_names(gauges, listed, {})
    unlisted = [gauge for gauge in gauges if names[gauge] is None]
    if unlisted:
        raise InputError(f"station {unlisted[0]!r} is not in {path}.")
    return np.asarray(places[list(names.values())])
