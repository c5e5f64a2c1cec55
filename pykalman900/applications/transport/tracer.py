"""The transport model as a filter sees it: a step of one hour, with its tangent and adjoint.

layout.py describes the state. A station's reading is predicted as

    scale * (bias factor * (surface value + offset) * own factor - offset)

where the bias factor is the diurnal bias correction, and the own factor its lasting error.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.timing import MODEL
from pykalman900.applications.transport.bias import BiasFactors, DiurnalBias
from pykalman900.applications.transport.first_guess import FirstGuess
from pykalman900.applications.transport.inputs.city import City
from pykalman900.applications.transport.learning import Learned
from pykalman900.applications.transport.species import SpeciesGroup
from pykalman900.applications.transport.uncertainty import Uncertainty
from pykalman900.covariances import SquareRoot
from pykalman900.models.transport import Flow, advance, pull_back

_HOUR = 3600.0  # s


@dataclass(frozen=True, eq=False)
class SourceFields:
    """Something of the emission and of the inflow, for each of several states."""

    emission: Array  # (states, emitters, ny, nx)
    inflow: Array  # (states, species, ny, nx)


@dataclass(frozen=True, eq=False)
class _Steps:
    """Some states, and what the transport of one hour has made of them."""

    hour: tuple[int, int | None]  # the step, and the last row whose wind is known
    before: Array
    after: Array

    def result(self, hour: tuple[int, int | None], state: Array) -> Array | None:
        """Return what has become of this state, if it is one of them."""
        if hour == self.hour:
            for before, after in zip(self.before, self.after, strict=True):
                if np.array_equal(before, state):
                    return np.asarray(after)
        return None


class Tracer:
    """The hooks of one species group. They take many states along a first axis, in place."""

    def __init__(
        self,
        city: City,
        group: SpeciesGroup,
        guess: FirstGuess,
        learned: list[Learned],
        uncertainty: Uncertainty,
        dtype: DTypeLike,
    ) -> None:
        self._network, self._weather, self._grid = city.network, city.weather, city.domain.grid
        self._group, self._dtype = group, dtype
        self._hours = np.asarray(city.network.times.hour)
        self._sources, self._recirculation = guess.sources, guess.recirculation
        self.uncertainty = uncertainty
        self.layout, self._offsets = uncertainty.layout, uncertainty.offsets
        self._scales = np.array(group.scales)[:, np.newaxis]
        places = uncertainty.stations, uncertainty.cells
        self._biases = [DiurnalBias(own.diurnal, own.bias, *places, self._grid) for own in learned]
        self._last_factors: tuple[int, BiasFactors] | None = None  # and their step
        self._prepared = _Steps((0, None), np.empty(0), np.empty(0))
        self.wind_known_until: int | None = None  # the row after which a forecast has no wind

    # The diurnal bias correction.

    def bias_factors(self, l: int) -> BiasFactors:
        """Return the correction at this step, with a row for each variable."""
        if self._last_factors is None or self._last_factors[0] != l:
            hour = self._weather.solar_hours[self._network.row_of(l)]
            each = [bias.factors(hour) for bias in self._biases]
            stations = np.array([factors.stations for factors in each])
            cells = np.array([factors.cells for factors in each])
            self._last_factors = l, BiasFactors(stations, cells)
        return self._last_factors[1]

    def learn_bias(self, row: int, readings: Array, free_run: Array) -> None:
        """Take in an hour. Both are (variables, stations), in the variables' units."""
        measured = readings / self._scales + self._offsets
        modelled = free_run / self._scales + self._offsets
        ratios = measured / modelled
        ratios.flat[self.layout.daily] = np.nan
        for bias, own_ratios in zip(self._biases, ratios, strict=True):
            bias.fit.learn(self._weather.solar_hours[row], np.log(own_ratios))
        self._last_factors = None

    def station_biases(self, row: int) -> Array:
        """Return each station's own fit in this row, (variables, stations), or NaN if unknown."""
        hour = self._weather.solar_hours[[row]]
        fits = [bias.fit for bias in self._biases]
        return np.array([np.where(fit.is_known, fit.logs(hour)[1][0], np.nan) for fit in fits])

    def learned_bias(self) -> Array:
        """Return all that has been learned, for a checkpoint."""
        return np.array([bias.fit.sums for bias in self._biases])

    def restore_bias(self, learned: Array) -> None:
        """Go on from what ``learned_bias`` gave."""
        for bias, sums in zip(self._biases, learned, strict=True):
            bias.fit.sums = np.array(sums)
        self._last_factors = None

    # The step.

    def spun_up(self, hours: int) -> Array:
        """Return the state at step 0, after running from air that holds only the inflow."""
        state = np.zeros((1, self.layout.size), self._dtype)
        state[0, self.layout.fields] = np.repeat(self._sources.inflow, self._grid.size)
        for l in range(-hours, 0):
            self.step(l, state, corrects_bias=False)
        return state.ravel()

    @MODEL
    def step(self, l: int, states: Array, corrects_bias: bool = True) -> Array:
        """Advance the states from step ``l``."""
        self._advance_nonlinear(l, states)
        bias = self.bias_factors(l + 1).stations if corrects_bias else 1
        own_factors = _factor(self._own_errors(states))
        readings = bias * (self._at_stations(states) + self._offsets) * own_factors - self._offsets
        return self._with_readings(l + 1, states, readings)

    @MODEL
    def prepare_steps(self, l: int, states: Array) -> None:
        """Advance copies of a few states side by side, for calls of ``step`` that follow singly."""
        after = states.copy()
        self._advance_concentrations(l, after)
        self._prepared = _Steps((l, self.wind_known_until), states.copy(), after)

    def _advance_nonlinear(self, l: int, states: Array) -> None:
        """A single state's step is kept, since the derivatives need that very step again."""
        if len(states) > 1:
            self._advance_concentrations(l, states)
            return
        known = self._prepared.result((l, self.wind_known_until), states[0])
        if known is None:
            self.prepare_steps(l, states)
            known = self._prepared.after[0]
        states[0] = known

    def _advance_concentrations(self, l: int, states: Array) -> None:
        keep_positive(self.layout.species(states))
        self._advance(l, states, self.sources(states), linear=False)

    def sources(self, states: Array) -> SourceFields:
        """Return the factor on each emitter, and the inflow of each species."""
        return self._sources_of(self._exponents(states))

    def _sources_of(self, exponents: SourceFields) -> SourceFields:
        inflow = self._sources.inflow.reshape(-1, 1, 1) * _factor(exponents.inflow)
        return SourceFields(_factor(exponents.emission), inflow)

    def _exponents(self, states: Array) -> SourceFields:
        """The smooth random fields of which those factors are made."""
        layout, uncertainty = self.layout, self.uncertainty
        emission = self._smooth(states[:, layout.emission], uncertainty.emission_fields)
        of_variables = self._smooth(states[:, layout.inflow], uncertainty.inflow_fields)
        inflow = np.zeros((len(states), self._group.fields, *self._grid.shape[1:]))
        inflow[:, self._group.species] = uncertainty.inflow_size[..., np.newaxis] * of_variables
        return SourceFields(emission, inflow)

    def _smooth(self, coefficients: Array, modes: Array) -> Array:
        by_field = coefficients.reshape(len(coefficients), -1, len(modes))
        fields = by_field @ modes  # a product for each state, so its bits depend on no other
        return np.asarray(fields).reshape(*by_field.shape[:2], *self._grid.shape[1:])

    def _flow(self, row: int) -> Flow:
        return self._weather.flow(row, self._recirculation, self.wind_known_until)

    def _emitted(self, row: int) -> Array:
        return self._sources.emitted(row, self._weather.solar_hours[row])

    def _advance(self, l: int, states: Array, sources: SourceFields, linear: bool) -> None:
        """Advance the fields and the coefficients."""
        row, reacting = self._network.row_of(l + 1), self._group.reacting
        fluxes = self._emitted(row) * sources.emission
        emission = np.einsum("es,meyx->msyx", self._sources.speciation, fluxes)
        inflow = sources.inflow
        if not reacting:
            emission, inflow = emission[:, 0], inflow[:, 0]
        flow = self._flow(row)
        advance(self._grid, flow, _HOUR, states, emission, inflow, linear=linear, reacting=reacting)
        states[:, self.layout.coefficients] *= self.uncertainty.ar_coefficients

    def _at_stations(self, states: Array) -> Array:
        """The lowest layer at the stations, (states, variables, stations)."""
        surface = self.layout.species(states)[:, self._group.species, 0]
        sampled = self.uncertainty.sampler @ surface.reshape(-1, surface.shape[-1]).T
        return np.asarray(sampled.T.reshape(*surface.shape[:2], -1))

    def _own_errors(self, states: Array) -> Array:
        """Each station's lasting relative error, (states, variables, stations)."""
        uncertainty = self.uncertainty
        coefficients = states[:, self.layout.own_errors].reshape(len(states), len(self._scales), -1)
        errors = np.zeros((len(states), *uncertainty.reading_size.shape))
        errors[..., uncertainty.followed] = uncertainty.lasting_size * coefficients
        return errors

    def _continues_day(self, l: int) -> bool:
        return bool(self._hours[self._network.row_of(l)] > 0)

    def _with_readings(self, l: int, states: Array, readings: Array) -> Array:
        """Fill in these readings, given in the model's unit, and add them to the daily sums."""
        layout = self.layout
        states[:, layout.readings] = (self._scales * readings).reshape(len(states), -1)
        states[:, layout.daily_sums] *= self._continues_day(l)
        states[:, layout.daily_sums] += states[:, layout.readings][:, layout.daily] / 24
        return states

    # The derivatives.

    def tangent(self, l: int, state: Array, modes: Array) -> Array:
        """Advance changes of a state. Inert air has no limiter here, as modes have either sign."""
        if self._group.reacting:
            return self._differenced(l, state, modes)
        stack = state[np.newaxis]
        exponents, changes = self._exponents(stack), self._exponents(modes)
        sources = self._sources_of(exponents)
        of_sources = SourceFields(
            sources.emission * (_relative_slope(exponents.emission) * changes.emission),
            sources.inflow * (_relative_slope(exponents.inflow) * changes.inflow),
        )
        self._advance(l, modes, of_sources, linear=True)
        return self._with_changed_readings(l + 1, self.step(l, stack.copy()), modes)

    def _differenced(self, l: int, state: Array, modes: Array) -> Array:
        """One-sided differences, at half the cost of the filter's own."""
        share = float(np.finfo(self._dtype).eps) ** 0.4
        keep_positive(self.layout.species(state))
        states = np.vstack([state, state + share * modes])
        self._advance(l, states, self.sources(states), linear=False)
        return self._with_changed_readings(l + 1, states[:1], (states[1:] - states[0]) / share)

    def _with_changed_readings(self, l: int, stack: Array, modes: Array) -> Array:
        """Fill in what these changes of a state, in a stack of one, do to its readings."""
        level = self._at_stations(stack) + self._offsets
        own_errors = self._own_errors(stack)
        through_own_errors = level * self._own_errors(modes) / np.hypot(1, own_errors)
        changes = self._at_stations(modes) + through_own_errors
        factors = self.bias_factors(l).stations * _factor(own_errors)
        return self._with_readings(l, modes, factors * changes)

    def adjoint(self, l: int, state: Array, gradients: Array) -> Array:
        """Apply the transpose of ``tangent``, for inert air."""
        layout, uncertainty = self.layout, self.uncertainty
        stack, row = state[np.newaxis], self._network.row_of(l + 1)
        self._back_through_readings(l + 1, self.step(l, stack.copy()), gradients)
        gradients[:, layout.coefficients] *= uncertainty.ar_coefficients
        of_emission, of_inflow = pull_back(self._grid, self._flow(row), _HOUR, gradients)

        sources, exponents = self.sources(stack), self._exponents(stack)
        emission_slope = self._emitted(row) * sources.emission / np.hypot(1, exponents.emission)
        inflow_slope = uncertainty.inflow_size * sources.inflow / np.hypot(1, exponents.inflow)
        of_emission = (of_emission * emission_slope[0]).reshape(len(gradients), -1)
        of_inflow = (of_inflow * inflow_slope[0]).reshape(len(gradients), -1)
        gradients[:, layout.emission] += of_emission @ uncertainty.emission_fields.T
        gradients[:, layout.inflow] += of_inflow @ uncertainty.inflow_fields.T
        return gradients

    def _back_through_readings(self, l: int, stack: Array, gradients: Array) -> None:
        """The transpose of ``_with_changed_readings``, for one variable in the model's unit."""
        layout, uncertainty = self.layout, self.uncertainty
        of_readings = gradients[:, layout.readings].copy()
        of_readings[:, layout.daily] += gradients[:, layout.daily_sums] / 24
        gradients[:, layout.readings] = 0
        gradients[:, layout.daily_sums] *= self._continues_day(l)

        own_errors = self._own_errors(stack)
        of_readings *= (self.bias_factors(l).stations * _factor(own_errors))[0]
        layout.species(gradients)[:, 0, 0] += (uncertainty.sampler.T @ of_readings.T).T
        slope = (self._at_stations(stack) + self._offsets) / np.hypot(1, own_errors)
        of_own_errors = (slope[0] * of_readings)[:, uncertainty.followed]
        gradients[:, layout.own_errors] += uncertainty.lasting_size * of_own_errors

    # The errors.

    def initial_error(self, state: Array) -> SquareRoot:
        """Return the covariance of the error after the spin-up."""
        modes = self.uncertainty.initial_modes(state)
        return SquareRoot(self._with_changed_readings(0, state[np.newaxis], modes))

    def model_error(self, l: int, state: Array) -> SquareRoot:
        """Return what the hour after step ``l`` adds to the error of this estimate."""
        modes = self.uncertainty.hourly_modes(state)
        return SquareRoot(self._with_changed_readings(l + 1, state[np.newaxis], modes))


def _factor(exponent: Array) -> Array:
    """Like exp near 0, but it grows only linearly, so a large update does not overshoot."""
    return np.asarray(np.exp(np.arcsinh(exponent)))


def _relative_slope(exponent: Array) -> Array:
    """The derivative of that factor, over the factor itself."""
    return np.asarray(1 / np.hypot(1, exponent))


def keep_positive(layers: Array) -> int:
    """Lift negative values to zero in place, and take that from the rest of the last axis.

    So the mean stays, unless it is itself negative. Returns how many were lifted.
    """
    count = int(np.count_nonzero(layers < 0))
    if count:
        total = np.maximum(layers.sum(axis=-1, keepdims=True), 0)
        np.maximum(layers, 0, out=layers)
        lifted_total = np.maximum(layers.sum(axis=-1, keepdims=True), np.finfo(layers.dtype).tiny)
        layers *= total / lifted_total
    return count
