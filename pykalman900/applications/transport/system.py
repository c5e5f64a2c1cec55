"""One species group in the transport model, as the cycle runs it."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.timing import MODEL
from pykalman900.applications.transport.blends.analysis import AnalysisBlend
from pykalman900.applications.transport.blends.forecast import ForecastBlend
from pykalman900.applications.transport.first_guess import first_guess
from pykalman900.applications.transport.inputs.city import City
from pykalman900.applications.transport.learning import learn
from pykalman900.applications.transport.species import SpeciesGroup
from pykalman900.applications.transport.tracer import Tracer, keep_positive
from pykalman900.applications.transport.uncertainty import Uncertainty
from pykalman900.experiment.methods import Problem, new_filter
from pykalman900.experiment.records import Fields, Outlook, StepRecord
from pykalman900.experiment.system import AtSites, System
from pykalman900.filters.base import Filter
from pykalman900.filters.result import Estimate
from pykalman900.hooks import Model
from pykalman900.localization import Localization
from pykalman900.network.places import Siting
from pykalman900.observations import Observations

# A run cannot go on from the state of another model. Checkpoints of versions 0.1 and 0.2 name none:
# the first had other parts, and the second the weather of the hour before.
_MODEL_VERSION = 5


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
        in_use = ~city.network.withheld_stations
        self.siting = Siting(city.domain.stations / 1000, city.network.stations, in_use)
        given = self.settings.errors
        self.siting.warn_of_unused(given.type_effect, given.elevation_effect)
        self.learned = [
            learn(city, group, self.guess, self.siting, number)
            for number in range(len(group.variables))
        ]
        if len(self.learned) == 1:
            self.settings = self.settings.model_copy(update={"errors": self.learned[0].errors})
        dtype = self.settings.filter.dtype
        self._uncertainty = Uncertainty(city, group, self.guess, self.siting, self.learned, dtype)
        self.tracer = Tracer(city, group, self.guess, self.learned, self._uncertainty, dtype)
        self.operator = self.tracer.layout.observed
        self._city = city
        self._makes_maps = makes_maps
        self._scales = np.array(group.scales)[:, np.newaxis]
        self._usable = city.network.usable()
        statistics = self.learned, self._uncertainty
        weight = self.settings.filter.kriging_weight
        self._blend = AnalysisBlend(city.network, city.domain.grid, *statistics, weight)
        self._forecast_blend = ForecastBlend(city, *statistics, self._earlier_free_run())
        self.free_state = self.tracer.spun_up(math.ceil(24 * self.settings.period.spin_up_days))

    def _earlier_free_run(self) -> Array:
        """That of the first guess at the sites, in the network's rows."""
        free_run = np.full(self._usable.shape, np.nan)
        at_sites = self._scales * self.guess.free_run
        free_run[self.guess.rows] = at_sites.reshape(len(at_sites), -1)
        return free_run

    def new_filter(self, observations: Observations, comm: Any) -> Filter:
        """Return the chosen method, started from the spun-up state."""
        tracer, chosen, state = self.tracer, self.settings.filter, self.free_state
        # For an ensemble, a run of the adjoint for each member would cost more than it gains.
        uses_adjoint = not self.group.reacting and chosen.row.holds != "members"
        model = Model(
            tracer.step,
            tangent=tracer.tangent,
            adjoint=tracer.adjoint if uses_adjoint else None,
            error=None if chosen.row.is_static else self._model_error,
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
        """Teach the width of the intervals, and the diurnal bias correction."""
        free_run = self.sample(self.free_state)
        bias = self.tracer.bias_factors(row - self.network.first + 1).stations
        self._blend.calibrate(accepted, free_run, bias, self.tracer.station_biases(row))
        self._forecast_blend.note(row, accepted, free_run)
        if self.settings.model.daily_correction:
            self.tracer.learn_bias(row, self._by_variable(accepted), self._by_variable(free_run))

    def refined(self, record: StepRecord) -> StepRecord:
        """Average the analysis with a kriging, and calibrate its spread, where no reading is."""
        return self._blend.refined(record)

    # At the stations.

    def _by_variable(self, at_sites: Array) -> Array:
        return at_sites.reshape(len(self._scales), -1)

    def _sizes(self, at_sites: Array) -> Array:
        """What relative errors are a share of, (variables, stations)."""
        return self._uncertainty.sizes(self._by_variable(at_sites))

    def _errors_for(self, at_sites: Array) -> Array:
        return np.ravel(self._uncertainty.reading_size * self._sizes(at_sites))

    def reading_errors(self, row: int, expected: Array) -> Array:
        """Return a share of what is expected or, if the settings say so, of the reading."""
        if self.settings.errors.relative_to == "value":
            is_read = self.network.due[row] & ~np.isnan(self._usable[row])
            expected = np.where(is_read, self._usable[row], expected)
        return self._errors_for(expected)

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
        bias = self.tracer.bias_factors(step)
        fields = {
            "station_bias": bias.stations,
            "spread_factors": self._blend.spread_factors.copy(),
        }
        if not self._makes_maps:
            return fields
        surface = self._scales * self.tracer.layout.species(self.free_state)[self.group.species, 0]
        return fields | {
            "free_run": surface.reshape(-1, *self._city.domain.grid.shape[1:]),
            "bias": bias.cells,
        }

    def analysis_fields(self, estimate: Estimate, earlier: Fields) -> Fields:
        """Return the maps of analysis.nc. All but the emission have a row for each variable."""
        if not self._makes_maps:
            return earlier
        fields = dict(earlier)
        bias = fields.pop("bias")
        maps = self._maps(bias, estimate.mean, estimate.variance)
        factors = self.tracer.sources(estimate.mean[np.newaxis]).emission
        return fields | {
            "analysis": maps.mean,
            "spread": maps.spread,
            "cell_bias": bias[:, : fields["free_run"][0].size],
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

    def corrected(self, row: int, outlook: Outlook) -> Outlook:
        """Average the forecast with a regression, and calibrate its spread."""
        assert self.settings.forecast is not None
        if self.settings.forecast.regression_weight == 0:
            return outlook
        start, state = row - self.network.first + 1, self.free_state[np.newaxis].copy()
        steps = range(start, start + len(outlook.values))
        free_run = [self.sample(self.tracer.step(l, state, corrects_bias=False)) for l in steps]
        return self._forecast_blend.corrected(row, outlook, np.array(free_run))

    # Checkpoints.

    def inputs(self) -> list[Array]:
        """Return the readings, the stations, and what wind_file and emission_file have."""
        network, wind = self._city.network, self._city.weather.gridded
        winds = [field.values for field in wind.fields] if wind else []
        emissions = [given.mean for given in self.guess.sources.inventories if given]
        stations = self._city.domain.stations
        return [network.values(), network.wind, network.withheld, stations, *winds, *emissions]

    def basis(self) -> dict[str, Array]:
        """Return what the first guess and the errors were found from."""
        guess, places = self.guess, self.siting.stations
        of_stations = {"points": places.points, "types": places.types, "heights": places.heights}
        return {"readings": guess.readings, "free_run": guess.free_run, **of_stations}

    def stored(self) -> dict[str, Array]:
        """Return what it has learned as it ran."""
        return self._forecast_blend.stored() | {
            "bias": self.tracer.learned_bias(),
            "spread_factors": self._blend.spread_factors,
            "model_version": np.array(_MODEL_VERSION),
        }

    def can_restore(self, arrays: Mapping[str, Array]) -> bool:
        """Say whether the checkpoint is of this very model."""
        return bool(arrays.get("model_version") == _MODEL_VERSION)

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """Take that back."""
        self._forecast_blend.restore(arrays)
        self._blend.spread_factors = np.array(arrays["spread_factors"])
        self.tracer.restore_bias(arrays["bias"])
