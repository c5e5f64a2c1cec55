"""From the user's files to the observations of one analysis, with what became of each reading."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.batch import Prediction
from pykalman900._runtime.warnings import warn, warn_no_effect
from pykalman900.coupling.member_files.choices import Choices
from pykalman900.coupling.member_files.members import Members
from pykalman900.coupling.member_files.timing import AnalysisTime, analysis_time
from pykalman900.errors import ApproximationWarning, IgnoredInputWarning, InputError
from pykalman900.grids.catalogue import Catalogue
from pykalman900.io.doubts import Doubts
from pykalman900.network.listing import by_listed_names
from pykalman900.network.located.placing import (
    USUAL_RELATIVE_ERROR,
    Placer,
    relative_errors,
)
from pykalman900.network.located.reading import Observed, Sources, measurable, read_observed
from pykalman900.network.located.rows import described, leave_out, notes_on_left_out
from pykalman900.network.located.window import averaged_together
from pykalman900.network.network import named_among
from pykalman900.network.screening import warn_if_far_apart
from pykalman900.quality import FAR_OFF, QualityControl, no_innovations, screen

IN_USE = ("used", "confirmed", "downweighted")
# Such an observation stays in the analysis, where it holds its place among the ENKF's draws.
NO_SPREAD = "the members have no spread here"


@dataclass(frozen=True, eq=False)
class Prepared:
    """An observation is the mean of a station's readings in the window, in the field's unit.

    ``sites`` has a row for each: that of its first reading, with ``model_value``, ``model_error``,
    the ``variance`` that the analysis gives it, ``flag`` and ``reason``.
    """

    time: AnalysisTime
    rows: pd.DataFrame  # every reading, with the number of its site, or -1
    sites: pd.DataFrame
    weights: dict[str, scipy.sparse.csr_array]  # (sites, cells)
    predicted: Array  # (members, sites)

    @property
    def in_use(self) -> Array:
        """Which sites go into the analysis."""
        return np.asarray(self.sites["flag"].isin(IN_USE))


def prepare(
    choices: Choices,
    paths: Sequence[Path],
    members: Members,
    catalogue: Catalogue,
    fields: Sequence[str],
    notes: list[str],
) -> Prepared:
    """Read, place and check the observations for an update of these fields."""
    sources = Sources(
        paths, choices.reading, choices.stations, False, choices.relative_error is not None
    )
    named = filter(None, map(catalogue.find, choices.reach.observed_names))
    observed = read_observed(sources, catalogue, measurable(catalogue, [*fields, *named]), notes)
    rows = observed.rows.assign(is_withheld=_withheld(observed, choices.withhold))
    needed = list(dict.fromkeys([*fields, *rows["field"].unique()]))
    members.require_alike(catalogue, needed)
    time = analysis_time(choices, catalogue, needed, rows, notes)
    untimely, timely = rows[rows["reason"] != ""], rows[rows["reason"] == ""]
    _require_some(timely, rows, paths)

    doubts = Doubts()
    placed = Placer(catalogue, time.records, members.air, doubts).place(timely)
    notes += doubts.messages()
    rows, predicted = placed.rows, members.predict(placed.weights)
    leave_out(rows, np.isnan(predicted).any(axis=0), "in masked cells")
    is_kept = (rows["reason"] == "").to_numpy()
    every = pd.concat([rows, untimely], ignore_index=True).assign(site=-1)
    _require_some(rows[is_kept], every, paths)
    notes += notes_on_left_out(every)

    kept = rows[is_kept]
    numbers = averaged_together(kept)
    every.loc[kept.index, "site"] = numbers
    firsts = kept.index[np.unique(numbers, return_index=True)[1]].to_numpy()
    means = kept.groupby(numbers)[["model_value", "model_error"]].mean()
    sites = kept.loc[firsts].reset_index(drop=True).assign(**means)
    if len(sites) < len(kept):
        notes.append(
            f"{len(kept):,} readings in the window became {len(sites):,} observations: each "
            "station's were averaged."
        )
    weights = {name: own[firsts] for name, own in placed.weights.items()}
    prepared = Prepared(time, every, sites, weights, predicted[:, firsts])
    for name, own in sites.groupby("field"):
        both = prepared.predicted[:, own.index], own["model_value"].to_numpy()
        warn_if_far_apart(name, catalogue.units[name], *both, "--model-units")
    _fill_errors(prepared, choices, notes)
    _check(prepared, choices, notes)
    return prepared


def _withheld(observed: Observed, names: Sequence[str]) -> Array:
    """A name may be that of a listed station with no reading this time."""
    stations = observed.rows["station"]
    known = list(dict.fromkeys([*stations.unique(), *observed.stations.index]))
    as_listed = by_listed_names([*names, *known], observed.stations)
    is_named = named_among(
        [as_listed[name] for name in names], [as_listed[name] for name in known], "--withhold"
    )
    return np.asarray(stations.isin(np.array(known, object)[is_named]))


def _require_some(left: pd.DataFrame, rows: pd.DataFrame, paths: Sequence[Path]) -> None:
    if not len(left):
        subject = paths[0] if len(paths) == 1 else "these files"
        raise InputError(
            " ".join([f"no observation in {subject} can be used.", *notes_on_left_out(rows)])
        )


def _fill_errors(prepared: Prepared, choices: Choices, notes: list[str]) -> None:
    sites, share = prepared.sites, choices.relative_error
    lacks = sites["model_error"].isna()
    if share is not None and not lacks.any():
        warn_no_effect("--relative-error", "every observation has its own error")
    if share is None and lacks.any():
        notes.append(
            f"The readings have no errors, and got {USUAL_RELATIVE_ERROR:.0%} of their value. Set "
            "--relative-error, to cover what a cell cannot resolve too. Errors of their own are "
            "read only from a table with the columns variable, value and error."
        )
    values, forecast = sites["model_value"].to_numpy(), prepared.predicted.mean(axis=0)
    relative = relative_errors(share or USUAL_RELATIVE_ERROR, values, forecast)
    sites["model_error"] = sites["model_error"].mask(lacks, relative)


def _check(prepared: Prepared, choices: Choices, notes: list[str]) -> None:
    """The filters' own quality control, on the sites in use."""
    sites, forecast = prepared.sites, Prediction.of_members(prepared.predicted)
    is_withheld = sites["is_withheld"].to_numpy(bool)
    if is_withheld.all():
        raise InputError("--withhold leaves no observation to assimilate.")
    wanted = sites["is_measured"] if choices.quality_control is None else choices.quality_control
    is_checked = np.asarray(wanted & ~is_withheld, bool)
    root, record = forecast.root * choices.inflation, no_innovations(len(sites))
    record.observed[is_checked] = sites.loc[is_checked, "model_value"]
    record.forecast[:], record.forecast_variance[:] = forecast.mean, np.square(root).sum(axis=0)
    record.error[:], record.flag[:] = sites["model_error"] ** 2, "used"
    added, _ = screen(QualityControl(), record, root[:, is_checked], np.zeros((2, 0)))
    sites["variance"] = record.error + added
    sites["flag"], sites["reason"] = np.where(is_withheld, "withheld", record.flag), record.reason
    is_certain = prepared.in_use & (np.ptp(prepared.predicted, axis=0) == 0) & (record.error > 0)
    if is_certain.any():
        sites.loc[is_certain, "reason"] = NO_SPREAD
        warn(
            f"The members are all alike at {is_certain.sum():,} of the observations, which so "
            f"change nothing. The first is {described(sites[is_certain].iloc[0])}. Give members "
            "that differ by as much as the model may be wrong.",
            IgnoredInputWarning,
        )
    for flag, verb in (("rejected", "rejected"), ("downweighted", "gave less weight to")):
        own = sites[sites["flag"] == flag]
        if len(own):
            notes.append(
                f"The quality control {verb} {len(own):,} observations. The first is "
                f"{described(own.iloc[0])}: {own['reason'].iloc[0]}. If they are sound, raise "
                "their errors or the members' spread, or give --no-quality-control."
            )
    expected = np.sqrt(record.forecast_variance + sites["variance"])
    far = sites[
        prepared.in_use & (np.abs(sites["model_value"] - forecast.mean) > FAR_OFF * expected)
    ]
    if len(far):
        warn(
            f"{len(far):,} of the observations lie over {FAR_OFF} standard deviations from the "
            f"forecast, and were used. The first is {far['value'].iloc[0]:g}, on line "
            f"{far['line'].iloc[0]}. If they are errors, remove them.",
            ApproximationWarning,
        )
