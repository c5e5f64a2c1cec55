"""What all figures share: colours, and how units and times are written."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

BLUE, ORANGE, RED, INK = "#1f63a8", "#d9822b", "#c0262d", "#222222"
AS_TEXT: dict[str, Any] = {"parse_math": False}  # users' names stay as they are


def readable_unit(unit: str) -> str:
    """Spell a unit of CF as people write it."""
    unit = unit.replace(" m-3 m s-1", "/m2/s").replace(" m-2 s-1", "/m2/s")
    return "" if unit == "1" else unit.replace(" m s-1", " m/s").replace(" m-3", "/m3")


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
