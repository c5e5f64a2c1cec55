"""The statistics of the transport model's errors, learned from the days before the period.

The logarithm of a reading over the free run is taken apart into the diurnal bias, a part that the
whole network shares, a smooth anomaly and each station's own. network/errors/ fits their sizes,
lengths and memories. Leaving out each station in turn then shows how wide an interval must be.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport import constants
from pykalman900.applications.transport.bias import DiurnalFit
from pykalman900.applications.transport.first_guess import FirstGuess
from pykalman900.applications.transport.inputs.city import City
from pykalman900.applications.transport.settings import ErrorSettings
from pykalman900.applications.transport.species import SpeciesGroup
from pykalman900.network.errors.calibration import spread_factor, type_factors
from pykalman900.network.errors.effects import SitingEffects, siting_effects
from pykalman900.network.errors.kriging import LeaveOneOut
from pykalman900.network.errors.lasting import fit_lasting
from pykalman900.network.errors.likelihood import Departures, fit
from pykalman900.network.errors.spatial import (
    SpatialCovariance,
    fit_covariance,
    rounded,
    usual_length,
)
from pykalman900.network.errors.statistics import ErrorStatistics
from pykalman900.network.places import Places, Siting

_MIDDLES_OF_HOURS = np.arange(24) + 0.5
# The keys under [errors] that are fields of the bias's covariance.
_BIAS_KEYS = {
    "bias_length_km": "length_km",
    "bias_nugget": "nugget",
    "type_effect": "type_effect",
    "elevation_effect": "elevation_effect",
}
_NOTHING = 1e-4  # a size, in the logarithm


@dataclass(frozen=True, eq=False)
class Learned:
    """For one variable."""

    errors: ErrorSettings  # with every key that the user has left open filled in
    diurnal: DiurnalFit  # as the days before the period leave it
    bias: SpatialCovariance
    anomaly: SpatialCovariance
    reports: Array  # for each station, whether it has had readings
    is_by_day: bool  # whether most of them report daily means
    bias_stations: Array  # which it was fitted on
    effects: SitingEffects
    spread_factor: float  # that has made the intervals true in those days


@dataclass(frozen=True, eq=False)
class _Parts:
    """Of the logarithm of each reading over the free run. Tables are (hours, stations)."""

    diurnal: DiurnalFit
    biases: Array  # NaN where it is not known
    anomalies: Array
    times: pd.DatetimeIndex
    is_daily: Array  # for each station

    @property
    def reports(self) -> Array:
        return np.asarray(~np.isnan(self.anomalies).all(axis=0))

    @property
    def is_by_day(self) -> bool:
        return bool(self.is_daily[self.reports].mean() > 0.5)


def learn(
    city: City, group: SpeciesGroup, guess: FirstGuess, siting: Siting, number: int
) -> Learned:
    """Fit the errors of this one of the group's variables, on the stations in use."""
    parts, places = _parts(city, group, guess, number), siting.stations
    diurnal = parts.diurnal
    by_hour = np.where(diurnal.is_known, diurnal.logs(_MIDDLES_OF_HOURS)[1], np.nan)
    bias = fit_lasting(group.variables[number], by_hour, siting)
    anomaly = _anomaly_covariance(parts, places)
    in_time = _in_time(parts, places, anomaly)
    found = _filter_keys(anomaly, in_time, parts)
    found |= {key: getattr(bias, name) for key, name in _BIAS_KEYS.items()}
    errors = guess.settings.completed(
        errors={key: rounded(own) for key, own in found.items()}
    ).errors

    # From here on, what the user has set stands in for what was found.
    chosen = errors.model_dump()
    bias = replace(bias, **{name: chosen[key] for key, name in _BIAS_KEYS.items()})
    variance = anomaly.variance or in_time.anomaly**2
    nugget = max(chosen["observation"] ** 2 / variance, constants.LEAST_NUGGET)
    anomaly = SpatialCovariance(chosen["length_km"], nugget, variance=variance)

    misses, variances = LeaveOneOutErrors(bias, anomaly, places).misses(
        parts.biases, parts.anomalies
    )
    type_errors = type_factors(misses, variances, places.types)
    to_level = 1 + group.defaults.offset  # as the logarithms are of the level plus the offset
    effects = siting_effects(
        by_hour.mean(axis=0), bias, siting, type_errors, lambda logs: to_level * np.expm1(logs)
    )
    is_before_period = guess.rows[-1] < city.network.first
    return Learned(
        errors=errors,
        diurnal=diurnal if is_before_period else DiurnalFit(len(places)),
        bias=bias,
        anomaly=anomaly,
        reports=parts.reports,
        is_by_day=parts.is_by_day,
        bias_stations=diurnal.is_known,
        effects=effects,
        spread_factor=spread_factor(misses, variances * places.by_type(type_errors) ** 2),
    )


def _parts(city: City, group: SpeciesGroup, guess: FirstGuess, number: int) -> _Parts:
    times, hours = city.network.times[guess.rows], city.weather.solar_hours[guess.rows]
    is_daily = city.network.is_daily(group.variables[number])
    offset = group.defaults.offset * guess.levels[group.species[number]]
    modelled = guess.free_run[:, number]
    day_means = pd.DataFrame(modelled).groupby(times.normalize()).transform("mean")
    modelled = np.where(is_daily, day_means, modelled)
    logs = np.log((guess.readings[:, number] + offset) / (modelled + offset))

    diurnal = DiurnalFit(len(is_daily))
    if guess.settings.model.daily_correction:
        for hour, own in zip(hours, np.where(is_daily, np.nan, logs), strict=True):
            diurnal.learn(hour, own)
    of_network, biases = diurnal.logs(hours)
    anomalies = logs - biases - np.where(is_daily, 0, of_network[:, np.newaxis])
    return _Parts(diurnal, np.where(diurnal.is_known, biases, np.nan), anomalies, times, is_daily)


def _anomaly_covariance(parts: _Parts, places: Places) -> SpatialCovariance:
    reporting = places[parts.reports]
    length = max(usual_length(reporting.km_to(reporting)), constants.LEAST_LENGTH_KM)
    start = SpatialCovariance(length, constants.ANOMALY_NUGGET)
    # Daily means keep their lasting bias, so all their days tell little more than one.
    times = 1 if parts.is_by_day else max(len(parts.times) / constants.HOURS_AN_ANOMALY, 1)
    return fit_covariance(parts.anomalies, places, start, constants.ANOMALY_DOUBTS, times)


def described(learned: Learned) -> dict[str, Any]:
    """Return ``error_statistics`` of scores.json. Offsets are shares of the mean level."""
    found = learned.errors.model_dump(exclude={"relative_to", "spread_factor"})
    found["first_spread_factor"] = rounded(learned.spread_factor)
    return found | learned.effects.described()


def _in_time(parts: _Parts, places: Places, anomaly: SpatialCovariance) -> ErrorStatistics:
    """The memories, and the part that the whole network shares: a slope that multiplies 1."""
    chosen = parts.reports & (parts.is_daily == parts.is_by_day)
    values, step_hours = parts.anomalies[:, chosen], 1
    if parts.is_by_day:
        values = pd.DataFrame(values).groupby(parts.times.normalize()).mean().to_numpy()
        step_hours = 24
    km = places[chosen].km_to(places[chosen])
    departures = Departures(values, np.ones((*values.shape, 2)), km, step_hours)
    given = dict.fromkeys(["bias", "bias_local"], _NOTHING) | {"daily_cycle": 0.0}
    given |= dict.fromkeys(["bias_length_km", "bias_memory_hours"], 1.0)
    given["anomaly_length_km"] = anomaly.length_km
    return fit(departures, given, seed=900, readings=constants.READINGS_A_FIT).statistics


def _filter_keys(
    anomaly: SpatialCovariance, in_time: ErrorStatistics, parts: _Parts
) -> dict[str, float]:
    """The keys under [errors] that give the filter these statistics."""
    lasting, noise = in_time.anomaly_local**2, in_time.observation**2
    smooth = anomaly.variance
    own = smooth * max(anomaly.nugget, constants.LEAST_NUGGET)
    if smooth == 0:  # a single station tells nothing of the space around it
        own, smooth = lasting + noise, in_time.anomaly**2
    memories = np.array([in_time.anomaly_memory_hours, in_time.slope_memory_hours])
    if parts.is_by_day:  # days cannot show how fast the wind renews the air
        memories = np.minimum(memories, constants.MEMORY_OF_DAILY_MEANS_HOURS)
    # An AR(1) process of variance v and memory m gains v (1 - exp(-2 / m)) in an hour.
    local, common = np.array([smooth, in_time.slope**2]) * -np.expm1(-2 / memories)
    local_share = np.clip(lasting / (lasting + noise), *constants.LASTING_SHARE_LIMITS)
    inflow = constants.INFLOW_OVER_COMMON * in_time.slope
    return {
        "observation": np.clip(constants.READING_GAIN * own**0.5, *constants.READING_ERROR_LIMITS),
        "local_share": 0.0 if parts.is_daily.any() else local_share,
        "local_memory_hours": constants.MEMORY_GAIN * in_time.anomaly_memory_hours,
        "model": np.clip((local + common) ** 0.5, *constants.MODEL_ERROR_LIMITS),
        "common_share": min(common / (local + common), 0.99),
        "length_km": anomaly.length_km,
        "inflow": np.clip(inflow, *constants.INFLOW_ERROR_LIMITS),
    }


class LeaveOneOutErrors:
    """Kriges both parts of each station's reading from those of the other stations."""

    def __init__(self, bias: SpatialCovariance, anomaly: SpatialCovariance, places: Places) -> None:
        self._bias, self._anomaly = LeaveOneOut(bias, places), LeaveOneOut(anomaly, places)

    def misses(self, biases: Array, anomalies: Array) -> tuple[Array, Array]:
        """Return the share by which that misses each reading, and its expected variance."""
        of_anomalies, variances = self._anomaly(anomalies)
        of_biases, bias_variances = self._bias(biases)
        misses = np.expm1(anomalies - of_anomalies + np.nan_to_num(biases - of_biases))
        return misses, variances + np.nan_to_num(bias_variances)
