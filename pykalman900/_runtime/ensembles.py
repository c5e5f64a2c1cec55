"""The check of a user's ensemble, and the modes of one."""

import math
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, check_size, real_array
from pykalman900._runtime.kernels import Kernels
from pykalman900.errors import InputError


def ensemble_array(value: Any, *, copy: bool) -> Array:
    """A contiguous, checked ensemble. Without ``copy`` it is the caller's if its layout allows."""
    ensemble = real_array(value, "ensemble")
    if ensemble.ndim < 2 or len(ensemble) < 2:
        raise InputError(
            f"ensemble must have shape (members, n) with at least 2 members, not {ensemble.shape}."
        )
    check_size(ensemble[0].size, "each member of ensemble")
    if copy:
        ensemble = np.array(ensemble, order="C")
    else:
        ensemble = np.require(ensemble, None, ["C", "A", "W"])
    bad = Kernels(ensemble.dtype).first_nonfinite(ensemble.reshape(len(ensemble), -1))
    if bad is not None:
        raise InputError(f"ensemble must be finite, but member {bad} has NaN, infinity or a mask.")
    return ensemble


def scaled_anomalies(members: Array) -> Array:
    """Return the modes of the members' covariance, one for each."""
    anomalies: Array = members - Kernels(members.dtype).moments(members)[0]
    anomalies /= math.sqrt(len(members) - 1)
    return anomalies
