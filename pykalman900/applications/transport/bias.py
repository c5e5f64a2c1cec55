"""The diurnal bias correction: what the model gets wrong at the same hour of every day.

The logarithm of a reading over the free run is fitted, station by station, by a constant and a few
daily harmonics, with weights that fade with age. The part that neighbours share corrects the field
near the ground, and the rest corrects that station alone. The network's mean constant is left to
the filter, which follows it hour by hour.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport import constants
from pykalman900.applications.transport.inputs.domain import Domain

# The terms of the fit: a constant, and then a cosine and a sine for each harmonic.
_ORDERS = np.repeat(np.arange(constants.BIAS_HARMONICS + 1), 2)[1:]
_PHASES = np.array([0, *[0, 1] * constants.BIAS_HARMONICS]) * np.pi / 2
_NETWORK_RIDGE = constants.NETWORK_RIDGE_HOURS * _ORDERS + 1e-3
_STATION_RIDGE = constants.STATION_RIDGE_HOURS * np.maximum(
    _ORDERS, constants.ORDER_OF_STATION_MEAN
)


@dataclass(frozen=True, eq=False)
class BiasFactors:
    """What the model's values are multiplied by at one hour."""

    stations: Array
    cells: Array


class DiurnalBias:
    """For one variable. ``sums`` is all that it has learned, and goes into a checkpoint."""

    def __init__(self, domain: Domain, in_use: Array, length: float, nugget: float) -> None:
        self._grid = domain.grid
        self._in_use = in_use
        sites = domain.stations[in_use]

        def correlation(points: Array) -> Array:
            return np.asarray(np.exp(-cdist(sites, points) / length))

        self._kriging = np.linalg.inv(correlation(sites) + nugget * np.eye(len(sites)))
        self._to_cells = correlation(domain.grid.points())
        self._sampler = domain.grid.sampler(domain.stations, self._to_cells.shape[1])
        # Normal equations, with the right side last: the network's, and then each station's.
        self.sums = np.zeros((1 + len(sites), len(_ORDERS), len(_ORDERS) + 1))

    def learn(self, hour: float, ratios: Array) -> None:
        """Take in one more hour. ``ratios`` has each reading over the free run, or NaN."""
        self.sums *= 1 - 1 / constants.BIAS_MEMORY_HOURS
        logs = np.log(ratios[self._in_use])
        known = np.flatnonzero(~np.isnan(logs))
        if not len(known):
            return
        median = np.median(logs[known])
        limit = constants.MOST_STATION_BIAS
        departures = np.clip(logs[known] - median, -limit, limit)
        of_network = median + departures.mean()
        of_stations = departures - departures.mean()

        terms = _terms(hour)
        equations = np.append(0, 1 + known)
        self.sums[equations, :, :-1] += np.outer(terms, terms)
        self.sums[equations, :, -1] += np.outer(np.append(of_network, of_stations), terms)

    def factors(self, hour: float) -> BiasFactors:
        """Return the correction at this solar hour. That of the cells fades with height."""
        of_network, of_stations_in_use = self._fitted_logs(hour)
        surface = np.einsum("s,sc->c", self._kriging @ of_stations_in_use, self._to_cells)
        of_stations = self._sampler @ surface
        of_stations[self._in_use] = of_stations_in_use
        heights = self._grid.z - self._grid.z[0]
        of_cells = np.outer(np.exp(-heights / constants.BIAS_DEPTH_M), of_network + surface)
        return BiasFactors(np.exp(of_network + of_stations), np.exp(of_cells).ravel())

    def _fitted_logs(self, hour: float) -> tuple[float, Array]:
        """The network's correction, and each station's beside that."""
        ridge = np.empty((len(self.sums), len(_ORDERS)))
        ridge[0] = _NETWORK_RIDGE
        ridge[1:] = _STATION_RIDGE
        matrices = self.sums[..., :-1] + ridge[..., np.newaxis] * np.eye(len(_ORDERS))
        coefficients = np.linalg.solve(matrices, self.sums[..., -1:])[..., 0]
        coefficients[0, 0] = 0  # the network's constant
        logs = coefficients @ _terms(hour)
        return logs[0], logs[1:]


def _terms(hour: float) -> Array:
    return np.asarray(np.cos(_ORDERS * hour * np.pi / 12 - _PHASES))
