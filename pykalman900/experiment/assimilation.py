"""Runs an application's cycles: once as it is set, and once more for each fold of stations."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path

import threadpoolctl

from pykalman900.experiment.application import Application, Output
from pykalman900.experiment.health import convergence_notes, reanalysis_notes
from pykalman900.experiment.history import History, history_of, pooled, without_fields
from pykalman900.experiment.journal import Journal
from pykalman900.experiment.report.findings import Findings, VariableFindings
from pykalman900.io.writing import write_table
from pykalman900.network.folds import folded
from pykalman900.network.network import Network

Progress = Callable[[str, int, int | None], None]  # what is going on, steps done, steps in all


class Assimilation:
    """All of an experiment between reading its inputs and writing its series and report."""

    def __init__(self, application: Application, stage: Path, progress: Progress) -> None:
        self._application = application
        self._stage = stage
        self._progress = progress
        self._is_first_rank = application.communicator.rank == 0
        self._cycle_numbers = itertools.count()  # which name their checkpoints
        self._notes = [*application.notes, *reanalysis_notes(application.settings.filter.method)]
        self._warnings: list[str] = []

    def findings(self, cross_validate: bool) -> Findings | None:
        """Run it, and write the files that need more than the series. Other ranks get None."""
        application, network = self._application, self._application.network
        folds = folded(network, application.settings.observations.folds) if cross_validate else []
        output = application.output(self._stage) if self._is_first_rank else None
        with threadpoolctl.threadpool_limits(application.blas_threads, "blas"):
            with contextlib.closing(output) if output else contextlib.nullcontext():
                histories = self._run(network, output, fold="")
            tested = [
                self._run(own, None, fold=f"fold {number} of {len(folds)}")
                for number, own in enumerate(folds, 1)
            ]
        if output is None:
            return None

        self._progress("Drawing", 0, None)
        variables = self._variables([histories[name] for name in network.units], tested, output)
        if folds:
            groups = "; ".join(_some_of(fold.withheld_names) for fold in folds)
            self._notes.append(f"The cross-validation withheld in turn: {groups}.")
        plan = application.forecast_plan
        if plan:
            columns = application.forecast_columns
            tables = [histories[name].forecast_table(plan, columns) for name in network.units]
            write_table(self._stage / "forecast.csv", tables)
        title, description = application.title, application.description
        return Findings(title, description, variables, self._notes, self._warnings)

    def _run(self, whole: Network, output: Output | None, fold: str) -> dict[str, History]:
        """The history of each variable, on the first rank."""
        application, histories = self._application, {}
        for network in application.networks(whole):
            label = ", ".join(filter(None, [" and ".join(list(network.units)[:4]), fold]))
            self._progress(f"Preparing {label}", 0, None)
            cycle = application.cycle(network, is_fold=bool(fold))
            stem = self._stage / f"run{next(self._cycle_numbers)}"
            journal = Journal(stem, application.settings, application.communicator, self._notes)
            if output:
                output.start(cycle)
            records = []
            for record in cycle.records(journal):
                if output:
                    output.write(record)
                records.append(without_fields(record))
                self._notes += record.notes.tolist()
                self._progress(
                    f"Assimilating {label}", record.row - network.first + 1, network.steps
                )
            if not fold:
                self._warnings += cycle.warnings()
                self._notes += cycle.notes()
            for name in network.units if self._is_first_rank else ():
                histories[name] = history_of(name, network, records, application.rivals(name))
        return histories

    def _variables(
        self, histories: Sequence[History], folds: Sequence[dict[str, History]], output: Output
    ) -> list[VariableFindings]:
        variables, tables = [], []
        for history in histories:
            name, records = history.series.variable, history.records
            details = output.details(history)
            scores, tested = details.scores | history.scores(), history.series
            if folds:
                validation = pooled([fold[name] for fold in folds])
                scores, tested = (
                    {"cross_validation": validation.scores, **scores},
                    validation.series,
                )
                tables.append(validation.table)
            unconverged = sum(not record.converged for record in records)
            self._notes += [*convergence_notes(name, unconverged), *details.notes]
            least_kept = min(float(record.variance_kept) for record in records)
            variables.append(VariableFindings(history.series, scores, least_kept, details, tested))
        if folds:
            write_table(self._stage / "cross_validation.csv", tables)
        return variables


def _some_of(stations: list[str], most: int = 12) -> str:
    """cross_validation.csv has them all."""
    return (
        ", ".join(stations)
        if len(stations) <= most
        else f"{len(stations):,} stations from {stations[0]} on"
    )
