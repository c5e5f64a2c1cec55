"""An experiment from start to finish."""

import contextlib
import json
from pathlib import Path
from typing import Any

from pykalman900 import __version__
from pykalman900.experiment.air_quality import measured_case, run_air_quality, twin_case
from pykalman900.experiment.blackbox import run_blackbox
from pykalman900.experiment.findings import Context, Findings, Progress
from pykalman900.experiment.report import write_report
from pykalman900.experiment.scores import verdict
from pykalman900.experiment.series import write_series
from pykalman900.experiment.settings import Experiment, Settings, read_settings
from pykalman900.experiment.twin import SETTINGS as TWIN_SETTINGS
from pykalman900.io.workspace import is_unfinished, workspace
from pykalman900.parallel.team import team_of

OUTPUTS = ("analysis.nc", "series.csv", "report.html", "scores.json")
SCORES_FORMAT_VERSION = 1


def run_experiment(
    path: Path | None,
    folder: Path,
    overwrite: bool,
    resume: bool,
    progress: Progress,
    comm: Any = None,
) -> dict[str, Any] | None:
    """Write the outputs into ``folder``, and return the content of scores.json.

    All ranks of ``comm`` run the filter. The first alone writes, and the others return None.
    """
    team = team_of(comm)
    with team.together(), contextlib.ExitStack() as stack:
        settings: Experiment = TWIN_SETTINGS if path is None else read_settings(path)
        given = settings.model_dump(mode="json", exclude_unset=True)
        finished = _finished(folder, given) if resume and not is_unfinished(folder) else None
        if team.first(finished is not None):
            return finished if team.rank == 0 else None
        stage = folder
        if team.rank == 0:
            stage = stack.enter_context(workspace(folder, OUTPUTS, overwrite, resume))
        context = Context(team.first(stage), progress, comm, team)

        progress("Making the twin" if path is None else "Reading", 0, None)
        if path is None:
            findings = run_air_quality(twin_case(), context)
        elif isinstance(settings, Settings):
            findings = run_air_quality(measured_case(path, settings), context)
        else:
            findings = run_blackbox(path, settings, context)
        if findings is None:
            return None

        summary = _summary(findings, settings) | {"experiment": given}
        write_series(stage / "series.csv", [variable.series for variable in findings.variables])
        write_report(stage / "report.html", findings, summary)
        text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
        (stage / "scores.json").write_text(text + "\n", "utf-8")
    return summary


def _finished(folder: Path, given: dict[str, Any]) -> dict[str, Any] | None:
    """The scores of a complete run of this experiment, which leaves nothing to resume."""
    try:
        summary: dict[str, Any] = json.loads((folder / "scores.json").read_text("utf-8"))
        same = summary["experiment"] == given and all((folder / n).exists() for n in OUTPUTS)
    except (OSError, ValueError, KeyError, TypeError):
        return None
    note = "This run had finished already. If its input files have changed, use --overwrite."
    return summary | {"notes": [*summary["notes"], note]} if same else None


def _summary(findings: Findings, settings: Experiment) -> dict[str, Any]:
    variables = {
        found.series.variable: {
            "unit": found.series.unit,
            "verdict": verdict(found.series.variable, found.series.unit, found.scores),
            **found.scores,
            **found.counts,
        }
        for found in findings.variables
    }
    return {
        "format_version": SCORES_FORMAT_VERSION,
        "version": __version__,
        "twin": findings.twin,
        "method": settings.filter.method,
        "variables": variables,
        "notes": findings.notes,
    }
