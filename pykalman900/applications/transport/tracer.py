"""The transport model as a filter sees it: a state, its uncertainty, and ordinary hooks.

The state has these parts, one after another.

fields        the concentrations of each species
coefficients  of smooth random fields that multiply the first guess's emission and inflow by
              ``_factor(field)``, and then of each station's own slowly changing error. All have
              unit variance and relax to zero
values        what each station should read of each variable, in the variable's unit
means         the sums so far towards the daily means

With the last two in the state, every observation is one of its entries.
"""

import itertools

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.timing import MODEL
from pykalman900.applications.transport.bias import DailyCorrection
from pykalman900.applications.transport.domain import Domain
from pykalman900.applications.transport.first_guess import FirstGuess
from pykalman900.applications.transport.species import Mixture
from pykalman900.applications.transport.weather import Weather
from pykalman900.builders import spread_out
from pykalman900.covariances import SquareRoot
from pykalman900.models.transport import advance, pull_back
from pykalman900.network.monitoring import Network

_MOST_STATION_KNOTS, _FILLER_KNOTS, _EMISSION_KNOTS, _MOST_LOCAL_ERRORS = 40, 6, 8, 40
_ERROR_DEPTH = 1500.0  # m, over which the model's relative error fades
_TITRATION = 0.8  # the O3 that an error in NO2 takes with it
_HOURS_UNSEEN = 2.5  # of model error that build up between the knots


class Tracer:
    """Step ``l`` is the network's row ``first - 1 + l``."""

    def __init__(
        self,
        network: Network,
        mixture: Mixture,
        domain: Domain,
        weather: Weather,
        guess: FirstGuess,
        dtype: DTypeLike,
    ) -> None:
        self._grid = grid = domain.grid
        self._network, self._mixture, self._weather = network, mixture, weather
        self._domain, self._sources, self._dtype = domain, guess.sources, dtype
        self._errors, self._levels, errors = guess.errors, guess.levels, guess.errors[0]
        self._recirculation = guess.recirculation
        self._scales = np.array(mixture.scales)[:, np.newaxis]
        self.offsets = mixture.habits.offset * guess.levels[mixture.species, np.newaxis]
        self.wind_known_until: int | None = None
        self._sampler = grid.sampler(domain.stations, grid.nx * grid.ny)

        used, cells, length = ~network.withheld, grid.points(), 1000 * self._each("length_km")[0, 0]
        knots = spread_out(domain.stations[used], _MOST_STATION_KNOTS, gap=10)
        knots = spread_out(cells, _FILLER_KNOTS, knots, gap=10)
        edge = cells[[0, grid.nx - 1, -grid.nx, -1]]
        self._noise_fields = _random_field(
            cells, knots, length, common=mixture.habits.common
        ).astype(dtype)
        self._emission_fields = errors.emission * _random_field(
            cells, spread_out(knots, _EMISSION_KNOTS), length, common=0.85
        )
        self._inflow_fields = _random_field(cells, edge, 2 * domain.width, common=0.45)
        self.corrections = [
            DailyCorrection(domain, used, length, mixture.habits.nugget) for _ in mixture.variables
        ]
        self._factors: tuple[int, Array, Array] | None = None

        # A station's own error is partly lasting. It is estimated if that takes few modes.
        observation, share = self._each("observation"), self._each("local_share")
        self._local_size = observation * np.sqrt(share)
        followed = used & (used.sum() <= _MOST_LOCAL_ERRORS) & bool(share.any())
        self._followed = np.flatnonzero(followed)
        self.reading_error = observation * np.sqrt(1 - share * (followed | ~used))
        self.daily = np.flatnonzero([network.is_daily(name) for name in mixture.variables])

        counts = [
            len(guess.sources.emission) * len(self._emission_fields),
            len(mixture.variables) * len(self._inflow_fields),
            len(mixture.variables) * len(self._followed),
        ]
        memory = [
            errors.emission_memory_hours,
            errors.inflow_memory_hours,
            self._each("local_memory_hours")[0, 0],
        ]
        self._persistence = np.exp(-1 / np.repeat(memory, counts))
        readings = self.reading_error.size
        edges = np.cumsum([0, mixture.fields * grid.size, *counts, readings, len(self.daily)])
        parts = [slice(*pair) for pair in itertools.pairwise(edges.tolist())]
        self.fields, self._emission, self._inflow, self._local, self.values, self._means = parts
        self._coefficients, self.size = slice(edges[1], edges[4]), int(edges[-1])
        self.observed = np.arange(readings) + self.values.start  # each reading's entry
        self.observed[self.daily] = np.arange(self._means.start, self.size)

    def _each(self, key: str) -> Array:
        """An error setting, as a column with a value for each variable."""
        return np.array([[getattr(errors, key)] for errors in self._errors], float)

    def row(self, l: int) -> int:
        return self._network.first - 1 + l

    def factors(self, l: int) -> tuple[Array, Array]:
        """The daily correction at this step, (variables, stations) and (variables, cells)."""
        if self._factors is None or self._factors[0] != l:
            hour = self._weather.solar_hours[self.row(l)]
            stations, cells = zip(*(c.factors(hour) for c in self.corrections), strict=True)
            self._factors = l, np.array(stations), np.array(cells)
        return self._factors[1:]

    def learn(self, row: int, readings: Array, free_run: Array) -> None:
        """Teach the daily correction. Both are (variables, stations), in the variables' units."""
        ratios = (readings / self._scales + self.offsets) / (free_run / self._scales + self.offsets)
        ratios.flat[self.daily] = np.nan
        for correction, own in zip(self.corrections, ratios, strict=True):
            correction.learn(self._weather.solar_hours[row], own)
        self._factors = None

    def spun_up(self, hours: int) -> Array:
        """The state at step 0, after running from air that holds only the inflow."""
        state = np.zeros((1, self.size), self._dtype)
        state[0, self.fields] = np.repeat(self._sources.inflow, self._grid.size)
        for step in range(-hours, 0):
            self.step(step, state, corrected=False)
        return state.ravel()

    def species(self, states: Array) -> Array:
        """A view of the fields, (..., species, nz, ny * nx)."""
        return states[..., self.fields].reshape(
            *states.shape[:-1], self._mixture.fields, len(self._grid.z), -1
        )

    def sources(self, states: Array) -> tuple[Array, Array]:
        """The factors on each emitter, and the inflow of each species: (states, each, ny, nx)."""
        emission, inflow = self._log_factors(states)
        return _factor(emission), self._sources.inflow.reshape(-1, 1, 1) * _factor(inflow)

    def _log_factors(self, states: Array) -> tuple[Array, Array]:
        def smooth(part: slice, fields: Array) -> Array:
            # einsum, unlike matmul, wakes no BLAS threads to compete with the model's own.
            coefficients = states[:, part].reshape(len(states), -1, len(fields))
            return np.asarray(np.einsum("mek,kc->mec", coefficients, fields)).reshape(
                *coefficients.shape[:2], *self._grid.shape[1:]
            )

        inflow = np.zeros((len(states), self._mixture.fields, *self._grid.shape[1:]))
        inflow[:, self._mixture.species] = self._each("inflow")[..., np.newaxis] * smooth(
            self._inflow, self._inflow_fields
        )
        return smooth(self._emission, self._emission_fields), inflow

    @MODEL
    def step(self, l: int, states: Array, corrected: bool = True) -> Array:
        keep_positive(self.species(states))
        self._advance(l, states, *self.sources(states), linear=False)
        factors = self.factors(l + 1)[0] if corrected else 1
        values = factors * (self._sampled(states) + self.offsets) * self._own_factors(states)
        return self._with_values(l + 1, states, values - self.offsets)

    def tangent(self, l: int, state: Array, modes: Array) -> Array:
        """Inert air takes the scheme with no limiter, since modes have either sign."""
        if self._mixture.reacting:
            return self._differenced(l, state, modes)
        emission, inflow = self.sources(state[np.newaxis])
        slopes = (1 / np.hypot(1, field) for field in self._log_factors(state[np.newaxis]))
        emission_change, inflow_change = map(np.multiply, slopes, self._log_factors(modes))
        self._advance(l, modes, emission * emission_change, inflow * inflow_change, linear=True)
        return self._with_changes(l + 1, self.step(l, state[np.newaxis].copy()), modes)

    def adjoint(self, l: int, state: Array, gradients: Array) -> Array:
        """The transpose of ``tangent``, for inert air."""
        row, after, one = self.row(l + 1), self.step(l, state[np.newaxis].copy()), state[np.newaxis]
        values = gradients[:, self.values].copy()
        values[:, self.daily] += gradients[:, self._means] / 24
        gradients[:, self.values] = 0
        gradients[:, self._means] *= self._network.times[row].hour > 0
        values *= (self.factors(l + 1)[0] * self._own_factors(after))[0]
        self.species(gradients)[:, 0, 0] += (self._sampler.T @ values.T).T
        slope = (self._sampled(after) + self.offsets) / np.hypot(1, self._own_errors(after))
        gradients[:, self._local] += (self._local_size * slope[0] * values)[:, self._followed]
        gradients[:, self._coefficients] *= self._persistence

        pulls = pull_back(
            self._grid,
            self._weather.flow(row, self._recirculation, self.wind_known_until),
            3600.0,
            gradients,
        )
        scales = self._sources.emitted(row, self._weather.solar_hours[row]), self._each("inflow")
        targets = (self._emission, self._emission_fields), (self._inflow, self._inflow_fields)
        for pull, source, field, scale, (part, modes) in zip(
            pulls, self.sources(one), self._log_factors(one), scales, targets, strict=True
        ):
            weighted = pull * (scale * source / np.hypot(1, field))[0]
            gradients[:, part] += weighted.reshape(len(pull), -1) @ modes.T
        return gradients

    def _differenced(self, l: int, state: Array, modes: Array) -> Array:
        """One-sided differences, at half the cost of the filter's own."""
        share = float(np.finfo(self._dtype).eps) ** 0.4
        keep_positive(self.species(state))
        states = np.vstack([state, state + share * modes])
        self._advance(l, states, *self.sources(states), linear=False)
        return self._with_changes(l + 1, states[:1], (states[1:] - states[0]) / share)

    def _advance(self, l: int, states: Array, factors: Array, inflow: Array, linear: bool) -> None:
        row, reacting = self.row(l + 1), self._mixture.reacting
        flux = self._sources.emitted(row, self._weather.solar_hours[row])
        emission = np.einsum("es,meyx->msyx", self._sources.split, flux * factors)
        sources = (emission, inflow) if reacting else (emission[:, 0], inflow[:, 0])
        flow = self._weather.flow(row, self._recirculation, self.wind_known_until)
        advance(self._grid, flow, 3600.0, states, *sources, linear=linear, reacting=reacting)
        states[:, self._coefficients] *= self._persistence

    def _sampled(self, states: Array) -> Array:
        """The lowest layer at the stations, (states, variables, stations)."""
        surface = self.species(states)[:, self._mixture.species, 0]
        at = self._sampler @ surface.reshape(-1, surface.shape[-1]).T
        return np.asarray(at.T.reshape(*surface.shape[:2], -1))

    def _own_errors(self, states: Array) -> Array:
        errors = np.zeros((len(states), *self.reading_error.shape))
        errors[..., self._followed] = self._local_size * states[:, self._local].reshape(
            len(states), len(self._scales), -1
        )
        return errors

    def _own_factors(self, states: Array) -> Array:
        return _factor(self._own_errors(states))

    def _with_changes(self, l: int, state: Array, modes: Array) -> Array:
        """Fills in what these changes of ``state``, a stack of one, do to the readings."""
        level = self._sampled(state) + self.offsets
        changes = self._sampled(modes) + level * self._own_errors(modes) / np.hypot(
            1, self._own_errors(state)
        )
        return self._with_values(l, modes, self.factors(l)[0] * self._own_factors(state) * changes)

    def _with_values(self, l: int, states: Array, values: Array) -> Array:
        states[:, self.values] = (self._scales * values).reshape(len(states), -1)
        states[:, self._means] *= self._network.times[self.row(l)].hour > 0
        states[:, self._means] += states[:, self.values][:, self.daily] / 24
        return states

    def initial_error(self, state: Array) -> SquareRoot:
        return self._error(0, state, self._each("initial"), np.ones(len(self._persistence)))

    def model_error(self, l: int, state: Array) -> SquareRoot:
        """What the hour after step ``l`` adds to the error of this estimate."""
        return self._error(l + 1, state, self._each("model"), np.sqrt(1 - self._persistence**2))

    def _error(self, l: int, state: Array, relative: Array, coefficients: Array) -> SquareRoot:
        """Smooth fields times the concentration in every layer, and each coefficient alone."""
        count, chosen = len(self._noise_fields), self._mixture.species
        sizes = np.maximum(self.species(state)[chosen], 0) + self.offsets[..., np.newaxis]
        sizes = sizes * np.exp(-self._grid.z / _ERROR_DEPTH)[:, np.newaxis]
        root = np.zeros((len(chosen) * count + len(coefficients), self.size), self._dtype)
        for number, species in enumerate(chosen):
            modes = self.species(root[number * count : (number + 1) * count])
            modes[:, species] = relative[number] * sizes[number] * self._noise_fields[:, np.newaxis]
        if chosen[:2] == [0, 1]:
            self.species(root[count : 2 * count])[:, 0] = (
                -_TITRATION * self.species(root[count : 2 * count])[:, 1]
            )
        np.fill_diagonal(root[len(chosen) * count :, self._coefficients], coefficients)
        return SquareRoot(self._with_changes(l, state[np.newaxis], root))

    def unresolved(self) -> tuple[Array, Array]:
        """Relative variances that no mode holds, (variables, stations) and (variables, ny * nx).

        They are a place's own lasting error, and the model error between the knots.
        """
        between = (
            _HOURS_UNSEEN
            * self._each("model") ** 2
            * (1 - np.square(self._noise_fields).sum(axis=0)).clip(0)
        )
        withheld = self._network.withheld
        return ((self._sampler @ between.T).T + self._local_size**2) * withheld, between

    def weights(self) -> Array:
        """For the rank reduction: relative errors count, and most of all near the ground."""
        grid, weights = self._grid, np.full(self.size, 0.05)
        layers = np.exp(-grid.z / 500) * np.sqrt(grid.thickness)
        per_cell = layers / np.linalg.norm(layers) / np.sqrt(grid.nx * grid.ny)
        observed = np.isin(range(self._mixture.fields), self._mixture.species)
        self.species(weights)[...] = np.outer(np.where(observed, 1, 0.1) / self._levels, per_cell)[
            ..., np.newaxis
        ]
        levels = self._scales * self._levels[self._mixture.species, np.newaxis]
        per_reading = np.broadcast_to(
            1 / levels / np.sqrt(len(self._domain.stations)), self.reading_error.shape
        )
        weights[self.values] = weights[self.observed] = per_reading.ravel()
        return weights

    def positions(self) -> Array:
        """(x, y, z) of each entry, in metres. A smooth field's coefficient is everywhere."""
        grid, places = self._grid, np.full((self.size, 3), np.nan)
        cells = np.c_[
            np.tile(grid.points(), (len(grid.z), 1)), np.repeat(grid.z, grid.nx * grid.ny)
        ]
        stations = np.c_[self._domain.stations, np.full(len(self._domain.stations), grid.z[0])]
        places[self.fields] = np.tile(cells, (self._mixture.fields, 1))
        places[self._local] = np.tile(stations[self._followed], (len(self._scales), 1))
        places[self.values] = places[self.observed] = np.tile(stations, (len(self._scales), 1))
        return places


def error_modes(mixture: Mixture, stations: int) -> int:
    """About how many modes an hour's error has, with so many stations in use."""
    knots = min(stations, _MOST_STATION_KNOTS) + _FILLER_KNOTS
    own_errors = stations if stations <= _MOST_LOCAL_ERRORS else 0
    corners, emitters = 4, 2 if mixture.reacting else 1
    return len(mixture.variables) * (knots + corners + own_errors) + emitters * _EMISSION_KNOTS


def _factor(field: Array) -> Array:
    """Like exp near 0, but it grows only linearly, so a large update does not overshoot."""
    return np.asarray(np.exp(np.arcsinh(field)))


def keep_positive(layers: Array) -> int:
    """Lifts negative values to zero in place, and takes that from the rest of the last axis.

    So the mean stays, unless it is itself negative. Returns how many were lifted.
    """
    if not (count := int(np.count_nonzero(layers < 0))):
        return 0
    total = np.maximum(layers.sum(axis=-1, keepdims=True), 0)
    np.maximum(layers, 0, out=layers)
    layers *= total / np.maximum(layers.sum(axis=-1, keepdims=True), np.finfo(layers.dtype).tiny)
    return count


def _random_field(cells: Array, knots: Array, length: float, common: float) -> Array:
    """Modes, (knots, cells), of a field with correlation common + (1 - common) exp(-r / length).

    They give the covariance of every cell with the knots exactly, which is all that the gain
    needs at the stations. The variance between knots is too low by what they cannot explain.
    """

    def correlation(points: Array) -> Array:
        return np.asarray(common + (1 - common) * np.exp(-cdist(knots, points) / length))

    lower = scipy.linalg.cholesky(correlation(knots), lower=True)
    return np.asarray(scipy.linalg.solve_triangular(lower, correlation(cells), lower=True))
