"""report.html: one self-contained page."""

import json
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from pykalman900 import __version__
from pykalman900.experiment import figures
from pykalman900.experiment.outcome import Outcome
from pykalman900.experiment.scores import ESTIMATES, GROUPS, figure


def write_report(
    path: Path, title: str, outcomes: Sequence[Outcome], summary: dict[str, Any]
) -> None:
    """``summary`` is the content of scores.json."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["figure"] = figure
    source = resources.files("pykalman900.experiment").joinpath("report.html").read_text("utf-8")
    network = outcomes[0].network
    page = environment.from_string(source).render(
        title=title,
        version=__version__,
        summary=summary,
        groups=GROUPS,
        estimates=ESTIMATES,
        start=network.stamp(outcomes[0].rows[0]),
        end=network.stamp(outcomes[0].rows[-1]),
        stations=len(network.stations),
        withheld=list(network.stations.index[network.withheld]),
        settings=outcomes[0].settings,
        variables=[
            _section(outcome) | summary["variables"][outcome.variable] for outcome in outcomes
        ],
    )
    path.write_text(page, "utf-8")


def _section(outcome: Outcome) -> dict[str, Any]:
    return {
        "name": outcome.variable,
        "maps": figures.embedded(figures.maps, outcome),
        "series": figures.embedded(figures.station_series, outcome),
        "diagnostics": figures.embedded(figures.diagnostics, outcome),
        "stations_shown": len(figures.shown_stations(outcome)),
        "thinned": len(outcome.rows) > figures.MOST_TIMES,
        "innovation_size": float(np.sqrt(np.nanmean(outcome.series("innovation") ** 2))),
        "settings": _as_toml(outcome),
    }


def _as_toml(outcome: Outcome) -> str:
    """The settings in full, as an experiment file that repeats the run."""
    content = outcome.settings.model_dump(mode="json", exclude_none=True)
    content["observations"]["variables"] = [outcome.variable]
    lines = [f"format_version = {content.pop('format_version')}"]
    for section, values in content.items():
        lines += ["", f"[{section}]"]
        lines += [
            f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in values.items()
        ]
    return "\n".join(lines)
