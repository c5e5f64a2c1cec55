"""The rainfall experiment: the PEnKF on a network of gauges."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.timing import ANALYSIS, OBSERVATION
from pykalman900.chaos import penkf
from pykalman900.errors import InputError
from pykalman900.experiment.outputs.netcdf import DailyFile
from pykalman900.experiment.outputs.series import write_table
from pykalman900.experiment.report import figures
from pykalman900.experiment.report.findings import Context, Findings, Picture, VariableFindings
from pykalman900.experiment.scores import inverse_distance, persistence, station_scores
from pykalman900.experiment.settings import RainfallSettings
from pykalman900.io.measurements import matching_files
from pykalman900.io.stations import read_stations
from pykalman900.io.text import name_key
from pykalman900.network.daily import daily_series, period_of, read_days, withheld_among


@OBSERVATION
def _gauges(
    settings: RainfallSettings, folder: Path, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The record, and the positions of its gauges."""
    source = settings.observations
    paths = matching_files(source.files, folder, folder / source.stations)
    found = read_days(paths, source.variables, [], source, settings.period)
    record, notes[:] = found.tables[source.variables[0]], found.notes
    stations = read_stations(
        folder / source.stations, source.encoding, source.swap_coordinates, notes
    )
    places = stations.index.map(name_key).get_indexer(record.columns.map(name_key))
    if (places < 0).all():
        raise InputError(
            f"no gauge of the files, such as {record.columns[0]!r}, is in {source.stations}."
        )
    if (places < 0).any():
        notes.append(
            f"Left out, as {source.stations} does not list them: "
            f"{', '.join(record.columns[places < 0])}."
        )
    return record.loc[:, places >= 0], stations.iloc[places[places >= 0]]


def run_rainfall(path: Path, settings: RainfallSettings, context: Context) -> Findings | None:
    """It takes seconds, so the first rank does it alone and it needs no checkpoint."""
    if context.communicator.rank > 0:
        return None
    notes: list[str] = []
    record, stations = _gauges(settings, path.parent, notes)
    source, errors, chosen, names = (
        settings.observations,
        settings.errors,
        settings.filter,
        list(stations.index),
    )
    days, withheld, variable = (
        period_of(settings.period, record.index),
        withheld_among(source.withhold, names),
        source.variables[0],
    )
    centre = {"lat_0": stations["latitude"].median(), "lon_0": stations["longitude"].iat[0]}
    points = (
        np.column_stack(
            pyproj.Proj(proj="aeqd", datum="WGS84", **centre)(
                *stations[["longitude", "latitude"]].T.to_numpy().tolist()
            )
        )
        / 1000
    )
    ahead = days.append(days[-1:] + pd.Timedelta(days=1))
    rain = record.reindex(pd.date_range(record.index[0], ahead[-1])).to_numpy()
    usable = np.where(withheld, np.nan, rain)
    sizes = {
        "error": errors.observation,
        "wetness": errors.wetness,
        "memory": errors.memory_days,
    } | ({"length": errors.length_km} if chosen.joint else {})
    with ANALYSIS:
        found = penkf(
            usable, points, members=chosen.members, seed=chosen.seed, joint=chosen.joint, **sizes
        )

    rows, leads = np.arange(len(rain) - len(ahead), len(rain) - 1), slice(-len(ahead), None)
    values = {
        key: getattr(found, key)[rows]
        for key in ("forecast", "forecast_spread", "analysis", "spread")
    }
    values |= {
        "observed": rain[rows],
        "free_run": found.climate[rows],
        "error": np.full(rain[rows].shape, errors.observation),
    }
    series = daily_series(variable, "mm", names, withheld, days, values)
    baselines = {
        "persistence": persistence(rain, rows, 1),
        "climatology": pd.DataFrame(rain[rows]).groupby(days.month).transform("mean").to_numpy(),
        "inverse_distance": inverse_distance(
            usable[rows], cdist(points, points) + np.diag([np.inf] * len(names))
        ),
    }
    scores, title = station_scores(series, baselines), f"Rainfall analysis: {path.name}"
    limit = settings.forecast.threshold
    forecasts = {
        "observed": rain,
        "forecast": found.forecast,
        "lower": found.quantile(0.05),
        "upper": found.quantile(0.95),
        "probability": found.probability(limit),
    }
    table = pd.DataFrame(
        {
            "time": np.repeat(ahead.strftime("%Y-%m-%dT00:00:00"), len(names)),
            "station": names * len(ahead),
            "variable": variable,
        }
    )
    table = table.assign(**{key: array[leads].ravel() for key, array in forecasts.items()})
    write_table(context.stage / "forecast.csv", [table])
    axes = {name: stations[name].to_numpy() for name in ("latitude", "longitude")}
    with contextlib.closing(
        DailyFile(context.stage / "analysis.nc", title, settings, days, "station", axes, names)
    ) as file:
        file.write(variable, "mm", 0, values["analysis"], values["spread"])

    tested = table[: len(days) * len(names)].dropna()
    checks = {
        "forecast_coverage": float(
            tested["observed"].between(tested["lower"], tested["upper"]).mean()
        ),
        "brier_score": float(
            np.square(tested["probability"] - (tested["observed"] > limit)).mean()
        ),
    }
    wettest = int(values["analysis"].sum(axis=1).argmax())
    panels: dict[str, Array] = {
        "Mean of the period, mm/day": values["analysis"].mean(axis=0),
        f"Wettest day, {days[wettest]:%Y-%m-%d}, mm": values["analysis"][wettest],
        f"Chance of over {limit:g} mm on {ahead[-1]:%Y-%m-%d}": forecasts["probability"][-1],
    }
    picture = Picture(
        "maps",
        "The gauges' values, weighted by inverse distance squared.",
        figures.embedded(lambda: figures.gauge_maps(points, withheld, panels)),
    )
    notes.append(
        "The analysis at gauges in use is in-sample: it has seen the reading. The forecast is a "
        f"true one for the next day, and {checks['forecast_coverage']:.0%} of the readings lie in "
        "its 90% interval in forecast.csv. Climatology is each gauge's monthly mean over this "
        "very period."
    )
    description = (
        f"PEnKF on {len(names)} gauges, {'together' if chosen.joint else 'each by itself'}, from "
        f"{days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}. The free run is the climate of the days "
        "before."
    )
    counts = {key: None if np.isnan(value) else value for key, value in checks.items()}
    return Findings(
        title,
        description,
        [VariableFindings(series, scores, counts, [picture], settings)],
        notes,
        source.synthetic,
    )
