"""A black-box experiment's observations: values at fixed sites, step by step."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.timing import OBSERVATION
from pykalman900._runtime.warnings import warn, warn_no_effect
from pykalman900.applications.blackbox.restarts import has_date
from pykalman900.applications.blackbox.settings import BlackBoxSettings
from pykalman900.applications.blackbox.steps import assign_steps
from pykalman900.coupling.blackbox import BlackBoxModel
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.fields import Fields
from pykalman900.grids.air import Air
from pykalman900.grids.catalogue import Catalogue
from pykalman900.grids.interpolation import without_masked
from pykalman900.grids.model_file import Grid
from pykalman900.grids.sphere import to_points
from pykalman900.io.doubts import Doubts
from pykalman900.io.measurements import matching_files
from pykalman900.io.readings import REPEAT_ADVICE, first_clash, one_of_each, place
from pykalman900.network.listing import by_listed_names
from pykalman900.network.located.placing import USUAL_RELATIVE_ERROR, Placed, Placer
from pykalman900.network.located.reading import Sources, measurable, read_observed
from pykalman900.network.located.rows import leave_out, notes_on_left_out
from pykalman900.network.network import Network, every_row
from pykalman900.network.screening import gross_values, warn_if_constant, warn_if_far_apart
from pykalman900.network.strays import find_stray

_LONG_GAP = 500  # steps
_OF_A_SITE = ["variable", "field", "station", "latitude", "longitude", "level"]


@dataclass(frozen=True, eq=False)
class Sites:
    """Row ``k`` of the arrays is step ``k + 1``. A column is one field at one station."""

    table: pd.DataFrame  # with the columns of _OF_A_SITE
    sampler: scipy.sparse.csr_array  # (sites, state)
    values: Array  # in the fields' units
    errors: Array  # standard deviations, or NaN where it is a share of the value
    relative_error: float | None  # that share
    steps: int  # of the period. Any further rows are for a forecast.
    stations: pd.DataFrame  # all that are known, also those with no site
    has_measurement_files: bool
    notes: list[str]


@OBSERVATION
def load_sites(
    folder: Path, settings: BlackBoxSettings, fields: Fields, catalogue: Catalogue
) -> Sites:
    """Read the files, and find each station's place in the model's fields."""
    notes: list[str] = []
    rows, sampler, stations = _read_rows(folder, settings, fields, catalogue, notes)
    share = _fill_errors(rows, settings, notes)
    rows["site"] = rows.groupby(["field", "station"], sort=False).ngroup()
    has_moved = rows["mark"] != rows.groupby("site")["mark"].transform("first")
    _refuse_any(rows[has_moved], "has moved. Give each position a station name of its own")
    sites = rows.drop_duplicates("site")
    rows = _one_a_step(rows, settings.observations.duplicates, notes)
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
    return Sites(
        table=sites[_OF_A_SITE].reset_index(drop=True),
        sampler=sampler[sites.index.to_numpy()],
        values=values,
        errors=errors,
        relative_error=share,
        steps=steps,
        stations=stations,
        has_measurement_files=bool(sites["is_measured"].any()),
        notes=notes,
    )


def _read_rows(
    folder: Path, settings: BlackBoxSettings, fields: Fields, catalogue: Catalogue, notes: list[str]
) -> tuple[pd.DataFrame, scipy.sparse.csr_array, pd.DataFrame]:
    """The rows that count, the weights on the state by the rows' labels, and all stations."""
    source, errors = settings.observations, settings.errors
    listing = None if source.stations is None else folder / source.stations
    paths = matching_files(source.files, folder, exclude=listing)
    has_default = (errors.observation, errors.relative_observation) != (None, None)
    wanted = source.variables or measurable(catalogue, fields.names)
    observed = read_observed(
        Sources(paths, source, listing, True, has_default), catalogue, wanted, notes
    )
    rows = observed.rows
    named = pd.Index(rows["station"].unique()).union(observed.stations.index, sort=False)
    stations = observed.stations.reindex(named.drop("", errors="ignore"))
    if "aliases" in stations:
        stations["aliases"] = [own if isinstance(own, tuple) else () for own in stations["aliases"]]
    assign_steps(rows, settings, has_date(catalogue, settings), notes)
    last = (settings.period.steps or np.inf) + (settings.forecast.steps if settings.forecast else 0)
    leave_out(rows, rows["is_measured"] & (rows["step"] > last), "after the period")

    def template_air(grid: Grid, level: int, weights: scipy.sparse.csr_array) -> Air:
        air = catalogue.files[grid.name].air(grid, level).at(weights)
        if not np.isnan(np.array([air.temperature, air.pressure])).all():
            notes.append("The air for converting units is that of the template, at every step.")
        return air

    doubts, is_timely = Doubts(), rows["reason"] == ""
    placed = Placer(catalogue, {}, template_air, doubts).place(rows[is_timely])
    notes += doubts.messages()
    sampler = _sampler(placed, fields)
    leave_out(placed.rows, np.diff(sampler.indptr) == 0, "in masked cells")
    left_out = notes_on_left_out(pd.concat([placed.rows, rows[~is_timely]]))
    # A weighted sum of irregular numbers tells one position from another.
    marks = sampler @ np.sqrt(np.arange(2.0, fields.size + 2))
    rows = placed.rows.assign(mark=marks).query("reason == ''")
    if not len(rows):
        raise InputError(" ".join(["no observation can be used.", *left_out]))
    for message in left_out:
        warn(message, IgnoredInputWarning)
    numbered = "site " + (rows.groupby("mark", sort=False).ngroup() + 1).astype(str)
    rows = rows.assign(
        station=rows["station"].where(rows["station"] != "", numbered),
        step=rows["step"].astype(int),
        value=rows["model_value"],
        error=rows["model_error"],
    )
    return rows, sampler, stations


def _fill_errors(rows: pd.DataFrame, settings: BlackBoxSettings, notes: list[str]) -> float | None:
    """Give the rows with no error the default. Return the share, if that is a relative one."""
    given, lacks = settings.errors, rows["error"].isna()
    for key in ("observation", "relative_observation"):
        if getattr(given, key) is not None and not lacks.any():
            warn_no_effect(f"{key} under [errors]", "every row of the table has its own error")
    if given.observation is not None:
        rows.loc[lacks, "error"] = given.observation
    if given.observation is not None or not lacks.any():
        return None
    if given.relative_observation is None:
        notes.append(
            f"The readings have no errors, and got {USUAL_RELATIVE_ERROR:.0%} of their value. Set "
            "relative_observation under [errors], to cover what a cell cannot resolve too."
        )
    return given.relative_observation or USUAL_RELATIVE_ERROR


def _one_a_step(rows: pd.DataFrame, rule: str | None, notes: list[str]) -> pd.DataFrame:
    """Two values of one time go by the setting duplicates. Those of a window are averaged."""
    rows = rows.assign(tick=rows["time"].to_numpy().view(np.int64))
    clash = first_clash(rows, ["site", "step", "tick"]) if rule is None else None
    if clash is not None:
        first, second = clash
        raise InputError(
            f"{place(second)}: station {second['station']!r} has a second value for this step, "
            f"after {place(first)}. {REPEAT_ADVICE}"
        )
    rows = one_of_each(rows, ["site", "step", "tick"], rule)
    errors = rows.groupby(["site", "step"])["error"].transform("mean")
    averaged = one_of_each(rows.assign(error=errors), ["site", "step"], "mean")
    if len(averaged) < len(rows):
        notes.append("A station's readings in the window of one step were averaged.")
    return averaged


def _refuse_any(rows: pd.DataFrame, problem: str) -> None:
    if len(rows):
        row = rows.iloc[0]
        raise InputError(f"{place(row)}: station {row['station']!r} {problem}.")


def _refuse_stray_step(rows: pd.DataFrame) -> None:
    ordered = rows.sort_values("step", kind="stable")
    steps = np.r_[0, ordered["step"]]
    usual_gap = int(np.quantile(np.diff(np.unique(steps)), 0.5, method="lower"))
    stray = find_stray(steps, max(_LONG_GAP, 10 * usual_gap), np.inf, at_start=False, at_end=True)
    if stray is not None:
        row = ordered.iloc[stray - 1]
        raise InputError(
            f"{place(row)}: this is step {row['step']:,}, far beyond the other observations, and "
            "the model would run all the way there. Mend or remove it, or set steps under [period]."
        )


@OBSERVATION
def network_of(
    sites: Sites,
    settings: BlackBoxSettings,
    model: BlackBoxModel,
    units: Mapping[str, str],
    deviations: Array,
) -> Network:
    """Put the sites on the steps' clock, and screen them. ``deviations`` are the state's."""
    variables = sites.table["field"].to_numpy(object)
    steps = range(1, len(sites.values) + 1)
    stamps = [settings.period.clock(step).get("time", str(step)) for step in steps]
    state = model.state

    def gross_errors(variable: str, values: Array, in_use: Array) -> Array:
        places = model.fields.indices(variable)
        places = places[places < model.fields.size]
        error = np.nanmax(sites.errors[: sites.steps, variables == variable], initial=0)
        least_range = error + deviations[places].max() + np.ptp(state[places])
        return gross_values(values, values[: sites.steps, in_use], least_range)

    source = settings.observations
    named = [*source.withhold, *source.in_folds]
    network = Network(
        **every_row(sites.values, 0, sites.steps),
        site_stations=sites.table["station"].to_numpy(object),
        site_variables=variables,
        units={name: units[name] for name in dict.fromkeys(variables)},
        stamps=np.array(stamps, object),
        positions=_on_map(sites.table),
        aliases=by_listed_names(named, sites.stations),
        absent=tuple(sites.stations.index),
        screen=None if settings.observations.quality_control is False else gross_errors,
    ).withholding(settings.observations.withhold)
    if np.isnan(sites.values[: sites.steps, ~network.withheld]).all():
        raise InputError(f"no station in use has a value in steps 1 to {sites.steps}.")
    for name in network.units:
        own = network.sites_of(name)
        warn_if_constant(name, sites.values[:, own])
        both = (sites.sampler @ state)[own], sites.values[:, own]
        warn_if_far_apart(name, units[name], *both, "units under [model]")
    network.warn_of_gross_errors([f"step {step}" for step in steps])
    return network


def _on_map(table: pd.DataFrame) -> Array | None:
    """The sites as points in km, if the stations of each field lie side by side on one level."""
    is_level = (table.groupby("field")["level"].nunique() == 1).all()
    if not is_level or table["latitude"].isna().any():
        return None
    return to_points(table["latitude"].to_numpy(), table["longitude"].to_numpy())


def _sampler(placed: Placed, fields: Fields) -> scipy.sparse.csr_array:
    shape = len(placed.rows), fields.size
    sampler = scipy.sparse.csr_array(shape)
    for name, weights in placed.weights.items():
        places = fields.indices(name).ravel()
        valid = without_masked(weights, places < fields.size)
        sampler += scipy.sparse.csr_array((valid.data, places[valid.indices], valid.indptr), shape)
    return sampler
