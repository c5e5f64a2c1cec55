"""How the free forecasts have done at the stations in use, lead by lead."""

from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.diagnostics import coverage
from pykalman900.experiment.history import History
from pykalman900.network.forecasts import ForecastPlan


def scores_by_lead(history: History, plan: ForecastPlan) -> list[dict[str, Any]]:
    """Return an entry for each lead that has readings.

    ``persistence`` repeats the reading at the start. For hourly leads, ``yesterday`` repeats the
    last one of the same hour of the day. Each is the ratio of the forecast's RMSE to theirs.
    """
    network, sites = history.network, history.sites
    readings = np.where((network.spans > 1) | network.withheld, np.nan, network.values())
    outlooks = {record.row: record.outlook for record in history.records if record.outlook}
    starts, entries = np.array(list(outlooks), int), []
    for lead in range(1, plan.steps + 1):
        observed = readings[starts + lead]
        values = np.array([own.values[lead - 1, sites] for own in outlooks.values()])
        whole = [np.hypot(own.spread, own.error)[lead - 1, sites] for own in outlooks.values()]
        misses = values - observed
        if np.isnan(misses + whole).all():
            continue
        entry = {
            f"lead_{plan.unit}": lead,
            "count": int(np.count_nonzero(~np.isnan(misses))),
            "rmse": float(np.sqrt(np.nanmean(misses**2))),
            "coverage": coverage(observed, values, np.array(whole)),
            "persistence": _ratio(misses, readings[starts] - observed),
        }
        if plan.unit == "hours":
            same_hour = starts + lead - 24 * int(np.ceil(lead / 24))
            earlier = np.where(same_hour[:, np.newaxis] >= 0, readings[same_hour.clip(0)], np.nan)
            entry["yesterday"] = _ratio(misses, earlier - observed)
        entries.append(entry)
    return entries


def _ratio(ours: Array, theirs: Array) -> float | None:
    is_shared = ~np.isnan(ours + theirs)
    squares = np.sum(theirs[is_shared] ** 2)
    return float(np.sqrt(np.sum(ours[is_shared] ** 2) / squares)) if squares > 0 else None
