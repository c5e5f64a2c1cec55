"""The experiment of a user's own executable."""

import contextlib
import datetime
import itertools
import math
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage

import pykalman900 as pk
from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.timing import MODEL
from pykalman900._runtime.warnings import warn
from pykalman900.applications.blackbox.sites import Sites, gross_errors, load_sites
from pykalman900.coupling.blackbox import Runs
from pykalman900.covariances import CovarianceLike
from pykalman900.experiment.health import convergence_notes, reanalysis_notes
from pykalman900.experiment.methods import FilterAndFreeRun, filter_sizes, new_filter
from pykalman900.experiment.outputs.netcdf import FieldFile
from pykalman900.experiment.outputs.series import COLUMNS, GROSS_ERROR, StationSeries
from pykalman900.experiment.outputs.workspace import Record
from pykalman900.experiment.report import figures
from pykalman900.experiment.report.findings import Context, Findings, Picture, VariableFindings
from pykalman900.experiment.scores import persistence, station_scores
from pykalman900.experiment.settings import BlackBoxSettings

_SMOOTH_MODES = 100


def run_blackbox(path: Path, settings: BlackBoxSettings, context: Context) -> Findings | None:
    """None on every rank but the first."""
    settings = settings.completed(filter=filter_sizes(settings.filter, modes=20, members=30))
    with _executor(settings) as executor:
        cycle = _Cycle(path.parent, settings, executor, context)
        model, sites, steps = cycle.model, cycle.sites, len(cycle.sites.values)
        settings = settings.completed(period={"steps": steps})
        title = f"{', '.join(model.fields.names)} analysis: {path.name}"
        kept: dict[str, list[Any]] = {
            name: [] for name in (*COLUMNS[1:], "forecast_spread", "notes")
        }
        inputs = sites.values, sites.errors, sites.sampler.indices, sites.sampler.data, model.state
        records = context.records(cycle, 0, settings, [], *inputs)
        if context.communicator.rank > 0:
            list(records)
            return None
        file = FieldFile(context.stage / "analysis.nc", title, settings, model._template)
        unconverged = 0
        with contextlib.closing(file):
            for step, record in enumerate(records, 1):
                last = {
                    name: model.fields.unpack(record[name])
                    for name in ("mean", "deviation", "free")
                }
                file.write(step, last["mean"], last["deviation"])
                # The journals of version 0.1 have no spread of the forecast.
                record.setdefault("forecast_spread", np.full_like(record["spread"], np.nan))
                unconverged += not record.get("converged", True)
                for name, history in kept.items():
                    history.append(record[name])
                context.progress("Assimilating", step, steps)

    notes = [str(note) for notes in kept.pop("notes") for note in notes]
    notes += reanalysis_notes(settings.filter) + convergence_notes("the model", unconverged)
    values = {"observed": sites.values} | {name: np.array(rows) for name, rows in kept.items()}
    values |= {"error": sites.errors, "flag": np.where(np.isnan(sites.values), "missing", "used")}
    values["flag"] = np.where(cycle.set_aside, "rejected", values["flag"])
    values["reason"] = np.where(cycle.set_aside, GROSS_ERROR, "")
    variables = [
        _findings(name, model._template[name][2], sites, values, last, settings)
        for name in sites.table["variable"].unique()
    ]
    description = (
        f"{settings.filter.method.upper()} with {model.fields.size:,} variables, over {steps:,} "
        f"steps of {' '.join(settings.model.command)}."
    )
    return Findings(
        title,
        description,
        variables,
        notes,
        settings.observations.synthetic,
        cycle.losses(),
    )


@contextlib.contextmanager
def _executor(settings: BlackBoxSettings) -> Iterator[Executor | None]:
    if address := settings.model.dask_scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise pk.InputError("dask_scheduler needs Dask: pip install distributed") from None
        try:
            client: Any = Client(address, set_as_default=False)  # type: ignore[no-untyped-call]
        except OSError as error:
            raise pk.InputError(f"dask_scheduler: {error}") from None
        with client:
            yield client.get_executor(pure=False)
    elif settings.model.workers:
        with ThreadPoolExecutor(settings.model.workers) as pool:
            yield pool
    else:
        yield None


def _clock(settings: BlackBoxSettings, step: int) -> dict[str, Any]:
    """The values that a namelist can ask for, beside the step."""
    period = settings.period
    if period.step_seconds is None:
        return {}
    values: dict[str, Any] = {}
    for prefix, seconds in (
        ("", step * period.step_seconds),
        ("next_", (step + 1) * period.step_seconds),
    ):
        values[f"{prefix}seconds"] = int(seconds) if seconds % 1 == 0 else seconds
        if period.start is not None:
            values[f"{prefix}time"] = (
                period.start + datetime.timedelta(seconds=seconds)
            ).isoformat()
    return values


class _Cycle(FilterAndFreeRun):
    @MODEL
    def __init__(
        self, folder: Path, settings: BlackBoxSettings, executor: Executor | None, context: Context
    ) -> None:
        self._communicator, self._waiting = context.communicator, {}
        chosen, errors = settings.model, settings.errors
        self.model = model = pk.BlackBoxModel(
            chosen.command,
            folder / chosen.template,
            [pk.Restart(**restart.model_dump()) for restart in chosen.restart],
            fill=chosen.fill,
            values=lambda step: _clock(settings, step),
            executor=executor,
            retries=chosen.retries,
            timeout=chosen.timeout_seconds,
            on_failure=chosen.on_failure,
            workdir=None if chosen.workdir is None else folder / chosen.workdir,
        )
        self.sites = sites = load_sites(folder, settings, model)
        self._free = model.state.astype({"single": "f4", "double": "f8"}[settings.filter.precision])
        initial, noise = (_deviations(errors, key, model.fields) for key in ("initial", "model"))
        self.set_aside = np.zeros(sites.values.shape, bool)
        if settings.observations.quality_control is not False:
            self.set_aside = gross_errors(sites, model, np.maximum(initial, noise))
        if errors.length_cells:
            needed, purpose = 8 * _SMOOTH_MODES * model.fields.size, "each sample of smooth errors"
            require_memory(needed, "this model", purpose, "Set length_cells to 0.", copies=5)
        if not settings.filter.is_static:
            seed = settings.filter.seed + 1
            model._error = _covariance(noise, errors.length_cells, model.fields, seed)
        observations = pk.Observations(
            np.where(sites.table["withheld"].to_numpy() | self.set_aside, np.nan, sites.values),
            error=lambda step: sites.errors[step - 1] ** 2,
            operator=sites.sampler,
        )
        prior = _covariance(initial, errors.length_cells, model.fields, settings.filter.seed)
        weights = 1 / np.where((size := np.maximum(initial, noise)) > 0, size, size.max() or 1)
        radius, problem = (
            settings.filter.localization_cells,
            (model, observations, self._free, prior),
        )
        localization = _localization(model.fields, sites, radius) if radius else None
        self._filter = new_filter(
            settings.filter, problem, weights, context.comm, localization=localization
        )

    def records(self) -> Iterator[Record]:
        kf, sampler, last = self._filter, self.sites.sampler, len(self.sites.values)
        yield from itertools.starmap(self._analysis, self._released(last))
        for step in range(kf.step, last):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                if self._communicator.rank == 0:
                    runs = Runs(self.model, drop=False)
                    self._free = runs.advance(step, self._free[np.newaxis])[0]
                kf.predict()
            notes = self._communicator.gather([str(warning.message) for warning in caught])
            record = {
                "free": self._free.copy(),
                "forecast": sampler @ kf.mean,
                "forecast_spread": np.sqrt(kf.variance_of(sampler)),
                "free_run": sampler @ self._free,
                "notes": np.array([note for own in notes for note in own], str),
            }
            self._correct(last)
            self._waiting[step + 1] = record
            yield from itertools.starmap(self._analysis, self._released(last))

    def _analysis(self, step: int, record: Record, mean: Array, variance: Array) -> Record:
        """An earlier step keeps no covariance, so the cells around a site count as fully tied."""
        kf, sampler, deviation = self._filter, self.sites.sampler, np.sqrt(variance)
        spread = np.sqrt(kf.variance_of(sampler)) if step == kf.step else sampler @ deviation
        return record | {
            "mean": mean,
            "deviation": deviation,
            "analysis": sampler @ mean,
            "spread": spread,
        }


def _localization(fields: pk.Fields, sites: Sites, radius: float) -> pk.Localization:
    """By cell index. Fields share their last axes, and one with fewer is everywhere on the rest."""
    places = [fields.indices(name) for name in fields.names]
    positions = np.full((fields.size + 1, max(1, *(index.ndim for index in places))), np.nan)
    for index in (index for index in places if index.ndim):
        positions[index, -index.ndim :] = np.moveaxis(np.indices(index.shape), 0, -1)
    return pk.Localization(positions[:-1], sites.sampler @ positions[:-1], radius)


def _deviations(errors: Any, key: str, fields: pk.Fields) -> Array:
    given = getattr(errors, key)
    by_field = given if isinstance(given, dict) else dict.fromkeys(fields.names, given)
    if set(by_field) != set(fields.names):
        raise pk.InputError(f"{key} under [errors] must name exactly: {', '.join(fields.names)}.")
    return fields.pack(
        {n: np.full(fields.indices(n).shape, by_field[n], float) for n in fields.names}
    )


def _covariance(deviations: Array, length: float, fields: pk.Fields, seed: int) -> CovarianceLike:
    """Independent errors, or a sample of smooth random fields with exactly these variances."""
    if length == 0:
        return deviations**2
    rng, smooth = np.random.default_rng(seed), {}
    for name in fields.names:
        shape = fields.indices(name).shape
        white = rng.standard_normal((_SMOOTH_MODES, *shape))
        smooth[name] = scipy.ndimage.gaussian_filter(white, [0] + [length / 2**0.5] * len(shape))
        # A patch of this many cells along each axis has about one independent error.
        patches = math.prod(max(extent / (math.sqrt(math.pi) * length), 1) for extent in shape)
        if patches > _SMOOTH_MODES:
            warn(
                f"With length_cells = {length:g}, {name} has about {patches:,.0f} independent "
                f"errors, and a sample of {_SMOOTH_MODES} smooth fields stands in for them. Each "
                "cell has its variance, but distant cells are tied by about 0.1. Set "
                "localization_cells with an ensemble method, or raise length_cells.",
                pk.ApproximationWarning,
            )
    modes = fields.pack(smooth)
    return pk.SquareRoot(modes * (deviations / np.linalg.norm(modes, axis=0)))


def _findings(
    name: str,
    unit: str,
    sites: Sites,
    values: dict[str, Array],
    last: dict[str, dict[str, Array]],
    settings: BlackBoxSettings,
) -> VariableFindings:
    chosen = (sites.table["variable"] == name).to_numpy()
    steps = np.arange(1, len(sites.values) + 1)
    stamps = [_clock(settings, int(step)).get("time", str(step)) for step in steps]
    table, columns = sites.table[chosen], {key: rows[:, chosen] for key, rows in values.items()}
    withheld = table["withheld"].to_numpy()
    written = np.repeat(np.array(stamps, object)[:, np.newaxis], len(table), axis=1)
    series = StationSeries(name, unit, list(table["station"]), withheld, written, columns)
    scores = station_scores(series, {"persistence": persistence(series.screened, steps - 1, 1)})
    panels = {"Analysis": "mean", "Free run": "free", "Spread of the analysis": "deviation"}
    fields = {title: last[key][name] for title, key in panels.items()}
    picture = Picture(
        "last step",
        "The field by cell index. With more than two axes, the mean over the leading ones.",
        figures.embedded(lambda: figures.last_fields(fields, unit)),
    )
    return VariableFindings(series, scores, {}, [picture], settings)
