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
from pykalman900.grids.interpolation import sampled
from pykalman900.grids.plane import Plane
from pykalman900.grids.sphere import near_longitude
from pykalman900.io.text import printable

KINDS = ("analysis", "free_run", "spread")
_PIXELS, _KM_A_DEGREE = 320, 111.2
_MARGIN = 10.0  # degrees around the stations, on a grid that goes far around the globe


class _Raster:
    """Pixels along parallels and meridians, with north up, whatever the grid is like."""

    def __init__(self, plane: Plane, box: Array, most: int) -> None:
        west, east, south, north = box
        self.km = _KM_A_DEGREE * (east - west) * math.cos(math.radians((north + south) / 2))
        sides = np.array([_KM_A_DEGREE * (north - south), self.km])
        self.shape = tuple(np.maximum(np.rint(most * sides / sides.max()), 2).astype(int))
        down, across = ((np.arange(count) + 0.5) / count for count in self.shape)
        pixels = np.meshgrid(
            north - down * (north - south), west + across * (east - west), indexing="ij"
        )
        self._weights = plane.weights(pixels[0].ravel(), pixels[1].ravel())

    def of(self, values: Array) -> Array:
        return sampled(self._weights, values).reshape(self.shape)


class GridMaps:
    """``stations`` has the sites' latitude and longitude. The report has so many ``variables``."""

    def __init__(self, plane: Plane, stations: pd.DataFrame, rows: Array, variables: int) -> None:
        self._plane = plane
        centre = float(near_longitude(stations["longitude"].to_numpy()[:1], 0)[0])
        self._north = stations["latitude"].to_numpy()
        self._east = near_longitude(stations["longitude"].to_numpy(), centre)
        self._box = self._bounding_box(near_longitude(plane.longitude, centre))
        self._small = _Raster(plane, self._box, slider.MOST_ACROSS)
        room = slider.ROOM // variables
        self._shown = set(
            slider.thinned(rows, math.prod(self._small.shape), len(stations), room).tolist()
        )
        self._frames: dict[int, list[Array]] = {}
        self._totals = np.zeros((len(KINDS), plane.latitude.size))
        self._counts = np.zeros(plane.latitude.size)

    def _bounding_box(self, east: Array) -> Array:
        north = self._plane.latitude
        box = np.array([east.min(), east.max(), north.min(), north.max()])
        margin = max(0.02 * max(box[1] - box[0], box[3] - box[2]), 0.01)
        if box[1] - box[0] > 180:
            box = np.array(
                [self._east.min(), self._east.max(), self._north.min(), self._north.max()]
            )
            margin = _MARGIN
        box += margin * np.array([-1, 1, -1, 1])
        return np.concatenate([box[:2], np.clip(box[2:], -90, 90)])

    def add(self, row: int, maps: Mapping[str, Array]) -> None:
        """Take the fields of one time, each flat on the plane's cells."""
        fields = np.array([maps[kind] for kind in KINDS], float)
        self._totals += np.nan_to_num(fields)
        self._counts += ~np.isnan(fields[0])
        if row in self._shown:
            self._frames[row] = [self._small.of(field) for field in fields]

    def picture(self, series: StationSeries, free_run: str = "Free run") -> Picture:
        """Return the means over the period. ``free_run`` is the title of that panel."""
        caption = (
            "Over the period, in the lowest level. On the analysis each station has the colour of "
            "its mean reading. Circles are stations in use, and triangles are withheld."
        )
        return Picture("mean maps", caption, figures.embedded(lambda: self._draw(series, free_run)))

    def _draw(self, series: StationSeries, title: str) -> Figure:
        raster = _Raster(self._plane, self._box, _PIXELS)
        means = self._totals / np.where(self._counts, self._counts, np.nan)
        analysis, free_run, spread = map(raster.of, means)
        low, high = slider.limits([analysis, free_run])
        change = max(map(abs, slider.limits([analysis - free_run])))
        scale = {"cmap": "YlOrRd", "vmin": low, "vmax": high}
        panels: list[tuple[str, Array, dict[str, Any]]] = [
            ("Analysis", analysis, scale),
            (title, free_run, scale),
            (
                "What the analysis has changed",
                analysis - free_run,
                {"cmap": "RdBu_r", "vmin": -change, "vmax": change},
            ),
            ("Spread of the analysis", spread, {"cmap": "Blues"}),
        ]
        shape = raster.shape[0] / raster.shape[1]
        figure = Figure((11, 8.4 * np.clip(shape, 0.35, 1) + 1.2), layout="compressed")
        west, east, south, north = self._box
        for number, (name, image, colours) in enumerate(panels, 1):
            axes = figure.add_subplot(
                2, 2, number, title=name, xlabel="longitude", ylabel="latitude"
            )
            aspect = shape * (east - west) / (north - south)
            drawn = axes.imshow(image, extent=(west, east, south, north), aspect=aspect, **colours)
            figure.colorbar(drawn).set_label(printable(series.unit))
            if name.startswith(("Analysis", "Spread")):
                self._mark_stations(axes, series, scale if number == 1 else None)
        return figure

    def _mark_stations(
        self, axes: Axes, series: StationSeries, scale: dict[str, Any] | None
    ) -> None:
        readings = pd.DataFrame(series.screened).mean().to_numpy()
        size = float(np.clip(1500 / len(readings) ** 0.7, 6, 40))
        for chosen, marker in ((~series.withheld, "o"), (series.withheld, "^")):
            style: dict[str, Any] = {"c": "#222222", "s": size / 3, "linewidths": 0}
            if scale is not None:
                style = {
                    "c": readings[chosen],
                    "s": size,
                    "edgecolors": "#222222",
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
                f"{name} analysis error", series.unit, "Blues", spread, slider.limits([spread])
            ),
        ]
        west, east, south, north = self._box
        places = (self._east - west) / (east - west), (north - self._north) / (north - south)
        shown = np.searchsorted(rows, list(self._frames))
        return slider.frames_of(panels, self._small.km, np.column_stack(places), series, shown)
