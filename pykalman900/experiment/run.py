"""An experiment from start to finish."""

import contextlib
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pykalman900._runtime.communicator import Communicator
from pykalman900._runtime.native import VERSION
from pykalman900._runtime.warnings import collecting
from pykalman900.errors import InputError
from pykalman900.experiment import products
from pykalman900.experiment.application import Application
from pykalman900.experiment.assimilation import Assimilation, Progress
from pykalman900.experiment.continuation import (
    binding_settings,
    require_same_settings,
    settings_by_name,
)
from pykalman900.experiment.health import innovation_figures, warnings_for
from pykalman900.experiment.outputs.inputs import require_inputs_safe
from pykalman900.experiment.outputs.kept import FinishedRun, has_state
from pykalman900.experiment.outputs.workspace import STAGE, is_unfinished, was_continuing, workspace
from pykalman900.experiment.report.findings import Findings
from pykalman900.experiment.report.page import write_report
from pykalman900.experiment.settings import ExperimentFile
from pykalman900.experiment.verdict import verdict
from pykalman900.io.writing import write_table
from pykalman900.parallel.communicators import communicator_of

OUTPUTS = ("analysis.nc", "series.csv", "report.html", "scores.json")
_OPTIONAL_OUTPUTS = (
    "forecast.nc",
    "forecast.csv",
    "cross_validation.csv",
    "parameters.csv",
    *products.NAMES,
)
SCORES_FORMAT_VERSION = 1

Summary = dict[str, Any]  # the content of scores.json


@dataclass(frozen=True)
class Experiment:
    """Checked settings, with the application that runs them."""

    application: type[Application]
    settings: ExperimentFile
    path: Path | None = None  # of their file


@dataclass(frozen=True)
class RunOptions:
    """The flags of ``pykalman900 run``."""

    folder: Path
    overwrite: bool = False
    resume: bool = False
    cross_validate: bool = False
    continues: bool = False


def run_experiment(
    load: Callable[[], Experiment], options: RunOptions, progress: Progress, comm: Any = None
) -> Summary | None:
    """Write the outputs into their folder, and return the content of scores.json.

    All ranks of ``comm`` call ``load`` and run the filter. The first alone writes, and the others
    return None.
    """
    communicator = communicator_of(comm)
    is_first_rank = communicator.rank == 0
    with communicator.together(), collecting() as warnings, contextlib.ExitStack() as stack:
        experiment = load()
        settings = experiment.settings
        settings.warn_of_unused_keys()
        given = settings.model_dump(mode="json", exclude_unset=True)
        validation = ("cross_validation.csv",) if options.cross_validate else ()
        own = experiment.application.outputs(settings)
        names = (*own, *products.product_names(settings, own), *validation, *OUTPUTS)

        earlier = _earlier_summary(options.folder)
        if communicator.broadcast(options.resume and was_continuing(options.folder)):
            options = replace(options, resume=False, continues=True)
        if options.continues:
            _require_continuable(experiment, options.folder, earlier, given)
        is_done = options.resume and _has_finished(options.folder, earlier, given, names)
        if communicator.broadcast(is_done):
            return _with_note_of_no_work(earlier) if is_first_rank else None
        stage = options.folder
        if is_first_rank:
            stage = stack.enter_context(_safe_workspace(experiment, options, names, earlier))
        stage = communicator.broadcast(stage)

        progress("Reading" if experiment.path else "Making the twin", 0, None)
        application = _application(experiment, options, communicator, bool(earlier))
        with contextlib.closing(application):
            assimilation = Assimilation(application, stage, progress, options.continues)
            findings = assimilation.findings(options.cross_validate)
        if findings is None:
            return None

        summary = _summary(findings, settings, warnings)
        summary |= {"experiment": given, "outputs": sorted(names)}
        write_table(stage / "series.csv", [found.series.table() for found in findings.variables])
        write_report(stage / "report.html", findings, summary)
        text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
        (stage / "scores.json").write_text(text + "\n", "utf-8")
    return summary


def _require_continuable(
    experiment: Experiment, folder: Path, earlier: Summary, given: dict[str, Any]
) -> None:
    """Outputs with no state are computed again, so they have to be of this experiment."""
    if not experiment.application.can_continue:
        raise InputError(
            "--continue is for the kinds transport, background and blackbox. Use --overwrite."
        )
    has_outputs = any((folder / name).exists() for name in OUTPUTS)
    if not has_outputs or has_state(folder):
        return
    if _binding(earlier.get("experiment", {})) != _binding(given):
        raise InputError(
            f"{folder} holds a run that has kept no state, and is not of these settings. Choose "
            "another folder with --output, or replace the run with --overwrite."
        )


def _binding(content: dict[str, Any]) -> dict[str, Any]:
    return binding_settings(settings_by_name(content))


def _application(
    experiment: Experiment, options: RunOptions, communicator: Communicator, has_outputs: bool
) -> Application:
    arguments = experiment.settings, experiment.path, communicator
    finished = FinishedRun.in_folder(options.folder) if options.continues else None
    if finished is not None:
        require_same_settings(
            finished, settings_by_name(experiment.settings.model_dump(mode="json"))
        )
        return experiment.application(*arguments, finished)
    application = experiment.application(*arguments)
    if options.continues and has_outputs:
        application.notes.append("The earlier run had kept no state, so it was computed again.")
    return application


def _earlier_summary(folder: Path) -> Summary:
    """That of the run that the folder holds, if it holds one."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / "scores.json").read_text("utf-8")))
    return {}


def _has_finished(
    folder: Path, earlier: Summary, given: dict[str, Any], names: tuple[str, ...]
) -> bool:
    """Whether the folder holds a complete run of this experiment."""
    is_complete = all((folder / name).exists() for name in names) and not is_unfinished(folder)
    return is_complete and earlier.get("experiment") == given


def _with_note_of_no_work(earlier: Summary) -> Summary:
    note = "This run had finished already. If its input files have changed, use --overwrite."
    return earlier | {"notes": [*earlier["notes"], note]}


def _safe_workspace(
    experiment: Experiment, options: RunOptions, names: tuple[str, ...], earlier: Summary
) -> contextlib.AbstractContextManager[Path]:
    folder, path = options.folder, experiment.path
    earlier_names = earlier.get("outputs", ())
    stale = [name for name in _OPTIONAL_OUTPUTS if name in earlier_names]
    if path is not None:
        ours, scratch = [folder / name for name in earlier_names], folder / STAGE
        inputs = experiment.application.input_files(experiment.settings, path.parent, scratch, ours)
        require_inputs_safe([path, *inputs], [folder / name for name in (*names, *stale)], scratch)
    return workspace(folder, names, options.overwrite, options.resume, stale, options.continues)


def _summary(findings: Findings, settings: ExperimentFile, warnings: list[str]) -> Summary:
    variables, of_scores = {}, []
    own_folds = settings.observations.folds is not None
    for found in findings.variables:
        series = found.series
        innovations = innovation_figures(series)
        of_scores += warnings_for(series, innovations, settings.filter)
        variables[series.variable] = {
            "unit": series.unit,
            "verdict": verdict(series.variable, series.unit, found.scores, own_folds),
            **found.scores,
            **found.details.counts,
            "least_variance_kept": found.least_variance_kept,
            "innovations": innovations,
        }
    all_warnings = dict.fromkeys([*of_scores, *warnings, *findings.warnings])
    return {
        "format_version": SCORES_FORMAT_VERSION,
        "version": VERSION,
        "twin": settings.observations.synthetic,
        "method": settings.filter.method,
        "variables": variables,
        "notes": [note for note in dict.fromkeys(findings.notes) if note not in all_warnings],
        "warnings": list(all_warnings),
    }
