"""An experiment from start to finish."""

import contextlib
import json
from pathlib import Path
from typing import Any

from pykalman900 import InputError, __version__
from pykalman900._runtime.warnings import collecting
from pykalman900.applications.blackbox.application import run_blackbox
from pykalman900.applications.runoff.application import run_runoff
from pykalman900.applications.transport.application import measured_case, run_air_quality, twin_case
from pykalman900.applications.transport.twin import SETTINGS as TWIN_SETTINGS
from pykalman900.experiment.health import innovation_figures, warnings_for
from pykalman900.experiment.outputs.inputs import require_inputs_safe
from pykalman900.experiment.outputs.series import write_table
from pykalman900.experiment.outputs.workspace import STAGE, is_unfinished, workspace
from pykalman900.experiment.reading import read_settings
from pykalman900.experiment.report.findings import Context, Findings, Progress
from pykalman900.experiment.report.page import write_report
from pykalman900.experiment.scores import verdict
from pykalman900.experiment.settings import Experiment, RainfallSettings, RunoffSettings, Settings
from pykalman900.experiment.unused import warn_of_unused_keys
from pykalman900.parallel.communicators import communicator_of

OUTPUTS = ("analysis.nc", "series.csv", "report.html", "scores.json")
_FORECAST, _VALIDATION = ("forecast.nc", "forecast.csv"), ("cross_validation.csv",)
SCORES_FORMAT_VERSION = 1


def run_experiment(
    path: Path | None,
    folder: Path,
    overwrite: bool,
    resume: bool,
    progress: Progress,
    comm: Any = None,
    cross_validate: bool = False,
) -> dict[str, Any] | None:
    """Write the outputs into ``folder``, and return the content of scores.json.

    All ranks of ``comm`` run the filter. The first alone writes, and the others return None.
    """
    communicator = communicator_of(comm)
    with communicator.together(), contextlib.ExitStack() as stack:
        warnings = stack.enter_context(collecting())
        settings: Experiment = TWIN_SETTINGS if path is None else read_settings(path)
        warn_of_unused_keys(settings)
        given = settings.model_dump(mode="json", exclude_unset=True)
        if cross_validate and not isinstance(settings, Settings):
            raise InputError("--cross-validate is for the transport model. Use withhold here.")
        ahead = (
            _FORECAST[isinstance(settings, RainfallSettings) :]
            if getattr(settings, "forecast", None)
            else ()
        )
        names = ahead + _VALIDATION * cross_validate + OUTPUTS
        earlier = _earlier(folder)
        finished = (
            _finished(folder, earlier, given, names)
            if resume and not is_unfinished(folder)
            else None
        )
        if communicator.broadcast(finished is not None):
            return finished if communicator.rank == 0 else None
        stage, stale = (
            folder,
            [n for n in _FORECAST + _VALIDATION if n in earlier.get("outputs", ())],
        )
        if communicator.rank == 0:
            if path is not None:
                outputs = [folder / name for name in (*names, *stale)]
                ours = [folder / name for name in earlier.get("outputs", ())]
                require_inputs_safe(path, settings, outputs, folder / STAGE, ours)
            stage = stack.enter_context(workspace(folder, names, overwrite, resume, stale))
        context = Context(communicator.broadcast(stage), progress, comm, communicator)

        progress("Making the twin" if path is None else "Reading", 0, None)
        if path is None:
            findings = run_air_quality(twin_case(), context, cross_validate)
        elif isinstance(settings, Settings):
            findings = run_air_quality(measured_case(path, settings), context, cross_validate)
        elif isinstance(settings, RunoffSettings):
            findings = run_runoff(path, settings, context)
        elif isinstance(settings, RainfallSettings):
            from pykalman900.applications.rainfall.application import (
                run_rainfall,  # it loads much of SciPy
            )

            findings = run_rainfall(path, settings, context)
        else:
            findings = run_blackbox(path, settings, context)
        if findings is None:
            return None

        summary = _summary(findings, settings, warnings) | {
            "experiment": given,
            "outputs": sorted(names),
        }
        write_table(
            stage / "series.csv", [variable.series.table() for variable in findings.variables]
        )
        write_report(stage / "report.html", findings, summary)
        text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
        (stage / "scores.json").write_text(text + "\n", "utf-8")
    return summary


def _earlier(folder: Path) -> dict[str, Any]:
    """The scores of the run that the folder holds, if it holds one."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / "scores.json").read_text("utf-8")))
    return {}


def _finished(
    folder: Path, summary: dict[str, Any], given: dict[str, Any], names: tuple[str, ...]
) -> dict[str, Any] | None:
    """The scores of a complete run of this experiment, which leaves nothing to resume."""
    same = summary.get("experiment") == given and all((folder / name).exists() for name in names)
    note = "This run had finished already. If its input files have changed, use --overwrite."
    return summary | {"notes": [*summary["notes"], note]} if same else None


def _summary(findings: Findings, settings: Experiment, warnings: list[str]) -> dict[str, Any]:
    variables: dict[str, dict[str, Any]] = {
        found.series.variable: {
            "unit": found.series.unit,
            "verdict": verdict(found.series.variable, found.series.unit, found.scores),
            **found.scores,
            **found.counts,
            "innovations": innovation_figures(found.series),
        }
        for found in findings.variables
    }
    of_scores = [
        warning
        for found, scores in zip(findings.variables, variables.values(), strict=True)
        for warning in warnings_for(found.series, scores["innovations"], settings.filter)
    ]
    return {
        "format_version": SCORES_FORMAT_VERSION,
        "version": __version__,
        "twin": findings.twin,
        "method": settings.filter.method,
        "variables": variables,
        "notes": list(dict.fromkeys(findings.notes)),
        "warnings": list(dict.fromkeys([*of_scores, *warnings, *findings.warnings])),
    }
