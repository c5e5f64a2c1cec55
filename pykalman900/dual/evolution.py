"""How the members' parameters move from one step to the next: Cook (2019) eq. 2.14 and 3.4."""

import math

import numpy as np

from pykalman900._runtime.arrays import Array


def kernel_smoothed(
    values: Array, target: Array, variance: Array, a: float, rng: np.random.Generator
) -> Array:
    """``a values + (1 - a) target`` and a draw with ``1 - a^2`` times the variance.

    With the members' own mean and variance, that keeps both. The draws have their correlations.
    """
    members, anomalies = len(values), values - values.mean(axis=0)
    root = np.linalg.qr(anomalies, mode="r") if values.shape[1] < members else anomalies
    draws = rng.standard_normal((members, len(root))) @ root
    draws -= draws.mean(axis=0)
    draws *= np.sqrt(variance / np.maximum(draws.var(axis=0, ddof=1), np.finfo(float).tiny))
    return np.asarray(a * values + (1 - a) * target + math.sqrt(1 - a * a) * draws)


def pooled(mean: Array, share: Array) -> Array:
    """Each member's target: its ``share`` of the way from a cell's mean to all cells'."""
    return np.asarray(share * mean.mean() + (1 - share) * mean)


def kept_apart(values: Array, least: Array) -> tuple[Array, Array]:
    """The values with a spread of at least ``least``, and which of them needed that."""
    mean, spread = values.mean(axis=0), values.std(axis=0, ddof=1)
    held = (spread < least) & (spread > 0)
    return np.where(held, mean + (values - mean) * least / np.where(held, spread, 1), values), held
