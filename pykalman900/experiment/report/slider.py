"""The frames of the report's moving maps. Each value is one byte."""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib
import numpy as np
import pyproj
import xarray as xr

from pykalman900._runtime.arrays import Array
from pykalman900.experiment.outputs.series import StationSeries
from pykalman900.grids.map_marks import bar_km, degree_ticks
from pykalman900.plots.style import readable_unit

ROOM = 2_500_000  # bytes for all frames of a report
MOST_ACROSS, _MOST_FRAMES, _MOST_STATIONS = 64, 800, 300
_PANELS = {"analysis": "YlOrRd", "spread": "Blues", "emission": "Purples"}


@dataclass(frozen=True, eq=False)
class Panel:
    """``values`` is (times, rows, columns), with north up. Colours go by a root of this power."""

    title: str
    unit: str
    colours: str
    values: Array
    limits: tuple[float, float]
    power: int = 1


@dataclass(frozen=True, eq=False)
class Frame:
    """The width of the maps, and the degrees at even steps from edge to edge."""

    km: float
    longitudes: Array  # along the bottom, from the left
    latitudes: Array  # along the left side, from the top


def limits(images: Sequence[Array]) -> tuple[float, float]:
    """Return the ends of a colour scale, which a few extreme pixels do not stretch."""
    known = np.concatenate([image[~np.isnan(image)] for image in images])
    low, high = np.quantile(known, [0.002, 0.998]) if len(known) else (0, 1)
    return float(low), float(high if high > low else low + (abs(low) or 1))


def thinned(times: Array, pixels: int, stations: int, room: int) -> Array:
    """Return those of the times that fit in about ``room`` bytes.

    The stride is a power of two, so a longer run shows none of these times that this one does not.
    """
    most = min(_MOST_FRAMES, room // (4 * pixels + 8 * min(stations, _MOST_STATIONS) + 40))
    return times[:: 2 ** math.ceil(math.log2(max(len(times) / max(2, most), 1)))]


def frames_of(
    panels: Sequence[Panel], frame: Frame, places: Array, series: StationSeries, shown: Array
) -> dict[str, Any]:
    """Return what slider.js draws. ``shown`` has the place of each frame among the series' times.

    ``places`` has each station's distance from the left and the top, as shares of the whole.
    """
    chosen = np.unique(
        np.linspace(0, len(places) - 1, min(len(places), _MOST_STATIONS)).round().astype(int)
    )
    readings = series.screened[np.ix_(shown, chosen)]
    return {
        "nx": panels[0].values.shape[2],
        "ny": panels[0].values.shape[1],
        "km": round(frame.km, 1),
        "bar": [bar_km(frame.km), bar_km(frame.km) / frame.km],
        "meridians": _ticks(frame.longitudes, "WE"),
        "parallels": _ticks(frame.latitudes, "SN"),
        "times": [max(stamps) for stamps in series.stamps[shown]],
        "start": int(np.nan_to_num(readings).sum(axis=1).argmax()),  # the worst hour
        "panels": [_encoded(panel) for panel in panels],
        "stations": [
            [series.stations[at], *places[at].tolist(), bool(series.withheld[at])] for at in chosen
        ],
        "readings": [[None if v != v else float(f"{v:.4g}") for v in row] for row in readings],
    }


def _ticks(degrees: Array, sides: str) -> list[tuple[float, str]]:
    return degree_ticks(np.linspace(0, 1, len(degrees)), degrees, sides)


def _encoded(panel: Panel) -> dict[str, Any]:
    """If some pixels have no value, the last level is theirs, and white."""
    bottom, top = panel.limits
    is_gap = np.isnan(panel.values)
    highest = 254 if is_gap.any() else 255
    shares = np.clip((panel.values - bottom) / (top - bottom), 0, 1) ** (1 / panel.power)
    levels = np.where(is_gap, 255, np.rint(highest * shares)).astype(np.uint8)
    colours = matplotlib.colormaps[panel.colours](np.arange(256), bytes=True)[:, :3]
    colours[highest + 1 :] = 255
    return {
        "title": panel.title,
        "unit": panel.unit,
        "bottom": bottom,
        "top": top,
        "power": panel.power,
        "highest": highest,
        "colours": colours.tolist(),
        "levels": base64.b64encode(levels.tobytes()).decode(),
    }


def frames(
    fields: xr.Dataset, stem: str, series: StationSeries, times: Array, room: int
) -> dict[str, Any]:
    """Return those of a transport run's analysis.nc, whose colours go by the square root.

    ``times`` has the place in the file of each of the series' times.
    """
    block = math.ceil(max(fields.sizes["x"], fields.sizes["y"]) / MOST_ACROSS)
    nx, ny = (math.ceil(fields.sizes[axis] / block) for axis in "xy")
    shown = thinned(
        np.flatnonzero((series.stamps != "").any(axis=1)), nx * ny, len(series.stations), room
    )
    panels = []
    for kind, colours in _PANELS.items():
        field = fields[f"{stem}_{kind}"]
        surface = field.isel(z=0, time=times[shown], missing_dims="ignore")
        values = surface.coarsen(x=block, y=block, boundary="pad").reduce(np.nanmean).to_numpy()
        top = float(np.quantile(values, 0.998)) or 1.0
        title, unit = field.long_name.partition(",")[0], readable_unit(field.attrs.get("units", ""))
        panels.append(Panel(title, unit, colours, values[:, ::-1], (0, top), power=2))
    spacing = float(fields["x"][1] - fields["x"][0])
    east = (fields["station_x"] - fields["x"][0] + spacing / 2) / (spacing * block * nx)
    north = (fields["station_y"] - fields["y"][0] + spacing / 2) / (spacing * block * ny)
    places = np.column_stack([east, 1 - north])
    # The last block may reach past the grid.
    across, up = (
        fields[axis][0].item() - spacing / 2 + np.linspace(0, spacing * block * count, 9)
        for axis, count in (("x", nx), ("y", ny))
    )
    to_degrees = partial(pyproj.Proj(pyproj.CRS(fields["crs"].crs_wkt)), inverse=True)
    longitudes = to_degrees(across, np.full(9, up[0]))[0]
    latitudes = to_degrees(np.full(9, across[0]), up[::-1])[1]
    frame = Frame(spacing * block * nx / 1000, longitudes, latitudes)
    return frames_of(panels, frame, places, series, shown)
