"""One species group in the transport model, as the cycle runs it."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.timing import MODEL
from pykalman900.applications.transport.first_guess import first_guess
from pykalman900.applications.transport.inputs.city import City
from pykalman900.applications.transport.species import SpeciesGroup
from pykalman900.applications.transport.tracer import Tracer, keep_positive
from pykalman900.experiment.methods import Problem, new_filter
from pykalman900.experiment.records import Fields, Outlook, PendingRecord
from pykalman900.experiment.system import AtSites, System
from pykalman900.filters.base import Filter
from pykalman900.filters.result import Estimate
from pykalman900.hooks import Model
from pykalman900.localization import Localization
from pykalman900.observations import Observations

# A run cannot go on from the state of another model. Checkpoints of versions 0.1 and 0.2 name none:
# the first had other parts, and the second the weather of the hour before.
_MODEL_VERSION = 4


@dataclass(frozen=True, eq=False)
class Maps:
    """An estimate on the grid, in the variables' units: (variables, nz, ny, nx)."""

    mean: Array
    spread: Array
    lifted: Array  # for each variable, the cells that were negative


class TransportSystem(System):
    """Its sites are the first variable at all stations, then the next. A step is an hour.

    Without ``makes_maps``, its records have no fields.
    """

    @MODEL
    def __init__(self, city: City, group: SpeciesGroup, makes_maps: bool = True) -> None:
        self.network, self.label, self.group = city.network, group.name, group
        self.guess = first_guess(city, group)
        self.settings = self.guess.settings
        self.tracer = Tracer(city, group, self.guess, self.settings.filter.dtype)
        self.operator = self.tracer.layout.observed
        self._city = city
        self._makes_maps = makes_maps
        self._uncertainty = self.tracer.uncertainty
        self._scales = np.array(group.scales)[:, np.newaxis]
        self._usable = city.network.usable()

        for row, free_run in zip(self.guess.rows, self.guess.free_run, strict=True):
            if row < self.network.first:
                self._learn_bias(row, self._usable[row], self._scales * free_run)
        self.free_state = self.tracer.spun_up(math.ceil(24 * self.settings.period.spin_up_days))

    def new_filter(self, observations: Observations, comm: Any) -> Filter:
        """Return the chosen method, started from the spun-up state."""
        tracer, chosen, state = self.tracer, self.settings.filter, self.free_state
        # For an ensemble, a run of the adjoint for each member would cost more than it gains.
        uses_adjoint = not self.group.reacting and chosen.row.holds != "members"
        model = Model(
            tracer.step,
            tangent=tracer.tangent,
            adjoint=tracer.adjoint if uses_adjoint else None,
            error=None if chosen.row.holds == "background" else self._model_error,
            vectorized=True,
        )
        minimum = np.full(tracer.layout.size, -np.inf)
        minimum[tracer.layout.fields] = 0
        prior, weights = tracer.initial_error(state), self._uncertainty.weights()
        problem = Problem(model, state, prior, weights, self._localization(), minimum)
        return new_filter(chosen, problem, observations, comm)

    def _model_error(self, l: int) -> Any:
        return self.tracer.model_error(l, self.filter.mean)

    def _localization(self) -> Localization | None:
        chosen = self.settings.filter
        if not chosen.localization_km:
            return None
        positions, height = self._uncertainty.positions(), chosen.localization_height_m
        if not height:
            positions = positions[:, :2]
        radius = 1000 * chosen.localization_km
        return Localization(positions, positions[self.operator], radius, vertical_radius=height)

    def advance_free_run(self, step: int) -> None:
        """Advance it with no bias correction, since that is learned from its misfit."""
        if self.settings.filter.row.holds in ("modes", "matrix"):  # their mean goes alone too
            self.tracer.prepare_steps(step, np.array([self.free_state, self.filter.mean]))
        states = self.free_state[np.newaxis]
        self.free_state = self.tracer.step(step, states, corrects_bias=False)[0]

    def after_analysis(self, row: int, accepted: Array) -> None:
        """Teach the diurnal bias correction."""
        self._learn_bias(row, accepted, self._by_variable(self.sample(self.free_state)))

    def _learn_bias(self, row: int, readings: Array, free_run: Array) -> None:
        if self.settings.model.daily_correction:
            self.tracer.learn_bias(row, self._by_variable(readings), free_run)

    # At the stations.

    def _by_variable(self, at_sites: Array) -> Array:
        return at_sites.reshape(len(self._scales), -1)

    def _sizes(self, at_sites: Array) -> Array:
        """What relative errors are a share of, (variables, stations)."""
        offsets = self._scales * self._uncertainty.offsets
        return np.asarray(np.maximum(self._by_variable(at_sites), 0) + offsets)

    def _errors_for(self, at_sites: Array) -> Array:
        return np.ravel(self._uncertainty.reading_size * self._sizes(at_sites))

    def reading_errors(self, row: int, expected: Array) -> Array:
        """Return a share of what is expected or, if the settings say so, of the reading."""
        if self.settings.errors.relative_to == "value":
            is_read = self.network.due[row] & ~np.isnan(self._usable[row])
            expected = np.where(is_read, self._usable[row], expected)
        return self._errors_for(expected)

    def reported_errors(self, record: PendingRecord, analysis: Array) -> Array:
        """A withheld reading is compared with the analysis, so its error is a share of that."""
        return np.where(self.network.withheld, self._errors_for(analysis), record.error)

    def at_sites(self, step: int, mean: Array, variance: Array) -> AtSites:
        """Return the estimate of each reading, with what no mode resolves in its spread."""
        return self._with_unresolved(self.sample(mean), self.sample(variance))

    def _with_unresolved(self, mean: Array, variance: Array) -> AtSites:
        unresolved = self._uncertainty.unresolved_at_stations * self._sizes(mean) ** 2
        return AtSites(np.maximum(mean, 0), np.sqrt(variance + unresolved.ravel()))

    # On the grid.

    def _maps(self, bias_factors: Array, mean: Array, variance: Array) -> Maps:
        layout, species = self.tracer.layout, self.group.species
        scales = self._scales[..., np.newaxis]
        offsets = self._uncertainty.offsets[..., np.newaxis]
        modelled = layout.species(mean)[species]
        factors = scales * bias_factors.reshape(modelled.shape)
        fields = factors * (modelled + offsets) - scales * offsets
        lifted = np.array([keep_positive(field) for field in fields])

        sizes = fields + scales * offsets
        unresolved = self._uncertainty.unresolved_at_cells[:, np.newaxis] * sizes**2
        spread = np.sqrt(factors**2 * layout.species(variance)[species] + unresolved)
        shape = len(species), *self._city.domain.grid.shape
        return Maps(fields.reshape(shape).astype("f4"), spread.reshape(shape).astype("f4"), lifted)

    def forecast_fields(self, step: int) -> Fields:
        """Return the free run at the ground, and the bias correction that this step has had."""
        if not self._makes_maps:
            return {}
        surface = self._scales * self.tracer.layout.species(self.free_state)[self.group.species, 0]
        return {
            "free_run": surface.reshape(-1, *self._city.domain.grid.shape[1:]),
            "bias": self.tracer.bias_factors(step).cells,
        }

    def analysis_fields(self, estimate: Estimate, earlier: Fields) -> Fields:
        """Return the maps of analysis.nc. All but the emission have a row for each variable."""
        if not self._makes_maps:
            return {}
        maps = self._maps(earlier["bias"], estimate.mean, estimate.variance)
        factors = self.tracer.sources(estimate.mean[np.newaxis]).emission
        return {
            "analysis": maps.mean,
            "spread": maps.spread,
            "free_run": earlier["free_run"],
            "negative_cells": maps.lifted,
            "emission": self.guess.sources.emission[0] * factors[0, 0],  # of NOx, if they react
        }

    @contextlib.contextmanager
    def looking_ahead(self, row: int) -> Iterator[None]:
        """Hide the later wind from the model, if the settings say so."""
        assert self.settings.forecast is not None
        self.tracer.wind_known_until = row if self.settings.forecast.wind == "last_day" else None
        try:
            yield
        finally:
            self.tracer.wind_known_until = None

    def outlook(self, step: int, mean: Array, variance: Array) -> Outlook:
        """Return the lowest layer, and each station's hourly value even if it reports by day."""
        hourly = self.tracer.layout.readings
        found = self._with_unresolved(mean[hourly].astype(float), variance[hourly].astype(float))
        maps = self._maps(self.tracer.bias_factors(step).cells, mean, variance)
        fields = {"forecast": maps.mean[:, 0], "spread": maps.spread[:, 0]}
        return Outlook(found.mean, found.spread, self._errors_for(found.mean), fields)

    # Checkpoints.

    def inputs(self) -> list[Array]:
        """Return the readings, the stations, and what wind_file and emission_file have."""
        network, wind = self._city.network, self._city.weather.gridded
        winds = [field.values for field in wind.fields] if wind else []
        emissions = [given.mean for given in self.guess.sources.inventories if given]
        stations = self._city.domain.stations
        return [network.values(), network.wind, network.withheld, stations, *winds, *emissions]

    def stored(self) -> dict[str, Array]:
        """Return the diurnal bias correction."""
        return {"bias": self.tracer.learned_bias(), "model_version": np.array(_MODEL_VERSION)}

    def can_restore(self, arrays: Mapping[str, Array]) -> bool:
        """Say whether the checkpoint is of this very model."""
        return bool(arrays.get("model_version") == _MODEL_VERSION)

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """Take back the diurnal bias correction."""
        self.tracer.restore_bias(arrays["bias"])
