"""A black-box experiment's observations: values at fixed sites, step by step."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.timing import OBSERVATION
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.applications.blackbox.settings import BlackBoxSettings
from pykalman900.coupling.blackbox import BlackBoxModel
from pykalman900.errors import InputError
from pykalman900.fields import Fields
from pykalman900.io.doubts import Doubts
from pykalman900.io.headers.roles import TIME_ROLES
from pykalman900.io.layouts.clock import Clock, is_dated
from pykalman900.io.located import Located, LocatedReader
from pykalman900.io.measurements import matching_files
from pykalman900.io.readings import REPEAT_ADVICE, first_clash, one_of_each, place
from pykalman900.io.stencils import without_masked
from pykalman900.network.network import Network, every_row
from pykalman900.network.screening import gross_values, warn_if_constant
from pykalman900.network.strays import find_stray

_LONG_GAP = 500  # steps


@dataclass(frozen=True, eq=False)
class Sites:
    """Row ``k`` of the arrays is step ``k + 1``. A column is one variable at one station."""

    table: pd.DataFrame  # variable and station
    sampler: scipy.sparse.csr_array  # (sites, state)
    values: Array
    errors: Array  # standard deviations
    steps: int  # of the period. Any further rows are for a forecast.
    notes: list[str]


@OBSERVATION
def load_sites(folder: Path, settings: BlackBoxSettings, model: BlackBoxModel) -> Sites:
    """Read the tables, and find each station's place in the model's fields."""
    notes: list[str] = []
    rows, sampler = _read_rows(folder, settings, model, notes)
    rows["site"] = rows.groupby(["variable", "station"], sort=False).ngroup()
    has_moved = rows["mark"] != rows.groupby("site")["mark"].transform("first")
    _refuse_any(rows[has_moved], "has moved. Give each position a station name of its own")
    rule = settings.observations.duplicates
    clash = first_clash(rows, ["site", "step"]) if rule is None else None
    if clash is not None:
        first, second = clash
        raise InputError(
            f"{place(second)}: station {second['station']!r} has a second value for this step, "
            f"after {place(first)}. {REPEAT_ADVICE}"
        )
    sites = rows.drop_duplicates("site")
    rows = one_of_each(rows, ["site", "step"], rule)
    if settings.period.steps is None:
        _refuse_stray_step(rows)

    steps = settings.period.steps or int(rows["step"].max())
    count = steps + (settings.forecast.steps if settings.forecast else 0)
    subject = f"a run of {count:,} steps"
    require_memory(8 * count * len(sites), subject, "its series", "Set steps.", copies=20)
    rows = rows[rows["step"] <= count]
    values, errors = np.full((2, count, len(sites)), np.nan)
    values[rows["step"] - 1, rows["site"]] = rows["value"]
    errors[rows["step"] - 1, rows["site"]] = rows["error"]
    own_sampler = sampler[sites.index.to_numpy()]
    return Sites(sites[["variable", "station"]], own_sampler, values, errors, steps, notes)


def _read_rows(
    folder: Path, settings: BlackBoxSettings, model: BlackBoxModel, notes: list[str]
) -> tuple[pd.DataFrame, scipy.sparse.csr_array]:
    """The rows of all tables, and the weights on the state of each."""
    source, default_error = settings.observations, settings.errors.observation
    layouts = {name: template.layout for name, template in model.templates.items()}
    units = {name: template.unit for name, template in model.templates.items()}
    doubts, has_default = Doubts(), default_error is not None
    reader = LocatedReader(
        layouts, units, source, doubts, notes, has_steps=True, has_default_error=has_default
    )
    # A weighted sum of irregular numbers tells one position from another.
    irregular = np.sqrt(np.arange(2.0, model.fields.size + 2))
    tables, samplers, lacks_errors = [], [], False
    paths = matching_files(source.files, folder)
    for found in itertools.chain.from_iterable(map(reader.read, paths)):
        table, has_no_error = found.table, np.isnan(found.error)
        lacks_errors |= bool(has_no_error.any())
        samplers.append(_sampler(found, model.fields))
        columns = {
            "variable": found.variable,
            "value": found.value,
            "error": np.where(has_no_error, default_error or 0.0, found.error),
            "step": _steps(found, settings, doubts),
            "file": table.place,
            "line": table.lines,
            "mark": samplers[-1] @ irregular,
            "station": table.names("station").to_array() if "station" in table else source.station,
        }
        tables.append(pd.DataFrame(columns))
    notes += doubts.messages()
    if default_error is not None and not lacks_errors:
        warn_no_effect("observation under [errors]", "every row of the table has its own error")
    rows = pd.concat(tables, ignore_index=True)
    numbered = "site " + (rows.groupby("mark", sort=False).ngroup() + 1).astype(str)
    rows["station"] = rows["station"].where(rows["station"].notna(), numbered)
    return rows, scipy.sparse.vstack(samplers, format="csr")


def _refuse_any(rows: pd.DataFrame, problem: str) -> None:
    if len(rows):
        row = rows.iloc[0]
        raise InputError(f"{place(row)}: station {row['station']!r} {problem}.")


def _refuse_stray_step(rows: pd.DataFrame) -> None:
    ordered = rows.sort_values("step", kind="stable")
    steps = np.r_[0, ordered["step"]]
    usual_gap = np.quantile(np.diff(np.unique(steps)), 0.5, method="lower")
    stray = find_stray(steps, max(_LONG_GAP, 10 * usual_gap), np.inf, at_start=False, at_end=True)
    if stray is not None:
        row = ordered.iloc[stray - 1]
        raise InputError(
            f"{place(row)}: this is step {row['step']:,}, far beyond the other observations, and "
            "the model would run all the way there. Mend or remove it, or set steps under [period]."
        )


@OBSERVATION
def network_of(
    sites: Sites, settings: BlackBoxSettings, model: BlackBoxModel, deviations: Array
) -> Network:
    """Put the sites on the steps' clock, and screen them. ``deviations`` are the state's."""
    variables = sites.table["variable"].to_numpy(object)
    steps = range(1, len(sites.values) + 1)
    stamps = [settings.period.clock(step).get("time", str(step)) for step in steps]
    state = model.state

    def gross_errors(variable: str, values: Array, in_use: Array) -> Array:
        places = model.fields.indices(variable)
        places = places[places < model.fields.size]
        error = np.nanmax(sites.errors[: sites.steps, variables == variable], initial=0)
        least_range = error + deviations[places].max() + np.ptp(state[places])
        return gross_values(values, values[: sites.steps, in_use], least_range)

    network = Network(
        **every_row(sites.values, 0, sites.steps),
        site_stations=sites.table["station"].to_numpy(object),
        site_variables=variables,
        units={name: model.templates[name].unit for name in dict.fromkeys(variables)},
        stamps=np.array(stamps, object),
        screen=None if settings.observations.quality_control is False else gross_errors,
    ).withholding(settings.observations.withhold)
    if np.isnan(sites.values[: sites.steps, ~network.withheld]).all():
        raise InputError(f"no station in use has a value in steps 1 to {sites.steps}.")
    for name in network.units:
        warn_if_constant(name, sites.values[:, network.sites_of(name)])
    network.warn_of_gross_errors([f"step {step}" for step in steps])
    return network


def _sampler(found: Located, fields: Fields) -> scipy.sparse.csr_array:
    shape = len(found.value), fields.size
    sampler = scipy.sparse.csr_array(shape)
    for name, weights in found.weights.items():
        places = fields.indices(name).ravel()
        valid = without_masked(weights, places < fields.size)
        sampler += scipy.sparse.csr_array((valid.data, places[valid.indices], valid.indptr), shape)
    role = "variable" if "variable" in found.table else "value"
    found.table.require(np.diff(sampler.indptr) > 0, role, "is masked at this position.")
    return sampler


def _steps(found: Located, settings: BlackBoxSettings, doubts: Doubts) -> Array:
    table, period = found.table, settings.period
    if "step" in table:
        role, steps = "step", table.numbers("step", settings.observations.decimal)
    elif is_dated(found.header) and period.start and period.step_seconds:
        times = Clock(found.header, settings.observations, doubts).stamps(table)
        start = pd.Timestamp(period.start)
        if (np.isnan(times.offset) == bool(start.tzinfo)).any():
            raise InputError(
                f"{table.place}: give the times and start a UTC offset, or neither. For the times, "
                "you can set utc_offset_hours."
            )
        elapsed = pd.Series(times.time) - (start.tz_convert(None) if start.tzinfo else start)
        seconds = elapsed.dt.total_seconds().to_numpy() - 60 * np.nan_to_num(times.offset)
        role = next(role for role in TIME_ROLES if role in table)
        steps = np.round(seconds / period.step_seconds, 6)
    else:
        raise InputError(
            f"{table.place} needs a column step, or a column time with start and step_seconds "
            "under [period]."
        )
    good = (steps >= 1) & (steps < 2**31) & (steps % 1 == 0)
    first_end = "step 1" if role == "step" else period.clock(1)["time"]
    table.require(good, role, f"is not at the end of a step. The first step ends at {first_end}.")
    return steps.astype(int)
