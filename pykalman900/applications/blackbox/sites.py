"""A black-box experiment's observations: values at fixed sites, step by step."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

import pykalman900 as pk
from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.timing import OBSERVATION
from pykalman900._runtime.warnings import warn, warn_no_effect
from pykalman900.experiment.settings import BlackBoxSettings
from pykalman900.io.gridded import Located, read_located, without_masked
from pykalman900.io.measurements import matching_files, place
from pykalman900.io.text import name_key
from pykalman900.io.times import stamps
from pykalman900.network.screening import describe, gross_values, warn_if_constant
from pykalman900.network.strays import find_stray

_LONG_GAP = 500  # steps


@dataclass(frozen=True, eq=False)
class Sites:
    """Row ``k`` of the arrays is step ``k + 1``. A column is one variable at one station."""

    table: pd.DataFrame  # variable, station and withheld
    sampler: scipy.sparse.csr_array  # (sites, state)
    values: Array
    errors: Array


@OBSERVATION
def load_sites(folder: Path, settings: BlackBoxSettings, model: pk.BlackBoxModel) -> Sites:
    source = settings.observations
    layouts = {name: layout for name, (_, layout, _) in model._template.items()}
    extra, tables, samplers = ("station", "step", "time"), [], []
    lacks_errors = False
    for path in matching_files(source.files, folder):
        found = read_located(path, layouts, settings.errors.observation, extra, source.encoding)
        lacks_errors |= "error" not in found.table.cells or bool(
            np.isnan(found.table.numbers("error")).any()
        )
        samplers.append(sampler := _sampler(found, model.fields))
        table = pd.DataFrame(
            {"variable": found.variable, "value": found.value, "error": found.error}
        )
        table = table.assign(step=_steps(found, settings), file=path, line=found.table.cells.index)
        # A weighted sum of irregular numbers tells one position from another.
        marks = sampler @ np.sqrt(np.arange(2.0, model.fields.size + 2))
        named = found.table.names("station").to_numpy() if "station" in found.table.cells else None
        tables.append(table.assign(mark=marks, station=named))
    if settings.errors.observation is not None and not lacks_errors:
        warn_no_effect("observation under [errors]", "every row of the table has its own error")
    rows = pd.concat(tables, ignore_index=True)
    numbers = "site " + (rows.groupby("mark", sort=False).ngroup() + 1).astype(str)
    rows["station"] = rows["station"].where(rows["station"].notna(), numbers)
    rows["site"] = rows.groupby(["variable", "station"], sort=False).ngroup()
    for bad, problem in (
        (rows["mark"] != rows.groupby("site")["mark"].transform("first"), "has moved"),
        (rows.duplicated(["site", "step"]), "has a second value for this step"),
    ):
        if bad.any():
            row = rows[bad].iloc[0]
            raise pk.InputError(f"{place(row)}: station {row['station']!r} {problem}.")

    sites = rows.drop_duplicates("site")
    keys = sites["station"].map(name_key)
    if unknown := [name for name in source.withhold if name_key(name) not in set(keys)]:
        raise pk.InputError(f"withhold: there is no station {unknown[0]!r}.")
    withheld = keys.isin([name_key(name) for name in source.withhold])
    if settings.period.steps is None:
        _refuse_stray_step(rows)
    steps = settings.period.steps or int(rows["step"].max())
    require_memory(
        8 * steps * len(sites), f"a run of {steps:,} steps", "its series", "Set steps.", 20
    )
    rows = rows[rows["step"] <= steps]
    values, errors = np.full((2, steps, len(sites)), np.nan)
    values[rows["step"] - 1, rows["site"]] = rows["value"]
    errors[rows["step"] - 1, rows["site"]] = rows["error"]
    if np.isnan(values[:, ~withheld]).all():
        raise pk.InputError(f"no station in use has a value in steps 1 to {steps}.")
    for name in sites["variable"].unique():
        warn_if_constant(name, values[:, (sites["variable"] == name).to_numpy()])
    sampler = scipy.sparse.vstack(samplers, format="csr")[sites.index.to_numpy()]
    return Sites(sites[["variable", "station"]].assign(withheld=withheld), sampler, values, errors)


def _refuse_stray_step(rows: pd.DataFrame) -> None:
    ordered = rows.sort_values("step", kind="stable")
    steps = np.r_[0, ordered["step"]]
    usual_gap = np.quantile(np.diff(np.unique(steps)), 0.5, method="lower")
    stray = find_stray(steps, max(_LONG_GAP, 10 * usual_gap), np.inf, at_start=False, at_end=True)
    if stray is not None:
        row = ordered.iloc[stray - 1]
        raise pk.InputError(
            f"{place(row)}: this is step {row['step']:,}, far beyond the other observations, and "
            "the model would run all the way there. Mend or remove it, or set steps under [period]."
        )


def gross_errors(sites: Sites, model: pk.BlackBoxModel, deviations: Array) -> Array:
    """Which values to set aside, with a warning. ``deviations`` are those of the model's state."""
    gross = np.zeros(sites.values.shape, bool)
    for name in sites.table["variable"].unique():
        own, places = (sites.table["variable"] == name).to_numpy(), model.fields.indices(name)
        places = places[places < model.fields.size]
        values, table = sites.values[:, own], sites.table[own]
        error = np.nanmax(sites.errors[:, own], initial=0)
        least_range = error + deviations[places].max() + np.ptp(model.state[places])
        gross[:, own] = found = gross_values(values, ~table["withheld"].to_numpy(), least_range)
        if found.any():
            steps = [f"step {step}" for step in range(1, len(values) + 1)]
            warn(
                describe(name, found, values, list(table["station"]), steps), pk.IgnoredInputWarning
            )
    return gross


def _sampler(found: Located, fields: pk.Fields) -> scipy.sparse.csr_array:
    shape = len(found.value), fields.size
    sampler = scipy.sparse.csr_array(shape)
    for name, weights in found.weights.items():
        places = fields.indices(name).ravel()
        valid = without_masked(weights, places < fields.size)
        sampler += scipy.sparse.csr_array((valid.data, places[valid.indices], valid.indptr), shape)
    if (masked := pd.Series(np.diff(sampler.indptr) == 0, found.table.cells.index)).any():
        found.table.refuse(masked, "variable", "is masked at this position.")
    return sampler


def _steps(found: Located, settings: BlackBoxSettings) -> Array:
    table, period = found.table, settings.period
    if "step" in table.cells:
        column, steps = "step", table.numbers("step")
    elif "time" in table.cells and period.start and period.step_seconds:
        times, start = stamps(table), pd.Timestamp(period.start)
        if (times["offset"].notna() != bool(start.tzinfo)).any():
            raise pk.InputError(f"{table.path}: give the times and start a UTC offset, or neither.")
        elapsed = times["time"] - (start.tz_convert(None) if start.tzinfo else start)
        seconds = elapsed.dt.total_seconds() - 60 * times["offset"].fillna(0)
        column, steps = "time", np.round(seconds.to_numpy() / period.step_seconds, 6)
    else:
        raise pk.InputError(
            f"{table.path} needs a column step, or a column time with start and step_seconds "
            "under [period]."
        )
    if not (good := (steps >= 1) & (steps < 2**31) & (steps % 1 == 0)).all():
        problem = "is not at the end of a step. The first step ends at step 1."
        table.refuse(pd.Series(~good, table.cells.index), column, problem)
    return steps.astype(int)
