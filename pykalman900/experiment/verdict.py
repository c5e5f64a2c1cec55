"""The verdict in words: how the estimate compares with the best baseline, and how sure that is."""

from typing import Any

from pykalman900.experiment.scores import LEAST_STATIONS, RIVALS, Scores, figure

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


def verdict(
    variable: str, unit: str, groups: dict[str, Scores | None], own_folds: bool = False
) -> str:
    """Return a few sentences on the best evidence that the filter did not see.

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
    evidence = _OWN_FOLDS if own_folds and group == "cross_validation" else _EVIDENCE[group]
    opening = f"{evidence}, the {variable} {ours} has an RMSE of {figure(rmse)} {unit}".rstrip()
    comparisons = scores[ours]["against"]
    if not comparisons:
        return f"{opening}."

    best, *others = (
        _compared(own["ratio"], RIVALS[ours][name], rmse, scores[name]["rmse"])
        for name, own in comparisons.items()
    )
    rank = ", the best baseline" if others else ""
    if others and ours == "analysis":  # persistence may be better, but needs a station
        rank += " for an unmeasured place"
    sentences = [f"{opening}: {best}{rank}."]
    if group != "truth":
        sentences.append(_noise(next(iter(comparisons.values()))))
    if others:
        listed = " and ".join(filter(None, [", ".join(others[:-1]), others[-1]]))
        sentences.append(f"It is {listed}.")
    return " ".join(filter(None, sentences))


def _noise(comparison: dict[str, Any]) -> str:
    stations, lower, upper = (comparison[key] for key in ("stations", "lower", "upper"))
    if comparison["ratio"] is None:
        return ""
    if stations < LEAST_STATIONS:
        count = "One station is" if stations == 1 else f"{stations} stations are"
        return f"{count} too few to tell that from noise."
    if lower is None:
        return ""
    relation = "within" if lower <= 1 <= upper else "beyond"
    return (
        f"The difference is {relation} the noise of resampling the {stations:,} stations (a ratio "
        f"of {lower:.2f} to {upper:.2f}, at 90%)."
    )


def _compared(ratio: float | None, rival: str, ours: float, theirs: float) -> str:
    """A ratio of two RMSEs in words. It is None if the rival's is zero, or the rounding of zero."""
    if ratio is None:
        return f"above {rival} (which is exact)"
    change = round(100 * (ratio - 1))
    if change >= 900:
        relation = f"{ratio:,.0f} times that of"
    elif change <= -100:
        relation = "over 99% below"
    elif change:
        relation = f"{abs(change)}% {'below' if change < 0 else 'above'}"
    else:
        relation = "level with"
    if abs(ours - ratio * theirs) > 0.02 * ours:  # the two RMSEs are of different readings
        return f"{relation} {rival} (where that has a value)"
    return f"{relation} {rival} ({figure(theirs)})"
