"""The transport model's experiment, on a monitoring network or on the built-in twin."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import threadpoolctl
import xarray as xr

from pykalman900 import plots
from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import SERIAL, Communicator
from pykalman900.applications.transport import twin
from pykalman900.applications.transport.domain import choose_domain
from pykalman900.applications.transport.sizes import require_room
from pykalman900.applications.transport.species import Mixture, mixtures
from pykalman900.applications.transport.system import Cycle, Setting, with_filter_sizes
from pykalman900.applications.transport.weather import Weather
from pykalman900.experiment.forecast import (
    forecast_rows,
    forecast_table,
    threshold_of,
    wind_statement,
)
from pykalman900.experiment.health import convergence_notes, reanalysis_notes
from pykalman900.experiment.history import Outcome, part_of
from pykalman900.experiment.outputs.netcdf import AnalysisFile, ForecastFile
from pykalman900.experiment.outputs.series import write_table
from pykalman900.experiment.outputs.workspace import Record
from pykalman900.experiment.report import figures, slider
from pykalman900.experiment.report.findings import Context, Findings, Picture, VariableFindings
from pykalman900.experiment.settings import Settings
from pykalman900.network.folds import folded, pooled
from pykalman900.network.monitoring import Network, load_network

_ROOM_FOR_FRAMES = 2_500_000  # bytes in the report


@dataclass(frozen=True, eq=False)
class Case:
    title: str
    settings: Settings
    network: Network
    folder: Path = Path()
    truth: Array | None = None  # a twin's surface field, for each of the network's rows
    inventory: Array | None = None  # where a twin's filter believes the emissions are


def twin_case() -> Case:
    network, truth, inventory = twin.santiago_twin()
    return Case(
        "CO in Santiago: a twin experiment", twin.SETTINGS, network, Path(), truth, inventory
    )


def measured_case(path: Path, settings: Settings) -> Case:
    title = f"{', '.join(settings.observations.variables)} analysis: {path.name}"
    return Case(title, settings, load_network(settings, path.parent), path.parent)


def setting_of(
    case: Case, groups: Sequence[Mixture] = (), communicator: Communicator = SERIAL
) -> Setting:
    """What the runs of these mixtures share, if they fit in memory."""
    network = case.network
    period = {"start": network.times[network.first].to_pydatetime()}
    period["days"] = (network.end - network.first) / 24
    settings = with_filter_sizes(case.settings).completed(period=period)
    domain, settings = choose_domain(settings, network.stations)
    for mixture in groups:
        require_room(settings, mixture, int((~network.withheld).sum()), communicator)
    weather = Weather(network, domain, settings.model, case.folder)
    starts = forecast_rows(network, settings)
    return Setting(network, domain, weather, settings, case.folder, case.inventory, starts)


def run_air_quality(case: Case, context: Context, cross_validate: bool) -> Findings | None:
    """None on every rank but the first."""
    run = _Run(case, context)
    setting = run.setting
    folds = folded(case.network, setting.domain.stations, case.settings) if cross_validate else []
    # After a product, BLAS threads spin for a while and slow the model's own threads. Only the EKF
    # has products large enough to gain from them.
    with threadpoolctl.threadpool_limits(None if case.settings.filter.has_matrix else 1, "blas"):
        outcomes = run.main()
        tested = [run.fold(number, network, len(folds)) for number, network in enumerate(folds, 1)]
    if context.communicator.rank > 0:
        return None

    context.progress("Drawing", 0, None)
    variables = [run.findings(outcomes[name]) for name in case.network.values]
    if tested:
        parts = [pooled([fold[name] for fold in tested]) for name in case.network.values]
        write_table(context.stage / "cross_validation.csv", [table for _, _, table in parts])
        variables = [
            replace(found, scores={"cross_validation": scores, **found.scores}, tested=series)
            for found, (series, scores, _) in zip(variables, parts, strict=True)
        ]
        groups = "; ".join(", ".join(fold.stations.index[fold.withheld]) for fold in folds)
        run.notes.append(f"The cross-validation withheld in turn: {groups}.")
    if ahead := case.settings.forecast:
        tables = [
            forecast_table(outcomes[name], ahead, setting.weather) for name in case.network.values
        ]
        write_table(context.stage / "forecast.csv", tables)
        run.notes.append(wind_statement(setting.forecast_rows, ahead, setting.weather))
    synthetic = case.settings.observations.synthetic
    return Findings(case.title, run.description(), variables, run.notes, synthetic, run.warnings)


class _Run:
    def __init__(self, case: Case, context: Context) -> None:
        self._case, self._context, self.notes = case, context, list(case.network.notes)
        self._mixtures = mixtures(case.network, case.settings, self.notes)
        self.setting = setting_of(case, self._mixtures, context.communicator)
        self.notes += self.setting.weather.notes
        if self.setting.weather.last_measured >= 0 and case.truth is None:
            self.notes.append(
                "The scores of the forecast rest on the wind that the input gives for the hours "
                "that it covers. If that was measured, a real forecast would not know it."
            )
        self.notes += reanalysis_notes(self.setting.settings.filter)
        self._settings: dict[str, Settings] = {}  # by variable, with what was found for it
        self._stems: dict[str, str] = {}
        self._count = 0
        self.warnings: list[str] = []
        self._rows = case.network.analysis_rows(case.settings.filter.interval_hours)

    def _started(
        self, setting: Setting, mixture: Mixture, label: str
    ) -> tuple[Cycle, Iterator[Record]]:
        context, network = self._context, setting.network
        context.progress(f"Spinning up {label}", 0, None)
        cycle = Cycle(setting, mixture, context.comm)
        inputs = [network.values[name] for name in mixture.variables]
        inputs += [network.wind, network.withheld, setting.domain.stations, *cycle.gridded_inputs()]
        records = context.records(cycle, self._count, self._case.settings, self.notes, *inputs)
        self._count += 1

        def counted() -> Iterator[Record]:
            for record in records:
                done, hours = record["row"] - network.first + 1, network.end - network.first
                context.progress(f"Assimilating {label}", done, hours)
                yield record

        return cycle, counted()

    def fold(self, number: int, network: Network, count: int) -> dict[str, Outcome]:
        setting = replace(self.setting, network=network, forecast_rows=(), maps=False)
        outcomes = {name: Outcome(name, setting) for name in network.values}
        for mixture in self._mixtures:
            for record in self._started(
                setting, mixture, f"{mixture.name}, fold {number} of {count}"
            )[1]:
                for index, name in enumerate(mixture.variables):
                    outcomes[name].add(part_of(record, index))
        return outcomes

    def main(self) -> dict[str, Outcome]:
        case, setting, stage = self._case, self.setting, self._context.stage
        outcomes = {name: Outcome(name, setting, case.truth) for name in case.network.values}
        if self._context.communicator.rank > 0:
            for mixture in self._mixtures:
                list(self._started(setting, mixture, "")[1])
            return outcomes
        with contextlib.ExitStack() as stack:
            file = AnalysisFile(stage / "analysis.nc", case.title, setting, case.truth)
            stack.callback(file.close)
            if chosen := case.settings.forecast:
                ahead = ForecastFile(stage / "forecast.nc", case.title, setting)
                stack.callback(ahead.close)
                ahead.describe_wind(wind_statement(setting.forecast_rows, chosen, setting.weather))
            for mixture in self._mixtures:
                cycle, records = self._started(setting, mixture, mixture.name)
                self.notes += cycle.guess.notes
                alone = cycle.settings.observations.model_copy(
                    update={"variables": mixture.variables}
                )
                for name in mixture.variables:
                    self._settings[name] = cycle.settings.model_copy(update={"observations": alone})
                    self._stems[name] = file.add_variable(name, cycle.settings, mixture.reacting)
                    if chosen:
                        ahead.add_variable(name, threshold_of(name, chosen))
                for record in records:
                    for index, name in enumerate(mixture.variables):
                        outcomes[name].add(part := part_of(record, index))
                        file.write(name, part)
                        if "ahead_field" in part:
                            ahead.write(name, part)
                self.warnings += [f"{mixture.name}: {loss}" for loss in cycle.losses()]
                self.notes += cycle.notes_on_bound()
        return outcomes

    def description(self) -> str:
        network, settings = self.setting.network, self.setting.settings
        model, chosen = settings.model, settings.filter
        daily = all(network.is_daily(name).all() for name in network.values)
        return (
            f"{chosen.method.upper()} on {model.nx} x {model.ny} x {model.layers} cells of "
            f"{model.cell_km:g} km, from {network.stamp(network.first)} to "
            f"{network.stamp(network.end - 1)}, with an analysis every "
            f"{24 if daily else chosen.interval_hours} h. Unless it is set, the first guess comes "
            "from the readings before the period, if any."
        )

    def findings(self, outcome: Outcome) -> VariableFindings:
        name, series, stage = outcome.variable, outcome.series(), self._context.stage
        with xr.open_dataset(stage / "analysis.nc") as fields:
            room = _ROOM_FOR_FRAMES // len(self._stems)
            times = self._rows.searchsorted(outcome.rows)
            frames = slider.frames(fields, self._stems[name], series, times, room)
            caption = (
                "Over the period, in the lowest layer. The stations' numbers are those of the "
                "series below."
            )
            pictures = [
                Picture("mean maps", caption, figures.embedded(lambda: plots.maps(fields, name)))
            ]
        if chosen := self._case.settings.forecast:
            start = self.setting.network.stamp(self.setting.forecast_rows[-1])
            statement = wind_statement(
                self.setting.forecast_rows[-1:], chosen, self.setting.weather
            )
            drawn = figures.embedded(lambda: plots.forecast(stage, name))
            pictures.append(Picture("forecast", f"From {start}. {statement}", drawn))
        self.notes += convergence_notes(name, outcome.unconverged)
        if outcome.negative_cells:
            share = outcome.negative_cells / (len(outcome.rows) * self.setting.domain.grid.size)
            self.notes.append(
                f"The {name} update was negative in {outcome.negative_cells:,} cells "
                f"({100 * share:.2g}% of all). They were lifted to zero, at the cost of their "
                "layer's other cells, so that its mean stays."
            )
        counts = {
            "negative_cells": outcome.negative_cells,
            "least_variance_kept": outcome.least_variance_kept,
        }
        return VariableFindings(
            series, outcome.scores(), counts, pictures, self._settings[name], frames
        )
