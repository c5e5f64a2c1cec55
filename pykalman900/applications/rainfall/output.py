"""The gauges' rain in analysis.nc, each next day's in forecast.csv, and the report's maps."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.applications.rainfall.cycle import RainfallCycle
from pykalman900.applications.rainfall.settings import RainfallSettings
from pykalman900.experiment.application import Output
from pykalman900.experiment.history import History
from pykalman900.experiment.outputs.netcdf import DailyFile
from pykalman900.experiment.records import StepRecord
from pykalman900.experiment.report import figures
from pykalman900.experiment.report.findings import Details, Picture
from pykalman900.io.writing import write_table
from pykalman900.network.baselines import inverse_distance
from pykalman900.network.network import Network

_PIXELS = 80  # across a map


class RainfallOutput(Output):
    """``stations`` has each gauge's latitude and longitude, and ``days`` are the period's."""

    def __init__(
        self,
        stage: Path,
        title: str,
        settings: RainfallSettings,
        stations: pd.DataFrame,
        days: pd.DatetimeIndex,
    ) -> None:
        self._stage, self._settings, self._days = stage, settings, days
        self._variable = settings.observations.variables[0]
        self._threshold = settings.forecast.threshold
        axes = {name: stations[name].to_numpy() for name in ("latitude", "longitude")}
        names = list(stations.index)
        self._file = DailyFile(stage / "analysis.nc", title, settings, days, "station", axes, names)

    def start(self, cycle: RainfallCycle) -> None:
        """Write forecast.csv, for the period and the day after it.

        Rain is far from Gaussian, so this has quantiles in place of the usual spread.
        """
        network, found = cycle.network, cycle.found
        rows, gauges = slice(network.first, network.end + 1), network.site_stations
        forecasts = {
            "observed": network.values(),
            "forecast": found.forecast,
            "lower": found.quantile(0.05),
            "upper": found.quantile(0.95),
            "probability": found.probability(self._threshold),
        }
        columns = {
            "time": np.repeat(network.stamps[rows], len(gauges)),
            "station": np.tile(gauges, network.steps + 1),
            "variable": self._variable,
            **{name: values[rows].ravel() for name, values in forecasts.items()},
        }
        self._forecasts = pd.DataFrame(columns)
        write_table(self._stage / "forecast.csv", [self._forecasts])

    def write(self, record: StepRecord) -> None:
        """Write one day."""
        self._file.append(self._variable, "mm", record.analysis, record.spread)

    def close(self) -> None:
        """Close analysis.nc."""
        self._file.close()

    def details(self, history: History) -> Details:
        """Return the maps, and the scores of the forecast's probabilities."""
        gauges, limit = len(history.sites), self._threshold
        tested, tomorrow = self._forecasts[:-gauges].dropna(), self._forecasts[-gauges:]
        coverage = float(tested["observed"].between(tested["lower"], tested["upper"]).mean())
        brier_score = float(np.square(tested["probability"] - (tested["observed"] > limit)).mean())
        checks = {"forecast_coverage": coverage, "brier_score": brier_score}

        analysis = history.series.values["analysis"]
        wettest, next_day = (
            int(analysis.sum(axis=1).argmax()),
            self._days[-1] + pd.Timedelta(days=1),
        )
        panels = {
            "Mean of the period, mm/day": analysis.mean(axis=0),
            f"Wettest day, {self._days[wettest]:%Y-%m-%d}, mm": analysis[wettest],
            f"Chance of over {limit:g} mm on {next_day:%Y-%m-%d}": tomorrow[
                "probability"
            ].to_numpy(),
        }
        drawn = figures.embedded(lambda: _maps(history.network, panels))
        caption = "The gauges' values, weighted by inverse distance squared."
        note = (
            "The analysis at gauges in use is in-sample: it has seen the reading. The forecast is "
            f"a true one for the next day, and {coverage:.0%} of the readings lie in its 90% "
            "interval in forecast.csv. Climatology is each gauge's monthly mean over this very "
            "period."
        )
        counts = {name: None if np.isnan(value) else value for name, value in checks.items()}
        return Details(self._settings, [Picture("maps", caption, drawn)], counts, notes=[note])


def _maps(network: Network, panels: dict[str, Array]) -> Figure:
    points = network.positions
    assert points is not None
    margin = 0.1 * np.ptp(points, axis=0).max() + 1
    west, south = points.min(axis=0) - margin
    east, north = points.max(axis=0) + margin
    pixels = np.meshgrid(np.linspace(west, east, _PIXELS), np.linspace(south, north, _PIXELS))
    distances = cdist(points, np.stack(pixels, axis=-1).reshape(-1, 2))

    figure = Figure((11, 3.2), layout="constrained")
    markers = (~network.withheld, "o", "black"), (network.withheld, "^", "white")
    for number, (title, values) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(1, len(panels), number, title=title)
        axes.set(xlabel="km east", ylabel="km north")
        field = inverse_distance(values[np.newaxis], distances).reshape(_PIXELS, _PIXELS)
        image = axes.imshow(field, origin="lower", extent=(west, east, south, north), cmap="GnBu")
        figure.colorbar(image)
        for chosen, marker, face in markers:
            x, y = points[chosen].T
            axes.scatter(x, y, 22, face, marker=marker, edgecolors="black")
    return figure
