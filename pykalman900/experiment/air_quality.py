"""The transport model's experiment, on a monitoring network or on the built-in twin."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import threadpoolctl

from pykalman900._arrays import Array
from pykalman900.experiment import figures, twin
from pykalman900.experiment.cycle import Analysis, Cycle, with_filter_sizes
from pykalman900.experiment.domain import choose_domain
from pykalman900.experiment.findings import Context, Findings, Picture, VariableFindings
from pykalman900.experiment.netcdf import AnalysisFile
from pykalman900.experiment.network import Network, load_network
from pykalman900.experiment.outcome import Outcome
from pykalman900.experiment.settings import Settings
from pykalman900.experiment.weather import Weather
from pykalman900.io.workspace import Record


@dataclass(frozen=True, eq=False)
class Case:
    title: str
    settings: Settings
    network: Network
    truth: Array | None = None  # a twin's surface field, for each of the network's rows
    inventory: Array | None = None  # where a twin's filter believes the emissions are


def twin_case() -> Case:
    return Case("CO in Santiago: a twin experiment", twin.SETTINGS, *twin.santiago_twin())


def measured_case(path: Path, settings: Settings) -> Case:
    title = f"{', '.join(settings.observations.variables)} analysis: {path.name}"
    return Case(title, settings, load_network(settings, path.parent))


def run_air_quality(case: Case, context: Context) -> Findings | None:
    """None on every rank but the first."""
    # After a product, BLAS threads spin for a while and slow the model's own threads. Only the EKF
    # has products large enough to gain from them.
    with threadpoolctl.threadpool_limits(
        None if case.settings.filter.method == "ekf" else 1, "blas"
    ):
        outcomes, notes = _assimilate(case, context)
    if context.team.rank > 0:
        return None
    context.progress("Drawing", 0, None)
    network, model, chosen = case.network, outcomes[0].settings.model, case.settings.filter
    description = (
        f"{chosen.method.upper()} on {model.nx} x {model.ny} x {model.layers} cells of "
        f"{model.cell_km:g} km, from {network.stamp(network.first)} to "
        f"{network.stamp(outcomes[0].rows[-1])}, with an analysis every {chosen.interval_hours} h. "
        "Unless it is set, the first guess comes from the readings before the period, if any."
    )
    variables = [_findings(outcome) for outcome in outcomes]
    return Findings(case.title, description, variables, notes, case.settings.observations.synthetic)


def _assimilate(case: Case, context: Context) -> tuple[list[Outcome], list[str]]:
    network = case.network
    hours = len(network.times) - network.first
    settings = with_filter_sizes(case.settings).completed(
        period={"start": network.times[network.first].to_pydatetime(), "days": hours / 24}
    )
    domain, settings = choose_domain(settings, network.stations)
    weather = Weather(network, domain, settings.model)
    outcomes, notes = [], [*network.notes, *weather.notes]

    def started(number: int, variable: str) -> tuple[Cycle, Iterator[Record]]:
        context.progress(f"Spinning up {variable}", 0, None)
        cycle = Cycle(network, variable, domain, weather, settings, case.inventory, context.comm)
        inputs = network.values[variable], network.wind, domain.stations
        return cycle, context.records(cycle, number, case.settings, *inputs)

    if context.team.rank > 0:
        for number, variable in enumerate(network.values):
            list(started(number, variable)[1])
        return [], []
    path = context.stage / "analysis.nc"
    with contextlib.closing(AnalysisFile(path, case.title, network, domain, settings)) as file:
        for number, variable in enumerate(network.values):
            cycle, records = started(number, variable)
            outcome = Outcome(variable, network, domain, cycle.settings, case.truth)
            file.add_variable(variable, cycle.settings)
            for record in records:
                analysis = Analysis(**record)
                file.write(variable, analysis)
                outcome.add(analysis)
                context.progress(
                    f"Assimilating {variable}", analysis.row - network.first + 1, hours
                )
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


def _findings(outcome: Outcome) -> VariableFindings:
    series = outcome.station_series()
    size = np.sqrt(np.nanmean(outcome.series("innovation") ** 2))
    pictures = [
        Picture(
            "maps",
            "Means over the period, in the lowest layer. The stations' numbers are those of the "
            "series below.",
            figures.embedded(lambda: figures.maps(outcome)),
        ),
        figures.station_picture(series, least=0),
        Picture(
            "diagnostics",
            f"An innovation is a reading less its forecast. Here they are {size:.2f} times the "
            "size that the filter expected. Well above 1, it is too sure of itself: raise model "
            "or observation under [errors]. If little variance is kept, raise modes.",
            figures.embedded(lambda: figures.diagnostics(outcome)),
        ),
    ]
    counts = {
        "negative_cells": outcome.negative_cells,
        "least_variance_kept": float(outcome.series("variance_kept").min()),
    }
    alone = outcome.settings.observations.model_copy(update={"variables": [outcome.variable]})
    settings = outcome.settings.model_copy(update={"observations": alone})
    return VariableFindings(series, outcome.scores(), counts, pictures, settings)
