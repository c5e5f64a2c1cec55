"""Fields of any grid as maps along parallels and meridians."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pykalman900._runtime.arrays import Array
from pykalman900.grids.interpolation import sampled
from pykalman900.grids.map_marks import add_scale_bar
from pykalman900.grids.plane import Plane
from pykalman900.grids.sphere import near_longitude
from pykalman900.io.text import printable

# A title, the values on the plane's cells, their unit, and the arguments of their colours.
MapPanel = tuple[str, Array, str, dict[str, Any]]

_PIXELS, _KM_A_DEGREE = 320, 111.2
_MARGIN = 10.0  # degrees around the stations, on a grid that goes far around the globe


def bounding_box(plane: Plane, stations: tuple[Array, Array] | None = None) -> Array:
    """Return west, east, south and north. Of a globe it takes the part around any stations."""
    inside = plane.longitude.flat[plane.longitude.size // 2] if stations is None else stations[1][0]
    centre = float(near_longitude(np.asarray(inside), 0))
    north, east, margin = plane.latitude, near_longitude(plane.longitude, centre), 0.0
    if np.ptp(east) > 180 and stations is not None:
        north, east, margin = stations[0], near_longitude(stations[1], centre), _MARGIN
    margin = max(margin, 0.02 * max(np.ptp(east), np.ptp(north)), 0.01)
    sides = east.min() - margin, east.max() + margin
    return np.array([*sides, max(north.min() - margin, -90), min(north.max() + margin, 90)])


class Raster:
    """Pixels in a box with north up, whatever the grid is like. The longer side has ``most``."""

    def __init__(self, plane: Plane, box: Array, most: int) -> None:
        west, east, south, north = box
        self.km = _KM_A_DEGREE * (east - west) * math.cos(math.radians((north + south) / 2))
        sides = np.array([_KM_A_DEGREE * (north - south), self.km])
        self.shape = tuple(np.maximum(np.rint(most * sides / sides.max()), 2).astype(int))
        down, across = ((np.arange(count) + 0.5) / count for count in self.shape)
        latitudes, longitudes = north - down * (north - south), west + across * (east - west)
        pixels = np.meshgrid(latitudes, longitudes, indexing="ij")
        self._weights = plane.weights(pixels[0].ravel(), pixels[1].ravel())

    def of(self, values: Array) -> Array:
        """Return a field's image, with NaN outside the grid."""
        return sampled(self._weights, np.ravel(values)).reshape(self.shape)


def map_figure(plane: Plane, box: Array, panels: Sequence[MapPanel]) -> Figure:
    """Return a figure whose first axes, in this order, are the panels."""
    raster, (west, east, south, north) = Raster(plane, box, _PIXELS), box
    rows = 1 if len(panels) <= 3 else 2
    columns, shape = math.ceil(len(panels) / rows), raster.shape[0] / raster.shape[1]
    figure = Figure((11, 8.4 * np.clip(shape, 0.35, 1) * rows / columns + 1.2), layout="compressed")
    places = [figure.add_subplot(rows, columns, number + 1) for number in range(len(panels))]
    for axes, (title, values, unit, colours) in zip(places, panels, strict=True):
        axes.set(title=title, xlabel="longitude", ylabel="latitude")
        aspect = shape * (east - west) / (north - south)
        extent = west, east, south, north
        drawn = axes.imshow(raster.of(values), extent=extent, aspect=aspect, **colours)
        add_scale_bar(axes, raster.km)
        figure.colorbar(drawn).set_label(printable(unit), parse_math=False)
    return figure
