"""The statistics of the transport model's errors, and the state that estimating them takes."""

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport import constants
from pykalman900.applications.transport.first_guess import FirstGuess
from pykalman900.applications.transport.inputs.city import City
from pykalman900.applications.transport.layout import Layout
from pykalman900.applications.transport.species import NO2, O3, SpeciesGroup
from pykalman900.builders import spread_out


class Uncertainty:
    """For one species group. Sizes are relative standard deviations, with a row for each variable.

    A relative error is a share of the concentration plus ``offsets``, so that clean air is not
    taken for certain.
    """

    def __init__(
        self, city: City, group: SpeciesGroup, guess: FirstGuess, dtype: DTypeLike
    ) -> None:
        self._domain, self._grid = city.domain, city.domain.grid
        self._group, self._guess, self._dtype = group, guess, dtype
        self.in_use = ~city.network.withheld_stations
        self.offsets = group.defaults.offset * guess.levels[group.species, np.newaxis]
        shared = guess.errors[0]  # the keys that are the same for all variables
        self.length = 1000 * self._sizes("length_km")[0, 0]
        self._make_random_fields(shared.emission)
        self.inflow_size = self._sizes("inflow")

        # A station's own error is partly lasting. That part is estimated if it takes few modes.
        whole_error, lasting_share = self._sizes("observation"), self._sizes("local_share")
        is_affordable = self.in_use.sum() <= constants.MOST_STATIONS_WITH_OWN_ERROR
        is_followed = self.in_use & is_affordable & bool(lasting_share.any())
        self.followed = np.flatnonzero(is_followed)
        self.lasting_size = whole_error * np.sqrt(lasting_share)
        # The spread holds the lasting part for those stations, and for the withheld ones.
        in_spread = lasting_share * (is_followed | ~self.in_use)
        self.reading_size = whole_error * np.sqrt(1 - in_spread)

        variables = len(group.variables)
        counts = (
            len(guess.sources.emission) * len(self.emission_fields),
            variables * len(self.inflow_fields),
            variables * len(self.followed),
        )
        lasting_hours = self._sizes("local_memory_hours")[0, 0]
        hours = shared.emission_memory_hours, shared.inflow_memory_hours, lasting_hours
        self.ar_coefficients = np.exp(-1 / np.repeat(hours, counts))
        is_daily = np.array([city.network.is_daily(name) for name in group.variables])
        self.layout = Layout(self._grid, group.fields, counts, is_daily)

        # Relative variances that no mode holds. At the surface cells it is the model's error
        # between the knots. A withheld station has its own lasting error as well.
        unexplained = (1 - np.square(self._noise_fields).sum(axis=0)).clip(0)
        hours_unseen = constants.HOURS_BETWEEN_KNOTS
        self.unresolved_at_cells = hours_unseen * self._sizes("model") ** 2 * unexplained
        self.sampler = self._grid.sampler(self._domain.stations, self._grid.nx * self._grid.ny)
        at_stations = (self.sampler @ self.unresolved_at_cells.T).T + self.lasting_size**2
        self.unresolved_at_stations = at_stations * ~self.in_use

    def _sizes(self, key: str) -> Array:
        """A key under [errors], as a column."""
        return np.array([[getattr(errors, key)] for errors in self._guess.errors], float)

    def _make_random_fields(self, emission_size: float) -> None:
        """The modes, (knots, surface cells), of the errors of the model, emission and inflow."""
        grid, cells, gap = self._grid, self._grid.points(), constants.LEAST_KNOT_GAP_M
        stations = self._domain.stations[self.in_use]
        knots = spread_out(stations, constants.MOST_STATION_KNOTS, gap=gap)
        knots = spread_out(cells, constants.FILLER_KNOTS, knots, gap=gap)
        noise = _random_field(cells, knots, self.length, self._group.defaults.common_error)
        self._noise_fields = noise.astype(self._dtype)

        emission_knots = spread_out(knots, constants.EMISSION_KNOTS)
        common = constants.COMMON_EMISSION_ERROR
        self.emission_fields = emission_size * _random_field(
            cells, emission_knots, self.length, common
        )

        corners = cells[[0, grid.nx - 1, -grid.nx, -1]]
        length = constants.INFLOW_LENGTH_OVER_WIDTH * self._domain.width
        self.inflow_fields = _random_field(cells, corners, length, constants.COMMON_INFLOW_ERROR)

    def initial_modes(self, state: Array) -> Array:
        """Return a root of the error after the spin-up. Its readings are still to be filled in."""
        return self._modes(state, self._sizes("initial"), np.ones(len(self.ar_coefficients)))

    def hourly_modes(self, state: Array) -> Array:
        """Return the same for the error that an hour adds to this estimate."""
        return self._modes(state, self._sizes("model"), np.sqrt(1 - self.ar_coefficients**2))

    def _modes(self, state: Array, relative: Array, of_coefficients: Array) -> Array:
        """Smooth fields times the concentration in every layer, and each coefficient alone."""
        layout, observed_species = self.layout, self._group.species
        concentrations = np.maximum(layout.species(state)[observed_species], 0)
        fading = np.exp(-self._grid.z / constants.ERROR_DEPTH_M)[:, np.newaxis]
        sizes = (concentrations + self.offsets[..., np.newaxis]) * fading

        knots = len(self._noise_fields)
        smooth_modes = len(observed_species) * knots
        root = np.zeros((smooth_modes + len(of_coefficients), layout.size), self._dtype)
        for number, species in enumerate(observed_species):
            modes = layout.species(root[number * knots : (number + 1) * knots])
            deviations = relative[number] * sizes[number]
            np.multiply(deviations, self._noise_fields[:, np.newaxis], out=modes[:, species])
            if species == NO2:
                modes[:, O3] = -constants.TITRATION * modes[:, NO2]
        np.fill_diagonal(root[smooth_modes:, layout.coefficients], of_coefficients)
        return root

    def weights(self) -> Array:
        """Return the weights that rank the modes: relative errors count, most near the ground."""
        grid, layout, group, levels = self._grid, self.layout, self._group, self._guess.levels
        weights = np.full(layout.size, constants.COEFFICIENT_WEIGHT)
        of_layers = np.exp(-grid.z / constants.WEIGHT_DEPTH_M) * np.sqrt(grid.thickness)
        of_cells = of_layers / np.linalg.norm(of_layers) / np.sqrt(grid.nx * grid.ny)
        is_observed = np.isin(range(group.fields), group.species)
        of_species = np.where(is_observed, 1, constants.UNOBSERVED_SPECIES_WEIGHT) / levels
        layout.species(weights)[...] = np.outer(of_species, of_cells)[..., np.newaxis]

        stations = len(self._domain.stations)
        of_variables = 1 / (np.array(group.scales) * levels[group.species]) / np.sqrt(stations)
        weights[layout.readings] = np.repeat(of_variables, stations)
        weights[layout.observed] = weights[layout.readings]
        return weights

    def positions(self) -> Array:
        """Return (x, y, z) of each entry, in metres. A smooth field's coefficient is everywhere."""
        grid, layout, variables = self._grid, self.layout, len(self._group.variables)
        columns = np.tile(grid.points(), (len(grid.z), 1))
        cells = np.column_stack([columns, np.repeat(grid.z, grid.nx * grid.ny)])
        on_ground = np.full(len(self._domain.stations), grid.z[0])
        stations = np.column_stack([self._domain.stations, on_ground])

        positions = np.full((layout.size, 3), np.nan)
        positions[layout.fields] = np.tile(cells, (self._group.fields, 1))
        positions[layout.own_errors] = np.tile(stations[self.followed], (variables, 1))
        positions[layout.readings] = np.tile(stations, (variables, 1))
        positions[layout.observed] = positions[layout.readings]
        return positions


def error_modes(group: SpeciesGroup, stations: int) -> int:
    """Return about how many modes an hour's error has, with so many stations in use."""
    knots = min(stations, constants.MOST_STATION_KNOTS) + constants.FILLER_KNOTS
    own_errors = stations if stations <= constants.MOST_STATIONS_WITH_OWN_ERROR else 0
    corners = 4
    emitters = 2 if group.reacting else 1
    of_each_variable = knots + corners + own_errors
    return len(group.variables) * of_each_variable + emitters * constants.EMISSION_KNOTS


def _random_field(cells: Array, knots: Array, length: float, common: float) -> Array:
    """Modes, (knots, cells), of a field with correlation common + (1 - common) exp(-r / length).

    They give the covariance of every cell with the knots exactly, which is all that the gain
    needs at the stations. The variance between knots is too low by what they cannot explain.
    """

    def correlation(points: Array) -> Array:
        return np.asarray(common + (1 - common) * np.exp(-cdist(knots, points) / length))

    lower = scipy.linalg.cholesky(correlation(knots), lower=True)
    return np.asarray(scipy.linalg.solve_triangular(lower, correlation(cells), lower=True))
