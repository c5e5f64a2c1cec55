"""Scores of the estimates and the baselines, and how they compare."""

from typing import Any

import numpy as np
import scipy.special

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
    "kriging": "Kriging",
    "climatology": "Climatology",
    "published": "Published simulation",
}

# What each estimate is compared with. A withheld station has no persistence to go by.
RIVALS = {
    "analysis": {
        "free_run": "the free run",
        "inverse_distance": "interpolation",
        "kriging": "kriging",
    },
    "forecast": {
        "free_run": "the free run",
        "persistence": "persistence",
        "climatology": "climatology",
        "published": "the published simulation",
    },
}
LEAST_STATIONS = 4  # for resampling them to mean anything
_RESAMPLES = 1000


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
        if scores:
            scores[unseen]["against"] = comparisons(unseen, own, observed[:, chosen])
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


def comparisons(ours: str, estimates: dict[str, Array], observed: Array) -> dict[str, Any]:
    """Compare an estimate with each of its rivals, the hardest first. Columns are stations.

    Each has the ``ratio`` of the RMSEs on the readings that both cover, the ``stations`` of those,
    and the ratio's 90% interval from ``lower`` to ``upper`` when the stations are resampled.
    """
    found, own = {}, np.square(estimates[ours] - observed)
    for name in (name for name in RIVALS[ours] if name in estimates):
        squares = np.array([own, np.square(estimates[name] - observed)])
        is_shared = ~np.isnan(squares).any(axis=0)
        if is_shared.any():
            sums = np.where(is_shared, squares, 0).sum(axis=1)
            found[name] = _comparison(*sums[:, is_shared.any(axis=0)])
    ratios = {name: np.inf if own["ratio"] is None else own["ratio"] for name, own in found.items()}
    return {name: found[name] for name in sorted(found, key=lambda name: -ratios[name])}


def _comparison(ours: Array, theirs: Array) -> dict[str, Any]:
    """From each station's sum of squared errors. A rival that is exact has no ratio."""
    stations = len(ours)
    found: dict[str, Any] = {"ratio": None, "stations": stations, "lower": None, "upper": None}
    if theirs.sum() <= 1e-18 * ours.sum():
        return found if ours.any() else found | {"ratio": 1.0}
    found["ratio"] = ratio = float(np.sqrt(ours.sum() / theirs.sum()))
    if stations < LEAST_STATIONS:
        return found
    counts = np.random.default_rng(900).multinomial(stations, [1 / stations] * stations, _RESAMPLES)
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithms = np.log((counts @ ours) / (counts @ theirs)) / 2
    logarithms = logarithms[np.isfinite(logarithms)]
    if len(logarithms):
        # Student's quantile, since the percentiles of so few stations are too narrow.
        deviation = logarithms.std() * np.sqrt(stations / (stations - 1))
        reach = float(np.exp(scipy.special.stdtrit(stations - 1, 0.95) * deviation))
        found |= {"lower": ratio / reach, "upper": ratio * reach}
    return found


def figure(value: float | None) -> str:
    """A score with three or more digits, and no exponent at everyday sizes."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}".rstrip(".")
