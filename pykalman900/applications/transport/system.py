"""The assimilation of one mixture, hour by hour, beside a free run."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import pykalman900 as pk
from pykalman900._runtime.archive import Archive
from pykalman900._runtime.arrays import Array
from pykalman900._runtime.timing import MODEL
from pykalman900.applications.transport.domain import Domain
from pykalman900.applications.transport.first_guess import first_guess
from pykalman900.applications.transport.species import Mixture
from pykalman900.applications.transport.tracer import Tracer, keep_positive
from pykalman900.applications.transport.weather import Weather
from pykalman900.experiment.methods import FilterAndFreeRun, filter_sizes, new_filter
from pykalman900.experiment.outputs.workspace import Record
from pykalman900.experiment.settings import Settings
from pykalman900.network.monitoring import Network
from pykalman900.quality import no_innovations

# A run cannot go on from the state of another model. Checkpoints of versions 0.1 and 0.2 name none:
# the first had other parts, and the second the weather of the hour before.
_MODEL_VERSION = 3
# Undamped, the sampling noise of 100 members costs the EnKS more than later readings give it. From
# 0.3 to 0.7 the skill hardly changes.
_DAMPING = 0.5


@dataclass(frozen=True, eq=False)
class Setting:
    """All that a cycle runs in."""

    network: Network
    domain: Domain
    weather: Weather
    settings: Settings
    folder: Path = Path()  # of the experiment file
    inventory: Array | None = None  # where a twin's filter believes the emissions are
    forecast_rows: tuple[int, ...] = ()
    maps: bool = True  # a fold of a cross-validation needs none


def with_filter_sizes(settings: Settings) -> Settings:
    chosen = settings.filter
    defaults: dict[str, float] = {**filter_sizes(chosen, modes=80, members=100)}
    if "damping" in chosen.own_keys and chosen.lag != 0:
        defaults["damping"] = _DAMPING
    return settings.completed(filter=defaults)


class Cycle(FilterAndFreeRun):
    """Step 0 is an hour before the period, so the first analysis has a forecast like any other.

    A record's arrays have the variables along their first axis, and are in the variables' units.
    """

    @MODEL
    def __init__(self, setting: Setting, mixture: Mixture, comm: Any = None) -> None:
        network, domain, settings = setting.network, setting.domain, setting.settings
        self._setting, self._mixture, self._grid = setting, mixture, domain.grid
        context = network, mixture, domain, setting.weather
        self.guess, self.settings = first_guess(
            *context, settings, setting.folder, setting.inventory
        )
        dtype = np.float32 if settings.filter.precision == "single" else np.float64
        self._tracer = tracer = Tracer(*context, self.guess, dtype)
        self._scales = np.array(mixture.scales)[:, np.newaxis]

        interval, names = settings.filter.interval_hours, mixture.variables
        usable = np.stack([network.usable(name) for name in names], axis=1)
        self.due = np.stack([network.due(name, interval) for name in names], axis=1)
        self._readings = np.where(self.due, usable, np.nan)
        for row, free_run in zip(self.guess.rows, self.guess.free_run, strict=True):
            if row < network.first and settings.model.daily_correction:
                tracer.learn(row, usable[row], self._scales * free_run)
        self._free = tracer.spun_up(math.ceil(24 * settings.period.spin_up_days))
        self._waiting = {}
        self._filter = self._new_filter(self._free, comm)

    def _new_filter(self, state: Array, comm: Any) -> Any:
        tracer, chosen = self._tracer, self.settings.filter
        model = pk.Model(
            tracer.step,
            tangent=tracer.tangent,
            # For an ensemble, a run of the adjoint for each member would cost more than it gains.
            adjoint=None if self._mixture.reacting or chosen.has_members else tracer.adjoint,
            error=None if chosen.is_static else lambda l: tracer.model_error(l, self._filter.mean),
            vectorized=True,
        )
        observations = pk.Observations(
            lambda l: self._readings[tracer.row(l)].ravel(),
            error=self._observation_variance,
            operator=tracer.observed,
            check=pk.QualityControl() if self.settings.observations.quality_control else None,
        )
        minimum, localization = np.full(tracer.size, -np.inf), None
        minimum[tracer.fields] = 0
        if chosen.localization_km:
            places, height = tracer.positions(), chosen.localization_height_m
            places = places if height else places[:, :2]
            reach = 1000 * chosen.localization_km
            localization = pk.Localization(
                places, places[tracer.observed], reach, vertical_radius=height
            )
        problem = model, observations, state, tracer.initial_error(state)
        return new_filter(
            chosen, problem, tracer.weights(), comm, minimum=minimum, localization=localization
        )

    def _sizes(self, values: Array) -> Array:
        """What relative errors are taken of. The offset keeps clean air from being certain."""
        return np.asarray(np.maximum(values, 0) + self._scales * self._tracer.offsets)

    def _errors(self, l: int, expected: Array) -> Array:
        if self.settings.errors.relative_to == "value":
            readings = self._readings[self._tracer.row(l)]
            expected = np.where(np.isnan(readings), expected, readings)
        return np.asarray(self._tracer.reading_error * self._sizes(expected))

    def _observation_variance(self, l: int) -> Array:
        return np.square(self._errors(l, self._at_stations(self._filter.mean))).ravel()

    def _at_stations(self, state: Array, entries: Any = None) -> Array:
        values = state[self._tracer.observed if entries is None else entries]
        return np.array(values, float).reshape(len(self._scales), -1)

    def _station_estimate(
        self, mean: Array, variance: Array, entries: Any = None
    ) -> tuple[Array, Array]:
        values, unresolved = self._at_stations(mean, entries), self._tracer.unresolved()[0]
        spread = np.sqrt(
            self._at_stations(variance, entries) + unresolved * self._sizes(values) ** 2
        )
        return np.maximum(values, 0), spread

    def _field_estimate(
        self, correction: Array, mean: Array, variance: Array
    ) -> tuple[Array, Array, Array]:
        """The fields and their spread, (variables, nz, ny, nx), and the cells that were lifted."""
        tracer, chosen = self._tracer, self._mixture.species
        scales, offsets = self._scales[..., np.newaxis], tracer.offsets[..., np.newaxis]
        raw = tracer.species(mean)[chosen]
        factors = scales * correction.reshape(raw.shape)
        fields = factors * (raw + offsets) - scales * offsets
        lifted = np.array([keep_positive(field) for field in fields])
        unresolved = tracer.unresolved()[1][:, np.newaxis] * (fields + scales * offsets) ** 2
        spread = np.sqrt(factors**2 * tracer.species(variance)[chosen] + unresolved)
        shape = len(chosen), *self._grid.shape
        return fields.reshape(shape).astype("f4"), spread.reshape(shape).astype("f4"), lifted

    def records(self) -> Iterator[Record]:
        """One for each analysis time that is still to come."""
        kf, tracer, network, kept = self._filter, self._tracer, self._setting.network, 1.0
        last = network.end - network.first
        yield from itertools.starmap(self._analysis, self._released(last))
        for l in range(kf.step + 1, last + 1):
            row = tracer.row(l)
            kf.predict()
            self._free = tracer.step(l - 1, self._free[np.newaxis], corrected=False)[0]
            record = self._before_analysis(l) if self.due[row].any() else None
            self._correct(last, innovations=True)
            kept, readings = min(kept, kf.variance_kept), self._readings[row]
            if record is not None:
                seen = kf.innovations or no_innovations(readings.size)
                record |= {
                    name: getattr(seen, name).astype(str).reshape(readings.shape)
                    for name in ("flag", "reason")
                }
                readings = np.where(record["flag"] == "rejected", np.nan, readings)
                self._waiting[l], kept = record | {"variance_kept": kept}, 1.0
            if self.settings.model.daily_correction:
                tracer.learn(row, readings, self._at_stations(self._free))
            if row in self._setting.forecast_rows:
                self._waiting[l] |= self._forecast(l)
            yield from itertools.starmap(self._analysis, self._released(last))

    def _before_analysis(self, l: int) -> Record:
        kf, tracer = self._filter, self._tracer
        forecast, spread = self._station_estimate(kf.mean, kf.variance)
        record = {"row": tracer.row(l), "forecast": forecast, "forecast_spread": spread}
        record["free_run"] = self._at_stations(self._free)
        if self._setting.maps:
            surface = self._scales * tracer.species(self._free)[self._mixture.species, 0]
            record["free_surface"] = surface.reshape(-1, *self._grid.shape[1:])
            record["correction"] = tracer.factors(l)[1]
        return record

    def _analysis(self, l: int, record: Record, mean: Array, variance: Array) -> Record:
        analysis, spread = self._station_estimate(mean, variance)
        expected = np.where(self._setting.network.withheld, analysis, record["forecast"])
        record |= {"analysis": analysis, "spread": spread, "error": self._errors(l, expected)}
        if not self._setting.maps:
            return record
        field, field_spread, lifted = self._field_estimate(record.pop("correction"), mean, variance)
        factors = self._tracer.sources(mean[np.newaxis])[0]
        emission = self.guess.sources.emission[0] * factors[0, 0]  # of NOx, if they react
        return record | {
            "field": field,
            "field_spread": field_spread,
            "negative_cells": lifted,
            "emission": emission,
        }

    def _forecast(self, start: int) -> Record:
        """Arrays of (variables, hours, ...), for the surface and the stations."""
        kf, tracer, chosen, hours = self._filter, self._tracer, self.settings.forecast, []
        assert chosen is not None
        tracer.wind_known_until = tracer.row(start) if chosen.wind == "last_day" else None
        with kf.free_forecast():
            for l in range(start + 1, start + chosen.hours + 1):
                kf.predict()
                mean, variance = kf.mean, kf.variance
                field, spread, _ = self._field_estimate(tracer.factors(l)[1], mean, variance)
                values, station_spread = self._station_estimate(mean, variance, tracer.values)
                error = tracer.reading_error * self._sizes(values)
                hours.append((field[:, 0], spread[:, 0], values, station_spread, error))
        tracer.wind_known_until = None
        names = "field", "field_spread", "values", "spread", "error"
        return {
            f"ahead_{name}": np.stack(parts, axis=1)
            for name, parts in zip(names, zip(*hours, strict=True), strict=True)
        }

    def checkpoint(self) -> Archive:
        archive = super().checkpoint()
        archive.arrays["corrections"] = np.array([c.sums for c in self._tracer.corrections])
        archive.arrays["model_version"] = np.array(_MODEL_VERSION)
        return archive

    def gridded_inputs(self) -> list[Array]:
        """What was read from wind_file and emission_file."""
        wind, inventories = self._setting.weather.gridded, self.guess.sources.inventories
        return [field.values for field in (wind.fields if wind else [])] + [
            i.mean for i in inventories if i
        ]

    def can_restore(self, arrays: dict[str, Array]) -> bool:
        return bool(arrays.get("model_version") == _MODEL_VERSION)

    def restore(self, archive: Archive) -> None:
        super().restore(archive)
        arrays = archive.arrays
        for correction, sums in zip(self._tracer.corrections, arrays["corrections"], strict=True):
            correction.sums = np.array(sums)
        self._tracer._factors = None
