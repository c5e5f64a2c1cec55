"""The runoff experiment: flow and parameters of a basin, by the dual filter."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

import pykalman900 as pk
from pykalman900._runtime.arrays import Array
from pykalman900.applications.runoff.basin import Basin, load_basin
from pykalman900.experiment.methods import FilterAndFreeRun
from pykalman900.experiment.outputs.netcdf import DailyFile
from pykalman900.experiment.outputs.workspace import Record
from pykalman900.experiment.report import figures
from pykalman900.experiment.report.findings import Context, Findings, Picture, VariableFindings
from pykalman900.experiment.scores import persistence, station_scores
from pykalman900.experiment.settings import RunoffSettings
from pykalman900.network.daily import daily_series

_DAYS_A_RECORD, _SNOW_PARAMETERS = 30, ("melt_rate", "melt_point", "snow_factor")
_FLOORS = {"flow": 0.1, "snow": 10.0}  # of a reading's error, in mm
_UNITS = {"flow": "mm/day", "snow": "mm"}
_AT_STATIONS = ("forecast", "forecast_spread", "analysis", "spread", "free_run", "error")


def priors_of(settings: RunoffSettings, basin: Basin) -> dict[str, pk.Parameter]:
    chosen, cells = settings.model, basin.cells[["x", "y"]].to_numpy()
    if unknown := {*chosen.bounds, *(chosen.rasters or [])} - set(pk.Runoff.PRIORS):
        raise pk.InputError(
            f"there is no parameter {min(unknown)!r}. They are: {', '.join(pk.Runoff.PRIORS)}."
        )
    rasters = ["capacity", "melt_rate"] if chosen.rasters is None else chosen.rasters
    priors = {}
    for name, usual in pk.Runoff.PRIORS.items():
        if name in _SNOW_PARAMETERS and "temperature" not in basin.weather:
            continue
        low, high = chosen.bounds.get(name, (usual.low, usual.high))
        most = 1 if name in ("quick_share", "quick_rate", "slow_rate", "delay") else np.inf
        least = {"melt_point": -np.inf, "delay": 0}.get(name, 1e-6)
        if not least <= low < high <= most:
            raise pk.InputError(f"the bounds of {name} must rise, within {least} to {most}.")
        raster: dict[str, Any] = {}
        if name in rasters and len(cells) > 1:
            raster = {"positions": cells, "length": np.ptp(cells, axis=0).max() / 3 or 1.0}
        priors[name] = pk.Parameter(low, high, log=usual.log, **raster)
    return priors


class RunoffCycle(FilterAndFreeRun):
    """Step ``l + 1`` is the end of day ``l``. A record has some days along its first axis."""

    def __init__(self, settings: RunoffSettings, basin: Basin, comm: Any = None) -> None:
        self._basin, self._waiting, errors, chosen = basin, {}, settings.errors, settings.filter
        self._model, self.priors = (
            pk.Runoff(basin.cells["downstream"].to_numpy()),
            priors_of(settings, basin),
        )
        cells = len(basin.cells)
        self._entries = np.concatenate(
            [pk.Runoff.STORES.index(name) * cells + basin.station_cells for name in basin.readings]
        )
        self._values = np.hstack(
            [np.where(basin.withheld, np.nan, y) for y in basin.readings.values()]
        )
        self._floors = np.repeat([_FLOORS[name] for name in basin.readings], len(basin.stations))
        self._share, self._error = errors.observation, self._floors
        forcing = {
            name: pk.Forcing(values, getattr(errors, name), relative=name != "temperature")
            for name, values in (basin.weather | {"routing": np.ones(len(basin.days))}).items()
        }
        state = np.repeat([[0.0], [80], [0], [1], [1], [1], [20], [1]], cells, axis=1)
        self._free, localization = state[np.newaxis], None
        if chosen.localization_km:
            places = np.tile(basin.cells[["x", "y"]].to_numpy(), (len(state), 1))
            localization = pk.Localization(places, places[self._entries], chosen.localization_km)
        self._filter = pk.DualENKF(
            self._model,
            pk.Observations(self._values, operator=self._entries, error=lambda l: self._error**2),
            state,
            pk.SquareRoot(np.eye(len(state))[..., np.newaxis] * state / 3),
            parameters=self.priors,
            forcing=forcing,
            minimum=0,
            localization=localization,
            comm=comm,
            **chosen.model_dump(exclude={"method", "checkpoint_seconds", "localization_km"}),
        )

    def records(self) -> Iterator[Record]:
        while (left := len(self._basin.days) - self._filter.step) > 0:
            days = [self._day() for _ in range(min(left, _DAYS_A_RECORD))]
            yield {key: np.array([day[key] for day in days]) for key in days[0]}

    def _day(self) -> Record:
        kf, day, entries = self._filter, self._filter.step, self._entries
        weather = {name: values[day : day + 1] for name, values in self._basin.weather.items()}
        self._free = self._model.step(
            day, self._free, {k: p.middle for k, p in self.priors.items()}, weather
        )
        kf.predict()
        forecast, before = (moment.ravel()[entries] for moment in (kf.mean, kf.variance))
        # An error in proportion to the reading would favour low flows, and dry the model out.
        self._error = self._share * np.maximum(forecast, 0) + self._floors
        kf.correct()
        found = kf.estimate()
        analysis = found.mean.ravel()[entries]
        record = {
            "forecast": forecast,
            "forecast_spread": np.sqrt(before),
            "analysis": analysis,
            "spread": np.sqrt(found.variance.ravel()[entries]),
            "free_run": self._free.ravel()[entries],
            "error": self._error,
            "stores": np.array([found.mean, np.sqrt(found.variance)], "f4"),
        }
        return record | {
            name: np.array(list(vars(p).values())) for name, p in found.parameters.items()
        }


def run_runoff(path: Path, settings: RunoffSettings, context: Context) -> Findings | None:
    """None on every rank but the first."""
    basin = load_basin(settings, path.parent)
    cycle, title = RunoffCycle(settings, basin, context.comm), f"Runoff analysis: {path.name}"
    inputs = (
        *basin.weather.values(),
        *basin.readings.values(),
        basin.cells.to_numpy(float),
        basin.station_cells,
    )
    records = context.records(cycle, 0, settings, [], *inputs)
    if context.communicator.rank > 0:
        list(records)
        return None
    kept: dict[str, list[Array]] = {name: [] for name in (*_AT_STATIONS, *cycle.priors)}
    axes = {name: basin.cells[name].to_numpy() for name in "xy"}
    file, done = (
        DailyFile(context.stage / "analysis.nc", title, settings, basin.days, "cell", axes),
        0,
    )
    with contextlib.closing(file), threadpoolctl.threadpool_limits(1, "blas"):
        for record in records:
            for index, name in enumerate(pk.Runoff.STORES):
                file.write(
                    name,
                    _UNITS.get(name, "mm"),
                    done,
                    *record["stores"][:, :, index].swapaxes(0, 1),
                )
            for name in cycle.priors:
                file.write(name, "", done, *record[name].swapaxes(0, 1)[:2])
            for name, parts in kept.items():  # of a raster, the mean over its cells
                parts.append(record[name].mean(axis=-1) if record[name].ndim > 2 else record[name])
            context.progress(
                "Assimilating", done := done + len(record["forecast"]), len(basin.days)
            )
    whole = {name: np.concatenate(parts) for name, parts in kept.items()}
    found = _findings(title, settings, basin, whole)
    return replace(found, notes=found.notes + cycle.notes_on_bound(), warnings=cycle.losses())


def _findings(
    title: str, settings: RunoffSettings, basin: Basin, kept: dict[str, Array]
) -> Findings:
    days, count, variables = basin.days, len(basin.stations), []
    if (skipped := settings.period.spin_up_days) is None:
        skipped = 365 if len(days) >= 730 else 0
    skipped = min(skipped, len(days) - 1)
    courses = {name: values for name, values in kept.items() if name not in _AT_STATIONS}
    held = {name: round(course[-1, 4]) for name, course in courses.items()}
    last = {
        name: dict(zip(("mean", "spread", "lower", "upper"), c[-1].tolist(), strict=False))
        | {"days_held": held[name]}
        for name, c in courses.items()
    }
    caption = "The mean and the 90% interval. For a raster, their means over its cells."
    pictures = [
        Picture("parameters", caption, figures.embedded(lambda: figures.courses(days, courses)))
    ]
    for number, (name, observed) in enumerate(basin.readings.items()):
        values = {key: kept[key][:, number * count :][:, :count] for key in _AT_STATIONS} | {
            "observed": observed
        }
        series = daily_series(name, _UNITS[name], basin.stations, basin.withheld, days, values)
        baselines = {"persistence": persistence(observed, np.arange(len(days)), 1)}
        if name == "flow" and basin.published is not None:
            baselines["published"] = basin.published
        scores = station_scores(series, baselines, first=skipped)
        variables.append(
            VariableFindings(
                series, scores, {"parameters": last}, pictures * (not number), settings
            )
        )
    notes = [*basin.notes, "A forecast is for one day ahead, and uses that day's measured weather."]
    if collapsed := [f"{name} ({times:,} days)" for name, times in held.items() if times]:
        notes.append(
            "These would have lost their spread, and were held at least_spread: "
            f"{', '.join(collapsed)}."
        )
    layout = f"on {len(basin.cells):,} cells" if len(basin.cells) > 1 else "on a lumped basin"
    description = (
        f"{'Joint' if settings.filter.joint else 'Dual'} estimation with "
        f"{settings.filter.members} members {layout}, from {days[0]:%Y-%m-%d} to "
        f"{days[-1]:%Y-%m-%d}. The scores leave out the first {skipped} days. The free run has "
        "the middle of each prior."
    )
    return Findings(title, description, variables, notes, settings.observations.synthetic)
