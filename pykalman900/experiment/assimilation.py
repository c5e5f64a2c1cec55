"""Runs an application's cycles: once as it is set, and once more for each fold of stations."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import threadpoolctl

from pykalman900._runtime.archive import read_archive
from pykalman900.experiment.application import Application, Output
from pykalman900.experiment.continuation import OF_OUTPUT, Keeping, settings_by_name
from pykalman900.experiment.cycle import Cycle
from pykalman900.experiment.forecast_scores import scores_by_lead
from pykalman900.experiment.health import convergence_notes, reanalysis_notes
from pykalman900.experiment.history import History, history_of, pooled, without_fields
from pykalman900.experiment.journal import Journal
from pykalman900.experiment.outputs.kept import FinishedRun, last_done_row, write_readings
from pykalman900.experiment.products import Products
from pykalman900.experiment.records import with_prefix
from pykalman900.experiment.report.findings import Findings, VariableFindings
from pykalman900.io.writing import write_table
from pykalman900.network.folds import folded
from pykalman900.network.network import Network

Progress = Callable[[str, int, int | None], None]  # what is going on, steps done, steps in all


class Assimilation:
    """All of an experiment between reading its inputs and writing its series and report."""

    def __init__(
        self, application: Application, stage: Path, progress: Progress, is_continued: bool = False
    ) -> None:
        self._is_continued = is_continued
        self._application = application
        self._stage = stage
        self._progress = progress
        self._is_first_rank = application.communicator.rank == 0
        self._cycle_numbers = itertools.count()  # which name their checkpoints
        self._notes = [*application.notes, *reanalysis_notes(application.settings.filter.method)]
        self._warnings: list[str] = []
        self._products = Products(application, self._notes)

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

        output.join_earlier()
        self._keep_readings()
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
            cycle, journal = self._prepared(network, output, is_fold=bool(fold))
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

    def _prepared(
        self, network: Network, output: Output | None, is_fold: bool
    ) -> tuple[Cycle, Journal]:
        """The next cycle with its journal, which knows any state that it goes on from."""
        application, ranks = self._application, self._application.communicator
        name = f"run{next(self._cycle_numbers)}"
        state = None
        if application.finished and application.earlier_fields:
            path = application.finished.state_of(name)
            state = read_archive(path, ranks.rank, ranks.size) if path.exists() else None
        journal = Journal(self._stage / name, application.settings, ranks, self._notes)
        cycle = application.cycle(network, is_fold, state.arrays if state else None)
        if state and not cycle.can_take_over(state):
            state = None
        if application.finished and state is None:
            self._notes.append(_computed_again(application.finished, application.network, is_fold))

        if output:
            output.start(cycle)
        if output and state:
            output.take_over(with_prefix(state.arrays, OF_OUTPUT))
        gathered = output.gathered if output else dict
        journal.keeping = Keeping(self._done_row(network), gathered, self._is_continued, state)
        return cycle, journal

    def _done_row(self, network: Network) -> int | None:
        """The row at which this network's cycle keeps its state, if it does."""
        application = self._application
        if not (application.can_continue and application.settings.output.keep_state):
            return None
        return last_done_row(network, application.settings.output.provisional_steps)

    def _keep_readings(self) -> None:
        application, whole = self._application, self._application.network
        done_rows = np.empty(len(whole.site_stations), int)
        for network in application.networks(whole):
            row = self._done_row(network)
            if row is None:
                return
            done_rows[np.isin(whole.site_variables, list(network.units))] = row
        if application.finished:  # whose cycles' states stand until they are passed
            done_rows = np.maximum(done_rows, application.finished.done_rows(whole))
        settings = settings_by_name(application.given_settings.model_dump(mode="json"))
        further = application.kept_arrays(done_rows)
        write_readings(self._stage, settings, whole, done_rows, further)

    def _variables(
        self, histories: Sequence[History], folds: Sequence[dict[str, History]], output: Output
    ) -> list[VariableFindings]:
        variables, tables = [], []
        for history in histories:
            name, records = history.series.variable, history.records
            details = output.details(history)
            counts = details.counts | self._products.add(self._stage, history, details)
            if self._application.forecast_plan:
                counts["by_lead"] = scores_by_lead(history, self._application.forecast_plan)
            details = replace(details, counts=counts)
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
        self._products.write(self._stage)
        return variables


def _some_of(stations: list[str], most: int = 12) -> str:
    """cross_validation.csv has them all."""
    return (
        ", ".join(stations)
        if len(stations) <= most
        else f"{len(stations):,} stations from {stations[0]} on"
    )


def _computed_again(finished: FinishedRun, network: Network, is_fold: bool) -> str:
    if is_fold:
        return "The cross-validation has been computed from the period's start."
    reason = (
        "the errors are still being learned from the period's first days, or an input other than "
        "the readings has changed, such as the stations' types"
    )
    if not finished.has_sites_of(network):
        reason = "a station has joined or moved"
    return f"The times that were done have been computed again, since {reason}."
