"""Draws a filter's result: each variable over time, with its band and its readings."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.filters import tables
from pykalman900.filters.result import Result
from pykalman900.io.text import printable
from pykalman900.periods import wrapped
from pykalman900.plots.style import AS_TEXT, BLUE, INK, ORANGE, RED, set_time_axis

MOST_PANELS = 12
_MOST_TIMES = 5000  # of a band, past which neighbouring times are drawn as their envelope


def draw_result(result: Result, variables: Any, axes: Any) -> Figure:
    """Return the figure of ``Result.plot``."""
    if not len(result.steps):
        raise InputError("this result has no steps to draw.")
    names = tables.variable_names(result)
    chosen = _chosen_variables(names, variables)
    seen = tables.observation_arrays(result)
    measured = _measured_variables(result, seen)
    further = np.flatnonzero(measured < 0).tolist() if variables is None and axes is None else []
    left_out = len(further[MOST_PANELS - len(chosen) :])
    left_out += len(names) - len(chosen) if variables is None else 0
    if left_out:
        warn(
            f"The figure has {MOST_PANELS} panels at most, and leaves out {left_out:,} more. "
            "Choose some with variables.",
            IgnoredInputWarning,
        )
    further = further[: max(MOST_PANELS - len(chosen), 0)]

    panels = _panels(len(chosen) + len(further), axes)
    time = _times(result)
    for panel, variable in zip(panels, chosen, strict=False):
        own_time = _times_on(panel, time)
        own = {name: array[:, measured == variable] for name, array in seen.items()}
        _draw_variable(panel, own_time, result, variable, own)
        _label(panel, own_time, names[variable], "variable")
    observation_names = tables.observation_names(result, len(measured))
    for panel, column in zip(panels[len(chosen) :], further, strict=True):
        own = {name: array[:, [column]] for name, array in seen.items()}
        if "analysis" in own:
            panel.plot(time, own["analysis"], color=BLUE, lw=1.2, label="estimate", zorder=3)
        _draw_readings(panel, time, own)
        _label(panel, time, observation_names[column], "observation")
    return _with_legend(panels, is_ours=axes is None)


def _chosen_variables(names: list[Hashable], variables: Any) -> list[int]:
    if variables is None:
        return list(range(min(len(names), MOST_PANELS)))
    chosen = []
    for wanted in [variables] if np.ndim(variables) == 0 else variables:
        if wanted in names:
            chosen.append(names.index(wanted))
        elif isinstance(wanted, int | np.integer) and -len(names) <= wanted < len(names):
            chosen.append(int(wanted) % len(names))
        else:
            known = ", ".join(map(repr, names[:MOST_PANELS])) + ", ..." * (len(names) > MOST_PANELS)
            raise InputError(f"there is no variable {wanted!r}. The state has {known}.")
    if not chosen:
        raise InputError("variables is empty, so there is nothing to draw.")
    return chosen


def _measured_variables(result: Result, seen: dict[str, Array]) -> Array:
    count = seen["observed"].shape[1] if seen else 0
    measured = tables.labels_of(result).measured
    return measured if measured is not None and len(measured) == count else np.full(count, -1)


def _panels(count: int, axes: Any) -> list[Axes]:
    if axes is not None:
        given = list(np.ravel(axes))
        if len(given) != count:
            raise InputError(
                f"axes has {len(given)} panels, but {count} variables are to be drawn."
            )
        return given
    columns = 1 if count <= 4 else 2
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(5 + 4 * columns, 1.2 + 1.9 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _times(result: Result) -> pd.Series:
    """Dates on their own clock, or numbers. Any other labels give way to the steps."""
    index = tables.row_index(result)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.TimedeltaIndex):
        return pd.Series(index.total_seconds(), name="seconds")
    if isinstance(index, pd.DatetimeIndex):
        return pd.Series(index.tz_localize(None))
    return pd.Series(index) if index.dtype.kind in "fiu" else pd.Series(result.steps, name="step")


def _times_on(axes: Axes, time: pd.Series) -> pd.Series:
    """Where pandas has drawn even dates, the axis counts their periods."""
    every = getattr(axes, "freq", None)
    if every is None or time.dtype.kind != "M":
        return time
    periods = time.dt.to_period(every)
    starts, ends = periods.dt.start_time, periods.dt.end_time
    shares_period = periods.duplicated(keep=False)
    within = ((time - starts) / (ends - starts)).where(shares_period, 0)
    return pd.Series(pd.PeriodIndex(periods).asi8 + within)


def _draw_variable(
    axes: Axes, time: pd.Series, result: Result, variable: int, seen: dict[str, Array]
) -> None:
    def course(array: Array) -> Array:
        return array.reshape(len(array), -1)[:, variable].astype(float)

    mean, half_width = course(result.mean), tables.BAND * np.sqrt(course(result.variance))
    filtered = None if result.filtered_mean is None else course(result.filtered_mean)
    periods = tables.labels_of(result).periods
    if periods is not None and periods[variable]:  # drawn with no jump, and all else beside it
        period = periods[variable]
        mean = np.unwrap(mean, period=period)
        filtered = None if filtered is None else mean + wrapped(filtered - mean, period)
        if seen:
            beside = mean[:, np.newaxis]
            seen = seen | {"observed": beside + wrapped(seen["observed"] - beside, period)}
    starts = np.arange(0, len(time), math.ceil(len(time) / _MOST_TIMES))
    lower = np.minimum.reduceat(mean - half_width, starts)
    upper = np.maximum.reduceat(mean + half_width, starts)
    axes.fill_between(time[starts], lower, upper, color=BLUE, alpha=0.22, lw=0, label="90% band")
    axes.plot(
        time, mean, color=BLUE, lw=1.2, marker="_" * (len(time) == 1), label="estimate", zorder=3
    )
    if filtered is not None:
        axes.plot(time, filtered, color=ORANGE, lw=0.8, label="without later readings")
    _leave_out_vague_band(axes, mean, half_width, seen)
    _draw_readings(axes, time, seen)


def _leave_out_vague_band(
    axes: Axes, mean: Array, half_width: Array, seen: dict[str, Array]
) -> None:
    """The band of a vague prior would flatten all else, so it may run off the panel."""
    usual = np.minimum(half_width, 4 * np.median(half_width))
    low, high = (mean - usual).min(), (mean + usual).max()
    if 2 * half_width.max() > 5 * (high - low) > 0:
        readings = np.append(seen.get("observed", ()), [low, high])
        low, high = np.nanmin(readings), np.nanmax(readings)
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))


def _draw_readings(axes: Axes, time: pd.Series, seen: dict[str, Array]) -> None:
    if not seen or not seen["observed"].size:
        return
    values = seen["observed"]
    is_rejected = seen["flag"] == "rejected" if "flag" in seen else np.zeros(values.shape, bool)
    size = 3.5 if len(time) < 500 else 1
    axes.plot(
        time, np.where(is_rejected, np.nan, values), ".", color=INK, ms=size, label="readings"
    )
    if is_rejected.any():
        limits = axes.get_ylim()
        marks = np.where(is_rejected, values.clip(*limits), np.nan)
        axes.plot(time, marks, "x", color=RED, label="rejected", clip_on=False)
        axes.set_ylim(limits)


def _label(axes: Axes, time: pd.Series, name: Hashable, kind: str) -> None:
    title = f"{kind} {name}" if isinstance(name, int) else printable(str(name))
    axes.set_title(title, loc="left", fontsize="medium", **AS_TEXT)
    if hasattr(axes, "freq"):  # pandas has made the ticks
        return
    set_time_axis(axes, time, 8)
    if time.dtype.kind != "M":
        axes.set_xlabel(printable(str(time.name or "")), **AS_TEXT)


def _with_legend(panels: Sequence[Axes], is_ours: bool) -> Figure:
    handles: dict[str, Any] = {}
    for panel in panels:
        own, labels = panel.get_legend_handles_labels()
        handles |= dict(zip(labels, own, strict=True))
    figure = panels[0].figure.figure
    if is_ours:
        place: Any = "outside upper center"
        figure.legend(handles.values(), list(handles), loc=place, ncols=5, frameon=False)
    else:
        panels[0].legend(handles.values(), handles, frameon=False)
    return figure
