"""What the twins of the daily models share."""

import numpy as np
from scipy.signal import lfilter

from pykalman900._runtime.arrays import Array


def spells(rng: np.random.Generator, memory: float, *shape: int) -> Array:
    """Return AR(1) series of unit variance along the first axis, with this memory in steps."""
    ar_coefficient = np.exp(-1 / memory)
    white = rng.standard_normal(shape)
    return np.asarray(
        lfilter([np.sqrt(1 - ar_coefficient**2)], [1, -ar_coefficient], white, axis=0)
    )
