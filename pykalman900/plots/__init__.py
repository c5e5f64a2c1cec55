"""The figures of the report, for your own use. Each returns a Matplotlib ``Figure``.

``source`` is a run's output folder, or what its file holds: a DataFrame or an xarray Dataset.
``variable`` is needed only where the run has several.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pykalman900.diagnostics import rank_histogram
from pykalman900.errors import InputError
from pykalman900.filters.result import Result
from pykalman900.grids.panels import chart_panels
from pykalman900.grids.results import at_ground
from pykalman900.plots.charts import draw_innovation_rms, draw_innovations, draw_ranks, draw_station
from pykalman900.plots.mapping import draw_maps
from pykalman900.plots.sources import nearest_time, read_fields, read_series, result_table, stem_for

__all__ = ["diagnostics", "forecast", "maps", "series"]

MOST_STATIONS = 24


def maps(source: Any, variable: str | None = None, time: Any = None) -> Figure:
    """Draw a run's analysis, free run, spread and any emission, in the lowest layer.

    Parameters
    ----------
    source : str, path or xarray.Dataset
        The output folder of ``pykalman900 run``, or the content of its analysis.nc.
    variable : str, optional
        It is needed only where the run has several.
    time : str or datetime, optional
        Draw the analysis nearest to this. By default, the mean over the period.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each.

    Examples
    --------
    With the outputs of the starting point ``air-quality`` in ``output``:

    >>> pk.plots.maps("output", time="2024-01-11T18:00").savefig("maps.png")
    """
    fields = read_fields(source, "analysis.nc")
    stem = stem_for(fields, variable, "analysis")
    titles = {"analysis": "Analysis", "free_run": "Free run", "truth": "Truth of the twin"}
    titles |= {"spread": "Spread of the analysis", "emission": "Estimated emission"}
    panels = {}
    for kind in (kind for kind in titles if f"{stem}_{kind}" in fields):
        field = at_ground(fields[f"{stem}_{kind}"])
        chosen = field.mean(field.dims[:1]) if time is None else nearest_time(field, time)
        panels[kind] = chosen.assign_attrs(field.attrs)
    shared = [panels[kind] for kind in ("analysis", "free_run", "truth") if kind in panels]
    scale = {"cmap": "YlOrRd", "vmin": np.nanmin(shared), "vmax": np.nanmax(shared)}
    colours = {"spread": {"cmap": "Blues"}, "emission": {"cmap": "Purples"}}
    if "emission" in panels and "NOx" in panels["emission"].long_name:
        titles["emission"] += " of NOx"
    return draw_maps(fields, [(titles[k], v, colours.get(k, scale)) for k, v in panels.items()])


def forecast(source: Any, variable: str | None = None, start: int = -1) -> Figure:
    """Draw a forecast's highest hour, its spread then, and its highest probability.

    Parameters
    ----------
    source : str, path or xarray.Dataset
        The output folder of a run that has a forecast.nc, or the content of that file.
    variable : str, optional
        It is needed only where the run has several.
    start : int, default -1
        Which of the file's forecasts, counted from 0.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each. That of the probability needs a threshold.

    Examples
    --------
    With the outputs of the starting point ``air-quality`` in ``output``:

    >>> pk.plots.forecast("output").savefig("forecast.png")
    """
    fields = read_fields(source, "forecast.nc")
    stem = stem_for(fields, variable, "forecast")
    if not -fields.sizes["start"] <= start < fields.sizes["start"]:
        raise InputError(f"start is {start}, but the file has {fields.sizes['start']} forecasts.")
    fields = fields.isel(start=start)
    peak = {"lead": fields[f"{stem}_forecast"].fillna(-np.inf).argmax("lead")}
    panels: list[tuple[str, Any, dict[str, Any]]] = [
        (
            "Highest value of the forecast",
            fields[f"{stem}_forecast"].isel(peak),
            {"cmap": "YlOrRd"},
        ),
        ("Spread at that time", fields[f"{stem}_spread"].isel(peak), {"cmap": "Blues"}),
    ]
    chance = fields.get(f"{stem}_probability")
    if chance is not None:
        title = f"Highest probability above {chance.threshold:g}"
        panels.append((title, chance.max("lead"), {"cmap": "Reds", "vmin": 0, "vmax": 1}))
    return draw_maps(fields, panels)


def series(
    source: Any, variable: str | None = None, *, unit: str = "", most_times: int = 1500
) -> Figure:
    """Draw each station's readings and analysis over time, with 90% bands.

    Parameters
    ----------
    source : str, path or pandas.DataFrame
        The output folder of ``pykalman900 run``, or the content of its series.csv.
    variable : str, optional
        It is needed only where the run has several.
    unit : str, optional
        The label of the vertical axes.
    most_times : int, default 1500
        A longer series is drawn as means of neighbouring times.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each station: the withheld first, and 24 at most.

    Examples
    --------
    With the outputs of the starting point ``air-quality`` in ``output``:

    >>> pk.plots.series("output", unit="ug/m3").savefig("series.png")
    """
    table = read_series(source, variable)
    stations = table.drop_duplicates("station").reset_index()
    stations = stations.sort_values("withheld", ascending=False, kind="stable")[:MOST_STATIONS]
    figure, panels = chart_panels(len(stations), min(2, len(stations)), 1.8, has_legend=True)
    for axes, station in zip(panels, stations["station"], strict=True):
        draw_station(axes, table[table["station"] == station], unit, most_times)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="upper center",
        ncols=6,
        frameon=False,
    )
    return figure


def diagnostics(source: Any, variable: str | None = None) -> Figure:
    """Draw the rank histogram, and the innovations' distribution and size over time.

    The ranks are those of the withheld readings in the analysis or, with none, those of the others
    in the forecast.

    Parameters
    ----------
    source : str, path, pandas.DataFrame or Result
        The output folder of ``pykalman900 run``, the content of its series.csv, or what
        ``run(innovations=True)`` gave.
    variable : str, optional
        It is needed only where the run has several.

    Returns
    -------
    matplotlib.figure.Figure
        With those three panels.

    Examples
    --------
    >>> observations = pk.Observations(np.random.default_rng(0).normal(size=300), error=1.0)
    >>> result = pk.EKF(pk.Model(lambda l, x: x), observations, [0.0], 1.0).run(innovations=True)
    >>> pk.plots.diagnostics(result).savefig("diagnostics.png")
    """
    table = read_series(result_table(source) if isinstance(source, Result) else source, variable)
    table = table[table["flag"] != "rejected"].dropna(subset="observed")
    used, withheld = table[~table["withheld"]], table[table["withheld"]]
    expected = np.hypot(used["forecast_spread"], used["error"])
    sizes = (used["observed"] - used["forecast"]) / expected.where(expected > 0)
    if len(withheld):
        title, cases = "Ranks of withheld readings", withheld[["observed", "analysis"]].T.to_numpy()
        counts = rank_histogram(cases[0], cases[1], np.hypot(withheld["spread"], withheld["error"]))
    else:
        title, counts = "Ranks of readings in the forecast", rank_histogram(sizes, 0 * sizes, 1.0)

    figure, panels = chart_panels(3, 3, 2.8, has_legend=False)
    draw_ranks(panels[0], title, counts)
    draw_innovations(panels[1], sizes)
    draw_innovation_rms(panels[2], sizes, used["time"])
    return figure
