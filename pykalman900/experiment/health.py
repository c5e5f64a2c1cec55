"""What the innovations say of a run, in figures and in advice."""

from typing import Any

import numpy as np

from pykalman900.diagnostics import desroziers, innovation_statistics
from pykalman900.experiment.outputs.series import StationSeries
from pykalman900.experiment.settings import FilterSettings
from pykalman900.methods import METHODS, Method
from pykalman900.quality import FAR_OFF, Innovations


def innovation_figures(series: StationSeries) -> dict[str, Any]:
    """The entry ``innovations`` of scores.json."""
    used = {name: values[:, ~series.withheld] for name, values in series.values.items()}
    seen = Innovations(
        observed=used["observed"],
        forecast=used["forecast"],
        forecast_variance=used["forecast_spread"] ** 2,
        error=used["error"] ** 2,
        analysis=used["analysis"],
        flag=used["flag"],
        reason=used["reason"],
    )
    figures = innovation_statistics(seen)
    figures |= {flag: int((seen.flag == flag).sum()) for flag in ("downweighted", "confirmed")}
    taken = ~np.isnan(seen.observed) & ~np.isin(seen.flag, ["rejected", "unused"])
    found = np.nansum(desroziers(seen)["observation"] * taken.sum(axis=0))
    assumed = np.sum(seen.error[taken])
    figures["desroziers_ratio"] = float(np.sqrt(max(found, 0) / assumed)) if assumed > 0 else None
    return {key: None if value != value else value for key, value in figures.items()}


def warnings_for(series: StationSeries, figures: dict[str, Any], chosen: Any) -> list[str]:
    """What is wrong with one variable's run. ``figures`` are those of its innovations."""
    variable, found = series.variable, []
    if figures["diverged"]:
        advice = "Raise the sizes under [errors]."
        if isinstance(chosen, FilterSettings):
            advice = _advice_on_divergence(chosen.row)
        found.append(
            f"The filter diverged for {variable}: for a long stretch it missed the readings by "
            "over three times what it expected, so neither the analysis nor its spread can be "
            f"trusted there. {advice} Check the units too."
        )
    found += _far_off(series)
    if figures["rejected"] > max(10, 0.05 * (figures["count"] + figures["rejected"])):
        found.append(
            f"{figures['rejected']:,} readings of {variable} were rejected. If their stations are "
            "sound, raise observation under [errors], or set quality_control = false."
        )
    return found


def _advice_on_divergence(method: Method) -> str:
    if not method.is_filter:
        return "The forecast is that of the priors. Widen them under [parameters]."
    advice = f"Raise {'initial' if method.is_static else 'model'} under [errors] first."
    if "rotate" in method.options:
        more = 'set inflation = "adaptive" or a localization, or raise members'
        return f"{advice} Under [filter], {more}."
    sizes = [key for key in ("members", "modes") if key in method.options]
    return f"{advice} Under [filter], raise {sizes[0]}." if sizes else advice


def _far_off(series: StationSeries) -> list[str]:
    """Of readings that no check has taken out, though they can ruin an analysis or a score."""
    values = series.values
    expected = np.hypot(values["forecast_spread"], values["error"])
    far = np.abs(series.screened - values["forecast"]) > FAR_OFF * expected
    if not far.any():
        return []
    row, column = np.argwhere(far)[0]
    return [
        f"{far.sum():,} of the readings of {series.variable} lie over {FAR_OFF} standard "
        f"deviations from their forecast, and still count. The first is "
        f"{values['observed'][row, column]:g}, at {series.stations[column]} for "
        f"{series.stamps[row, column]}. If they are errors, remove them and run again."
    ]


def reanalysis_notes(method: str) -> list[str]:
    """Return the note that a smoother's report needs."""
    if method not in METHODS or not METHODS[method].sees_later_observations:
        return []
    return ["This is a reanalysis: an analysis has also seen later readings. A forecast has not."]


def convergence_notes(variable: str, times: int) -> list[str]:
    """Return the note on so many analysis times whose minimization has not converged."""
    note = (
        f"At {times:,} analysis times of {variable} the minimization did not converge, and kept "
        "its best iterate. Raise iterations or lower window under [filter]."
    )
    return [note] if times else []
