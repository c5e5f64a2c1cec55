"""Ties the stations that readings name to a list of stations, or to the files' own positions."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from pykalman900._runtime.warnings import warn
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.io.doubts import listing
from pykalman900.io.measurements import Measurements
from pykalman900.io.readings import place
from pykalman900.io.stations import listed_names
from pykalman900.network.network import suggestion


def at_known_stations(
    found: Measurements,
    listed: pd.DataFrame | None,
    path: Path | None,
    variables: Sequence[str],
    notes: list[str],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the stations, and the readings under those stations' names.

    A station with no position is refused, as its name is probably misspelt. It is only left out if
    it has nothing but wind, or if the list is an agency's, which the user did not write.
    """
    stations = next(own for own in (listed, found.station_list, found.positions) if own is not None)
    readings = found.readings
    names = listed_names(readings["station"].unique(), stations, found.other_names)
    is_lost = readings["station"].isin([name for name, own in names.items() if own is None])
    is_wanted = readings["variable"].isin(variables)
    lost = readings[is_lost & is_wanted]
    is_agencys = stations.attrs.get("agency") and (is_wanted & ~is_lost).any()
    if len(lost) and not is_agencys:
        raise _refusal(lost.iloc[0], stations, found, path)
    advice = "Add them to a list of stations, to use them."
    if len(lost):
        which = listing(list(lost["station"].unique()))
        problem = f"{len(lost):,} readings were left out, as the list has no station {which}."
        warn(f"{problem} {advice}", IgnoredInputWarning)
    masts = sorted(set(readings.loc[is_lost, "station"].unique()) - set(lost["station"].unique()))
    if masts:
        notes.append(f"The wind at {listing(masts)} was left out, for lack of positions. {advice}")
    known = readings[~is_lost]
    return stations, known.assign(station=known["station"].astype(object).map(names))


def _refusal(
    reading: pd.Series, stations: pd.DataFrame, found: Measurements, path: Path | None
) -> InputError:
    name = reading["station"]
    if stations is not found.positions:
        where = path or "the list of stations"
        hint = suggestion(name, stations.index)
        return InputError(f"{place(reading)}: station {name!r} is not in {where}.{hint}")
    return InputError(
        f"{place(reading)}: there is no position for station {name!r}. Set stations under "
        "[observations], or --stations, to a file with station, latitude and longitude. "
        + " ".join(found.doubts)
    )


def by_listed_names(names: Sequence[str], stations: pd.DataFrame) -> dict[str, str]:
    """Return the list's own name for each of the user's, which may be an alias or be unknown."""
    return {name: listed or name for name, listed in listed_names(names, stations, {}).items()}
