"""What lets a reader find a place on a map: degrees, a scale bar and the stations' names."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pykalman900._runtime.arrays import Array
from pykalman900.io.text import printable

_INK = "#222222"
_BEHIND_TEXT = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.6}
_NAME_POINTS, _LONGEST_NAME = 7, 16
MOST_NAMES = 60  # of more stations, a map shows none


def degree_ticks(places: Array, degrees: Array, sides: str) -> list[tuple[float, str]]:
    """Return where round degrees lie along an edge, with their labels.

    ``degrees`` are those at ``places``, and ``sides`` is "SN" or "WE".
    """
    degrees = np.unwrap(degrees, period=360)
    order = np.argsort(degrees)
    low, high = degrees[order[[0, -1]]]
    ticks = np.asarray(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high))
    found = []
    for tick in ticks[(ticks >= low) & (ticks <= high)]:
        own = round((tick + 180) % 360 - 180, 6)
        label = f"{abs(own):g}\N{DEGREE SIGN}{sides[int(own > 0)] if own else ''}"
        found.append((float(np.interp(tick, degrees[order], places[order])), label))
    return found


def bar_km(km_across: float) -> float:
    """Return a round length of up to a third of a map's width."""
    power = 10.0 ** math.floor(math.log10(km_across / 3))
    return max(step * power for step in (1, 2, 5) if step * power <= km_across / 3)


def add_scale_bar(axes: Axes, km_across: float) -> None:
    """Draw it in the lower left corner of a map that is so wide."""
    length, left = bar_km(km_across), 0.04
    ends = [left, left + length / km_across]
    for colour, width in (("white", 4), (_INK, 2)):
        style = {"color": colour, "lw": width, "solid_capstyle": "butt"}
        axes.plot(ends, [0.04, 0.04], transform=axes.transAxes, scalex=False, scaley=False, **style)  # type: ignore[arg-type]
    corner = (left, 0.04)
    offset = {"xycoords": "axes fraction", "textcoords": "offset points"}
    axes.annotate(f"{length:,g} km", corner, (0, 4), fontsize=8, bbox=_BEHIND_TEXT, **offset)  # type: ignore[arg-type]


def add_names(axes: Axes, points: Array, names: Sequence[str]) -> None:
    """Write each name beside its point, on a side where it covers no other. Some may find none."""
    if len(names) > MOST_NAMES:
        return
    figure = axes.figure
    if isinstance(figure, Figure) and (
        engine := figure.get_layout_engine()
    ):  # names are placed for this very size
        engine.execute(figure)
        figure.set_layout_engine("none")
    axes.apply_aspect()
    to_points = 72 / axes.figure.dpi
    centres = axes.transData.transform(points) * to_points
    left, bottom, right, top = np.array(axes.bbox.extents) * to_points
    taken = [np.r_[centre - 2.5, centre + 2.5] for centre in centres]  # boxes, as two corners
    for point, centre, name in zip(points, centres, map(short_name, names), strict=True):
        size = np.array([0.62 * _NAME_POINTS * len(name), _NAME_POINTS + 1])
        beside = [(4, -size[1] / 2), (-4 - size[0], -size[1] / 2)]
        for offset in (*beside, (-size[0] / 2, 4), (-size[0] / 2, -4 - size[1])):
            box = np.r_[centre + offset, centre + offset + size]
            is_inside = (box[:2] >= (left, bottom)).all() and (box[2:] <= (right, top)).all()
            if is_inside and not any(_overlap(box, other) for other in taken):
                taken.append(box)
                axes.annotate(
                    name,
                    point,
                    tuple(offset + size / 2),
                    textcoords="offset points",
                    ha="center",
                    va="center",
                    fontsize=_NAME_POINTS,
                    bbox=_BEHIND_TEXT,
                    parse_math=False,
                )
                break


def short_name(name: str) -> str:
    """Return a name as a map shows it."""
    name = printable(name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."


def _overlap(first: Array, second: Array) -> bool:
    return bool((first[:2] < second[2:]).all() and (second[:2] < first[2:]).all())
