"""Panels of a figure, with margins that are set by the font's size.

Matplotlib's layout engines measure every label several times, which takes longer than drawing.
"""

import math

from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_WIDTH = 11.0  # inches
_TITLE_LINES = 24  # the width of a map's longest title, in heights of a line
_LARGEST_FONT = 14  # points, past which margins would leave no room for the panels


def _line() -> float:
    """The height of a line of text, in inches."""
    return float(min(rcParams["font.size"], _LARGEST_FONT) / 72)


def _figure(height: float) -> Figure:
    figure = Figure((_WIDTH, height))
    figure.set_layout_engine("none")  # whatever the user's settings choose
    return figure


def _add(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Axes at so many inches from the figure's top left corner."""
    across, down = figure.get_size_inches()
    return figure.add_axes(
        (left / across, 1 - (top + height) / down, width / across, height / down)
    )


def chart_panels(
    count: int, columns: int, cell_height: float, has_legend: bool
) -> tuple[Figure, list[Axes]]:
    """Return panels in rows that are so many inches apart, below any room for a legend."""
    line = _line()
    rows = math.ceil(count / columns)
    title, below, left, right = (lines * line for lines in (2.2, 3.4, 7, 2))
    legend = 2.5 * line if has_legend else 0
    cell_width = _WIDTH / columns
    figure = _figure(legend + rows * cell_height + line)
    panels = []
    for number in range(count):
        row, column = divmod(number, columns)
        corner = column * cell_width + left, legend + row * cell_height + title
        size = cell_width - left - right, cell_height - title - below
        panels.append(_add(figure, *corner, *size))
    return figure, panels


def map_panels(count: int, aspect: float) -> tuple[Figure, list[tuple[Axes, Axes]]]:
    """Return panels with their colour bars, above room for a legend.

    ``aspect`` is a map's height over its width.
    """
    line = _line()
    rows = 1 if count <= 3 else 2
    columns = math.ceil(count / rows)
    legend, title, below, left, right = (lines * line for lines in (3, 3, 4, 4.6, 8.3))
    most_width = _WIDTH / columns - left - right
    width = min(most_width, 1.5 * most_width / aspect, 4.5 / aspect)
    height = width * aspect
    bar_height = max(height, 8 * line)
    cell_width = max(left + width + right, min(_TITLE_LINES * line, _WIDTH / columns))
    spare = cell_width - (left + width + right)
    cell_height = title + bar_height + below
    figure = _figure(rows * cell_height + legend)
    margin = (_WIDTH - columns * cell_width) / 2
    panels = []
    for number in range(count):
        row, column = divmod(number, columns)
        west = margin + column * cell_width + spare / 2 + left
        top = row * cell_height + title
        axes = _add(figure, west, top, width, height)
        axes.locator_params(min_n_ticks=1)  # for a narrow side
        panels.append((axes, _add(figure, west + width + line, top, 1.2 * line, bar_height)))
    return figure, panels
