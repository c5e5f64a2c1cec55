"""report.html: one self-contained page."""

import json
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from pykalman900.experiment.outputs.daily import FIGURES
from pykalman900.experiment.report.figures import station_pictures
from pykalman900.experiment.report.findings import Findings
from pykalman900.experiment.scores import ESTIMATES, GROUPS, figure
from pykalman900.experiment.settings import ExperimentFile, FilterSettings

_MOST_ROWS = 50


def write_report(path: Path, findings: Findings, summary: dict[str, Any]) -> None:
    """``summary`` is the content of scores.json."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"figure": figure, "toml": _as_toml}
    folder = resources.files("pykalman900.experiment.report")
    count, sections = len(findings.variables), []
    for found in findings.variables:
        table = found.series.table()
        rejected = table[table["flag"] == "rejected"]
        own = station_pictures(found.series, found.tested, count)
        sections.append(
            (found, [*found.details.pictures, *own], rejected[:_MOST_ROWS].to_dict("records"))
        )
    chosen = findings.variables[0].details.settings.filter
    page = environment.from_string(folder.joinpath("report.html").read_text("utf-8")).render(
        findings=findings,
        is_calibration=isinstance(chosen, FilterSettings) and not chosen.row.is_filter,
        sections=sections,
        summary=summary,
        groups=GROUPS,
        daily_figures=FIGURES,
        most_rows=_MOST_ROWS,
        estimates=ESTIMATES,
        script=folder.joinpath("slider.js").read_text("utf-8"),
    )
    path.write_text(page, "utf-8")


def _as_toml(settings: ExperimentFile) -> str:
    """The settings in full, as an experiment file that repeats the run."""
    content = settings.model_dump(mode="json", exclude_none=True)
    lines = [f"format_version = {content.pop('format_version')}"]
    for section, values in content.items():
        lines += ["", f"[{section}]", *(f"{key} = {_toml(value)}" for key, value in values.items())]
    return "\n".join(lines)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)
