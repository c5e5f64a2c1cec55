"""One ensemble analysis, with no model."""

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_array, seed_value
from pykalman900._runtime.communicator import SERIAL
from pykalman900._runtime.ensembles import ensemble_array
from pykalman900._runtime.native import Call, core
from pykalman900._runtime.values import observed_values
from pykalman900._runtime.warnings import as_flag, warn
from pykalman900._scheme import Scheme
from pykalman900.covariances import CovarianceLike, error_of_present, observation_covariance
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.filters.watch import unreached_message
from pykalman900.inflation import RTPS
from pykalman900.localization import Localization
from pykalman900.parallel.rows import Rows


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
    seed: int | None = None,
    overwrite: bool = False,
) -> Array:
    """Update an ensemble with observations, and return the analysed ensemble.

    Parameters
    ----------
    ensemble
        ``(members, n)`` or ``(members, *shape)``. Its dtype picks the precision.
    predicted
        ``(members, p)``: what each member says the observations should be.
    y
        The ``p`` observations. NaN and masked entries are missing.
    error
        Their error covariance.
    method
        ``"etkf"`` (symmetric square root), ``"enkf"`` (perturbed observations) or ``"denkf"``
        (half the gain on the anomalies).
    inflation
        Multiplies the anomalies of ``ensemble`` and ``predicted`` before the update. An ``RTPS``
        acts after it.
    localization
        A variable that no observation reaches is left as it is, and is not inflated.
    rotate
        Mixes the analysed members at random, keeping their mean and covariance.
    seed
        For ``"enkf"`` and ``rotate``. Give each analysis of a cycle its own.
    overwrite
        Write the result into ``ensemble``. After an error it is untouched.
    """
    target = _writable(ensemble) if as_flag(overwrite, "overwrite") else None
    members = ensemble_array(ensemble, copy=not overwrite)
    rows = Rows(SERIAL, members.shape[1:], members.dtype, split=False)
    scheme = Scheme(method, inflation, rotate)
    if scheme.adaptation:
        raise InputError("adaptive inflation learns from step to step, so it needs a filter.")
    scheme.localize(localization, rows)
    p, present, inputs = _inputs(len(members), predicted, y, error)
    settings = seed_value(seed), 0, *scheme.arguments(scheme.sites(0, p, present))
    call, flat = Call(), members.reshape(len(members), -1)
    rows.core.analyse(call.buffer, *inputs, flat, *settings, np.empty((0, *flat.shape), flat.dtype))
    call.check(present=present)
    if call.tally.unreached:
        warn(unreached_message(call.tally, present), IgnoredInputWarning)
    if target is None:
        return members
    if not np.may_share_memory(target, members):
        target[...] = members
    return target


class Weights:
    """The small half of a global analysis. It applies to the state's parts in turn."""

    def __init__(
        self,
        members: int,
        predicted: ArrayLike,
        y: ArrayLike,
        error: CovarianceLike,
        method: str,
        inflation: float,
        seed: int | None,
    ) -> None:
        scheme = Scheme(method, inflation)
        _, present, inputs = _inputs(members, predicted, y, error)
        self._inflation = scheme.factor
        left, right = np.zeros((2, min(members, len(present) + 1), members))
        call = Call()
        settings = scheme.arguments(np.empty(0))[0], seed_value(seed)
        core(np.float64).weights(call.buffer, *inputs, *settings, left, right)
        call.check(present=present)
        rank = max(call.count, 1)  # f2py cannot pass an empty pair
        self._factors = left[:rank], right[:rank]

    def apply(self, members: Array) -> None:
        """Update a contiguous (members, k) array in place."""
        core(members.dtype).apply(members, self._inflation, *self._factors)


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
    seen = (
        seen.take(present, axis=1) if len(present) < p else np.require(seen, None, ["C", "A", "W"])
    )
    if seen.size and core(seen.dtype).first_nonfinite(seen):
        member, index = np.argwhere(~np.isfinite(seen))[0]
        raise InputError(
            f"predicted must be finite, but member {member} has NaN, infinity or a mask for "
            f"observation {present[index]}."
        )
    return seen
