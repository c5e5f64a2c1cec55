"""Forecasts from an analysis: when they start, what wind they have, and forecast.csv."""

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport.weather import Weather
from pykalman900.diagnostics import probability_above
from pykalman900.errors import InputError
from pykalman900.experiment.history import Outcome
from pykalman900.experiment.settings import ForecastSettings, Settings
from pykalman900.network.monitoring import Network


def forecast_rows(network: Network, settings: Settings) -> tuple[int, ...]:
    if settings.forecast is None:
        return ()
    due = [network.due(name, settings.filter.interval_hours).any(axis=1) for name in network.values]
    if not len(rows := np.flatnonzero(np.all(due, axis=0))):
        raise InputError("a forecast needs a time at which all variables have an analysis.")
    starts = [network.on_clock(t, "start under [forecast]") for t in settings.forecast.start or []]
    for start in (start for start in starts if start not in network.times[rows]):
        nearest = rows[np.abs(network.times[rows] - start).argmin()]
        raise InputError(
            f"start under [forecast] is {start.isoformat()}, which is not an analysis time. The "
            f"nearest is {network.stamp(nearest)}."
        )
    return tuple(sorted({network.times.get_loc(start) for start in starts})) or (int(rows[-1]),)


def threshold_of(variable: str, chosen: ForecastSettings) -> float | None:
    if not isinstance(chosen.threshold, dict):
        return chosen.threshold
    return {name.casefold(): limit for name, limit in chosen.threshold.items()}.get(
        variable.casefold()
    )


def wind_labels(start: int, chosen: ForecastSettings, weather: Weather) -> Array:
    """Where the wind of each hour of a forecast comes from."""
    if weather.last_measured < 0:
        return np.full(chosen.hours, "assumed")
    rows = start + 1 + np.arange(chosen.hours)
    known = (rows <= weather.last_measured) & (chosen.wind == "measured")
    return np.where(known, "wind_file" if weather.gridded else "measured", "last_day")


def wind_statement(starts: tuple[int, ...], chosen: ForecastSettings, weather: Weather) -> str:
    labels = np.concatenate([wind_labels(start, chosen, weather) for start in starts])
    sentences = {
        "measured": "use the wind that was measured in those hours. A real forecast would not know "
        'it, and would do worse: set wind = "last_day" under [forecast] to see by how much',
        "wind_file": "use wind_file. If its wind was measured, a real forecast would do worse",
        "last_day": "repeat the wind of the last day before them",
        "assumed": "use the assumed wind",
    }
    counts = {label: int((labels == label).sum()) for label in sentences}
    return " ".join(
        f"{count:,} of the {len(labels):,} forecast hours {sentences[label]}."
        for label, count in counts.items()
        if count
    )


def forecast_table(outcome: Outcome, chosen: ForecastSettings, weather: Weather) -> pd.DataFrame:
    """The probability is that of a reading, so it counts the reading's own error."""
    network, limit, tables = outcome.network, threshold_of(outcome.variable, chosen), []
    hourly = np.where(network.is_daily(outcome.variable), np.nan, network.values[outcome.variable])
    leads, count = np.arange(1, chosen.hours + 1), len(network.stations)
    for found in outcome.forecasts:
        start, values = found["row"], found["ahead_values"].ravel()
        spread, error = found["ahead_spread"].ravel(), found["ahead_error"].ravel()
        chance = (
            np.nan if limit is None else probability_above(limit, values, np.hypot(spread, error))
        )
        columns = {
            "start": network.stamp(start),
            "time": np.repeat([network.stamp(start + lead) for lead in leads], count),
            "lead_hours": np.repeat(leads, count),
            "station": np.tile(network.stations.index, len(leads)),
            "variable": outcome.variable,
            "observed": hourly[start + leads].ravel(),
            "forecast": values,
            "spread": spread,
            "error": error,
            "probability": chance,
            "wind": np.repeat(wind_labels(start, chosen, weather), count),
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)
