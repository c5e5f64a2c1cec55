"""The experiment of a user's own executable."""

import contextlib
import os
from collections.abc import Collection, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900._runtime.warnings import warn
from pykalman900.applications.blackbox.calibration import USUAL_ITERATIONS, CalibratingSystem
from pykalman900.applications.blackbox.errors import state_errors
from pykalman900.applications.blackbox.limits import limits_of
from pykalman900.applications.blackbox.output import BlackBoxOutput, geography_of
from pykalman900.applications.blackbox.parameters import dual_options, priors_of
from pykalman900.applications.blackbox.restarts import (
    catalogue_of,
    first_ensemble,
    member_paths,
    member_restarts,
)
from pykalman900.applications.blackbox.settings import BlackBoxSettings
from pykalman900.applications.blackbox.sites import load_sites, network_of
from pykalman900.applications.blackbox.system import BlackBoxSystem
from pykalman900.coupling.blackbox import BlackBoxModel
from pykalman900.coupling.restart import Restart
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.experiment.application import Application, Output
from pykalman900.experiment.methods import filter_sizes
from pykalman900.experiment.outputs.kept import FinishedRun
from pykalman900.grids.catalogue import Catalogue
from pykalman900.network.forecasts import ForecastPlan, plan_forecasts
from pykalman900.network.network import Network


class BlackBox(Application):
    """The state is the fields of the restart files, and the readings lie at their cells."""

    schema = BlackBoxSettings
    can_continue = True
    settings: BlackBoxSettings
    _stage: Path | None = None  # where the outputs are being written, on the first rank

    def __init__(
        self,
        settings: Any,
        path: Path | None,
        communicator: Communicator,
        finished: FinishedRun | None = None,
    ) -> None:
        super().__init__(settings, path, communicator, finished)
        with contextlib.ExitStack() as started:
            self._model = self._new_model(self._executor(started))
            fields, patterns = self._model.fields, settings.model.ensemble
            clashing = set(fields.names) & set(settings.parameters or ())
            if clashing:
                raise InputError(f"{min(clashing)!r} is both a field and a parameter. Rename one.")
            self._ensemble = self._own_members(patterns) if patterns else None
            members = 30 if self._ensemble is None else len(self._ensemble)
            sizes = filter_sizes(settings.filter, modes=20, members=members)
            self._errors = state_errors(settings.errors, fields, self._ensemble)
            with catalogue_of(self._model, settings) as catalogue:
                self._place_stations(catalogue, sizes.get("members", 0))
            if settings.forecast:
                ahead = settings.forecast
                starts = {f"step {step}": step - 1 for step in ahead.start or []}
                self.forecast_plan = plan_forecasts(
                    self.network, ahead.steps, "steps", starts, ahead.threshold
                )
                _warn_of_far_thresholds(self.forecast_plan, self.network)
            self._started = started.pop_all()

        steps = self.network.steps
        is_checked = self._sites.has_measurement_files and settings.filter.row.is_filter
        checks = {"quality_control": True} if is_checked else {}
        iterations = {} if settings.filter.row.is_filter else {"iterations": USUAL_ITERATIONS}
        self.settings = settings.completed(
            filter=sizes | iterations, period={"steps": steps}, observations=checks
        )
        self.title = f"{', '.join(fields.names)} analysis: {self.file_name}"
        self.description = (
            f"{settings.filter.method.upper()} with {fields.size:,} variables, over {steps:,} "
            f"steps of {' '.join(settings.model.command)}."
        )

    @classmethod
    def outputs(cls, settings: Any) -> tuple[str, ...]:
        """Add the table of any parameters."""
        own = ("parameters.csv",) if settings.parameters else ()
        return *super().outputs(settings), *own

    @classmethod
    def input_files(
        cls, settings: Any, folder: Path, scratch: Path, earlier_outputs: Collection[Path]
    ) -> Iterator[Path]:
        """Yield the observations, and all of the template that is not a run's own output."""
        yield from super().input_files(settings, folder, scratch, earlier_outputs)
        model, ours = settings.model, {output.resolve() for output in earlier_outputs}
        yield from filter(Path.is_file, member_paths(model.ensemble or [], folder))
        template = folder / model.template
        for name in (*model.command, *model.fill, *(restart.path for restart in model.restart)):
            if os.path.isfile(template / name):  # noqa: PTH113  an argument may be too long for Path
                yield template / name
        for parent, _, names in os.walk(template):
            if not Path(parent).resolve().is_relative_to(scratch.resolve()):
                files = [Path(parent, name) for name in names]
                yield from (
                    file for file in files if file.is_symlink() or file.resolve() not in ours
                )

    def _own_members(self, patterns: list[str]) -> Array:
        """Their states. Members that persist also start from the rest of their files."""
        members = member_restarts(patterns, self.folder, self._model)
        states = first_ensemble(members, self._model)
        if self.settings.model.persist and not self.settings.filter.row.is_static:
            self._model = self._model.starting_from(members)
        return states

    def _place_stations(self, catalogue: Catalogue, members: int) -> None:
        settings, model = self.settings, self._model
        self._sites = sites = load_sites(self.folder, settings, model.fields, catalogue)
        self.notes += sites.notes
        self._limits = limits_of(settings.filter, sites, model.fields, catalogue, members)
        self.network = network_of(sites, settings, model, catalogue.units, self._errors.largest)
        if self.finished is not None:
            self.network = self.finished.with_done_readings(self.network)
            errors = self.finished.with_done_rows(self.network, "errors", sites.errors)
            self._sites = replace(sites, values=self.network.as_read, errors=errors)
        self._geography = geography_of(catalogue, sites.table, self.network.analysis_rows)

    def _executor(self, started: contextlib.ExitStack) -> Executor | None:
        chosen = self.settings.model
        if not chosen.dask_scheduler:
            workers = chosen.workers
            return started.enter_context(ThreadPoolExecutor(workers)) if workers else None
        try:
            from distributed import Client
        except ImportError:
            raise InputError("dask_scheduler needs Dask: pip install distributed") from None
        try:
            client: Any = Client(chosen.dask_scheduler, set_as_default=False)  # type: ignore[no-untyped-call]
        except OSError as error:
            raise InputError(f"dask_scheduler: {error}") from None
        executor: Executor = started.enter_context(client).get_executor(pure=False)
        return executor

    def _new_model(self, executor: Executor | None) -> BlackBoxModel:
        chosen = self.settings.model
        is_checked = self.finished is not None and self.finished.last_done_row > 0  # in two steps
        return BlackBoxModel(
            chosen.command,
            self.folder / chosen.template,
            [Restart(**restart.model_dump(exclude_none=True)) for restart in chosen.restart],
            fill=chosen.fill,
            values=self.settings.period.clock,
            executor=executor,
            retries=chosen.retries,
            timeout=chosen.timeout_seconds,
            on_failure=chosen.on_failure,
            workdir=None if chosen.workdir is None else self.folder / chosen.workdir,
            date_restarts=chosen.date_restarts,
            persist=bool(chosen.persist),
            parameters={name: prior.middle for name, prior in priors_of(self.settings).items()},
            check_hidden_state=chosen.check_hidden_state is not False and not is_checked,
        )

    def system(self, network: Network, is_fold: bool) -> BlackBoxSystem:
        """Return the model with these readings."""
        chosen, runs_free = self.settings.filter, self.communicator.rank == 0
        parts = self._sites, self._model, self._errors, chosen, self._limits, self._ensemble
        if chosen.row.is_filter:
            return BlackBoxSystem(network, *parts, dual_options(self.settings), runs_free)
        system = CalibratingSystem(network, *parts, dual_options(self.settings), runs_free)
        system.folder = self._stage if self.communicator.size == 1 else None
        return system

    def output(self, stage: Path) -> Output:
        """Return the writer of analysis.nc."""
        self._stage = stage
        parts = self.title, self.settings, self._model, self._geography
        return BlackBoxOutput(stage / "analysis.nc", *parts, self.earlier_fields)

    @property
    def mapped_variables(self) -> list[str]:
        """The observed fields that have a grid with a lowest level."""
        grids = self._geography.grids
        return [name for name in self.network.units if name in grids and grids[name].has_one_ground]

    def kept_arrays(self, done_rows: Array) -> dict[str, Array]:
        """Return the errors of the readings."""
        return {"errors": self._sites.errors[: done_rows.max() + 1]}

    def close(self) -> None:
        """End the workers, or leave the Dask cluster."""
        self._started.close()


def _warn_of_far_thresholds(plan: ForecastPlan, network: Network) -> None:
    """A threshold is in its field's unit, which the readings may not have been in."""
    for name, limit in plan.thresholds.items():
        highest = np.nanmax(np.abs(network.values(name)), initial=0)
        if limit > 0 and highest > 0 and not 0.01 < limit / highest < 30:
            warn(
                f"threshold under [forecast] is {limit:g}, but the readings of {name} reach "
                f"{highest:.3g} {network.units[name]}. Give it in the model's own unit.",
                ApproximationWarning,
            )
