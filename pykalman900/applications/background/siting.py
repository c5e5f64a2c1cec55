"""What a station's type and elevation add to the model's error, as further covariates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.network.errors.calibration import type_factors
from pykalman900.network.errors.effects import SitingEffects, siting_effects
from pykalman900.network.errors.kriging import LeaveOneOut
from pykalman900.network.errors.lasting import fit_lasting
from pykalman900.network.errors.likelihood import COEFFICIENT
from pykalman900.network.places import Places, Siting

_MOST_TIMES = 60  # that tell the types' errors apart


@dataclass(frozen=True, eq=False)
class SitingCovariates:
    """Sizes are prior standard deviations in the readings' unit. That of no effect is 0."""

    effects: SitingEffects
    type_size: float
    elevation_size: float

    def covariates(self, places: Places) -> Array:
        """Return them, (places, count), scaled so that their coefficients have the usual prior."""
        of_types = self.type_size * (places.types - self.effects.siting.map_type)
        of_elevation = self.elevation_size * places.heights[:, np.newaxis]
        has_effect = [self.type_size > 0] * of_types.shape[1] + [self.elevation_size > 0]
        return np.asarray(np.hstack([of_types, of_elevation])[:, has_effect] / COEFFICIENT)


def siting_covariates(
    variable: str, readings: Array, model: Array, siting: Siting, given: dict[str, float]
) -> SitingCovariates:
    """Fit them to the readings less the model. Both are (times, stations), and NaN is withheld.

    ``given`` has any of type_effect and elevation_effect that the user has set.
    """
    places, departures = siting.stations, readings - model
    siting.warn_of_unused(given.get("type_effect"), given.get("elevation_effect"))
    if not (siting.type_names or siting.has_elevations):
        return SitingCovariates(SitingEffects(siting, np.zeros(0), 0.0, np.ones(0)), 0.0, 0.0)
    table = pd.DataFrame(departures)
    biases = table.sub(table.mean(axis=1), axis=0).mean().to_numpy()[np.newaxis]
    fitted = fit_lasting(variable, biases, siting)
    fitted = replace(fitted, **given)
    type_errors = np.ones(0)
    if siting.type_names:
        sample = departures[:: max(len(departures) // _MOST_TIMES, 1)]
        estimates, variances = LeaveOneOut(fitted, places)(sample)
        type_errors = type_factors(sample - estimates, variances, places.types)
    type_size = (fitted.variance * fitted.type_effect) ** 0.5
    elevation_size = (fitted.variance * fitted.elevation_effect) ** 0.5 * siting.has_elevations
    level = float(np.nanmean(np.abs(readings))) or 1.0
    effects = siting_effects(biases[0], fitted, siting, type_errors, lambda own: own / level)
    return SitingCovariates(effects, type_size, elevation_size)
