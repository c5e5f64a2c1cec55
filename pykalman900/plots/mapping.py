"""Draws fields as maps, with degrees, a scale bar and the stations."""

import json
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.grids.drawing import bounding_box, map_figure
from pykalman900.grids.map_marks import add_names, add_scale_bar, degree_ticks
from pykalman900.grids.panels import map_panels
from pykalman900.grids.results import plane_of
from pykalman900.grids.sphere import near_longitude
from pykalman900.plots.style import AS_TEXT, INK, readable_unit


def draw_maps(fields: xr.Dataset, panels: list[tuple[str, Any, dict[str, Any]]]) -> Figure:
    """Draw these panels, each a title, a field and its colours, with the run's stations."""
    if "crs" not in fields:
        return _on_own_grid(fields, panels)
    west, east, south, north = (*_edges_km(fields, "x"), *_edges_km(fields, "y"))
    figure, places = map_panels(len(panels), abs((north - south) / (east - west)))
    for (axes, bar), (title, field, colours) in zip(places, panels, strict=True):
        axes.set_title(title, fontsize="medium")
        image = axes.imshow(field, origin="lower", extent=(west, east, south, north), **colours)
        axes.autoscale(False)  # a station may lie outside a part of the grid
        _mark_degrees(axes, fields)
        add_scale_bar(axes, abs(east - west))
        unit = readable_unit(field.attrs.get("units", ""))
        figure.colorbar(image, cax=bar).set_label(unit, **AS_TEXT)
        bar.yaxis.set_offset_position("left")
        if "station_x" in fields:
            _mark_stations(axes, fields)
    if "station_name" in fields:  # on the spread, whose pattern hides nothing but the stations
        names = fields["station_name"].to_numpy().tolist()
        add_names(_spread_panel(figure), _stations_km(fields), names)
    if "station_x" in fields:
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="lower center",
            ncols=2,
            frameon=False,
        )
    return figure


def _on_own_grid(fields: xr.Dataset, panels: list[tuple[str, Any, dict[str, Any]]]) -> Figure:
    plane = plane_of(panels[0][1])
    drawn = [
        (title, own.to_numpy(), readable_unit(own.attrs.get("units", "")), colours)
        for title, own, colours in panels
    ]
    box = bounding_box(plane)
    figure = map_figure(plane, box, drawn)
    stations = json.loads(fields.attrs.get("stations", "{}"))
    if stations:
        north, east = np.transpose(list(stations.values()))
        points = np.column_stack([near_longitude(east, box[:2].mean()), north])
        spread = _spread_panel(figure)
        spread.autoscale(False)
        spread.scatter(points[:, 0], points[:, 1], s=8, c=INK, linewidths=0)
        add_names(spread, points, list(stations))
    return figure


def _spread_panel(figure: Figure) -> Axes:
    return next(axes for axes in figure.axes if axes.get_title().startswith("Spread"))


def _stations_km(fields: xr.Dataset) -> Array:
    return np.asarray(np.column_stack([fields["station_x"], fields["station_y"]]) / 1000)


def _mark_degrees(axes: Axes, fields: xr.Dataset) -> None:
    """The axes stay in km from the grid's centre, and are labelled where degrees cross them."""
    if "latitude" not in fields:
        axes.set(xlabel="km east", ylabel="km north")
        return
    for axis, (name, along, sides) in (
        (axes.xaxis, ("longitude", "x", "WE")),
        (axes.yaxis, ("latitude", "y", "SN")),
    ):
        edge = fields[name].isel({"y" if along == "x" else "x": 0})
        ticks = degree_ticks(fields[along].to_numpy() / 1000, edge.to_numpy(), sides)
        axis.set_ticks([place for place, _ in ticks], [label for _, label in ticks])


def _edges_km(fields: xr.Dataset, axis: str) -> tuple[float, float]:
    """The outer edges of the first and the last cell."""
    centres = fields[axis].to_numpy() / 1000
    if centres.size < 2:
        raise InputError(f"a map needs at least two cells along {axis}.")
    half = (centres[1] - centres[0]) / 2
    return centres[0] - half, centres[-1] + half


def _mark_stations(axes: Axes, fields: xr.Dataset) -> None:
    points = _stations_km(fields)
    withheld = fields["station_withheld"].to_numpy() > 0
    for chosen, marker, label in ((~withheld, "o", "in use"), (withheld, "^", "withheld")):
        if chosen.any():
            face, edge = ("white", INK) if label == "withheld" else (INK, "white")
            x, y = points[chosen].T
            axes.scatter(x, y, s=32, c=face, marker=marker, edgecolors=edge, label=label)
