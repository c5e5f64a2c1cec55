"""The diurnal bias correction: what the model gets wrong at the same hour of every day.

The logarithm of a reading over the free run is fitted, station by station, by a constant and a few
daily harmonics, with weights that fade with age. Kriging carries that to the other stations and to
the cells near the ground. What a station's own street or its type adds stays out of the cells. The
network's mean constant is left to the filter, which follows it hour by hour.
"""

from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport import constants
from pykalman900.models.grid import Grid
from pykalman900.network.errors.kriging import OrdinaryKriging
from pykalman900.network.errors.spatial import SpatialCovariance
from pykalman900.network.places import Places

# The terms of the fit: a constant, and then a cosine and a sine for each harmonic.
_ORDERS = np.repeat(np.arange(constants.BIAS_HARMONICS + 1), 2)[1:]
_PHASES = np.array([0, *[0, 1] * constants.BIAS_HARMONICS]) * np.pi / 2
_NETWORK_RIDGE = constants.NETWORK_RIDGE_HOURS * _ORDERS + 1e-3
_STATION_RIDGE = constants.STATION_RIDGE_HOURS * np.maximum(
    _ORDERS, constants.ORDER_OF_STATION_MEAN
)


class DiurnalFit:
    """For one variable. ``sums`` is all that it has learned, and goes into a checkpoint."""

    def __init__(self, stations: int) -> None:
        # Normal equations, with the right side last: the network's, and then each station's.
        self.sums = np.zeros((1 + stations, len(_ORDERS), len(_ORDERS) + 1))

    def learn(self, hour: float, logs: Array) -> None:
        """Take in one more hour. ``logs`` has that of each reading over the free run, or NaN."""
        self.sums *= 1 - 1 / constants.BIAS_MEMORY_HOURS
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

    @property
    def is_known(self) -> Array:
        """For each station, whether it has had enough readings lately to tell its bias."""
        hours = self.sums[1:, 0, 0]
        return np.asarray(hours > constants.LEAST_SHARE_OF_BIAS_HOURS * hours.max())

    def logs(self, hours: Array) -> tuple[Array, Array]:
        """Return the network's bias at these solar hours, and beside it each station's."""
        ridge = np.empty((len(self.sums), len(_ORDERS)))
        ridge[0] = _NETWORK_RIDGE
        ridge[1:] = _STATION_RIDGE
        matrices = self.sums[..., :-1] + ridge[..., np.newaxis] * np.eye(len(_ORDERS))
        coefficients = np.linalg.solve(matrices, self.sums[..., -1:])[..., 0]
        coefficients[0, 0] = 0  # the network's constant
        logs = _terms(hours[:, np.newaxis]) @ coefficients.T
        return logs[:, 0], logs[:, 1:]


def _terms(hour: float | Array) -> Array:
    return np.asarray(np.cos(_ORDERS * hour * np.pi / 12 - _PHASES))


def fading_with_height(grid: Grid) -> Array:
    """Return for each layer the share that it gets of a correction at the ground."""
    return np.asarray(np.exp(-(grid.z - grid.z[0]) / constants.BIAS_DEPTH_M))


@dataclass(frozen=True, eq=False)
class BiasFactors:
    """What the model's values are multiplied by at one hour."""

    stations: Array
    cells: Array


class DiurnalBias:
    """Spreads a fit over the stations that it knows nothing of, and over the grid."""

    def __init__(
        self,
        fit: DiurnalFit,
        covariance: SpatialCovariance,
        stations: Places,
        cells: Places,
        grid: Grid,
    ) -> None:
        self.fit = fit
        self._to_stations = OrdinaryKriging(covariance, stations, stations)
        self._to_cells = OrdinaryKriging(covariance, stations, cells)
        self._fading = fading_with_height(grid)

    def factors(self, hour: float) -> BiasFactors:
        """Return the correction at this solar hour. That of the cells fades with height."""
        (of_network,), (fitted,) = self.fit.logs(np.array([hour]))
        is_known = self.fit.is_known
        known = np.where(is_known, fitted, np.nan)
        of_stations = np.where(is_known, fitted, np.nan_to_num(self._to_stations(known)[0]))
        surface = np.nan_to_num(self._to_cells(known)[0])
        of_cells = np.outer(self._fading, of_network + surface)
        return BiasFactors(np.exp(of_network + of_stations), np.exp(of_cells).ravel())
