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
from pykalman900.applications.transport.learning import Learned
from pykalman900.applications.transport.species import NO2, O3, SpeciesGroup
from pykalman900.builders import spread_out
from pykalman900.network.errors.kriging import kriging_weights
from pykalman900.network.places import Places, Siting


class Uncertainty:
    """For one species group. Sizes are relative standard deviations, with a row for each variable.

    A relative error is a share of the concentration plus ``offsets``, so that clean air is not
    taken for certain.
    """

    def __init__(
        self,
        city: City,
        group: SpeciesGroup,
        guess: FirstGuess,
        siting: Siting,
        learned: list[Learned],
        dtype: DTypeLike,
    ) -> None:
        self._domain, self._grid = city.domain, city.domain.grid
        self._group, self._guess, self._learned, self._dtype = group, guess, learned, dtype
        self.stations, self.cells = siting.stations, siting.on_the_map(self._grid.points() / 1000)
        self.in_use = ~city.network.withheld_stations
        self.offsets = group.defaults.offset * guess.levels[group.species, np.newaxis]
        scales = np.array(group.scales)[:, np.newaxis]
        self.reading_offsets = scales * self.offsets  # in the readings' units
        shared = learned[0].errors  # the keys that are the same for all variables
        self._make_random_fields(shared.emission)
        self.inflow_size = self._column("inflow")

        # A station's own error is partly lasting. That part is estimated, and the rest is noise.
        of_types = np.array([siting.stations.by_type(own.effects.type_errors) for own in learned])
        whole_error = self._column("observation") * of_types
        lasting_share = self._column("local_share")
        self.followed = np.flatnonzero(self.in_use & bool(lasting_share.any()))
        lasting_size = whole_error * np.sqrt(lasting_share)
        self.lasting_size = lasting_size[:, self.followed]
        self.reading_size = whole_error * np.sqrt(1 - lasting_share)

        emissions = len(guess.sources.emission) * len(self.emission_fields)
        hours = (
            np.full(emissions, shared.emission_memory_hours),
            np.repeat(self._column("inflow_memory_hours"), len(self.inflow_fields)),
            np.repeat(self._column("local_memory_hours"), len(self.followed)),
        )
        self.ar_coefficients = np.exp(-1 / np.concatenate(hours))
        is_daily = np.array([city.network.is_daily(name) for name in group.variables])
        counts = len(hours[0]), len(hours[1]), len(hours[2])
        self.layout = Layout(self._grid, group.fields, counts, is_daily)

        # Relative variances that no mode holds: the model's error between the knots, and what
        # kriging cannot tell of the bias. A withheld station has its own part of each error too.
        unexplained = (1 - np.square(self._noise_fields).sum(axis=1)).clip(0)
        between_knots = constants.HOURS_BETWEEN_KNOTS * self._column("model") ** 2 * unexplained
        self.sampler = self._grid.sampler(self._domain.stations, self._grid.nx * self._grid.ny)
        self.bias_variance_at_cells = self._bias_variances(self.cells)
        self.unresolved_at_cells = between_knots + self.bias_variance_at_cells
        own_biases = np.array([[own.bias.variance * own.bias.nugget] for own in learned])
        of_bias = (self._bias_variances(self.stations) + own_biases) * of_types**2
        self.bias_variance_at_stations = of_bias
        self.own_variance_at_stations = of_bias + lasting_size**2
        at_stations = (self.sampler @ between_knots.T).T + self.own_variance_at_stations
        self.unresolved_at_stations = at_stations * ~self.in_use

    def own_error_at_cells(self, variable: int, values: Array) -> Array:
        """Return the standard deviation of what a reading on the map would add to these values."""
        own = self._learned[variable]
        variance = own.bias.variance * own.bias.nugget + self._column("observation")[variable] ** 2
        return np.asarray(
            np.sqrt(variance) * (np.maximum(values, 0) + self.reading_offsets[variable])
        )

    def sizes(self, values: Array) -> Array:
        """Return what relative errors are a share of, for values of shape (variables, places)."""
        return np.asarray(np.maximum(values, 0) + self.reading_offsets)

    def _column(self, key: str) -> Array:
        """A key under [errors], as a column."""
        return np.array([[getattr(own.errors, key)] for own in self._learned], float)

    def _bias_variances(self, targets: Places) -> Array:
        """Of the kriged diurnal bias correction, (variables, targets)."""
        variances = np.zeros((len(self._learned), len(targets)))
        for variance, own in zip(variances, self._learned, strict=True):
            if own.bias_stations.any():
                sources = self.stations[own.bias_stations]
                variance[:] = kriging_weights(own.bias, sources, targets)[1]
        return variances

    def _make_random_fields(self, emission_size: float) -> None:
        """The modes, (knots, surface cells), of the errors of the model, emission and inflow."""
        grid, cells, gap = self._grid, self._grid.points(), constants.LEAST_KNOT_GAP_M
        stations = self._domain.stations[self.in_use]
        knots = spread_out(stations, constants.MOST_STATION_KNOTS, gap=gap)
        knots = spread_out(cells, constants.FILLER_KNOTS, knots, gap=gap)
        lengths, shares = 1000 * self._column("length_km")[:, 0], self._column("common_share")[:, 0]
        noise = [_random_field(cells, knots, *own) for own in zip(lengths, shares, strict=True)]
        self._noise_fields = np.array(noise, self._dtype)  # for each variable

        emission_knots = spread_out(knots, constants.EMISSION_KNOTS)
        common = constants.COMMON_EMISSION_ERROR
        self.emission_fields = emission_size * _random_field(
            cells, emission_knots, lengths[-1], common
        )

        corners = cells[[0, grid.nx - 1, -grid.nx, -1]]
        length = constants.INFLOW_LENGTH_OVER_WIDTH * self._domain.width
        self.inflow_fields = _random_field(cells, corners, length, constants.COMMON_INFLOW_ERROR)

    def initial_modes(self, state: Array) -> Array:
        """Return a root of the error after the spin-up. Its readings are still to be filled in."""
        return self._modes(state, self._column("initial"), np.ones(len(self.ar_coefficients)))

    def hourly_modes(self, state: Array) -> Array:
        """Return the same for the error that an hour adds to this estimate."""
        return self._modes(state, self._column("model"), np.sqrt(1 - self.ar_coefficients**2))

    def _modes(self, state: Array, relative: Array, of_coefficients: Array) -> Array:
        """Smooth fields times the concentration in every layer, and each coefficient alone."""
        layout, observed_species = self.layout, self._group.species
        concentrations = np.maximum(layout.species(state)[observed_species], 0)
        fading = np.exp(-self._grid.z / constants.ERROR_DEPTH_M)[:, np.newaxis]
        sizes = (concentrations + self.offsets[..., np.newaxis]) * fading

        knots = self._noise_fields.shape[1]
        smooth_modes = len(observed_species) * knots
        root = np.zeros((smooth_modes + len(of_coefficients), layout.size), self._dtype)
        for number, species in enumerate(observed_species):
            modes = layout.species(root[number * knots : (number + 1) * knots])
            deviations = relative[number] * sizes[number]
            np.multiply(
                deviations, self._noise_fields[number, :, np.newaxis], out=modes[:, species]
            )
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
    corners = 4
    emitters = 2 if group.reacting else 1
    of_each_variable = knots + corners + stations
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
