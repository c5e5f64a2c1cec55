"""The transport model as a filter sees it: a state, its uncertainty, and ordinary hooks.

The state is the concentration field, then the coefficients of two smooth random fields that
multiply the first guess's emission and inflow by exp(field). Each coefficient has unit variance
and relaxes to zero.
"""

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike
from scipy.spatial.distance import cdist

from pykalman900._arrays import Array
from pykalman900.covariances import SquareRoot
from pykalman900.experiment.domain import Domain
from pykalman900.experiment.first_guess import FirstGuess, daily_cycle
from pykalman900.experiment.settings import ErrorSettings
from pykalman900.experiment.weather import Weather
from pykalman900.models.transport import advance

_MOST_STATION_KNOTS, _FILLER_KNOTS = 40, 12


class Tracer:
    """Step ``l`` is the network's row ``first_row + l``."""

    def __init__(
        self,
        domain: Domain,
        weather: Weather,
        guess: FirstGuess,
        errors: ErrorSettings,
        used: Array,
        first_row: int,
        dtype: DTypeLike,
    ) -> None:
        assert errors.length_km is not None
        assert errors.inflow is not None
        self._grid = grid = domain.grid
        self._weather, self._guess, self._errors = weather, guess, errors
        self._first_row, self._dtype = first_row, dtype

        cells, length = grid.points(), 1000 * errors.length_km
        knots = _knots(domain.stations[used], cells)
        edge = cells[[0, grid.nx - 1, -grid.nx, -1]]
        self._noise_fields = _random_field(cells, knots, length, common=0.2).astype(dtype)
        self._emission_fields = errors.emission * _random_field(cells, knots, length, common=0.6)
        self._inflow_fields = errors.inflow * _random_field(
            cells, edge, 2 * domain.width, common=0.5
        )
        memory = [errors.emission_memory_hours, errors.inflow_memory_hours]
        counts = [len(self._emission_fields), len(self._inflow_fields)]
        self._persistence = np.exp(-1 / np.repeat(memory, counts))
        self.size = grid.size + sum(counts)

    def spun_up(self, hours: int) -> Array:
        """The state at step 0, after running from air that holds only the inflow."""
        state = np.zeros((1, self.size), self._dtype)
        state[0, : self._grid.size] = self._guess.inflow
        for step in range(-hours, 0):
            self.step(step, state)
        return state.ravel()

    def sources(self, states: Array) -> tuple[Array, Array]:
        """Daily-mean emission and inflow of each state, both (states, ny, nx)."""
        emission, inflow = self._log_factors(states)
        return self._guess.emission * np.exp(emission), self._guess.inflow * np.exp(inflow)

    def _log_factors(self, states: Array) -> tuple[Array, Array]:
        emission, inflow = np.split(states[:, self._grid.size :], [len(self._emission_fields)], 1)
        shape = (len(states), *self._grid.shape[1:])
        # einsum, unlike matmul, wakes no BLAS threads to compete with the model's own.
        return (
            np.einsum("mk,kc->mc", emission, self._emission_fields).reshape(shape),
            np.einsum("mk,kc->mc", inflow, self._inflow_fields).reshape(shape),
        )

    def step(self, l: int, states: Array) -> Array:
        return self._advance(l, states, *self.sources(states), linear=False)

    def tangent(self, l: int, state: Array, modes: Array) -> Array:
        """Exact but for the limiter: modes have either sign, and take the linear scheme."""
        emission, inflow = self.sources(state[np.newaxis])
        emission_change, inflow_change = self._log_factors(modes)
        return self._advance(l, modes, emission * emission_change, inflow * inflow_change, True)

    def _advance(
        self, l: int, states: Array, emission: Array, inflow: Array, linear: bool
    ) -> Array:
        row = self._first_row + l + 1
        emission = emission * daily_cycle(self._weather.solar_hours[row])
        advance(
            self._grid, self._weather.flow(row), 3600.0, states, emission, inflow, linear=linear
        )
        states[:, self._grid.size :] *= self._persistence
        return states

    def initial_error(self, state: Array) -> SquareRoot:
        return self._error(state, self._errors.initial, np.ones(len(self._persistence)))

    def model_error(self, state: Array) -> SquareRoot:
        """What one hour adds to the error of this estimate."""
        assert self._errors.model is not None
        return self._error(state, self._errors.model, np.sqrt(1 - self._persistence**2))

    def _error(self, state: Array, relative: float, coefficients: Array) -> SquareRoot:
        """Smooth fields times the concentration in every layer, and each coefficient alone."""
        cells, count = self._grid.size, len(self._noise_fields)
        scale = relative * np.maximum(state[:cells], self._guess.floor)
        root = np.zeros((count + len(coefficients), self.size), self._dtype)
        for mode, field in zip(root, self._noise_fields, strict=False):
            mode[:cells] = (scale.reshape(-1, len(field)) * field).ravel()
        root[count:, cells:] = np.diag(coefficients)
        return SquareRoot(root)

    def weights(self) -> Array:
        """For the rank reduction: relative errors count, and most of all near the ground."""
        grid = self._grid
        layers = np.exp(-grid.z / 500) * np.sqrt(grid.thickness)
        per_cell = layers / np.linalg.norm(layers) / np.sqrt(grid.nx * grid.ny) / self._guess.level
        coefficients = np.full(len(self._persistence), 0.05)
        return np.concatenate([np.repeat(per_cell, grid.nx * grid.ny), coefficients])


def _knots(stations: Array, cells: Array) -> Array:
    """The stations, thinned if there are many, and then the cells farthest from any knot."""
    knots = stations[:1]
    for candidates, count in ((stations, _MOST_STATION_KNOTS - 1), (cells, _FILLER_KNOTS)):
        for _ in range(count):
            gaps = cdist(candidates, knots).min(axis=1)
            if gaps.max() > 10:
                knots = np.vstack([knots, candidates[gaps.argmax()]])
    return knots


def _random_field(cells: Array, knots: Array, length: float, common: float) -> Array:
    """Modes, (knots, cells), of a field with correlation common + (1 - common) exp(-r / length).

    They give the covariance of every cell with the knots exactly, which is all that the gain
    needs at the stations. The variance between knots is too low by what they cannot explain.
    """

    def correlation(points: Array) -> Array:
        return np.asarray(common + (1 - common) * np.exp(-cdist(knots, points) / length))

    lower = scipy.linalg.cholesky(correlation(knots), lower=True)
    return np.asarray(scipy.linalg.solve_triangular(lower, correlation(cells), lower=True))
