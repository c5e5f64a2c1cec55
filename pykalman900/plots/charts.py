"""Draws the single panels of the series and the diagnostics."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pykalman900._runtime.arrays import Array
from pykalman900.io.text import printable
from pykalman900.plots.style import AS_TEXT, BLUE, INK, ORANGE, RED, set_time_axis

_LONGEST_NAME, _UNIT_WIDTH = 44, 20  # characters that fit above and beside a station's panel


def draw_station(axes: Axes, rows: pd.DataFrame, unit: str, most_times: int) -> None:
    """Draw one station's rows of series.csv."""
    station = rows.iloc[0]
    is_rejected = rows["flag"] == "rejected"
    rejected = rows[is_rejected]
    screened = rows.assign(observed=rows["observed"].mask(is_rejected))
    groups = screened.groupby(np.arange(len(rows)) // math.ceil(len(rows) / most_times))
    means, time = groups.mean(numeric_only=True), groups["time"].first()
    name = printable(station["station"])
    if len(name) > _LONGEST_NAME:
        name = name[: _LONGEST_NAME - 3] + "..."
    role = " (withheld)" if station["withheld"] else ""
    axes.set_title(f"{name}{role}", loc="left", fontsize="medium", **AS_TEXT)
    axes.set_ylabel(textwrap.fill(printable(str(unit or "")), _UNIT_WIDTH), **AS_TEXT)
    low, high = (means["analysis"] + sign * 1.645 * means["spread"] for sign in (-1, 1))
    band: dict[str, Any] = {"color": BLUE, "lw": 0}
    axes.fill_between(
        time, means["lower"], means["upper"], alpha=0.13, label="90% for a reading", **band
    )
    axes.fill_between(
        time, np.fmax(low, means["lower"]), high, alpha=0.25, label="90% for the truth", **band
    )
    axes.plot(time, means["analysis"], color=BLUE, lw=1.1, label="analysis", zorder=3)
    axes.plot(time, means["free_run"], color=ORANGE, lw=0.9, label="free run")
    axes.plot(time, means["observed"], ".", color=INK, ms=2.5, label="observed", zorder=4)
    limits = axes.get_ylim()
    marks = rejected[:most_times]
    axes.plot(
        marks["time"],
        marks["observed"].clip(*limits),
        "x",
        color=RED,
        label="rejected",
        clip_on=not len(marks),
    )
    axes.set_ylim(max(limits[0], 0) if (means["lower"] >= 0).all() else limits[0], limits[1])
    set_time_axis(axes, time, 8)


def draw_ranks(axes: Axes, title: str, counts: Array) -> None:
    """Draw a rank histogram of ten bins."""
    axes.set(title=title, xlabel="tenth of the distribution", ylabel="readings")
    axes.bar(range(1, 11), counts, color=BLUE, alpha=0.6)
    axes.axhline(counts.mean(), color=INK, label="expected")


def draw_innovations(axes: Axes, sizes: pd.Series) -> None:
    """Draw the innovations over their expected size, beside a standard Gaussian."""
    axes.set(title="Innovations over their expected size", ylabel="density")
    edges = np.linspace(-5, 5, 41)
    if sizes.notna().any():
        axes.hist(sizes.dropna().clip(-5, 5), edges.tolist(), density=True, color=BLUE, alpha=0.6)
    axes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), color=INK, label="expected")
    axes.legend(frameon=False)


def draw_innovation_rms(axes: Axes, sizes: pd.Series, times: pd.Series) -> None:
    """Draw the root mean square over time of the innovations over their expected size."""
    axes.set(title="Their RMS over time")
    squares = (sizes**2).groupby(times).mean()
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
