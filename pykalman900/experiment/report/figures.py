"""The report's figures. Each is an SVG whose text stays text, so any script can be shown."""

import base64
import io
import math
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist

from pykalman900 import plots
from pykalman900._runtime.arrays import Array
from pykalman900.experiment.outputs.series import StationSeries
from pykalman900.experiment.report.findings import Picture
from pykalman900.experiment.scores import inverse_distance

_MOST_POINTS = 14_000  # in all series together, which keeps the report under 10 MB

_STYLE = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


def embedded(draw: Callable[[], Figure]) -> str:
    """The figure as a data URI."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser's fonts draw the text
        draw().savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def station_pictures(series: StationSeries, tested: StationSeries, variables: int) -> list[Picture]:
    """``tested`` has the withheld readings to rank. The report holds so many ``variables``."""
    shown = min(len(series.stations), plots._MOST_STATIONS)
    most = int(np.clip(_MOST_POINTS // (shown * variables), 20, 1500))
    caption = "The inner band is the uncertainty of the true value. A reading adds its own error."
    if len(series.stations) > shown:
        caption += f" Only {shown} stations are drawn; series.csv has all."
    if len(series.stamps) > most:
        caption += " Each point is a mean over several analysis times."
    about = (
        "An honest uncertainty gives flat ranks; high ends mean that the filter is too sure. An "
        "innovation is a reading less its forecast."
    )
    return [
        Picture(
            "stations",
            caption,
            embedded(lambda: plots.series(series.table(), unit=series.unit, most_times=most)),
        ),
        Picture("diagnostics", about, embedded(lambda: plots.diagnostics(tested.table()))),
    ]


def last_fields(fields: dict[str, Array], unit: str) -> Figure:
    """Two estimates of one field on a shared scale, and a spread."""
    figure = Figure((11, 3.2), layout="constrained")
    both = np.array(list(fields.values())[:2])
    for number, (title, values) in enumerate(fields.items(), 1):
        field = np.atleast_1d(values.squeeze())
        axes = figure.add_subplot(1, 3, number, title=title)
        if field.ndim == 1:
            axes.plot(field, color=plots._BLUE, marker="." if field.size < 50 else "")
            axes.set(xlabel="cell", ylabel=unit)
            if number == 2:
                axes.sharey(figure.axes[0])
            continue
        scale = (
            {"vmin": np.nanmin(both), "vmax": np.nanmax(both)} if number < 3 else {"cmap": "Blues"}
        )
        layers = field.reshape(-1, *field.shape[-2:])
        counts = np.count_nonzero(~np.isnan(layers), axis=0)
        plane = np.nansum(layers, axis=0) / np.where(counts, counts, np.nan)
        figure.colorbar(axes.imshow(plane, origin="lower", aspect="auto", **scale), label=unit)
    return figure


def courses(days: Any, parameters: dict[str, Array]) -> Figure:
    """Each has (days, figures), in the order of a ``ParameterEstimate``."""
    rows, stride = math.ceil(len(parameters) / 3), math.ceil(len(days) / 500)
    figure = Figure((11, 2.1 * rows), layout="constrained")
    for number, (name, course) in enumerate(parameters.items(), 1):
        axes, (mean, _, lower, upper, _) = (
            figure.add_subplot(rows, 3, number, title=name),
            course[::stride].T,
        )
        axes.fill_between(days[::stride], lower, upper, color=plots._BLUE, alpha=0.25, lw=0)
        axes.plot(days[::stride], mean, color=plots._BLUE, lw=1)
        plots._time_axis(axes, days, 5)
    return figure


def gauge_maps(points: Array, withheld: Array, panels: dict[str, Array]) -> Figure:
    margin = 0.1 * np.ptp(points, axis=0).max() + 1
    (west, south), (east, north) = points.min(axis=0) - margin, points.max(axis=0) + margin
    cells = np.stack(
        np.meshgrid(np.linspace(west, east, 80), np.linspace(south, north, 80)), axis=-1
    )
    distances, figure = cdist(points, cells.reshape(-1, 2)), Figure((11, 3.2), layout="constrained")
    for number, (title, values) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(
            1, len(panels), number, title=title, xlabel="km east", ylabel="km north"
        )
        field = inverse_distance(values[np.newaxis], distances).reshape(80, 80)
        figure.colorbar(
            axes.imshow(field, origin="lower", extent=(west, east, south, north), cmap="GnBu")
        )
        for chosen, marker, face in ((~withheld, "o", "black"), (withheld, "^", "white")):
            axes.scatter(
                points[chosen, 0], points[chosen, 1], 22, face, marker=marker, edgecolors="black"
            )
    return figure
