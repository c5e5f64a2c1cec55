"""The one cycle of all kinds of model: predict, check and assimilate, beside a free run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.archive import Archive
from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900._runtime.timing import ANALYSIS, MODEL
from pykalman900._runtime.warnings import collecting
from pykalman900.experiment.continuation import (
    Record,
    at_more_sites,
    has_basis,
    with_planned_forecast,
)
from pykalman900.experiment.journal import Journal
from pykalman900.experiment.records import (
    Outlook,
    PendingRecord,
    StepRecord,
    flattened,
    unflattened,
    with_prefix,
)
from pykalman900.experiment.system import AtSites, System, plain_flags
from pykalman900.filters.result import Estimate
from pykalman900.network.forecasts import ForecastPlan
from pykalman900.network.network import Network
from pykalman900.observations import Observations
from pykalman900.quality import QualityControl


class Cycle(ABC):
    """A run through the period of ``network``."""

    network: Network
    label = ""  # for messages

    @abstractmethod
    def records(self, journal: Journal) -> Iterator[StepRecord]:
        """Yield a record for each analysis time. The journal lets a run resume."""

    def can_take_over(self, state: Archive) -> bool:
        """Say whether it can go on from the state that a shorter run has kept."""
        return False

    def warnings(self) -> list[str]:
        """Return what the filter has warned of in the whole run."""
        return []

    def notes(self) -> list[str]:
        """Return what else the report should say of the run."""
        return []


class FilterCycle(Cycle):
    """Runs a system's filter step by step. Step 0 lies one step before the period."""

    @MODEL
    def __init__(
        self,
        system: System,
        checks_readings: bool,
        plan: ForecastPlan | None,
        communicator: Communicator,
    ) -> None:
        self.system = system
        self.network, self.label = system.network, system.label
        self._plan = plan
        self._communicator = communicator
        self._readings = np.where(self.network.due, self.network.usable(), np.nan)
        self._errors = np.empty(0)  # of the present step's readings
        self._pending: dict[int, PendingRecord] = {}  # by step, until their estimate is final
        self._notes: list[str] = []  # of the model, since the last analysis time
        self._least_kept = 1.0  # of the variance, likewise
        observations = Observations(
            lambda step: self._readings[self.network.row_of(step)],
            error=lambda step: np.square(self._errors),
            operator=system.operator,
            check=QualityControl() if checks_readings else None,
        )
        self._filter = system.new_filter(observations, communicator.comm)
        self._filter.fits_gaps = False  # the system samples every site by itself
        system.filter = self._filter

    def records(self, journal: Journal) -> Iterator[StepRecord]:
        """Yield the records that a checkpoint covers, and then the new ones."""
        return journal.records(self)

    @property
    def row(self) -> int:
        """The row in which the filter's last step has ended."""
        return self.network.row_of(self._filter.step)

    def new_records(self, after_step: Callable[[], None] = lambda: None) -> Iterator[StepRecord]:
        """Yield a record for each analysis time that is still to come.

        ``after_step`` is called in each step, before whatever depends on where the period ends.
        """
        return ANALYSIS.items(self._new_records(after_step))

    def _new_records(self, after_step: Callable[[], None]) -> Iterator[StepRecord]:
        kf, network = self._filter, self.network
        yield from self._concluded_step()
        for step in range(kf.step + 1, network.steps + 1):
            row = network.row_of(step)
            self._notes += self._predict(step)
            if network.due[row].any():
                record = self._analyse(step)
                self._pending[step] = record
                accepted = np.where(record.flag == "rejected", np.nan, self._readings[row])
                self._notes, self._least_kept = [], 1.0
            else:
                kf.correct(innovations=True)
                accepted = self._readings[row]
                self._least_kept = min(self._least_kept, kf.variance_kept)
            self.system.after_analysis(row, accepted)
            after_step()
            yield from self._concluded_step()

    def _concluded_step(self) -> Iterator[StepRecord]:
        """End the run or make a forecast if that is due, and yield the records that are final."""
        step, plan = self._filter.step, self._plan
        if step == self.network.steps:
            self._filter.finish()
        record = self._pending.get(step)
        if plan and self.row in plan.rows and record and record.outlook is None:
            self._pending[step] = replace(record, outlook=self._free_forecast(step, plan.steps))
        yield from self._final_records()

    def _predict(self, step: int) -> list[str]:
        """Advance the filter and the free run to this step. Return what the model has said."""
        with collecting() as notes:
            self.system.advance_free_run(step - 1)
            self._filter.predict()
        return [note for of_rank in self._communicator.gather(notes) for note in of_rank]

    def _analyse(self, step: int) -> PendingRecord:
        kf, system, row = self._filter, self.system, self.network.row_of(step)
        forecast = system.at_sites(step, kf.mean, kf.variance)
        own_fields = system.forecast_fields(step)
        self._errors = system.reading_errors(row, forecast.mean)
        kf.correct(innovations=True)
        checked = kf.innovations
        if checked is None:  # there was no reading
            flags = plain_flags(self._readings[row])
        else:
            flags = {"flag": checked.flag.astype(str), "reason": checked.reason.astype(str)}
        return PendingRecord(
            row=row,
            forecast=forecast.mean,
            forecast_spread=forecast.spread,
            free_run=system.sample(system.free_state),
            error=self._errors,
            **flags,
            variance_kept=min(self._least_kept, kf.variance_kept),
            notes=np.array(self._notes, str),
            fields=own_fields,
        )

    def _free_forecast(self, start: int, steps: int) -> Outlook:
        kf, system, ahead = self._filter, self.system, []
        with system.looking_ahead(self.network.row_of(start)), kf.free_forecast():
            for step in range(start + 1, start + steps + 1):
                kf.predict()
                ahead.append(flattened(system.outlook(step, kf.mean, kf.variance)))
            stacked = {name: np.array([own[name] for own in ahead]) for name in ahead[0]}
            return system.corrected(self.network.row_of(start), Outlook(**unflattened(stacked)))

    def _final_records(self) -> Iterator[StepRecord]:
        """Take the records whose estimate will not change off the queue."""
        kf = self._filter
        steps = [step for step in self._pending if step <= kf.final_step]
        if not steps:
            return
        for estimate in kf.smoothed(steps[0], steps[-1]):
            if estimate.step in steps:
                yield self._completed(self._pending.pop(estimate.step), estimate)

    def _completed(self, pending: PendingRecord, estimate: Estimate) -> StepRecord:
        system = self.system
        analysis: AtSites = system.at_sites(estimate.step, estimate.mean, estimate.variance)
        final: dict[str, Any] = {
            "analysis": analysis.mean,
            "spread": analysis.spread,
            "converged": estimate.window is None or estimate.window.converged,
            "fields": system.analysis_fields(estimate, pending.fields),
        }
        return system.refined(StepRecord(**vars(pending) | final))

    def warnings(self) -> list[str]:
        """Return what the filter has warned of. A checkpoint holds it, so it covers the run."""
        prefix = f"{self.label}: " if self.label else ""
        given = self._filter.warnings_given
        of_filter = [prefix + message for topic, message in given.items() if topic != "minimum"]
        return [*self.system.warnings(), *of_filter]

    def notes(self) -> list[str]:
        """Clean air and empty stores lie at zero by nature, so a bound gets only a note."""
        if "minimum" not in self._filter.warnings_given:
            return []
        lifted, _ = self._filter.raised  # type: ignore[attr-defined]
        return [
            f"{lifted:,} values of members were brought to their bound, with their mean kept where "
            "that was possible. Near the bound the spread is narrower for that."
        ]

    # What a journal needs.

    def inputs(self) -> list[Array]:
        """Return the data that the run must have in common with its checkpoint."""
        return self.system.inputs()

    def older_inputs(self) -> list[Array]:
        """Return those in another form that a checkpoint of format 1 may have had."""
        return self.system.older_inputs()

    def basis(self) -> dict[str, Array]:
        """Return what the model was set up with, which a longer run must share with it."""
        return self.system.basis()

    def checkpoint(self) -> Archive:
        """Return all that the run must have to go on from here."""
        archive = self._filter.to_archive()
        archive.arrays.update(self.system.stored(), free_run=self.system.free_state)
        archive.arrays.update(sites=_site_names(self.network), withheld=self.network.withheld)
        archive.header.update(notes=self._notes, least_kept=self._least_kept)
        for step, record in self._pending.items():
            for name, array in flattened(record).items():
                archive.arrays[f"pending {step} {name}"] = array
        return archive

    def can_restore(self, archive: Archive) -> bool:
        """Say whether the model can go on from this checkpoint."""
        return self.system.can_restore(archive.arrays)

    def restore(self, archive: Archive) -> None:
        """Go on from a checkpoint."""
        self._filter.load_archive(archive)
        self.system.free_state = np.array(archive.arrays["free_run"])
        self.system.restore(archive.arrays)
        self._notes = archive.header.get("notes", [])
        self._least_kept = archive.header.get("least_kept", 1.0)
        for step, stored in _by_step(archive.arrays, "pending ").items():
            self._pending[step] = PendingRecord(**unflattened(stored))
        for step, stored in _by_step(archive.arrays, "waiting ").items():  # of format 1
            (record,) = self.from_format_1(stored, self.network.row_of(step))
            known = {field.name: getattr(record, field.name) for field in fields(PendingRecord)}
            self._pending[step] = PendingRecord(**known)

    def can_take_over(self, state: Archive) -> bool:
        """Say whether that state is of this model, with the same stations withheld."""
        columns = self._columns_of(state)
        withheld = self.network.withheld[columns]
        has_sites = (columns >= 0).all() and np.array_equal(withheld, state.arrays["withheld"])
        return bool(has_sites) and self.can_restore(state) and has_basis(state.arrays, self.basis())

    def _columns_of(self, state: Archive) -> Array:
        """Where each of its sites is among ours, or -1."""
        return np.asarray(pd.Index(_site_names(self.network)).get_indexer(state.arrays["sites"]))

    def take_over(self, state: Archive, records: list[StepRecord]) -> list[StepRecord]:
        """Go on from a shorter run's state. Return its records as this run would have them."""
        self.restore(state)
        columns = self._columns_of(state)

        def adapted(record: Record) -> Record:
            if record.row < self.row:
                record = with_planned_forecast(record, self._plan, self.network.stamps)
            return at_more_sites(record, columns, len(self.network.site_stations))

        self._pending = {step: adapted(record) for step, record in self._pending.items()}
        return [adapted(record) for record in records]

    def from_format_1(self, stored: Mapping[str, Array], row: int) -> list[StepRecord]:
        """Convert an entry of an older journal, which starts at this row."""
        return self.system.from_format_1(stored, row)


def _site_names(network: Network) -> Array:
    return np.asarray(network.site_variables + "\n" + network.site_stations, str)


def _by_step(arrays: Mapping[str, Array], prefix: str) -> dict[int, dict[str, Array]]:
    """Copies of the arrays that are named by the prefix, a step and a name."""
    found: dict[int, dict[str, Array]] = {}
    for key, array in with_prefix(arrays, prefix).items():
        step, _, name = key.partition(" ")
        found.setdefault(int(step), {})[name] = np.array(array)
    return found
