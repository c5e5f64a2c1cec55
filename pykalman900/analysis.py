"""One ensemble analysis, with no model."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, finite_array, in_precision, real_array, seed_value
from pykalman900._runtime.bounds import bounds_of
from pykalman900._runtime.ensembles import ensemble_array
from pykalman900._runtime.kernels import EnsembleAnalysis, Kernels
from pykalman900._runtime.native import Tally
from pykalman900._runtime.options import NO_POSITIONS, AnalysisOptions
from pykalman900._runtime.values import observed_values
from pykalman900._runtime.warnings import as_flag, warn, warn_no_effect
from pykalman900.covariances import CovarianceLike, error_of_present, observation_covariance
from pykalman900.errors import ApproximationWarning, IgnoredInputWarning, InputError
from pykalman900.inflation import RTPS, AdaptiveInflation
from pykalman900.localization import Localization, geometry_of
from pykalman900.methods import METHODS, analysis_code


def analyse(
    ensemble: ArrayLike,
    predicted: ArrayLike,
    y: ArrayLike,
    error: CovarianceLike,
    *,
    method: str = "etkf",
    inflation: float | RTPS = 1.0,
    localization: Localization | None = None,
    rotate: bool = False,
    minimum: ArrayLike | None = None,
    maximum: ArrayLike | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    state: ArrayLike | None = None,
    predicted_state: ArrayLike | None = None,
) -> Array:
    """Update an ensemble with observations.

    This is the analysis of the ensemble filters, for a program that runs its model itself.

    Parameters
    ----------
    ensemble : array_like
        ``(members, n)`` or ``(members, *shape)``. Its dtype picks the precision.
    predicted : array_like
        ``(members, p)``: what each member says the observations should be.
    y : array_like
        The ``p`` observations. NaN and masked entries are missing.
    error : float, array_like or SquareRoot
        Their error covariance: a variance, one for each observation, a matrix or a root.
    method : {"etkf", "enkf", "denkf", "enoi"}, default "etkf"
        The analysis of the filter with that name. ``"enoi"`` moves all members alike.
    inflation : float or RTPS, default 1
        Multiplies the anomalies of ``ensemble`` and ``predicted`` before the update. An ``RTPS``
        acts after it.
    localization : Localization, optional
        A variable that no observation reaches is left as it is, and is not inflated.
    rotate : bool, default False
        Mixes the analysed members at random, keeping their mean and covariance.
    minimum, maximum : float or array_like, optional
        Bounds, or one for each variable, that no analysed member crosses. The mean is kept, unless
        it is beyond one too. A warning counts what was moved.
    seed : int, optional
        For ``"enkf"`` and ``rotate``. Give each analysis of a cycle its own.
    overwrite : bool, default False
        Write the result into ``ensemble``. After an error it is untouched.
    state : array_like, optional
        For ``"enoi"``: the one forecast to update. The ensemble then only stands for its error.
    predicted_state : array_like, optional
        What ``state`` says the ``p`` observations should be.

    Returns
    -------
    ndarray
        The analysed members, in the shape of ``ensemble``. With ``state``, its analysis instead.

    See Also
    --------
    ETKF, ENKF, DEnKF, EnOI : The equations of each method, and their sources.

    Examples
    --------
    The second variable is not observed, but follows the first:

    >>> ensemble = np.array([[-1.0, 8.0], [0.0, 10.0], [1.0, 12.0]])
    >>> pk.analyse(ensemble, ensemble[:, :1], y=[2.0], error=1.0).mean(axis=0)
    array([ 1., 12.])
    """
    options = analysis_options(method, inflation, rotate)
    if options.adaptation:
        raise InputError("adaptive inflation learns from step to step, so it needs a filter.")
    has_state = _has_state(method, state, predicted_state, as_flag(overwrite, "overwrite"))
    target = _writable(ensemble) if overwrite else None
    members = ensemble_array(ensemble, copy=not overwrite)
    flat, kernels = members.reshape(len(members), -1), Kernels(members.dtype)
    geometry = geometry_of(localization, flat.shape[1])
    bounds = bounds_of(minimum, maximum, members.shape[1:], flat.dtype)
    p, present, (seen, values, noise) = _inputs(len(members), predicted, y, error)
    if has_state:
        forecast = _checked_state(state, members)
        seen = centred_on(_predicted_state(predicted_state, p, present), seen)
        mean_before = kernels.moments(flat)[0]
    positions = geometry.positions(0, p, present)
    analysis = EnsembleAnalysis(geometry.applied_to(options), positions, seed_value(seed))
    call = kernels.analyse(flat, seen, values, noise, analysis, present=present)
    if call.tally.unreached:
        warn(unreached_message(call.tally, present), IgnoredInputWarning)
    if has_state:
        members = forecast + (kernels.moments(flat)[0] - mean_before).reshape(forecast.shape)
        flat = members.reshape(1, -1)
    moved = (0, 0) if bounds is None else kernels.bound(flat, bounds)
    if moved[0]:
        subject = "the state" if has_state else "the members"
        warn(bounded_message(moved, subject), ApproximationWarning)
    if target is None:
        return members
    if not np.may_share_memory(target, members):
        target[...] = members
    return target


def _has_state(method: str, state: Any, predicted_state: Any, overwrite: bool) -> bool:
    if state is None and predicted_state is None:
        return False
    if not METHODS[method].is_static:
        raise InputError(
            f'state is for method="enoi". The {method} updates the members themselves.'
        )
    if state is None or predicted_state is None:
        raise InputError("state and predicted_state go together: give both.")
    if overwrite:
        raise InputError("with state, the ensemble is not updated, so it cannot be overwritten.")
    return True


def _checked_state(state: Any, members: Array) -> Array:
    forecast = finite_array(state, "state")
    if forecast.shape != members.shape[1:]:
        raise InputError(f"state has shape {forecast.shape}, but a member has {members.shape[1:]}.")
    return in_precision(forecast, members.dtype, "state")


def _predicted_state(predicted_state: Any, p: int, present: Array) -> Array:
    values = real_array(predicted_state, "predicted_state").ravel()
    if len(values) != p:
        raise InputError(f"predicted_state has {len(values):,} values, but y has {p:,}.")
    return finite_array(values[present], "predicted_state, where y is not missing,")


def centred_on(forecast: Array, members: Array) -> Array:
    """Return one forecast plus each member's departure from the members' mean."""
    return np.asarray(forecast + (members - members.mean(axis=0, dtype=float)))


def analysis_options(method: str, inflation: Any = 1.0, rotate: Any = False) -> AnalysisOptions:
    """Check the user's choices for an ensemble analysis. Every route starts here."""
    code, rotates = analysis_code(method), as_flag(rotate, "rotate")
    if isinstance(inflation, RTPS):
        if METHODS[method].is_static:
            warn_no_effect("relaxation", f"{method} takes no spread that could be given back")
        return AnalysisOptions(code, rotates, relaxation=float(inflation.share))
    if isinstance(inflation, AdaptiveInflation):
        if inflation.deviation == 0 or inflation.largest == 1:
            return AnalysisOptions(code, rotates)
        return AnalysisOptions(
            code, rotates, inflation=float(inflation.largest), adaptation=float(inflation.deviation)
        )
    factor = None if isinstance(inflation, str) else finite_array(inflation, "inflation")
    if factor is None or factor.ndim or factor <= 0:
        raise InputError(
            "inflation must be a positive number, an RTPS or an AdaptiveInflation, not "
            f"{inflation!r}."
        )
    return AnalysisOptions(code, rotates, inflation=float(factor))


def unreached_message(tally: Tally, present: Array) -> str:
    """Say which observations localization has kept from every variable."""
    return (
        f"Observation {present[int(tally.first_unreached) - 1]} has no variable within the "
        f"localization's radius, so it changes nothing ({tally.unreached:,.0f} such so far). "
        "Check its position and its unit, or raise the radius."
    )


def bounded_message(moved: Any, subject: str) -> str:
    """Say what the bounds have done. ``moved`` counts the values, and the means."""
    values, means = moved
    kept = f"{means:,} means were beyond one too, and moved" if means else "Every mean was kept"
    return (
        f"{values:,} values of {subject} were brought within the bounds. {kept}. Near a bound "
        "the spread is narrower for that, so take intervals from the members there."
    )


class Weights:
    """The small half of a global analysis. It applies to the state's parts in turn."""

    def __init__(
        self,
        predicted: Array,
        y: ArrayLike,
        error: CovarianceLike,
        options: AnalysisOptions,
        seed: int,
    ) -> None:
        _, present, inputs = _inputs(len(predicted), predicted, y, error)
        self._options = options
        self._factors = Kernels(np.float64).weights(*inputs, options, seed, present)

    def apply(self, members: Array) -> None:
        """Update a contiguous (members, k) array in place."""
        kernels, options = Kernels(members.dtype), self._options
        prior = kernels.moments(members)[1] if options.relaxation else None
        kernels.apply_weights(members, options.inflation, *self._factors)
        if prior is not None:
            kernels.settle(members, prior, 0, EnsembleAnalysis(options, NO_POSITIONS, 0))


def _inputs(
    members: int, predicted: ArrayLike, y: ArrayLike, error: CovarianceLike
) -> tuple[int, Array, tuple[Array, Array, Array]]:
    """The number of observations, those present, and their predictions, values and error."""
    values = observed_values(y, "y").ravel()
    present = np.flatnonzero(~np.isnan(values))
    seen = _predicted_of_present(predicted, members, len(values), present)
    noise = error_of_present(observation_covariance(error, "error"), len(values), present, "y")
    return len(values), present, (seen, values[present], noise)


def _writable(ensemble: ArrayLike) -> Array:
    if not isinstance(ensemble, np.ndarray):
        came = f"a {type(ensemble).__name__}"
    elif ensemble.dtype.kind != "f":
        came = f"of type {ensemble.dtype.name}"
    elif not ensemble.flags.writeable:
        came = "read-only"
    else:
        return ensemble
    raise InputError(f"overwrite=True needs a writable array of floats, but ensemble is {came}.")


def _predicted_of_present(predicted: ArrayLike, members: int, p: int, present: Array) -> Array:
    seen = real_array(predicted, "predicted")
    if seen.shape[:1] != (members,) or seen.size != members * p:
        raise InputError(
            f"predicted has shape {seen.shape}, but ensemble has {members:,} members and y has "
            f"{p:,} observations. Expected ({members}, {p})."
        )
    seen = seen.reshape(members, p)
    if len(present) < p:
        seen = seen.take(present, axis=1)
    seen = np.require(seen, None, ["C", "A", "W"])
    if seen.size and Kernels(seen.dtype).first_nonfinite(seen) is not None:
        member, index = np.argwhere(~np.isfinite(seen))[0]
        raise InputError(
            f"predicted must be finite, but member {member} has NaN, infinity or a mask for "
            f"observation {present[index]}."
        )
    return seen
