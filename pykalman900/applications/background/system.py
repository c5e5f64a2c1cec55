"""One variable's error as the cycle runs it."""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from dataclasses import astuple, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import collecting
from pykalman900.applications.background.covariates import Scales
from pykalman900.applications.background.filter import ErrorFilter
from pykalman900.applications.background.inputs import Inputs
from pykalman900.applications.background.kriging import Estimate, Kriging
from pykalman900.applications.background.settings import BackgroundSettings
from pykalman900.applications.background.siting import siting_covariates
from pykalman900.applications.background.state import ErrorState
from pykalman900.applications.background.training import training_rows
from pykalman900.experiment.continuation import has_basis
from pykalman900.experiment.records import Fields, Outlook, with_prefix
from pykalman900.experiment.system import AtSites, System
from pykalman900.filters import result
from pykalman900.network.errors.likelihood import Departures, Fit, fit
from pykalman900.network.errors.statistics import ErrorStatistics
from pykalman900.network.forecasts import ForecastPlan
from pykalman900.network.network import Network
from pykalman900.network.places import Places, Siting
from pykalman900.observations import Observations
from pykalman900.quality import QualityControl

_OF_FIT = "fit "  # before the names of its arrays in a checkpoint


class BackgroundSystem(System):
    """It fits the statistics on this network's stations in use. A fold makes no maps."""

    filter: ErrorFilter

    def __init__(
        self,
        inputs: Inputs,
        network: Network,
        settings: BackgroundSettings,
        plan: ForecastPlan | None,
        makes_maps: bool,
        kept: Mapping[str, Array],
    ) -> None:
        assert network.positions is not None
        (self.variable,) = network.units
        self.network, self.label = network, self.variable
        self._inputs, self._clock, self._makes_maps = inputs, inputs.clock, makes_maps
        self._checks_readings = settings.observations.quality_control
        self._in_use = np.flatnonzero(~network.withheld)
        self._withheld = np.flatnonzero(network.withheld)
        self._stations = network.positions[self._in_use]
        self._model = inputs.at_sites[self.variable].model
        self._readings = np.where(np.isnan(self._model), np.nan, network.usable())
        size = len(self._in_use) * (2 if self._clock.is_daily else 4)
        subject, advice = f"a network of {len(self._in_use):,} stations", "Split it into regions."
        require_memory(8 * size**2, subject, "its covariance", advice, copies=5)

        departures = (self._readings - self._model)[:, self._in_use]
        forecast_row = plan.rows[0] if plan else None
        self.training = training_rows(
            self.variable, ~np.isnan(departures), network.stamps, self._clock, forecast_row
        )
        rows, km = self.training.rows, cdist(self._stations, self._stations)
        self._usual = float(np.nanmean(self._model[rows, self._in_use]))
        listed = inputs.stations.loc[network.site_stations]
        self.siting = Siting(network.positions, listed, ~network.withheld)
        given = settings.errors.model_dump(exclude_none=True)
        effects: dict[str, float] = {
            key: given.pop(key) for key in ("type_effect", "elevation_effect") if key in given
        }
        self._of_siting = siting_covariates(
            self.variable, self._readings[rows], self._model[rows], self.siting, effects
        )
        self.effects = self._of_siting.effects
        self._covariates = self._covariates_at(inputs.at_sites[self.variable], self.siting.stations)
        self._is_continued = bool(kept) and has_basis(kept, self.basis())
        if self._is_continued:
            self.fit = _restored_fit(kept)
        else:
            given |= {"daily_cycle": 0.0} if self._clock.is_daily else {}
            covariates = self._covariates[rows, self._in_use]
            learned = Departures(departures[rows], covariates, km, self._clock.step_hours)
            self.fit = fit(learned, given, settings.filter.seed)
        shrunk = self._of_siting.covariates(self.siting.stations).shape[1]
        self._state = ErrorState(self.fit, km, self._clock.step_hours, shrunk)
        self._to_withheld = Kriging(
            self.fit.statistics, self._stations, network.positions[self._withheld]
        )
        self._scales = inputs.modelled[self.variable].scale_reader()
        self._latest: tuple[int, Array, Estimate] | None = None  # a step, its mean, and its summary
        self.operator = self._observe
        self.free_state = self._model[network.first]

    def _covariates_at(self, scales: Scales, places: Places) -> Array:
        """Those of the model, and then those of the places' types and elevations."""
        of_model, of_places = scales.covariates(self._usual), self._of_siting.covariates(places)
        of_places = np.broadcast_to(of_places, (*of_model.shape[:-1], of_places.shape[1]))
        return np.concatenate([of_model, of_places], axis=-1)

    def _hour(self, row: int) -> float:
        return float(self._clock.times[row].hour)

    def _sensor(self, row: int) -> tuple[Array, scipy.sparse.csr_array]:
        """The filter gets no reading of a withheld site, so the row of one is empty."""
        variables, weights = self._state.operator(
            self._hour(row), self._covariates[row, self._in_use]
        )
        places = np.repeat(self._in_use, variables.shape[1]), variables.ravel()
        shape = len(self.network.withheld), self._state.size
        return self._model[row], scipy.sparse.csr_array(
            (np.nan_to_num(weights).ravel(), places), shape
        )

    def _observe(self, step: int, state: Array) -> Array:
        model, operator = self._sensor(self.network.row_of(step))
        return np.asarray(model + operator @ state)

    def new_filter(self, observations: Observations, comm: Any) -> ErrorFilter:
        """Return the filter as the days before the period leave it."""
        first = self.network.first
        start = max(first - self._clock.rows_in(self._clock.spin_up_days), 0)
        estimate = self._state.prior()
        if start < first and not self._is_continued:
            earlier = Observations(
                self._readings[start:first],
                error=self.fit.statistics.observation**2,
                operator=lambda step, state: self._observe(step + start - first, state),
                check=QualityControl() if self._checks_readings else None,
            )
            spin_up = ErrorFilter(
                self._state, lambda step: self._sensor(start + step - 1), earlier, estimate
            )
            with collecting():  # what it could say of those days, it says of the period too
                for _ in range(start, first):
                    spin_up.predict()
                    spin_up.correct()
            estimate = spin_up.arrays
        return ErrorFilter(
            self._state, lambda step: self._sensor(first + step - 1), observations, estimate
        )

    def advance_free_run(self, step: int) -> None:
        """The free run is the model as it is given, at the sites."""
        self.free_state = self._model[self.network.row_of(step + 1)]

    def sample(self, state: Array) -> Array:
        """Return the free run, which has nothing but the sites."""
        return state

    def reading_errors(self, row: int, expected: Array) -> Array:
        """A withheld station's own part of the error is unknown, so it counts here."""
        own = self.fit.statistics
        local = own.local_variance * self.siting.stations.by_type(self.effects.type_errors) ** 2
        return np.asarray(np.sqrt(own.observation**2 + local * self.network.withheld))

    def _summary(self, step: int) -> Estimate:
        """Of the filter as it is now. Its mean changes whenever its covariance does."""
        mean, covariance = self.filter.arrays
        if (
            self._latest is None
            or self._latest[0] != step
            or not np.array_equal(self._latest[1], mean)
        ):
            summary = partial(self._state.summary, self._hour(self.network.row_of(step)))
            estimate = Estimate(summary(mean), summary(summary(covariance).T).T)
            self._latest = step, mean.copy(), estimate
        return self._latest[2]

    def at_sites(self, step: int, mean: Array, variance: Array) -> AtSites:
        """Return the model plus its error. A station in use has its own part of that too."""
        row = self.network.row_of(step)
        state, covariance = self.filter.arrays
        covariates = self._covariates[row]
        error, error_variance = np.empty((2, len(self.network.withheld)))
        if len(self._withheld):
            found = self._to_withheld.error(self._summary(step), covariates[self._withheld])
            error[self._withheld], error_variance[self._withheld] = found
        variables, weights = self._state.operator(self._hour(row), covariates[self._in_use])
        error[self._in_use] = np.sum(weights * state[variables], axis=1)
        among = covariance[variables[:, :, np.newaxis], variables[:, np.newaxis]]
        error_variance[self._in_use] = np.einsum("si,sij,sj->s", weights, among, weights)
        spread = np.sqrt(np.maximum(error_variance, 0))
        return AtSites(np.maximum(self._model[row] + error, 0), spread)

    @cached_property
    def _to_cells(self) -> Kriging:
        return Kriging(self.fit.statistics, self._stations, self._inputs.plane.points)

    @cached_property
    def _cells(self) -> Places:
        return self.siting.on_the_map(self._inputs.plane.points)

    def _maps(self, step: int) -> Fields:
        if not self._makes_maps:
            return {}
        scales = self._scales.at(self.network.row_of(step))
        if scales is None:
            unknown = np.full(self._inputs.plane.latitude.size, np.nan, np.float32)
            return {
                "analysis": unknown,
                "spread": unknown,
                "free_run": unknown,
                "negative_cells": np.array(0),
            }
        covariates = self._covariates_at(scales, self._cells)
        error, variance = self._to_cells.error(self._summary(step), covariates)
        corrected = scales.model + error
        maps = {
            "analysis": np.maximum(corrected, 0),
            "spread": np.sqrt(np.maximum(variance, 0)),
            "free_run": scales.model,
        }
        maps = {kind: values.astype(np.float32) for kind, values in maps.items()}
        return maps | {"negative_cells": np.array(np.count_nonzero(corrected < 0))}

    def analysis_fields(self, estimate: result.Estimate, earlier: Fields) -> Fields:
        """Return the analysis, its spread and the model, on the model's cells."""
        return self._maps(estimate.step)

    @contextlib.contextmanager
    def looking_ahead(self, row: int) -> Iterator[None]:
        """Read the model's later fields with a reader of their own."""
        self._scales.at(row)
        home, self._scales = self._scales, copy.copy(self._scales)
        try:
            yield
        finally:
            self._scales, self._latest = home, None

    def outlook(self, step: int, mean: Array, variance: Array) -> Outlook:
        """Return one step of a forecast, with its maps."""
        return replace(super().outlook(step, mean, variance), fields=self._maps(step))

    def inputs(self) -> list[Array]:
        """Return the readings, and the model and the stations' places."""
        return [self.network.values(), self._covariates, self._stations]

    def basis(self) -> dict[str, Array]:
        """Return what the statistics are fitted on."""
        rows, places = self.training.rows, self.siting.stations
        fitted_on = {"readings": self._readings[rows], "covariates": self._covariates[rows]}
        return fitted_on | {"points": places.points, "withheld": self.network.withheld}

    def stored(self) -> dict[str, Array]:
        """Return the fit, which a continued run need not repeat."""
        held = vars(self.fit) | {"statistics": astuple(self.fit.statistics)}
        return {_OF_FIT + name: np.asarray(own) for name, own in held.items()}


def _restored_fit(kept: Mapping[str, Array]) -> Fit:
    held = with_prefix(kept, _OF_FIT)
    statistics = ErrorStatistics(*held["statistics"].tolist())
    arrays = np.array(held["coefficients"]), np.array(held["covariance"])
    return Fit(statistics, *arrays, bool(held["converged"]))
