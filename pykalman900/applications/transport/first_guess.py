"""Emissions and inflow for a city with no inventory.

They come from the stations in use, over the two weeks before the period, so the run's forecasts
and its free run have seen nothing of the period itself.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport import constants
from pykalman900.applications.transport.inputs.city import City
from pykalman900.applications.transport.inputs.emission import GriddedEmission, gridded_emission
from pykalman900.applications.transport.settings import TransportSettings
from pykalman900.applications.transport.sources import Sources
from pykalman900.applications.transport.species import NO2, O3, SpeciesGroup
from pykalman900.errors import InputError
from pykalman900.models.transport import advance
from pykalman900.network.errors.spatial import rounded
from pykalman900.network.hourly import HourlyNetwork
from pykalman900.network.places import is_near_a_source

Inventories = tuple[GriddedEmission | None, ...]  # one for each emitter


@dataclass(frozen=True, eq=False)
class FirstGuess:
    """What was found for one species group."""

    settings: TransportSettings  # with the keys that were found filled in
    sources: Sources
    recirculation: float  # the share of the edge's own air in what enters through the sides
    levels: Array  # a typical concentration of each species, in the model's unit
    rows: Array  # that the errors are learned from. The sources are scaled to the last of them.
    readings: Array  # in those rows, (rows, variables, stations), with their peaks cut
    free_run: Array  # likewise
    notes: list[str]


def first_guess(city: City, group: SpeciesGroup) -> FirstGuess:
    """Calibrate the sources on the readings of the stations in use."""
    network, notes = city.network, list[str]()
    usable = _in_model_unit(network, group)
    rows = calibration_rows(city, group)
    if rows[-1] >= network.first:
        notes.append(
            f"There are too few readings of {group.name} before the period, so the first guess and "
            f"the errors come from {len(rows)} hours at its start. Forecasts and the free run in "
            "those hours are not independent of the stations in use."
        )
    learned = [
        _without_peaks(usable[rows, number], name, notes)
        for number, name in enumerate(group.variables)
    ]
    recent = _recent_rows(rows, usable)
    readings = {
        species: own[-len(recent) :] for species, own in zip(group.species, learned, strict=True)
    }

    settings = city.settings.completed(model={"upwind_km": group.defaults.upwind_km})
    upwind = 1000 * (settings.model.upwind_km or 0)
    recirculation = upwind / (upwind + city.domain.grid.spacing)
    trials = _Trials(city, group, recent, recirculation, _inventories(city, group, notes))
    if group.reacting:
        sources = trials.reacting_sources(readings)
    else:
        sources, found = trials.inert_sources(readings[0])
        settings = settings.completed(model=found)

    free_run = replace(trials, rows=rows).run(sources)
    levels = np.maximum(free_run.mean(axis=(0, 2)), 1e-3 * free_run.mean())
    levels[group.species] = [np.nanmean(own) for own in readings.values()]
    both = np.stack(learned, axis=1), free_run[:, group.species]
    return FirstGuess(settings, sources, recirculation, levels, rows, *both, notes)


def _in_model_unit(network: HourlyNetwork, group: SpeciesGroup) -> Array:
    """The usable readings, (rows, variables, stations)."""
    each = [
        _hour_by_hour(network, name) / scale
        for name, scale in zip(group.variables, group.scales, strict=True)
    ]
    return np.stack(each, axis=1)


def _hour_by_hour(network: HourlyNetwork, variable: str) -> Array:
    """The usable readings, with a daily mean in every hour of its day."""
    readings = network.usable(variable)
    rows = np.arange(len(readings))
    day_ends = rows + 23 - np.asarray(network.times.hour)
    of_day = readings[np.minimum(day_ends, rows[-1])]
    # A day that ends inside the period is not known before it.
    is_known = (day_ends < network.first) == (rows < network.first)
    daily = np.where(is_known[:, np.newaxis], of_day, np.nan)
    return np.where(network.is_daily(variable), daily, readings)


def calibration_rows(city: City, group: SpeciesGroup) -> Array:
    """Return the rows before the period or, if they have too few readings, its first hours."""
    network, first = city.network, city.network.first
    informative = _informative(_in_model_unit(network, group)[: network.end])
    before = np.arange(first - city.settings.period.fit_hours, first)
    if informative[before].sum(axis=0).min() >= constants.LEAST_CALIBRATION_HOURS:
        return before[informative[before].any(axis=1).argmax() :]

    in_period = informative[first:].any(axis=0)
    if not in_period.all():
        name = group.variables[in_period.argmin()]
        raise InputError(f"every reading of {name} at the stations in use is zero.")
    starts = first + informative[first:].argmax(axis=0)
    return np.arange(starts.min(), min(starts.max() + constants.FALLBACK_HOURS, network.end))


def _informative(usable: Array) -> Array:
    """For each row and variable, whether any reading is above zero."""
    return np.asarray((usable > 0).any(axis=2))


def _recent_rows(rows: Array, usable: Array) -> Array:
    """The last two weeks of the rows, if those have enough readings."""
    recent = rows[-constants.SOURCE_HOURS :]
    hours = _informative(usable[recent]).sum(axis=0).min()
    return recent if hours >= constants.LEAST_CALIBRATION_HOURS else rows


def _without_peaks(readings: Array, variable: str, notes: list[str]) -> Array:
    """The readings cut to a limit, so that one stray value cannot move what is found from them."""
    limit = constants.PEAK_LIMIT * np.quantile(readings[readings > 0], 0.95, method="lower")
    count = np.count_nonzero(readings > limit)
    if count:
        notes.append(
            f"For the first guess, {count:,} peaks of {variable} were cut to "
            f"{constants.PEAK_LIMIT} times the level that 95% of its readings lie below."
        )
    return np.asarray(np.minimum(readings, limit))


def _inventories(city: City, group: SpeciesGroup, notes: list[str]) -> Inventories:
    emitters = ["NOx", "VOC"] if group.reacting else group.variables
    if not city.settings.model.emission_file:
        return (None,) * len(emitters)
    path = city.folder / city.settings.model.emission_file
    unit = "ppb" if group.reacting else city.network.units[group.variables[0]]
    found = tuple(
        gridded_emission(path, name, unit, city.network, city.domain, notes) for name in emitters
    )
    if found[0] is None:
        raise InputError(f"{path} has no variable {emitters[0]} or {emitters[0]}_emission.")
    return found


@dataclass(frozen=True, eq=False)
class _Trials:
    """Runs of the model over the calibration rows, which scale the sources to the readings."""

    city: City
    group: SpeciesGroup
    rows: Array
    recirculation: float
    inventories: Inventories

    def inert_sources(self, readings: Array) -> tuple[Sources, dict[str, float]]:
        """The sources, and the keys under [model] that were found.

        Inert air is linear in its emission, so one run tells how large that must be.
        """
        model, inventory = self.city.settings.model, self.inventories[0]
        inflow = _background(readings) if model.inflow is None else model.inflow
        emission = model.emission
        if inventory:
            pattern = inventory.mean / inventory.mean.mean()
            emission = float(inventory.mean.mean()) if emission is None else emission
        elif self.city.emission_pattern is not None:
            pattern = self.city.emission_pattern
        else:
            pattern = self._pattern(readings, inflow)

        response = self.run(Sources(pattern[np.newaxis], np.zeros(1), self.inventories))
        if emission is None:
            level = np.nanmean(readings)
            local = max(level - inflow, constants.LEAST_LOCAL_SHARE * level)
            emission = rounded(local / _mean_where_read(response[:, 0], readings))
        fluxes = emission * pattern[np.newaxis]
        sources = Sources(fluxes, np.array([inflow], float), self.inventories)
        return sources, {"inflow": inflow, "emission": emission}

    def reacting_sources(self, readings: dict[int, Array]) -> Sources:
        """The sources. NOx is scaled to the mean NO2, and the inflow to the O3."""
        ozone = readings[O3]
        dioxide = readings[NO2] if NO2 in readings else _usual_dioxide(ozone)
        given_inflow = self.city.settings.model.inflow
        ozone_inflow = float(np.nanmean(ozone))
        if given_inflow is not None:
            ozone_inflow = given_inflow / self.group.scales[0]
        dioxide_inflow = constants.NO2_INFLOW_SHARE * np.nanmean(dioxide)
        nox, voc = self.inventories
        if nox:
            nox_flux = nox.mean
        else:
            size = constants.NOX_FLUX_M_S * np.nanmean(dioxide)
            nox_flux = size * self._pattern(dioxide, dioxide_inflow)

        def sources() -> Sources:
            voc_flux = voc.mean if voc else constants.VOC_PER_NOX * nox_flux
            inflow = np.array([ozone_inflow, dioxide_inflow, 0, constants.VOC_INFLOW_PPB])
            return Sources(np.array([nox_flux, voc_flux]), inflow, (nox, voc or nox))

        for _ in range(constants.CHEMISTRY_TRIALS):
            free_run = self.run(sources())
            if given_inflow is None:
                ratio = np.nanmean(ozone) / _mean_where_read(free_run[:, O3], ozone)
                ozone_inflow *= np.clip(ratio, *constants.O3_INFLOW_CHANGE)
            if not nox:
                ratio = np.nanmean(dioxide) / _mean_where_read(free_run[:, NO2], dioxide)
                change = np.clip(ratio**constants.NOX_FLUX_EXPONENT, *constants.NOX_FLUX_CHANGE)
                nox_flux = nox_flux * change
        return sources()

    def run(self, sources: Sources) -> Array:
        """Return what these sources give at the stations, (rows, species, stations)."""
        grid, weather = self.city.domain.grid, self.city.weather
        sampler = grid.sampler(self.city.domain.stations, grid.size)
        fields = np.repeat(sources.inflow, grid.size)[np.newaxis]
        inflow = sources.inflow.reshape(-1, 1, 1)
        series = []
        for row in range(max(self.rows[0] - constants.TRIAL_SPIN_UP_HOURS, 0), self.rows[-1] + 1):
            emitted = sources.emitted(row, weather.solar_hours[row])
            emission = np.einsum("es,eyx->syx", sources.speciation, emitted)
            flow = weather.flow(row, self.recirculation)
            advance(grid, flow, 3600.0, fields, emission, inflow, reacting=self.group.reacting)
            series.append((sampler @ fields.reshape(-1, grid.size).T).T)
        return np.array(series[-len(self.rows) :])

    def _pattern(self, readings: Array, inflow: float) -> Array:
        """A broad average of the stations' excess over the inflow, with a mean of 1.

        A station next to a source tells nothing of its district, and counts only if most are.
        """
        domain = self.city.domain
        reporting = ~np.isnan(readings).all(axis=0)
        away = reporting & ~is_near_a_source(self.city.network.stations)
        reporting = away if away.sum() >= reporting.sum() / 2 else reporting
        means = np.nanmean(readings[:, reporting], axis=0)
        excess = np.maximum(means - inflow, constants.LEAST_EXCESS * means.mean())
        distances = cdist(domain.grid.points(), domain.stations[reporting])
        width = domain.width * self.group.defaults.emission_width
        weights = np.exp(-0.5 * (distances / width) ** 2)
        pattern = weights @ excess / (weights.sum(axis=1) + constants.EMISSION_FADE)
        return np.asarray(pattern / pattern.mean()).reshape(domain.grid.shape[1:])


def _mean_where_read(modelled: Array, readings: Array) -> float:
    return float(modelled[~np.isnan(readings)].mean())


def _background(readings: Array) -> float:
    """From the cleanest station of each hour, and the mean. Emissions explain the rest."""
    hours_with_readings = readings[~np.isnan(readings).all(axis=1)]
    cleanest = np.nanmin(hours_with_readings, axis=1).mean()
    mean = np.nanmean(readings)
    return rounded(constants.INFLOW_FROM_CLEANEST * cleanest + constants.INFLOW_FROM_MEAN * mean)


def _usual_dioxide(ozone: Array) -> Array:
    """The NO2 of an ordinary town, with the most traffic where the ozone is lowest."""
    counts = np.count_nonzero(~np.isnan(ozone), axis=0)
    means = np.nansum(ozone, axis=0) / np.where(counts, counts, np.nan)
    traffic = np.clip(2 - means / np.nanmean(means), *constants.NO2_OVER_USUAL)
    return np.asarray(np.where(np.isnan(ozone), np.nan, constants.USUAL_NO2_PPB * traffic))
