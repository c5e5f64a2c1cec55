"""Emissions, inflow and error sizes for a city with no inventory.

They come from the stations in use, over the two weeks before the period, so the run's forecasts
and its free run have seen nothing of the period itself.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pykalman900._arrays import Array
from pykalman900.errors import InputError
from pykalman900.experiment.domain import Domain
from pykalman900.experiment.network import CALIBRATION_HOURS, Network
from pykalman900.experiment.settings import Settings
from pykalman900.experiment.weather import Weather
from pykalman900.models.transport import advance

_LEAST_HOURS = 8  # with readings, to calibrate on
_FALLBACK_HOURS = 72


@dataclass(frozen=True, eq=False)
class FirstGuess:
    emission: Array  # daily mean, in concentration times m/s, (ny, nx)
    inflow: float
    level: float  # a typical concentration
    note: str | None = None

    @property
    def floor(self) -> float:
        """Relative errors are taken of at least this, so that clean air is never certain."""
        return 0.2 * self.level


def daily_cycle(hour: float) -> float:
    """Emissions over their daily mean: a floor, and rush hours at 08:00 and 19:00."""
    peaks = np.exp(3 * (np.cos((hour - np.array([8, 19])) * np.pi / 12) - 1)).sum()
    return float(0.6 + 0.4 * peaks / (2 * np.i0(3) * np.exp(-3)))


def first_guess(
    network: Network,
    variable: str,
    domain: Domain,
    weather: Weather,
    settings: Settings,
    pattern: Array | None = None,
) -> tuple[FirstGuess, Settings]:
    """The first guess, and the settings with its sizes and error statistics filled in.

    ``pattern`` says where the emissions are, with a mean of 1, if that is known.
    """
    usable = network.usable(variable)
    rows, note = _calibration_rows(usable, network.first, variable)
    reporting = ~np.isnan(usable[rows]).all(axis=0)
    readings, points = usable[rows][:, reporting], domain.stations[reporting]
    hours = readings[~np.isnan(readings).all(axis=1)]
    level = float(np.nanmean(readings))

    inflow = settings.model.inflow
    if inflow is None:  # between the cleanest station and the mean; emissions explain the rest
        inflow = _rounded((level + np.nanmin(hours, axis=1).mean()) / 2)
    if pattern is None:
        pattern = _emission_pattern(domain, points, np.nanmean(readings, axis=0) - inflow, level)
    emission = settings.model.emission
    if emission is None:
        response = _unit_response(domain, weather, pattern, points, rows)
        local = max(level - inflow, 0.1 * level)
        emission = _rounded(local / response[~np.isnan(readings)].mean())

    settings = settings.completed(
        model={"inflow": inflow, "emission": emission},
        errors=_error_statistics(readings, points, level, domain),
    )
    return FirstGuess(emission * pattern, inflow, level, note), settings


def _rounded(value: float) -> float:
    """Three digits, so that the reported settings repeat the run exactly."""
    return float(f"{value:.3g}")


def _calibration_rows(usable: Array, first: int, variable: str) -> tuple[Array, str | None]:
    informative = np.count_nonzero(usable > 0, axis=1) > 0
    before = np.arange(first - CALIBRATION_HOURS, first)
    if informative[before].sum() >= _LEAST_HOURS:
        return before[informative[before].argmax() :], None
    if not informative[first:].any():
        raise InputError(f"every reading of {variable} at the stations in use is zero.")
    start = first + int(informative[first:].argmax())
    rows = np.arange(start, min(start + _FALLBACK_HOURS, len(usable)))
    return rows, (
        f"There are too few readings of {variable} before the period, so the first guess comes "
        f"from {len(rows)} hours at its start. Forecasts and the free run in those hours are not "
        "independent of the stations in use."
    )


def _emission_pattern(domain: Domain, points: Array, excess: Array, level: float) -> Array:
    """A broad average of the stations' excess over the inflow. It fades only far from them all."""
    closeness = np.exp(-0.5 * (cdist(domain.grid.points(), points) / (domain.width / 4)) ** 2)
    pattern = closeness @ np.maximum(excess, 0.05 * level) / (closeness.sum(axis=1) + 0.01)
    return np.asarray(pattern / pattern.mean()).reshape(domain.grid.shape[1:])


def _unit_response(
    domain: Domain, weather: Weather, pattern: Array, points: Array, rows: Array
) -> Array:
    """What the emission pattern alone gives at the stations in each hour."""
    grid = domain.grid
    sampler, field = grid.sampler(points, grid.size), np.zeros((1, grid.size))
    series = []
    for row in range(max(rows[0] - 24, 0), rows[-1] + 1):
        emission = pattern * daily_cycle(weather.solar_hours[row])
        advance(grid, weather.flow(row), 3600.0, field, emission, 0.0)
        series.append(sampler @ field[0])
    return np.array(series[-len(rows) :])


def _error_statistics(
    readings: Array, points: Array, level: float, domain: Domain
) -> dict[str, float]:
    """Relative errors, read off how the readings vary between neighbours and in time."""
    logs = np.log(readings + 0.1 * level)
    times = np.flatnonzero(~np.isnan(logs).all(axis=1))
    common = np.nanmean(logs[times], axis=1)
    hourly = np.diff(common) / np.sqrt(np.diff(times))
    distances = cdist(points, points) + np.diag(np.full(len(points), np.inf))
    contrast = (logs - logs[:, distances.argmin(axis=1)]) / np.sqrt(2)

    def size(sample: Array, factor: float, least: float, most: float) -> float:
        sample = sample[~np.isnan(sample)]
        spread = factor * np.sqrt(np.mean(sample**2)) if sample.any() else (least + most) / 2
        return _rounded(np.clip(spread, least, most))

    return {
        "observation": size(contrast, 0.7, 0.05, 0.4),
        "model": size(hourly, 1.4, 0.05, 0.4),
        "inflow": size(common - common.mean(), 1.0, 0.3, 1.2),
        "length_km": _rounded(domain.width / 1000 * 0.3),
    }
