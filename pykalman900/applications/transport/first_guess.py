"""Emissions, inflow and error sizes for a city with no inventory.

They come from the stations in use, over the two weeks before the period, so the run's forecasts
and its free run have seen nothing of the period itself.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport.domain import Domain
from pykalman900.applications.transport.gridded import GriddedEmission, gridded_emission
from pykalman900.applications.transport.species import Habits, Mixture
from pykalman900.applications.transport.weather import Weather
from pykalman900.errors import InputError
from pykalman900.experiment.settings import ErrorSettings, Settings
from pykalman900.models.transport import advance
from pykalman900.network.monitoring import CALIBRATION_HOURS, Network

_LEAST_HOURS = 8  # with readings, to calibrate on
_FALLBACK_HOURS = 72
_PEAK = 3  # times the 95th percentile
_O3, _NO2, _NO, _VOC = range(4)
_MEAN_OF_PEAKS = 2 * np.i0(3) * np.exp(-3)
_AS_NO2 = 0.15  # of the NOx that is emitted
_USUAL_NO2, _BACKGROUND_VOC, _VOC_PER_NOX = 5.0, 12.0, 0.5  # ppb, ppb, and as emitted


def daily_cycle(hour: float) -> float:
    """Emissions over their daily mean: a floor, and rush hours at 08:00 and 19:00."""
    peaks = np.exp(3 * (np.cos((hour - np.array([8, 19])) * np.pi / 12) - 1)).sum()
    return float(0.6 + 0.4 * peaks / _MEAN_OF_PEAKS)


@dataclass(frozen=True, eq=False)
class Sources:
    """In the model's unit. There is one emitter if it is inert, or else NOx and VOC."""

    emission: Array  # daily mean, times m/s, (emitters, ny, nx)
    inflow: Array  # (species)
    inventories: tuple[GriddedEmission | None, ...] = (None, None)  # these give the time's shape

    @property
    def split(self) -> Array:
        """Each emitter's share in each species."""
        return np.array(
            [[0, _AS_NO2, 1 - _AS_NO2, 0], [0, 0, 0, 1]] if len(self.inflow) > 1 else [[1.0]]
        )

    def emitted(self, row: int, solar_hour: float) -> Array:
        fluxes = self.emission * daily_cycle(solar_hour)
        for flux, mean, given in zip(fluxes, self.emission, self.inventories, strict=False):
            if given:
                cycle = 1 if given.hourly else daily_cycle(solar_hour)
                flux[...] = given.at(row) * (cycle * mean.sum() / given.mean.sum())
        return fluxes


@dataclass(frozen=True, eq=False)
class FirstGuess:
    """The lists have an entry for each variable."""

    sources: Sources
    recirculation: float  # see Flow
    levels: Array  # a typical concentration of each species, in the model's unit
    errors: list[ErrorSettings]
    rows: Array  # that it was calibrated on
    free_run: Array  # at the stations in those rows, (rows, variables, stations)
    notes: list[str]


def first_guess(
    network: Network,
    mixture: Mixture,
    domain: Domain,
    weather: Weather,
    settings: Settings,
    folder: Path,
    pattern: Array | None = None,
) -> tuple[FirstGuess, Settings]:
    """The first guess, and the settings with what was found filled in.

    ``pattern`` says where the emissions are, with a mean of 1, if that is known.
    """
    notes: list[str] = []
    pairs = zip(mixture.variables, mixture.scales, strict=True)
    usable = np.stack([_hour_by_hour(network, name) / scale for name, scale in pairs], axis=1)
    rows = _calibration_rows(usable, network, mixture, notes)
    readings = {
        species: _without_peaks(usable[rows, number], mixture.variables[number], notes)
        for number, species in enumerate(mixture.species)
    }
    names = ("NOx", "VOC") if mixture.reacting else mixture.variables
    unit = "ppb" if mixture.reacting else network.units[mixture.variables[0]]
    inventories: tuple[GriddedEmission | None, ...] = (None,) * len(names)
    if path := settings.model.emission_file and folder / settings.model.emission_file:
        inventories = tuple(gridded_emission(path, name, unit, network, domain) for name in names)
        if inventories[0] is None:
            raise InputError(f"{path} has no variable {names[0]} or {names[0]}_emission.")
    settings = settings.completed(model={"upwind_km": mixture.habits.upwind_km})
    upwind = 1000 * (settings.model.upwind_km or 0)
    trial = _Trial(domain, weather, rows, mixture, upwind / (upwind + domain.grid.spacing))
    if mixture.reacting:
        sources, free = _reacting_sources(trial, readings, inventories, settings, mixture.scales[0])
    else:
        sources, free, settings = _inert_sources(trial, readings[0], inventories, settings, pattern)

    levels = np.maximum(free.mean(axis=(0, 2)), 1e-3 * free.mean())
    levels[mixture.species] = [np.nanmean(readings[species]) for species in mixture.species]
    errors = [
        settings.completed(
            errors=_error_statistics(
                readings[species], domain, network.is_daily(name), mixture.habits
            )
        ).errors
        for name, species in zip(mixture.variables, mixture.species, strict=True)
    ]
    if len(errors) == 1:
        settings = settings.model_copy(update={"errors": errors[0]})
    return FirstGuess(
        sources, trial.recirculation, levels, errors, rows, free[:, mixture.species], notes
    ), settings


def _hour_by_hour(network: Network, variable: str) -> Array:
    """The usable readings, with a daily mean in every hour of its day."""
    readings = network.usable(variable)
    day_ends = np.arange(len(readings)) + 23 - np.asarray(network.times.hour)
    known = (day_ends < network.first) == (np.arange(len(readings)) < network.first)
    spread = np.where(
        known[:, np.newaxis], readings[np.minimum(day_ends, len(readings) - 1)], np.nan
    )
    return np.where(network.is_daily(variable), spread, readings)


def _without_peaks(readings: Array, variable: str, notes: list[str]) -> Array:
    """The readings cut to a limit, so that one stray value cannot move what is found from them."""
    limit = _PEAK * np.quantile(readings[readings > 0], 0.95, method="lower")
    if count := np.count_nonzero(readings > limit):
        notes.append(
            f"For the first guess, {count:,} peaks of {variable} were cut to {_PEAK} times the "
            "level that 95% of its readings lie below."
        )
    return np.asarray(np.minimum(readings, limit))


def _rounded(value: float) -> float:
    """Three digits, so that the reported settings repeat the run exactly."""
    return float(f"{value:.3g}")


def _calibration_rows(usable: Array, network: Network, mixture: Mixture, notes: list[str]) -> Array:
    first, informative = network.first, np.count_nonzero(usable[: network.end] > 0, axis=2) > 0
    before = np.arange(first - CALIBRATION_HOURS, first)
    if informative[before].sum(axis=0).min() >= _LEAST_HOURS:
        return before[informative[before].any(axis=1).argmax() :]
    if not (some := informative[first:].any(axis=0)).all():
        name = mixture.variables[some.argmin()]
        raise InputError(f"every reading of {name} at the stations in use is zero.")
    starts = first + informative[first:].argmax(axis=0)
    rows = np.arange(starts.min(), min(starts.max() + _FALLBACK_HOURS, network.end))
    notes.append(
        f"There are too few readings of {mixture.name} before the period, so the first guess comes "
        f"from {len(rows)} hours at its start. Forecasts and the free run in those hours are not "
        "independent of the stations in use."
    )
    return rows


@dataclass(frozen=True, eq=False)
class _Trial:
    domain: Domain
    weather: Weather
    rows: Array
    mixture: Mixture
    recirculation: float

    def run(self, sources: Sources) -> Array:
        """What these sources give at the stations, (rows, species, stations)."""
        grid, weather, series = self.domain.grid, self.weather, []
        sampler = grid.sampler(self.domain.stations, grid.size)
        fields = np.repeat(sources.inflow, grid.size)[np.newaxis]
        inflow = sources.inflow.reshape(-1, 1, 1)
        for row in range(max(self.rows[0] - 24, 0), self.rows[-1] + 1):
            emission = np.einsum(
                "es,eyx->syx", sources.split, sources.emitted(row, weather.solar_hours[row])
            )
            advance(
                grid,
                weather.flow(row, self.recirculation),
                3600.0,
                fields,
                emission,
                inflow,
                reacting=self.mixture.reacting,
            )
            series.append((sampler @ fields.reshape(-1, grid.size).T).T)
        return np.array(series[-len(self.rows) :])

    def pattern(self, readings: Array, inflow: float) -> Array:
        """A broad average of the stations' excess over the inflow. It fades only far from all."""
        domain, reporting = self.domain, ~np.isnan(readings).all(axis=0)
        means = np.nanmean(readings[:, reporting], axis=0)
        distances = cdist(domain.grid.points(), domain.stations[reporting])
        closeness = np.exp(-0.5 * (distances / (domain.width * self.mixture.habits.pattern)) ** 2)
        pattern = closeness @ np.maximum(means - inflow, 0.05 * means.mean())
        pattern /= closeness.sum(axis=1) + 0.01
        return np.asarray(pattern / pattern.mean()).reshape(domain.grid.shape[1:])


def _background(readings: Array) -> float:
    """From the cleanest station of each hour, and the mean. Emissions explain the rest."""
    cleanest = np.nanmin(readings[~np.isnan(readings).all(axis=1)], axis=1).mean()
    return _rounded(0.22 * cleanest + 0.43 * np.nanmean(readings))


def _inert_sources(
    trial: _Trial,
    readings: Array,
    inventories: tuple[GriddedEmission | None, ...],
    settings: Settings,
    pattern: Array | None,
) -> tuple[Sources, Array, Settings]:
    inflow, emission, level = settings.model.inflow, settings.model.emission, np.nanmean(readings)
    inflow = _background(readings) if inflow is None else inflow
    if given := inventories[0]:
        pattern = given.mean / given.mean.mean()
        emission = float(given.mean.mean()) if emission is None else emission
    elif pattern is None:
        pattern = trial.pattern(readings, inflow)
    response = trial.run(Sources(pattern[np.newaxis], np.zeros(1), inventories))
    if emission is None:
        local = max(level - inflow, 0.1 * level)
        emission = _rounded(local / response[:, 0][~np.isnan(readings)].mean())
    sources = Sources(emission * pattern[np.newaxis], np.array([inflow], float), inventories)
    settings = settings.completed(model={"inflow": inflow, "emission": emission})
    return sources, inflow + emission * response, settings


def _reacting_sources(
    trial: _Trial,
    readings: dict[int, Array],
    inventories: tuple[GriddedEmission | None, ...],
    settings: Settings,
    scale: float,
) -> tuple[Sources, Array]:
    """NOx emission is scaled to meet the mean NO2, and the inflow of O3 to meet the mean O3."""
    ozone = readings[_O3]
    dioxide = readings.get(_NO2)
    if dioxide is None:  # an ordinary town, with the most traffic where the ozone is lowest
        counts = np.count_nonzero(~np.isnan(ozone), axis=0)
        means = np.nansum(ozone, axis=0) / np.where(counts, counts, np.nan)
        dioxide = 0 * ozone + _USUAL_NO2 * np.clip(2 - means / np.nanmean(means), 0.3, 2)
    background = 0.25 * np.nanmean(dioxide)
    nox, voc = inventories
    flux = nox.mean if nox else 0.02 * np.nanmean(dioxide) * trial.pattern(dioxide, background)
    given = settings.model.inflow
    inflow = np.array(
        [np.nanmean(ozone) if given is None else given / scale, background, 0, _BACKGROUND_VOC]
    )
    for _ in range(4):
        sources = Sources(
            np.array([flux, voc.mean if voc else _VOC_PER_NOX * flux]),
            inflow.copy(),
            (nox, voc or nox),
        )
        free = trial.run(sources)
        misses = [
            np.nanmean(y) / free[:, s][~np.isnan(y)].mean() for s, y in enumerate((ozone, dioxide))
        ]
        inflow[_O3] *= np.clip(misses[_O3], 0.5, 2) if given is None else 1
        flux = flux if nox else flux * np.clip(misses[_NO2] ** 1.3, 0.3, 3)
    return sources, free


def _error_statistics(
    readings: Array, domain: Domain, daily: Array, habits: Habits
) -> dict[str, float]:
    """Relative errors, read off how the readings vary between neighbours and in time."""
    reporting = ~np.isnan(readings).all(axis=0)
    logs, points = (
        np.log(readings[:, reporting] + habits.offset * np.nanmean(readings)),
        domain.stations[reporting],
    )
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
        "observation": size(contrast, habits.reading, 0.03, 0.4),
        "model": size(hourly, 1.4, 0.03, 0.4),
        "inflow": size(common - common.mean(), 1.0, 0.1, 1.2),
        "length_km": _rounded(domain.width / 1000 * 0.3),
        "local_share": 0.0 if daily.any() else 0.75,
        "local_memory_hours": 9.0,
    }
