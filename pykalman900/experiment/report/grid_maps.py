"""Maps of a run on the user's own grid, gathered as its records pass."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pykalman900._runtime.arrays import Array
from pykalman900.experiment.outputs.series import StationSeries
from pykalman900.experiment.report import figures, slider
from pykalman900.experiment.report.findings import Picture
from pykalman900.grids.drawing import MapPanel, Raster, bounding_box, map_figure
from pykalman900.grids.map_marks import add_names
from pykalman900.grids.plane import Plane
from pykalman900.grids.sphere import near_longitude
from pykalman900.plots.style import INK

KINDS = ("analysis", "free_run", "spread")


class GridMaps:
    """``stations`` has the sites' latitude and longitude. The report has so many ``variables``."""

    def __init__(self, plane: Plane, stations: pd.DataFrame, rows: Array, variables: int) -> None:
        self._plane = plane
        self._north, east = stations["latitude"].to_numpy(), stations["longitude"].to_numpy()
        self._box = bounding_box(plane, (self._north, east))
        self._east = near_longitude(east, self._box[:2].mean())
        self._small = Raster(plane, self._box, slider.MOST_ACROSS)
        room = slider.ROOM // variables
        self._shown = set(
            slider.thinned(rows, math.prod(self._small.shape), len(stations), room).tolist()
        )
        self._frames: dict[int, list[Array]] = {}
        self._totals = np.zeros((len(KINDS), plane.latitude.size))
        self._counts = np.zeros(plane.latitude.size)

    def add(self, row: int, maps: Mapping[str, Array]) -> None:
        """Take the fields of one time, each flat on the plane's cells."""
        fields = np.array([maps[kind] for kind in KINDS], float)
        self._totals += np.nan_to_num(fields)
        self._counts += ~np.isnan(fields[0])
        if row in self._shown:
            self._frames[row] = [self._small.of(field) for field in fields]

    def gathered(self) -> dict[str, Array]:
        """Return all that it has taken so far."""
        frames = {
            "rows": np.array(list(self._frames), int),
            "frames": np.array([*self._frames.values()]),
        }
        return {"totals": self._totals, "counts": self._counts, "box": self._box, **frames}

    def take_over(self, gathered: Mapping[str, Array]) -> None:
        """Go on from what a shorter run has taken. Frames of another part of the globe are lost."""
        self._totals, self._counts = np.array(gathered["totals"]), np.array(gathered["counts"])
        if np.array_equal(gathered["box"], self._box):
            frames = zip(gathered["rows"].tolist(), gathered["frames"], strict=True)
            self._frames = {row: list(own) for row, own in frames if row in self._shown}

    def picture(self, series: StationSeries, free_run: str = "Free run") -> Picture:
        """Return the means over the period. ``free_run`` is the title of that panel."""
        caption = (
            "Over the period, in the lowest level. On the analysis each station has the colour of "
            "its mean reading. Circles are stations in use, and triangles are withheld."
        )
        return Picture("mean maps", caption, figures.embedded(lambda: self._draw(series, free_run)))

    def _draw(self, series: StationSeries, title: str) -> Figure:
        analysis, free_run, spread = self._totals / np.where(self._counts, self._counts, np.nan)
        shown = [self._small.of(field) for field in (analysis, free_run)]
        low, high = slider.limits(shown)
        most = max(map(abs, slider.limits([shown[0] - shown[1]])))
        scale, unit = {"cmap": "YlOrRd", "vmin": low, "vmax": high}, series.unit
        either_way = {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
        panels: list[MapPanel] = [
            ("Analysis", analysis, unit, scale),
            (title, free_run, unit, scale),
            ("What the analysis has changed", analysis - free_run, unit, either_way),
            ("Spread of the analysis", spread, unit, {"cmap": "Blues"}),
        ]
        figure = map_figure(self._plane, self._box, panels)
        self._mark_stations(figure.axes[0], series, scale)
        self._mark_stations(figure.axes[3], series, None)
        add_names(figure.axes[3], np.column_stack([self._east, self._north]), series.stations)
        return figure

    def _mark_stations(
        self, axes: Axes, series: StationSeries, scale: dict[str, Any] | None
    ) -> None:
        readings = pd.DataFrame(series.screened).mean().to_numpy()
        size = float(np.clip(1500 / len(readings) ** 0.7, 6, 40))
        for chosen, marker in ((~series.withheld, "o"), (series.withheld, "^")):
            style: dict[str, Any] = {"c": INK, "s": size / 3, "linewidths": 0}
            if scale is not None:
                style = {
                    "c": readings[chosen],
                    "s": size,
                    "edgecolors": INK,
                    "linewidths": size / 50 + 0.1,
                    **scale,
                }
            axes.scatter(self._east[chosen], self._north[chosen], marker=marker, **style)

    def frames(self, series: StationSeries, rows: Array) -> dict[str, Any] | None:
        """Return those of the moving maps, if there are several times. ``rows`` are the series'."""
        if len(self._frames) < 2:
            return None
        analysis, free_run, spread = np.swapaxes(list(self._frames.values()), 0, 1)
        shared, name = slider.limits([analysis, free_run]), series.variable
        panels = [
            slider.Panel(f"{name} analysis", series.unit, "YlOrRd", analysis, shared),
            slider.Panel(f"{name} with no assimilation", series.unit, "YlOrRd", free_run, shared),
            slider.Panel(
                f"{name} analysis spread", series.unit, "Blues", spread, slider.limits([spread])
            ),
        ]
        west, east, south, north = self._box
        places = (self._east - west) / (east - west), (north - self._north) / (north - south)
        shown = np.searchsorted(rows, list(self._frames))
        frame = slider.Frame(self._small.km, np.array([west, east]), np.array([north, south]))
        return slider.frames_of(panels, frame, np.column_stack(places), series, shown)
