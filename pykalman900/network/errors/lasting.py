"""The covariance of the stations' lasting biases, with what their type and elevation explain.

Each station has one bias, however long its record. So a few stations leave the fit near its start,
where both effects are small. The start was chosen on Madrid, Mexico City and Beijing.
"""

from pykalman900._runtime.arrays import Array
from pykalman900.network.errors.spatial import SpatialCovariance, fit_covariance
from pykalman900.network.places import Siting

START = {"nugget": 0.3, "type_effect": 0.05, "elevation_effect": 0.1}
DOUBTS = {"length_km": 1.0, "nugget": 1.0, "type_effect": 1.5, "elevation_effect": 1.5}
INDEPENDENT_TIMES = 1.5  # that the biases at a day's hours count as


def fit_lasting(biases: Array, siting: Siting, length_km: float) -> SpatialCovariance:
    """Fit biases of shape (times of day, stations), with NaN for those that are unknown.

    A column that the list of stations lacks has no effect.
    """
    has = {"type_effect": bool(siting.type_names), "elevation_effect": siting.has_elevations}
    lacking = {name: 0.0 for name, is_there in has.items() if not is_there}
    start = SpatialCovariance(length_km, **START | lacking)
    doubts = {name: own for name, own in DOUBTS.items() if name not in lacking}
    return fit_covariance(biases, siting.stations, start, doubts, INDEPENDENT_TIMES)
