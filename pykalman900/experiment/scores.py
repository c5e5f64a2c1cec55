"""Scores, the baselines that an analysis must beat, and the verdict in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.diagnostics import coverage, crps
from pykalman900.experiment.outputs.series import StationSeries

Scores = dict[str, dict[str, Any]]  # by estimate: count, rmse, mae, bias, correlation and nse

GROUPS = {
    "truth": "True surface field",
    "cross_validation": "Each station withheld",
    "withheld": "Withheld stations",
    "used": "Stations in use",
}
ESTIMATES = {
    "analysis": "Analysis",
    "forecast": "Forecast",
    "free_run": "Free run",
    "persistence": "Persistence",
    "inverse_distance": "Interpolation",
    "climatology": "Climatology",
    "published": "Published simulation",
}


def inverse_distance(readings: Array, distances: Array) -> Array:
    """Means of (times, stations) with weights 1 / distance^2, for (stations, targets) in metres."""
    weights = 1 / np.maximum(distances, 1.0) ** 2
    total = ~np.isnan(readings) @ weights
    return np.asarray(np.nan_to_num(readings) @ weights / np.where(total > 0, total, np.nan))


def persistence(readings: Array, rows: Sequence[int] | Array, interval: int) -> Array:
    """Each station's own latest reading at an earlier analysis time."""
    phase = rows[0] % interval
    earlier = pd.DataFrame(readings[phase::interval]).ffill().shift().to_numpy()
    return np.asarray(earlier[np.asarray(rows) // interval])


def station_scores(
    series: StationSeries, baselines: dict[str, Array], first: int = 0
) -> dict[str, Scores | None]:
    estimates = {name: series.values[name] for name in ("analysis", "forecast", "free_run")}
    estimates |= baselines
    observed = series.screened
    observed[:first] = np.nan  # these times are a spin-up
    groups = {
        group: score_all({k: v[:, chosen] for k, v in estimates.items()}, observed[:, chosen])
        for group, chosen in (("withheld", series.withheld), ("used", ~series.withheld))
    }
    # The uncertainty is scored where the estimate has not seen the reading.
    for group, name, spread in (
        ("withheld", "analysis", "spread"),
        ("used", "forecast", "forecast_spread"),
    ):
        chosen = series.withheld == (group == "withheld")
        expected = np.hypot(series.values[spread], series.values["error"])
        cases = [values[:, chosen] for values in (observed, estimates[name], expected)]
        if (scores := groups[group]) and not np.isnan(sum(cases)).all():
            scores[name] |= {"coverage": coverage(*cases), "crps": crps(*cases)}
    return groups


def score_all(estimates: dict[str, Array], observed: Array) -> Scores | None:
    if np.isnan(observed).all():
        return None
    return {name: _score(estimate, observed) for name, estimate in estimates.items()}


def _score(estimate: Array, observed: Array) -> dict[str, Any]:
    both = ~np.isnan(estimate + observed)
    estimate, observed = estimate[both], observed[both]
    if not both.any():
        return {"count": 0} | dict.fromkeys(["rmse", "mae", "bias", "correlation", "nse"])
    varies = np.ptp(estimate) > 0 and np.ptp(observed) > 0
    return {
        "count": len(observed),
        "rmse": float(np.sqrt(np.mean((estimate - observed) ** 2))),
        "mae": float(np.mean(np.abs(estimate - observed))),
        "nse": float(1 - np.mean((estimate - observed) ** 2) / observed.var())
        if np.ptp(observed)
        else None,
        "bias": float(np.mean(estimate - observed)),
        "correlation": float(np.corrcoef(estimate, observed)[0, 1]) if varies else None,
    }


def figure(value: float | None) -> str:
    """A score with three or more digits, and no exponent at everyday sizes."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}".rstrip(".")


def verdict(variable: str, unit: str, groups: dict[str, Scores | None]) -> str:
    """One sentence on the best evidence that the filter did not see."""
    if scores := groups.get("truth"):
        subject, ours = (
            f"Against the twin's true surface field, the {variable} analysis",
            "analysis",
        )
    elif scores := groups.get("cross_validation"):
        subject, ours = f"With each station withheld in turn, the {variable} analysis", "analysis"
    elif scores := groups["withheld"]:
        subject, ours = f"At the withheld stations, the {variable} analysis", "analysis"
    else:
        scores, ours = groups["used"] or {}, "forecast"
        subject = (
            "With no withheld readings, the analysis is not tested independently. At the "
            f"stations in use, the {variable} forecast"
        )
    if not scores:
        return f"No reading of {variable} falls in the period."
    if (rmse := scores[ours]["rmse"]) is None:
        return f"No reading of {variable} can be compared with an estimate."
    rivals = {"free_run": "the free run"}
    if ours == "analysis":
        rivals["inverse_distance"] = "interpolation"
    else:
        rivals |= {
            "persistence": "persistence",
            "climatology": "climatology",
            "published": "the published simulation",
        }
    comparisons = []
    for key, name in rivals.items():
        if (theirs := scores.get(key, {}).get("rmse")) is not None:
            comparisons.append(_compared(rmse, theirs, name))
    sentence = f"{subject} has an RMSE of {figure(rmse)} {unit}".rstrip()
    if len(comparisons) > 2:
        comparisons = [", ".join(comparisons[:-1]), comparisons[-1]]
    return f"{sentence}: {' and '.join(comparisons)}." if comparisons else f"{sentence}."


def _compared(ours: float, theirs: float, rival: str) -> str:
    """Two RMSEs in words. A rival's may be zero, or the rounding of zero."""
    if theirs <= 1e-9 * ours:
        return f"{'above' if ours else 'level with'} {rival} (which is exact)"
    change = round(100 * (ours / theirs - 1))
    if change >= 900:
        relation = f"{ours / theirs:,.0f} times that of"
    elif change <= -100:
        relation = "over 99% below"
    else:
        relation = (
            f"{abs(change)}% {'below' if change < 0 else 'above'}" if change else "level with"
        )
    return f"{relation} {rival} ({figure(theirs)})"
