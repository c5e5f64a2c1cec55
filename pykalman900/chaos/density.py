"""The density of accumulated rain, Sanchez et al. (2015) eq. 20 and 23."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import splu

from pykalman900._runtime.arrays import Array, finite_array, real_number, whole_number
from pykalman900.errors import InputError


def fokker_planck(
    density: ArrayLike, spacing: float, mu: float, sigma: float, duration: float, steps: int = 100
) -> Array:
    """Advance the density of ``dx = mu dt + sigma dW``, by Crank-Nicolson.

    The flux between two cells is ``mu (p[i] + p[i + 1]) / 2 - sigma^2 (p[i + 1] - p[i]) / (2 dx)``,
    and zero at the ends. Each cell changes by the mean of its net flux before and after a step,
    so the scheme is of second order and keeps the total.

    Parameters
    ----------
    density : array_like
        With the cells along its first axis. Further axes, such as the terms of an expansion, are
        advanced alike.
    spacing : float
        The width ``dx`` of a cell: at most ``sigma^2 / |mu|``.
    mu, sigma : float
        The drift and the volatility.
    duration : float
        The time to advance by.
    steps : int, default 100
        How many steps that takes.

    Returns
    -------
    ndarray
        The later density.

    References
    ----------
    Sanchez et al. (2015), eq. 20 and 23. The scheme replaces its eq. 28.

    Examples
    --------
    The mean moves by ``mu * duration``:

    >>> x = np.linspace(-10, 10, 201)
    >>> later = pk.chaos.fokker_planck(np.exp(-(x**2)), 0.1, mu=1.0, sigma=1.0, duration=2.0)
    >>> round(float(np.average(x, weights=later)), 3)
    2.0
    """
    values = np.atleast_1d(finite_array(density, "density")).astype(float)
    dx, n = real_number(spacing, "spacing", 1e-100, 1e100), len(values)
    carried = real_number(mu, "mu", -1e100, 1e100) / 2
    mixed = real_number(sigma, "sigma", 0, 1e100) ** 2 / (2 * dx)
    if n < 3 or abs(carried) > mixed:
        raise InputError(
            "the density needs 3 cells or more, and a spacing of at most sigma^2 / |mu|, or "
            "it would oscillate."
        )
    dt = real_number(duration, "duration", 0, 1e100) / whole_number(steps, "steps", 1)
    flux = sparse.diags_array([carried + mixed, carried - mixed], offsets=[0, 1], shape=(n - 1, n))
    change = (
        sparse.diags_array([-1.0, 1.0], offsets=[0, -1], shape=(n, n - 1)) @ flux * (dt / (2 * dx))
    )
    implicit, columns = splu((sparse.eye_array(n) - change).tocsc()), values.reshape(n, -1)
    for _ in range(steps):
        columns = implicit.solve(columns + change @ columns)
    return columns.reshape(values.shape)
