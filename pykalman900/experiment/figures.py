"""The report's figures. Each is an SVG whose text stays text, so any script can be shown."""

import base64
import io
import warnings
from collections.abc import Callable

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from pykalman900 import plots
from pykalman900._arrays import Array
from pykalman900.experiment.findings import Picture
from pykalman900.experiment.series import StationSeries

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
    caption = "The inner band is the uncertainty of the air. A reading has its own error on top."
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
