"""A black-box model as the cycle runs it."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import SERIAL
from pykalman900.applications.blackbox.errors import StateErrors
from pykalman900.applications.blackbox.limits import Limits
from pykalman900.applications.blackbox.parameters import OF_PARAMETER
from pykalman900.applications.blackbox.settings import EnsembleFilterSettings
from pykalman900.applications.blackbox.sites import Sites
from pykalman900.coupling.blackbox import BlackBoxModel
from pykalman900.experiment.methods import Problem, new_filter
from pykalman900.experiment.records import Fields, Outlook, StepRecord, with_prefix
from pykalman900.experiment.report.parameters import parameter_fields
from pykalman900.experiment.system import AtSites, System, plain_flags
from pykalman900.filters.base import Filter
from pykalman900.filters.result import Estimate
from pykalman900.network.located.placing import relative_errors
from pykalman900.network.network import Network
from pykalman900.observations import Observations

_OF_FREE_RUN = "free "  # before the names of its arrays in a checkpoint


class BlackBoxSystem(System):
    """Only a rank that ``runs_free`` makes the free run, which costs as much as a member."""

    def __init__(
        self,
        network: Network,
        sites: Sites,
        model: BlackBoxModel,
        errors: StateErrors,
        chosen: EnsembleFilterSettings,
        limits: Limits,
        ensemble: Array | None,
        dual: dict[str, Any] | None,
        runs_free: bool,
    ) -> None:
        self.network = network
        self.operator = sites.sampler
        self.free_state = model.state.astype(chosen.dtype)
        self._sites, self._model, self._errors, self._chosen = sites, model, errors, chosen
        self._limits, self._dual = limits, dual
        self._free_runs = model.new_runs() if runs_free else None
        self._ensemble = None if ensemble is None else ensemble.astype(chosen.dtype, copy=False)
        self._usable = network.usable()
        self._earlier_warning = ""  # from a checkpoint

    @cached_property
    def _usual_errors(self) -> Array:
        return np.asarray(pd.DataFrame(self._sites.errors).median())

    def new_filter(self, observations: Observations, comm: Any) -> Filter:
        """Return the chosen method, started from the template's state."""
        model, errors, chosen = self._model, self._errors, self._chosen
        if not chosen.row.is_static:
            model = model.with_error(errors.covariance(errors.model, chosen.seed + 1))
        limits, state = self._limits, self.free_state
        prior = None
        if self._ensemble is None:
            prior = errors.covariance(errors.initial, chosen.seed)
        bounds = limits.minimum, limits.maximum
        first = model, state, prior, errors.weights()
        problem = Problem(*first, limits.localization, *bounds, self._ensemble, self._dual)
        return new_filter(chosen, problem, observations, comm)

    def advance_free_run(self, step: int) -> None:
        """Run the executable once more."""
        if self._free_runs is not None:
            self.free_state = self._free_runs.advance(step, self.free_state[np.newaxis].copy())[0]

    def warnings(self) -> list[str]:
        """Return what the check for hidden state has found."""
        found = self._hidden_state()
        return [found] if found else []

    def _hidden_state(self) -> str:
        return self._model.hidden_state or self._earlier_warning

    def stored(self) -> dict[str, Array]:
        """Return that, and the free run's folder if it persists."""
        arrays = {"hidden_state": np.array(self._hidden_state())}
        if self._free_runs is not None and self._free_runs.members is not None:
            of_folder = self._free_runs.members.stored(self.filter.step, SERIAL)
            arrays |= {_OF_FREE_RUN + name: array for name, array in of_folder.items()}
        return arrays

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """Make that folder again."""
        self._earlier_warning = str(arrays.get("hidden_state", ""))
        if self._free_runs is not None and self._free_runs.members is not None:
            own = with_prefix(arrays, _OF_FREE_RUN)
            self._free_runs.members.restore(own, self.filter.step, SERIAL)

    def sample(self, state: Array) -> Array:
        """Interpolate a state to the sites."""
        return np.asarray(self.operator @ state)

    def at_sites(self, step: int, mean: Array, variance: Array) -> AtSites:
        """An earlier step keeps no covariance, so the cells around a site count as fully tied."""
        if step == self.filter.step:
            return AtSites(self.sample(mean), np.sqrt(self.filter.variance_of(self.operator)))
        return AtSites(self.sample(mean), self.sample(np.sqrt(variance)))

    def reading_errors(self, row: int, expected: Array) -> Array:
        """Return those of the table, or a share of each reading."""
        return self._or_relative(self._sites.errors[row], self._sites.values[row], expected)

    def _or_relative(self, errors: Array, values: Array, expected: Array) -> Array:
        share = self._sites.relative_error
        if share is None:
            return errors
        relative = relative_errors(share, np.where(np.isnan(values), expected, values), expected)
        return np.where(np.isnan(errors), relative, errors)

    def outlook(self, step: int, mean: Array, variance: Array) -> Outlook:
        """Return one step ahead. A site that has no reading there gets its usual error."""
        found = self.at_sites(step, mean, variance)
        own = self._sites.errors[self.network.row_of(step)]
        errors = np.where(np.isnan(own), self._usual_errors, own)
        return Outlook(found.mean, found.spread, self._or_relative(errors, found.mean, found.mean))

    def forecast_fields(self, step: int) -> Fields:
        """Return the free run's state."""
        return {"free_run": self.free_state.copy()}

    def analysis_fields(self, estimate: Estimate, earlier: Fields) -> Fields:
        """Add the analysis and its spread, as states, and the figures of any parameters."""
        states = {"analysis": estimate.mean, "spread": np.sqrt(estimate.variance)}
        return earlier | states | parameter_fields(estimate, OF_PARAMETER)

    def inputs(self) -> list[Array]:
        """Return the observations, their positions, the template's state and any members."""
        sites, sampler = self._sites, self.operator
        members = [] if self._ensemble is None else [self._ensemble]
        return [
            sites.values,
            sites.errors,
            sampler.indices,
            sampler.data,
            self._model.state,
            *members,
        ]

    def from_format_1(self, stored: Mapping[str, Array], row: int) -> list[StepRecord]:
        """Convert one step. One that waits for a smoother has no analysis yet."""
        unknown = np.full(len(stored["forecast"]), np.nan)
        old_names = {"free_run": "free", "analysis": "mean", "spread": "deviation"}
        record = StepRecord(
            row=row,
            forecast=stored["forecast"],
            forecast_spread=stored.get("forecast_spread", unknown),  # version 0.1 had none
            free_run=stored["free_run"],
            error=self._sites.errors[row],
            **plain_flags(self._usable[row]),
            notes=stored["notes"],
            fields={name: stored[old] for name, old in old_names.items() if old in stored},
            analysis=stored.get("analysis", unknown),
            spread=stored.get("spread", unknown),
            converged=bool(stored.get("converged", True)),
        )
        return [record]
