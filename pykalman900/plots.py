"""The figures of the report, for your own use. Each returns a Matplotlib ``Figure``.

``source`` is a run's output folder, or what its file holds: a DataFrame or an xarray Dataset.
``variable`` is needed only where the run has several.
"""

from __future__ import annotations

import json
import math
import os
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from pykalman900._runtime.warnings import warn
from pykalman900.diagnostics import rank_histogram
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.filters.result import Result
from pykalman900.grids.drawing import bounding_box, map_figure
from pykalman900.grids.map_marks import add_names, add_scale_bar, degree_ticks
from pykalman900.grids.panels import chart_panels, map_panels
from pykalman900.grids.records import utc_moment
from pykalman900.grids.results import at_ground, is_on_a_map, plane_of, stems_of
from pykalman900.grids.sphere import near_longitude
from pykalman900.io.text import printable, unguarded
from pykalman900.quality import Innovations

__all__ = ["diagnostics", "forecast", "maps", "series"]

MOST_STATIONS = 24
_LONGEST_NAME, _UNIT_WIDTH = 44, 20  # characters that fit above and beside a station's panel
BLUE, _ORANGE, _RED, INK = "#1f63a8", "#d9822b", "#c0262d", "#222222"
_TEXT: dict[str, Any] = {"parse_math": False}  # users' names stay as they are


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
    fields = _dataset(source, "analysis.nc")
    stem = _stem(fields, variable, "analysis")
    titles = {"analysis": "Analysis", "free_run": "Free run", "truth": "Truth of the twin"}
    titles |= {"spread": "Spread of the analysis", "emission": "Estimated emission"}
    panels = {}
    for kind in (kind for kind in titles if f"{stem}_{kind}" in fields):
        field = at_ground(fields[f"{stem}_{kind}"])
        chosen = field.mean(field.dims[:1]) if time is None else _nearest_time(field, time)
        panels[kind] = chosen.assign_attrs(field.attrs)
    shared = [panels[kind] for kind in ("analysis", "free_run", "truth") if kind in panels]
    scale = {"cmap": "YlOrRd", "vmin": np.nanmin(shared), "vmax": np.nanmax(shared)}
    colours = {"spread": {"cmap": "Blues"}, "emission": {"cmap": "Purples"}}
    if "emission" in panels and "NOx" in panels["emission"].long_name:
        titles["emission"] += " of NOx"
    return _map_panels(fields, [(titles[k], v, colours.get(k, scale)) for k, v in panels.items()])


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
    fields = _dataset(source, "forecast.nc")
    stem = _stem(fields, variable, "forecast")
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
    return _map_panels(fields, panels)


def _nearest_time(field: xr.DataArray, time: Any) -> xr.DataArray:
    along = field.dims[0]
    clocks = [
        own for own in field.coords.values() if own.dims == (along,) and own.dtype.kind == "M"
    ]
    if not clocks:
        raise InputError("this run has no times. Leave time out.")
    times, wanted = clocks[0].to_numpy(), utc_moment(time)
    nearest = np.abs(times - wanted).argmin()
    if not times[0] <= wanted <= times[-1]:
        drawn = pd.Timestamp(times[nearest]).isoformat()
        warn(f"time is outside the run, so {drawn} is drawn. Choose another.", IgnoredInputWarning)
    return field.isel({along: nearest})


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
        spread = next(axes for axes in figure.axes if axes.get_title().startswith("Spread"))
        spread.autoscale(False)
        spread.scatter(points[:, 0], points[:, 1], s=8, c=INK, linewidths=0)
        add_names(spread, points, list(stations))
    return figure


def _map_panels(fields: xr.Dataset, panels: list[tuple[str, Any, dict[str, Any]]]) -> Figure:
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
        figure.colorbar(image, cax=bar).set_label(unit, **_TEXT)
        bar.yaxis.set_offset_position("left")
        if "station_x" in fields:
            _mark_stations(axes, fields)
    if "station_name" in fields:  # on the spread, whose pattern hides nothing but the stations
        spread = next(
            axes
            for (axes, _), own in zip(places, panels, strict=True)
            if own[0].startswith("Spread")
        )
        points = np.column_stack([fields["station_x"], fields["station_y"]]) / 1000
        add_names(spread, points, fields["station_name"].to_numpy().tolist())
    if "station_x" in fields:
        figure.legend(
            *figure.axes[0].get_legend_handles_labels(),
            loc="lower center",
            ncols=2,
            frameon=False,
        )
    return figure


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


def readable_unit(unit: str) -> str:
    """Spell a unit of CF as people write it."""
    unit = unit.replace(" m-3 m s-1", "/m2/s").replace(" m-2 s-1", "/m2/s")
    return "" if unit == "1" else unit.replace(" m s-1", " m/s").replace(" m-3", "/m3")


def _mark_stations(axes: Axes, fields: xr.Dataset) -> None:
    points = np.column_stack([fields["station_x"], fields["station_y"]]) / 1000
    withheld = fields["station_withheld"].to_numpy() > 0
    for chosen, marker, label in ((~withheld, "o", "in use"), (withheld, "^", "withheld")):
        if chosen.any():
            face, edge = ("white", INK) if label == "withheld" else (INK, "white")
            x, y = points[chosen].T
            axes.scatter(x, y, s=32, c=face, marker=marker, edgecolors=edge, label=label)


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
    table = _table(source, variable)
    stations = table.drop_duplicates("station").reset_index()
    stations = stations.sort_values("withheld", ascending=False, kind="stable")[:MOST_STATIONS]
    figure, panels = chart_panels(len(stations), min(2, len(stations)), 1.8, has_legend=True)
    for axes, (_, station) in zip(panels, stations.iterrows(), strict=True):
        own = table[table["station"] == station["station"]]
        rejected = own[own["flag"] == "rejected"]
        own = own.assign(observed=own["observed"].mask(own["flag"] == "rejected"))
        groups = own.groupby(np.arange(len(own)) // math.ceil(len(own) / most_times))
        own, time = groups.mean(numeric_only=True), groups["time"].first()
        name = printable(station["station"])
        if len(name) > _LONGEST_NAME:
            name = name[: _LONGEST_NAME - 3] + "..."
        role = " (withheld)" if station["withheld"] else ""
        axes.set_title(f"{name}{role}", loc="left", fontsize="medium", **_TEXT)
        axes.set_ylabel(textwrap.fill(printable(str(unit or "")), _UNIT_WIDTH), **_TEXT)
        low, high = (own["analysis"] + sign * 1.645 * own["spread"] for sign in (-1, 1))
        band: dict[str, Any] = {"color": BLUE, "lw": 0}
        axes.fill_between(
            time, own["lower"], own["upper"], alpha=0.13, label="90% for a reading", **band
        )
        axes.fill_between(
            time, np.fmax(low, own["lower"]), high, alpha=0.25, label="90% for the truth", **band
        )
        axes.plot(time, own["analysis"], color=BLUE, lw=1.1, label="analysis", zorder=3)
        axes.plot(time, own["free_run"], color=_ORANGE, lw=0.9, label="free run")
        axes.plot(time, own["observed"], ".", color=INK, ms=2.5, label="observed", zorder=4)
        limits = axes.get_ylim()
        marks = rejected[:most_times]
        axes.plot(
            marks["time"],
            marks["observed"].clip(*limits),
            "x",
            color=_RED,
            label="rejected",
            clip_on=not len(marks),
        )
        axes.set_ylim(max(limits[0], 0) if (own["lower"] >= 0).all() else limits[0], limits[1])
        set_time_axis(axes, time, 8)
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
    table = _table(_as_table(source) if isinstance(source, Result) else source, variable)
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
    axes = panels[0]
    axes.set(title=title, xlabel="tenth of the distribution", ylabel="readings")
    axes.bar(range(1, 11), counts, color=BLUE, alpha=0.6)
    axes.axhline(counts.mean(), color=INK, label="expected")
    axes = panels[1]
    axes.set(title="Innovations over their expected size", ylabel="density")
    edges = np.linspace(-5, 5, 41)
    if sizes.notna().any():
        axes.hist(sizes.dropna().clip(-5, 5), edges.tolist(), density=True, color=BLUE, alpha=0.6)
    axes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), color=INK, label="expected")
    axes.legend(frameon=False)
    axes = panels[2]
    axes.set(title="Their RMS over time")
    squares = (sizes**2).groupby(used["time"]).mean()
    group = np.arange(len(squares)) // max(1, math.ceil(len(squares) / 100))
    time = squares.index.to_series().groupby(group).first()
    axes.plot(
        time,
        np.sqrt(squares.groupby(group).mean()),
        color=BLUE,
        lw=1,
        marker="." * (len(time) == 1),
    )
    axes.axhline(1, color=INK)
    axes.set_ylim(bottom=0)
    set_time_axis(axes, time, 5)
    return figure


def set_time_axis(axes: Axes, time: pd.Series, most_ticks: int) -> None:
    """Label the x axis with dates, or else as steps."""
    if time.dtype.kind != "M":
        axes.set_xlabel("step")
        return
    if len(time) == 1:  # around which the axis would span years
        axes.set_xticks(time, time.dt.strftime("%Y-%m-%d %H:%M"))
        return
    locator = AutoDateLocator(minticks=2, maxticks=most_ticks)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    forms = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
    zeros = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]  # where a larger unit begins
    dates = ConciseDateFormatter(  # type: ignore[no-untyped-call]
        locator, formats=forms, zero_formats=zeros, show_offset=False
    )
    axes.xaxis.set_major_formatter(dates)


def _as_table(result: Result) -> pd.DataFrame:
    seen = result.innovations
    if not isinstance(seen, Innovations):
        raise InputError("this needs the innovations of a run. Call run(innovations=True).")
    columns = {"observed": seen.observed, "forecast": seen.forecast, "error": np.sqrt(seen.error)}
    columns |= {"forecast_spread": np.sqrt(seen.forecast_variance), "flag": seen.flag}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table.assign(
        time=np.repeat(result.steps, seen.flag.shape[1]), variable="", withheld=False
    )


def _require_path(source: Any, alternative: str) -> None:
    if isinstance(source, str | os.PathLike):
        return
    hint = ""
    if isinstance(source, Result):
        hint = " For a Result, use plots.diagnostics, or plot result.to_xarray()."
    raise InputError(
        f"this plot needs the output folder of `pykalman900 run`, or {alternative}, not a "
        f"{type(source).__name__}.{hint}"
    )


def _file(source: Any, name: str) -> Path:
    path = Path(source) / name if Path(source).is_dir() else Path(source)
    if not path.is_file():
        raise InputError(f"there is no file {path}.")
    return path


def _dataset(source: Any, name: str) -> xr.Dataset:
    if isinstance(source, xr.Dataset):
        return source
    _require_path(source, f"an xarray Dataset of its {name}")
    with xr.open_dataset(_file(source, name)) as file:
        return (file.isel(z=[0], missing_dims="ignore") if "crs" in file else file).load()


def _choice(names: list[str], variable: str | None) -> str:
    if variable not in names and (variable is not None or len(names) != 1):
        raise InputError(f"variable must be one of {', '.join(names)}, not {variable!r}.")
    return names[0] if variable is None else variable


def _stem(fields: xr.Dataset, variable: str | None, kind: str) -> str:
    stems = stems_of(fields, kind)
    if "crs" not in fields:
        stems = {name: own for name, own in stems.items() if is_on_a_map(fields[f"{own}_{kind}"])}
    if not stems:
        raise InputError(f"this file has no {kind} on a map: it is not from a model with a grid.")
    return str(stems[_choice(list(stems), variable)])


def _with_own_names(table: pd.DataFrame) -> pd.DataFrame:
    """The stations and the variables as their user spells them."""
    for column in (column for column in ("station", "variable") if column in table):
        if table[column].isna().any():
            warn(
                f"some rows have no {column}: pandas takes a name such as NA for a gap. Give the "
                "output folder, or read its table with keep_default_na=False and na_values=''.",
                IgnoredInputWarning,
            )
        names = table[column].astype(object).fillna("unnamed")
        table = table.assign(
            **{column: names.map({own: unguarded(str(own)) for own in names.unique()})}
        )
    return table


def _table(source: Any, variable: str | None) -> pd.DataFrame:
    table = source
    if not isinstance(source, pd.DataFrame):
        _require_path(source, "a DataFrame of its series.csv")
        texts = dict.fromkeys(["station", "variable"], str)
        table = pd.read_csv(
            _file(source, "series.csv"), dtype=texts, keep_default_na=False, na_values=[""]
        )
    lacking = {"time", "variable", "observed", "forecast", "withheld"} - set(table)
    if lacking:
        raise InputError(f"this table has no column {min(lacking)}: it is not a run's series.csv.")
    table = _with_own_names(table)
    chosen = _choice(list(table["variable"].unique()), variable and unguarded(variable))
    table = table[table["variable"] == chosen]
    absent = [
        name for name in ("forecast_spread", "error", "lower", "upper", "flag") if name not in table
    ]
    table = table.assign(**dict.fromkeys(absent, np.nan))  # as in the outputs of version 0.1
    if table["time"].dtype.kind in "iufM":
        return table
    if table["time"].str.isdecimal().all():
        return table.assign(time=table["time"].astype(int))
    return table.assign(time=pd.to_datetime(table["time"], format="ISO8601").dt.tz_localize(None))
