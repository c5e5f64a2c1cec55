"""What became of each reading, and how far the members missed them before and after."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.coupling.member_files.observations import IN_USE, NO_SPREAD, Prepared

MOST_UNTIMELY = 10_000  # rows for readings of other times, of which a year's files have millions


@dataclass(frozen=True)
class Misfit:
    """Of one variable's readings in one unit. A bias is the members' mean less the reading."""

    variable: str
    unit: str
    group: str  # "in use" or "withheld"
    count: int
    rmse_before: float
    rmse_after: float
    bias_before: float
    bias_after: float


def diagnostics(prepared: Prepared, analysed: Array, units: Mapping[str, str]) -> pd.DataFrame:
    """Return a row for each reading, in its own unit. ``analysed`` is (members, sites)."""
    rows = prepared.rows
    is_untimely = rows["scale"].isna()
    if is_untimely.sum() > MOST_UNTIMELY:
        rows = rows[~is_untimely]
    has_site = (rows["site"] >= 0).to_numpy()

    def of_site(values: Array | pd.Series) -> Array:
        own: Array = np.where(has_site, np.asarray(values)[rows["site"]], np.nan)
        return own

    def as_value(members: Array) -> pd.Series:
        return rows["value"] + (of_site(members.mean(axis=0)) - rows["model_value"]) / rows["scale"]

    sites, zone = prepared.sites, np.where(rows["has_zone"], "Z", "")
    columns = {
        "time": rows["time"].dt.strftime("%Y-%m-%dT%H:%M:%S") + zone,
        **{name: rows[name] for name in ("station", "variable", "latitude", "longitude")},
        "observed": rows["value"],
        "unit": rows["unit"].mask(rows["unit"] == "", rows["field"].map(units)),
        "error": of_site(sites["model_error"]) / rows["scale"],
        "forecast": as_value(prepared.predicted),
        "spread": of_site(prepared.predicted.std(axis=0, ddof=1)) / rows["scale"],
        "analysis": as_value(analysed),
        "analysis_spread": of_site(analysed.std(axis=0, ddof=1)) / rows["scale"],
        "flag": np.where(
            has_site, of_site(sites["flag"].mask(sites["reason"] == NO_SPREAD, "unused")), "unused"
        ),
        "reason": np.where(
            has_site, of_site(sites["reason"]), "it lies " + rows["reason"].str.rstrip(",")
        ),
        "model_variable": rows["field"],
        "file": rows["file"],
        "line": rows["line"],
    }
    return pd.DataFrame(columns).sort_values(["file", "line"], kind="stable")


def misfits(table: pd.DataFrame) -> list[Misfit]:
    """Sum such a table up."""
    groups = table["flag"].map(dict.fromkeys(IN_USE, "in use") | {"withheld": "withheld"})
    found = []
    for (variable, unit, group), own in table.groupby(["variable", "unit", groups]):
        errors = [own[estimate] - own["observed"] for estimate in ("forecast", "analysis")]
        sizes = [float(np.sqrt(np.mean(error**2))) for error in errors]
        biases = [float(error.mean()) for error in errors]
        found.append(Misfit(variable, unit, group, len(own), *sizes, *biases))
    return found
