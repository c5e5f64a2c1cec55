"""One ensemble analysis, with no model."""

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._arrays import Array, ensemble_array, finite_array, real_array, seed_value
from pykalman900._native import Call, core
from pykalman900.covariances import CovarianceLike, error_of_present, observation_covariance
from pykalman900.errors import InputError
from pykalman900.observations import observed_values

_METHODS = {"enkf": 1, "etkf": 2, "denkf": 3}  # as in fortran/analysis/ensemble.f90


def analyse(
    ensemble: ArrayLike,
    predicted: ArrayLike,
    y: ArrayLike,
    error: CovarianceLike,
    *,
    method: str = "etkf",
    inflation: float = 1.0,
    localization: None = None,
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
        Multiplies the anomalies of ``ensemble`` and ``predicted`` before the update.
    localization
        Must be None: the analysis is global.
    seed
        For ``"enkf"``. Give each analysis of a cycle its own.
    overwrite
        Write the result into ``ensemble``. After an error it is untouched.
    """
    if localization is not None:
        raise InputError("localization must be None: this version has the global analysis only.")
    target = _writable(ensemble) if overwrite else None
    members = ensemble_array(ensemble, copy=not overwrite)

    weights = Weights(len(members), predicted, y, error, method, inflation, seed)
    weights.apply(members.reshape(len(members), -1))
    if target is None:
        return members
    if not np.may_share_memory(target, members):
        target[...] = members
    return target


class Weights:
    """The small half of an analysis. It applies to any part of the state, one after another."""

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
        if not isinstance(method, str) or method not in _METHODS:
            raise InputError(f"method must be one of {', '.join(_METHODS)}, not {method!r}.")
        factor = finite_array(inflation, "inflation")
        if factor.ndim or factor <= 0:
            raise InputError(f"inflation must be a positive number, not {inflation!r}.")
        values = observed_values(y, "y").ravel()
        present = np.flatnonzero(~np.isnan(values))
        seen = _predicted_of_present(predicted, members, len(values), present)
        noise = error_of_present(observation_covariance(error, "error"), len(values), present, "y")

        self._inflation = float(factor)
        left, right = np.zeros((2, min(members, len(present) + 1), members))
        call = Call()
        settings = _METHODS[method], self._inflation, seed_value(seed)
        core(np.float64).weights(call.buffer, seen, values[present], noise, *settings, left, right)
        call.check(present=present)
        rank = max(call.count, 1)  # f2py cannot pass an empty pair
        self._factors = left[:rank], right[:rank]

    def apply(self, members: Array) -> None:
        """Update a contiguous (members, k) array in place."""
        core(members.dtype).apply(members, self._inflation, *self._factors)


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
    seen = seen.reshape(members, p).take(present, axis=1)
    if not np.isfinite(seen).all():
        member, index = np.argwhere(~np.isfinite(seen))[0]
        raise InputError(
            f"predicted must be finite, but member {member} has NaN, infinity or a mask for "
            f"observation {present[index]}."
        )
    return seen
