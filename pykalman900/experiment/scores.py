"""Scores of the estimates and the baselines, and the verdict in words."""

from typing import Any

import numpy as np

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

_OWN_FOLDS = "With each of the given folds withheld in turn"

# The groups from the best evidence down, each with the start of its verdict.
_EVIDENCE = {
    "truth": "Against the twin's true surface field",
    "cross_validation": "With each station withheld in turn",
    "withheld": "At the withheld stations",
    "used": (
        "With no withheld readings, the analysis is not tested independently. At the stations in "
        "use"
    ),
}
_RIVALS = {
    "analysis": {"free_run": "the free run", "inverse_distance": "interpolation"},
    "forecast": {
        "free_run": "the free run",
        "persistence": "persistence",
        "climatology": "climatology",
        "published": "the published simulation",
    },
}


def station_scores(series: StationSeries, baselines: dict[str, Array]) -> dict[str, Scores | None]:
    """Score every estimate at the withheld stations, and at those in use."""
    estimates = {name: series.values[name] for name in ("analysis", "forecast", "free_run")}
    estimates |= baselines
    observed = series.screened
    observed[: series.unscored] = np.nan
    groups = {}
    # The uncertainty is scored for the estimate that has not seen the reading.
    for group, chosen, unseen, spread in (
        ("withheld", series.withheld, "analysis", "spread"),
        ("used", ~series.withheld, "forecast", "forecast_spread"),
    ):
        own = {name: values[:, chosen] for name, values in estimates.items()}
        scores = score_all(own, observed[:, chosen])
        expected = np.hypot(series.values[spread], series.values["error"])
        cases = [observed[:, chosen], own[unseen], expected[:, chosen]]
        if scores and not np.isnan(sum(cases)).all():
            scores[unseen] |= {"coverage": coverage(*cases), "crps": crps(*cases)}
        groups[group] = scores
    return groups


def score_all(estimates: dict[str, Array], observed: Array) -> Scores | None:
    """Score each estimate, or return None if nothing was observed."""
    if np.isnan(observed).all():
        return None
    return {name: _score(estimate, observed) for name, estimate in estimates.items()}


def _score(estimate: Array, observed: Array) -> dict[str, Any]:
    both = ~np.isnan(estimate + observed)
    estimate, observed = estimate[both], observed[both]
    if not both.any():
        return {"count": 0} | dict.fromkeys(["rmse", "mae", "bias", "correlation", "nse"])
    misfit = estimate - observed
    mean_square = np.mean(misfit**2)
    both_vary = np.ptp(estimate) > 0 and np.ptp(observed) > 0
    return {
        "count": len(observed),
        "rmse": float(np.sqrt(mean_square)),
        "mae": float(np.mean(np.abs(misfit))),
        "nse": float(1 - mean_square / observed.var()) if np.ptp(observed) else None,
        "bias": float(np.mean(misfit)),
        "correlation": float(np.corrcoef(estimate, observed)[0, 1]) if both_vary else None,
    }


def figure(value: float | None) -> str:
    """A score with three or more digits, and no exponent at everyday sizes."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}".rstrip(".")


def verdict(
    variable: str, unit: str, groups: dict[str, Scores | None], own_folds: bool = False
) -> str:
    """One sentence on the best evidence that the filter did not see.

    ``own_folds`` says that the user has chosen the folds, which may leave stations out.
    """
    group = next((name for name in _EVIDENCE if groups.get(name)), "used")
    scores = groups[group]
    ours = "forecast" if group == "used" else "analysis"
    if not scores:
        return f"No reading of {variable} falls in the period."
    rmse = scores[ours]["rmse"]
    if rmse is None:
        return f"No reading of {variable} can be compared with an estimate."
    comparisons = []
    for key, name in _RIVALS[ours].items():
        theirs = scores.get(key, {}).get("rmse")
        if theirs is not None:
            comparisons.append(_compared(rmse, theirs, name))
    evidence = _OWN_FOLDS if own_folds and group == "cross_validation" else _EVIDENCE[group]
    subject = f"{evidence}, the {variable} {ours}"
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
