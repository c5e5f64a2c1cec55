"""The report's figures. Each is an SVG whose text stays text, so any script can be shown."""

import base64
import io
import warnings
from collections.abc import Callable

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from pykalman900 import plots
from pykalman900.experiment.outputs.series import StationSeries
from pykalman900.experiment.report.findings import Picture
from pykalman900.io.text import printable
from pykalman900.plots.style import BLUE, INK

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
        figure = draw()
        engine = figure.get_layout_engine()
        if engine:  # left to savefig, this would follow a whole trial drawing
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    svg = printable(buffer.getvalue().decode())  # XML allows no control character in a name
    return "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()


def station_pictures(series: StationSeries, tested: StationSeries, variables: int) -> list[Picture]:
    """``tested`` has the withheld readings to rank. The report holds so many ``variables``."""
    shown = min(len(series.stations), plots.MOST_STATIONS)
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
    if len(series.stamps) == 1:  # which makes no series
        caption = "Each point is a station. On the line, the estimate equals the reading."
        stations = embedded(lambda: _against_readings(tested))
    else:
        stations = embedded(lambda: plots.series(series.table(), unit=series.unit, most_times=most))
    return [
        Picture("stations", caption, stations),
        Picture("diagnostics", about, embedded(lambda: plots.diagnostics(tested.table()))),
    ]


def _against_readings(series: StationSeries) -> Figure:
    """The free run and the analysis of one time, at the withheld stations if there are any."""
    is_test = series.withheld.any()
    chosen = series.withheld if is_test else ~series.withheld
    where = "at withheld stations" if is_test else "at the stations in use"
    figure = Figure((11, 4.6), layout="compressed")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    unit = printable(f", {series.unit}" if series.unit else "")
    readings = series.screened[0, chosen]
    for axes, kind, title in zip(
        panels, ("free_run", "analysis"), ("Free run", "Analysis"), strict=True
    ):
        axes.plot(readings, series.values[kind][0, chosen], ".", color=BLUE, ms=4, alpha=0.6)
        axes.axline((np.nan_to_num(readings).max(),) * 2, slope=1, color=INK, lw=0.8)
        axes.set(
            title=f"{title} {where}",
            xlabel=f"reading{unit}",
            ylabel=f"estimate{unit}",
            box_aspect=1,
        )
    return figure
