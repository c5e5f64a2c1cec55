"""What the model gets wrong at the same hour of every day, learned from the days before.

The logarithm of a reading over the free run is fitted, station by station, by a constant and a few
daily harmonics, with weights that fade with age. The part that neighbours share corrects the field
near the ground, and the rest corrects that station alone. The network's mean constant is left to
the filter, which follows it hour by hour.
"""

import numpy as np
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport.domain import Domain

_ORDERS = np.array([0, 1, 1, 2, 2, 3, 3])
_PHASES = np.array([0, 0, 1, 0, 1, 0, 1]) * np.pi / 2
_MEMORY = 336  # hours
# A fit shrinks to zero as if so many further hours had shown nothing.
_NETWORK_RIDGE, _STATION_RIDGE = 12 * _ORDERS + 1e-3, 30 * np.maximum(_ORDERS, 0.8)


def _harmonics(hour: float) -> Array:
    return np.asarray(np.cos(_ORDERS * hour * np.pi / 12 - _PHASES))


class DailyCorrection:
    """For one variable. ``sums`` is all that it has learned, and goes into a checkpoint."""

    def __init__(self, domain: Domain, used: Array, length: float, nugget: float) -> None:
        self._grid, self._used = domain.grid, used
        sites = domain.stations[used]

        def correlation(points: Array) -> Array:
            return np.asarray(np.exp(-cdist(sites, points) / length))

        self._inverse = np.linalg.inv(correlation(sites) + nugget * np.eye(len(sites)))
        self._to_cells = correlation(domain.grid.points())
        self._sampler = domain.grid.sampler(domain.stations, self._to_cells.shape[1])
        # Normal equations, with the right side last: the network's, and then each station's.
        self.sums = np.zeros((1 + len(sites), len(_ORDERS), len(_ORDERS) + 1))

    def learn(self, hour: float, ratios: Array) -> None:
        """One more hour. ``ratios`` has each station's reading over the free run, or NaN."""
        self.sums *= 1 - 1 / _MEMORY
        logs = np.log(ratios[self._used])
        if not (known := ~np.isnan(logs)).any():
            return
        common = np.median(logs[known])
        own = np.clip(logs[known] - common, -1.5, 1.5)
        basis, rows = _harmonics(hour), np.r_[0, 1 + np.flatnonzero(known)]
        self.sums[rows, :, :-1] += np.outer(basis, basis)
        self.sums[rows, :, -1] += np.outer(np.r_[common + own.mean(), own - own.mean()], basis)

    def _logs(self, hour: float) -> tuple[float, Array, Array]:
        """The network's correction, the stations' own, and those as weights of the kriging."""
        ridge = np.empty((len(self.sums), len(_ORDERS)))
        ridge[0], ridge[1:] = _NETWORK_RIDGE, _STATION_RIDGE
        matrices = self.sums[..., :-1] + ridge[..., np.newaxis] * np.eye(len(_ORDERS))
        fit = np.linalg.solve(matrices, self.sums[..., -1:])[..., 0]
        fit[0, 0] = 0
        logs = fit @ _harmonics(hour)
        return logs[0], logs[1:], self._inverse @ logs[1:]

    def factors(self, hour: float) -> tuple[Array, Array]:
        """At the stations, and for the field. It fades with height."""
        common, own, weights = self._logs(hour)
        surface = np.einsum("s,sc->c", weights, self._to_cells)
        stations, heights = self._sampler @ surface, self._grid.z - self._grid.z[0]
        stations[self._used] = own
        field = np.outer(np.exp(-heights / 300), common + surface)
        return np.exp(common + stations), np.exp(field).ravel()
