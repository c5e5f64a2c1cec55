"""The covariance of the stations' lasting biases, with what their type and elevation explain.

Each station has one bias, however long its record. So a few stations leave the fit near its start,
where both effects are small. The start was chosen on Madrid, Mexico City and Beijing.
"""

from dataclasses import dataclass, replace

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.io.names import plain_variable
from pykalman900.network.errors.spatial import (
    SpatialCovariance,
    fit_covariance,
    usual_length,
    usual_spacing,
)
from pykalman900.network.places import Siting


@dataclass(frozen=True)
class _Prior:
    """Where a fit starts, and the standard deviations of the logarithms about that."""

    least_length_km: float
    doubts: dict[str, float]


# What is emitted nearby can differ between stations in many ways. A type has no effect, or a large
# one. Ozone forms over a whole region, and a free fit of its small biases follows chance.
_EMITTED = _Prior(40, {"length_km": 2, "nugget": 2, "type_effect": 2.5, "elevation_effect": 1.5})
_OZONE = _Prior(15, dict.fromkeys(_EMITTED.doubts, 0.5))
_EFFECTS = {"type_effect": 0.01, "elevation_effect": 0.1}
# The nugget starts at this over the stations' spacing: close ones stand in different streets.
_NUGGET_KM, _NUGGET_LIMITS = 1.5, (0.05, 1.5)
_CAUTION = 1.5  # on the fitted nugget, as one that is too small costs more than one too large
_INDEPENDENT_TIMES = 1.5  # that the biases at a day's hours count as


def fit_lasting(variable: str, biases: Array, siting: Siting) -> SpatialCovariance:
    """Fit biases of shape (times of day, stations), with NaN for those that are unknown.

    A column that the list of stations lacks has no effect.
    """
    prior = _OZONE if plain_variable(variable) == "O3" else _EMITTED
    has = {"type_effect": bool(siting.type_names), "elevation_effect": siting.has_elevations}
    lacking = {name: 0.0 for name, is_there in has.items() if not is_there}
    known = siting.stations[np.asarray(~np.isnan(biases).all(axis=0))]
    km = known.km_to(known)
    nugget = float(np.clip(_NUGGET_KM / usual_spacing(km), *_NUGGET_LIMITS))
    length = max(usual_length(km), prior.least_length_km)
    start = SpatialCovariance(length, nugget, **_EFFECTS | lacking)
    doubts = {name: own for name, own in prior.doubts.items() if name not in lacking}
    fitted = fit_covariance(biases, siting.stations, start, doubts, _INDEPENDENT_TIMES)
    return replace(fitted, nugget=_CAUTION * fitted.nugget)
