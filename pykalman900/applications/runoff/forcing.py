"""A basin's weather, day by day."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.applications.runoff.settings import RunoffSettings
from pykalman900.errors import InputError
from pykalman900.io.doubts import listing
from pykalman900.io.measurements import matching_files
from pykalman900.io.names import MEASURED
from pykalman900.io.options import ReadingOptions, TimeRole
from pykalman900.network.daily import Days, read_days

_LAPSE_RATE = 0.0065  # degrees a metre
# These cannot mean one thing for the flow and another for the weather, as `unit` can.
_SHARED_SETTINGS = ("encoding", "day_first", "decimal", "units", "names", "ignore", "duplicates")
_ADVISES_A_SETTING = re.compile(r"\b[Ss]et(tings?)? (?!\[|start)")


def read_forcing(settings: RunoffSettings, folder: Path) -> Days:
    """Read the forcing with its own settings, and those of [observations] that also fit it."""
    source = settings.observations
    given: dict[str, Any] = {name: getattr(source, name) for name in _SHARED_SETTINGS}
    given["missing"] = source.missing_words
    if settings.model.reading is not None:
        given |= settings.model.reading.model_dump(exclude_none=True)
    attempts = [ReadingOptions(**given)]
    of_times = {
        role: name for role, name in (source.columns or {}).items() if role in get_args(TimeRole)
    }
    if of_times and "columns" not in given:
        attempts.append(ReadingOptions(**given, columns=of_times))

    paths = matching_files([settings.model.forcing], folder)
    refusals = []
    for options in attempts:
        try:
            found = read_days(
                paths, ["precipitation", "evaporation"], ["temperature"], options, settings.period
            )
        except InputError as error:
            refusals.append(str(error))
        else:
            notes = [*found.notes, *_without_temperature(found, paths[0])]
            return replace(found, notes=[_with_section(note) for note in notes])
    raise InputError(_with_section(refusals[0]))


def _without_temperature(forcing: Days, path: Path) -> list[str]:
    unused = [name for name in forcing.offered if name not in MEASURED]
    if "temperature" in forcing.tables or not unused:
        return []
    return [
        f"{path} has no temperature, so the model has no snow. If one of {listing(unused, 20)} is "
        'the daily mean, set names, like {"NAME" = "temperature"}.'
    ]


def _with_section(message: str) -> str:
    if not _ADVISES_A_SETTING.search(message):
        return message
    return f"{message} The forcing's settings go under [model.reading]."


def weather_of(
    forcing: Days, days: pd.DatetimeIndex, cells: pd.DataFrame, path: Path
) -> dict[str, Array]:
    """Return each variable on these days. On a raster, the temperature falls with the height."""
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
            problem = f"{path}: temperature must be in degrees Celsius, not kelvin."
            raise InputError(_with_section(f'{problem} Or set units, like {{temperature = "K"}}.'))
        if len(cells) > 1:
            cooling = _LAPSE_RATE * cells["elevation"].to_numpy()
            weather["temperature"] = weather["temperature"][:, np.newaxis] - cooling
    return weather
