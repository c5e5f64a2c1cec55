"""The report's figures. Each is an SVG whose text stays text, so any script can be shown."""

import base64
import io
import math
import warnings
from collections.abc import Callable

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from pykalman900._arrays import Array
from pykalman900.experiment.findings import Picture
from pykalman900.experiment.outcome import Outcome
from pykalman900.experiment.series import StationSeries

MOST_STATIONS, MOST_TIMES = 24, 1500

_BLUE, _ORANGE, _INK = "#1f63a8", "#d9822b", "#222222"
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


def maps(outcome: Outcome) -> Figure:
    grid, unit = outcome.domain.grid, outcome.unit
    fields = {"analysis": "Analysis", "free_run": "Free run"}
    if outcome.truth is not None:
        fields["truth"] = "Truth of the twin"
    means = [outcome.mean_map(name) for name in fields]
    scale = {"cmap": "YlOrRd", "vmin": np.min(means), "vmax": np.max(means)}
    flux = unit.replace("/m3", "/m2/s") if unit.endswith("/m3") else f"{unit} m/s"
    panels = [(name, title, unit, scale) for name, title in fields.items()]
    panels += [("spread", "Spread of the analysis", unit, {"cmap": "Blues"})]
    panels += [("emission", "Estimated emission", flux, {"cmap": "Purples"})]

    columns = math.ceil(len(panels) / 2)
    height = np.clip(grid.ny / grid.nx, 0.4, 1.1) * (15 / columns) + 1.0
    figure = Figure((11, height))
    figure.set_layout_engine("compressed", h_pad=0.1)
    east, north = grid.nx * grid.spacing / 2000, grid.ny * grid.spacing / 2000
    for number, (name, title, label, colours) in enumerate(panels, 1):
        axes = figure.add_subplot(2, columns, number, title=title, xlabel="km east")
        axes.set_ylabel("km north")
        extent = (-east, east, -north, north)
        image = axes.imshow(outcome.mean_map(name), origin="lower", extent=extent, **colours)
        figure.colorbar(image, label=label)
        _mark_stations(axes, outcome, named=name == "spread")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _mark_stations(axes: Axes, outcome: Outcome, named: bool) -> None:
    points, withheld = outcome.domain.stations / 1000, outcome.network.withheld
    for chosen, marker, label in ((~withheld, "o", "in use"), (withheld, "^", "withheld")):
        if chosen.any():
            face = "white" if label == "withheld" else _INK
            x, y = points[chosen].T
            axes.scatter(x, y, s=22, c=face, marker=marker, edgecolors=_INK, label=label)
    if named and len(points) <= MOST_STATIONS:
        for number, point in enumerate(points, 1):
            axes.annotate(str(number), point, (3, 3), textcoords="offset points", fontsize=8)


def _thinned(times: Array, values: Array) -> tuple[Array, Array]:
    """Times and values, averaged in groups if there are too many to draw."""
    size = math.ceil(len(times) / MOST_TIMES)
    return times[::size], pd.DataFrame(values).groupby(
        np.arange(len(times)) // size
    ).mean().to_numpy()


def _date_axis(axes: Axes, most_ticks: int = 8) -> None:
    locator = AutoDateLocator(minticks=2, maxticks=most_ticks)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    dates = ConciseDateFormatter(locator, show_offset=False)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_formatter(dates)


def station_picture(series: StationSeries, least: float = -np.inf) -> Picture:
    """``least`` is a value that the variable cannot fall below."""
    caption = (
        "The band is the uncertainty of the field. A reading has its own error on top of that."
    )
    if len(series.stations) > MOST_STATIONS:
        caption += f" Only {MOST_STATIONS} stations are drawn; series.csv has all."
    if len(series.times) > MOST_TIMES:
        caption += " Each point is a mean over several analysis times."
    return Picture("stations", caption, embedded(lambda: _station_panels(series, least)))


def _station_panels(series: StationSeries, least: float) -> Figure:
    stations = np.argsort(~series.withheld, kind="stable")[:MOST_STATIONS]  # the evidence first
    drawn = {}
    for name in ("observed", "analysis", "spread", "free_run"):
        times, drawn[name] = _thinned(series.times, series.values[name])
    rows = math.ceil(len(stations) / 2)
    figure = Figure((11, 1.8 * rows + 0.5), layout="constrained")
    for number, station in enumerate(stations, 1):
        observed, analysis, spread, free_run = (values[:, station] for values in drawn.values())
        axes = figure.add_subplot(rows, min(2, len(stations)), number, ylabel=series.unit)
        name = f"{station + 1}. {series.stations[station][:50]}"
        axes.set_title(name + " (withheld)" * bool(series.withheld[station]), loc="left")
        band = np.maximum(analysis - 2 * spread, least), analysis + 2 * spread
        axes.fill_between(times, *band, color=_BLUE, alpha=0.2, lw=0, label="two spreads")
        axes.plot(times, analysis, color=_BLUE, lw=1.1, label="analysis", zorder=3)
        axes.plot(times, free_run, color=_ORANGE, lw=0.9, label="free run")
        axes.plot(times, observed, ".", color=_INK, ms=2.5, label="observed", zorder=4)
        axes.set_ylim(bottom=least if np.isfinite(least) else None)
        if times.dtype.kind == "M":
            _date_axis(axes)
        else:
            axes.set_xlabel("step")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def last_fields(fields: dict[str, Array], unit: str) -> Figure:
    """Two estimates of one field on a shared scale, and a spread."""
    figure = Figure((11, 3.2), layout="constrained")
    both = np.array(list(fields.values())[:2])
    for number, (title, values) in enumerate(fields.items(), 1):
        field = np.atleast_1d(values.squeeze())
        axes = figure.add_subplot(1, 3, number, title=title)
        if field.ndim == 1:
            axes.plot(field, color=_BLUE, marker="." if field.size < 50 else "")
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


def diagnostics(outcome: Outcome) -> Figure:
    figure = Figure((11, 2.9), layout="constrained")
    times = outcome.network.times[outcome.rows].to_numpy()
    innovations = outcome.series("innovation")
    axes = figure.add_subplot(131, title="Innovations over their expected size", ylabel="density")
    edges = np.linspace(-5, 5, 41)
    inside = np.clip(innovations[~np.isnan(innovations)], -5, 5)
    axes.hist(inside, edges.tolist(), density=True, color=_BLUE, alpha=0.6)
    axes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), color=_INK, label="expected")
    axes.legend()
    for position, name, title, label, factor in (
        (132, "inflow", "Estimated inflow", outcome.unit, 1),
        (133, "variance_kept", "Variance kept by rank reduction", "%", 100),
    ):
        axes = figure.add_subplot(position, title=title, ylabel=label)
        axes.plot(*_thinned(times, factor * outcome.series(name)), color=_BLUE, lw=1)
        axes.ticklabel_format(axis="y", useOffset=False)
        _date_axis(axes, 5)
    return figure
