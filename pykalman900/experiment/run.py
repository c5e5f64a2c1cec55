"""An experiment from start to finish."""

import contextlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import threadpoolctl

from pykalman900 import __version__
from pykalman900._arrays import Array
from pykalman900.experiment import twin
from pykalman900.experiment.cycle import Cycle, with_filter_sizes
from pykalman900.experiment.domain import choose_domain
from pykalman900.experiment.netcdf import AnalysisFile
from pykalman900.experiment.network import Network, load_network
from pykalman900.experiment.outcome import Outcome
from pykalman900.experiment.report import write_report
from pykalman900.experiment.scores import verdict
from pykalman900.experiment.series import write_series
from pykalman900.experiment.settings import Settings, read_settings
from pykalman900.experiment.weather import Weather
from pykalman900.io.folder import refuse_earlier_run, staged

OUTPUTS = ("analysis.nc", "series.csv", "scores.json", "report.html")
SCORES_FORMAT_VERSION = 1

Progress = Callable[[str, int, int | None], None]  # what is going on, hours done, hours in all


@dataclass(frozen=True, eq=False)
class Experiment:
    title: str
    settings: Settings
    network: Network
    truth: Array | None = None  # a twin's surface field, for each of the network's rows
    inventory: Array | None = None  # where a twin's filter believes the emissions are


def load_experiment(path: Path | None) -> Experiment:
    """The experiment in a file, or the built-in twin."""
    if path is None:
        return Experiment("CO in Santiago: a twin experiment", twin.SETTINGS, *twin.santiago_twin())
    settings = read_settings(path)
    title = f"{', '.join(settings.observations.variables)} analysis: {path.name}"
    return Experiment(title, settings, load_network(settings, path.parent))


def run_experiment(
    path: Path | None, folder: Path, overwrite: bool, progress: Progress
) -> dict[str, Any]:
    """Write the outputs into ``folder``, and return the content of scores.json."""
    if not overwrite:
        refuse_earlier_run(folder, OUTPUTS)
    with staged(folder, OUTPUTS, overwrite) as stage:
        progress("Making the twin" if path is None else "Reading", 0, None)
        experiment = load_experiment(path)
        # After a product, BLAS threads spin for a while and slow the model's own threads. Only
        # the EKF has products large enough to gain from them.
        blas_threads = None if experiment.settings.filter.method == "ekf" else 1
        with threadpoolctl.threadpool_limits(blas_threads, "blas"):
            outcomes, notes = _assimilate(experiment, stage / "analysis.nc", progress)

        progress("Writing the report", 0, None)
        summary = _summary(experiment, outcomes, notes)
        write_series(stage / "series.csv", outcomes)
        text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
        (stage / "scores.json").write_text(text + "\n", "utf-8")
        write_report(stage / "report.html", experiment.title, outcomes, summary)
    return summary


def _assimilate(
    experiment: Experiment, path: Path, progress: Progress
) -> tuple[list[Outcome], list[str]]:
    network = experiment.network
    hours = len(network.times) - network.first
    settings = with_filter_sizes(experiment.settings).completed(
        period={"start": network.times[network.first].to_pydatetime(), "days": hours / 24}
    )
    domain, settings = choose_domain(settings, network.stations)
    weather = Weather(network, domain, settings.model)
    outcomes, notes = [], [*network.notes, *weather.notes]
    with contextlib.closing(
        AnalysisFile(path, experiment.title, network, domain, settings)
    ) as file:
        for variable in network.values:
            progress(f"Spinning up {variable}", 0, None)
            cycle = Cycle(network, variable, domain, weather, settings, experiment.inventory)
            outcome = Outcome(variable, network, domain, cycle.settings, experiment.truth)
            file.add_variable(variable, cycle.settings)
            for done, analysis in enumerate(cycle.hours(), 1):
                if analysis is not None:
                    file.write(variable, analysis)
                    outcome.add(analysis)
                progress(f"Assimilating {variable}", done, hours)
            outcomes.append(outcome)
            if cycle.guess.note:
                notes.append(cycle.guess.note)
            if outcome.negative_cells:
                share = outcome.negative_cells / (len(outcome.rows) * domain.grid.size)
                notes.append(
                    f"The {variable} analysis was negative in {outcome.negative_cells:,} cells "
                    f"({100 * share:.2g}% of all). The outputs show zero there."
                )
            if variable.upper() in ("O3", "NO", "NO2"):
                notes.append(f"{variable} reacts in the air, but the model takes it as inert.")
    return outcomes, notes


def _summary(experiment: Experiment, outcomes: list[Outcome], notes: list[str]) -> dict[str, Any]:
    variables = {}
    for outcome in outcomes:
        groups = outcome.scores()
        variables[outcome.variable] = {
            "unit": outcome.unit,
            "verdict": verdict(outcome.variable, outcome.unit, groups),
            **groups,
            "negative_cells": outcome.negative_cells,
            "least_variance_kept": float(outcome.series("variance_kept").min()),
        }
    return {
        "format_version": SCORES_FORMAT_VERSION,
        "version": __version__,
        "twin": experiment.truth is not None,
        "method": experiment.settings.filter.method,
        "variables": variables,
        "notes": notes,
    }
