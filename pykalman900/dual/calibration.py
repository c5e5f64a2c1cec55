"""Calibration by the ensemble smoother with multiple data assimilation, ES-MDA."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.archive import read_archive, write_archive
from pykalman900._runtime.arrays import finite_array, seed_value, whole_number
from pykalman900._runtime.values import observed_values
from pykalman900._runtime.warnings import as_flag
from pykalman900.covariances import CovarianceLike, error_of_present, observation_covariance
from pykalman900.dual.calibrated import Calibration
from pykalman900.dual.esmda import Readings, Smoother
from pykalman900.dual.parameters import Parameter
from pykalman900.dual.simulations import Simulations
from pykalman900.dual.unknowns import unknowns_of
from pykalman900.errors import (
    InputError,
)
from pykalman900.labels import axes_of, in_order, names_of
from pykalman900.localization import Localization


def calibrate(
    simulate: Callable[[Any], ArrayLike],
    parameters: Mapping[str, Parameter] | ArrayLike,
    y: ArrayLike,
    error: CovarianceLike,
    members: int | None = None,
    iterations: int | Sequence[float] = 4,
    *,
    seed: int | None = None,
    method: str = "enkf",
    localization: Localization | None = None,
    minimum: ArrayLike | None = None,
    maximum: ArrayLike | None = None,
    vectorized: bool = False,
    executor: Executor | None = None,
    on_failure: str = "drop",
    final_run: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Calibration:
    """Estimate a simulation's parameters from all observations at once, by ES-MDA.

    Each iteration runs every member, and assimilates the same observations with their error
    variance times the number of iterations. For a linear simulation and Gaussian priors that
    gives the exact posterior, as the members grow many. For another, the small steps follow its
    curves. It needs no derivative.

    Parameters
    ----------
    simulate : callable
        Takes one member's parameters, by name in a dictionary or as an array, and returns what
        the observations should then be.
    parameters : mapping of str to Parameter, or array_like
        Each one's prior, within whose bounds it stays. Or draws from the prior,
        ``(members, *shape)``, which are copied.
    y : array_like
        The ``p`` observations. NaN and masked entries are missing.
    error : float, array_like or SquareRoot
        Their error covariance: a variance, one for each observation, a matrix or a root.
    members : int, optional
        How many to draw from the priors. By default 100.
    iterations : int or sequence of float, default 4
        How many, or each one's factor on the error variance. Those are scaled so that their
        inverses sum to 1.
    seed : int, optional
        The same seed gives the same result, with any executor.
    method : {"enkf", "etkf"}, default "enkf"
        The analysis: with perturbed observations, or with none and so with less sampling error.
    localization : Localization, optional
        With a position for each value of the parameters, in their order.
    minimum, maximum : float or array_like, optional
        For an array of draws: bounds that no member crosses.
    vectorized : bool, default False
        ``simulate`` then takes all members along a first axis, and returns ``(members, p)``.
    executor : concurrent.futures.Executor, optional
        Runs the members side by side. By default they take turns.
    on_failure : {"drop", "stop"}, default "drop"
        A member has failed if its run raises an exception, or predicts NaN or infinity. The rest
        go on with a warning, or a ``ModelError`` is raised.
    final_run : bool, default True
        Run the members once more at the end, to give their ``predicted`` and their misfit.
    checkpoint : str or path, optional
        A file that is written after each iteration. If it exists, the calibration goes on from it.

    Returns
    -------
    Calibration
        The members, and each parameter's mean, spread and 90% interval.

    Examples
    --------
    A decay at the rate 0.3 is measured at five times:

    >>> times = np.arange(1.0, 6)
    >>> def simulate(parameters):
    ...     return np.exp(-parameters["rate"] * times)
    >>> priors = {"rate": pk.Parameter(0, 2)}
    >>> found = pk.calibrate(simulate, priors, np.exp(-0.3 * times), 0.01**2, iterations=8, seed=1)
    >>> found.parameters["rate"].mean.round(2)
    np.float64(0.3)
    """
    if on_failure not in ("drop", "stop"):
        raise InputError(f'on_failure must be "drop" or "stop", not {on_failure!r}.')
    if method not in ("enkf", "etkf"):
        raise InputError(f'method must be "enkf" or "etkf", not {method!r}.')
    path = None if checkpoint is None else Path(checkpoint)
    stored = read_archive(path) if path is not None and path.exists() else None
    if seed is None and stored is not None:
        seed = stored.header.get("seed")
    seed = seed_value(seed)
    readings, factors = _readings_of(y, error), _factors_of(iterations)
    simulations = Simulations(simulate, y, ~np.isnan(readings.values), vectorized, executor)
    unknowns = unknowns_of(parameters, members, seed, minimum, maximum)
    smoother = Smoother(unknowns, readings, simulations, localization, method, seed, on_failure)

    identity = smoother.identity(factors) if path is not None else {}
    if stored is not None:
        smoother.restore(stored, identity)
    elif path is not None:  # so that a folder that is not there fails before any run
        write_archive(path, smoother.archive(identity))
    for factor in factors[smoother.progress.iterations :]:
        smoother.update(smoother.predicted(), factor)
        if path is not None:
            write_archive(path, smoother.archive(identity))
    return smoother.result(smoother.predicted() if as_flag(final_run, "final_run") else None)


def _readings_of(y: Any, error: Any) -> Readings:
    values = observed_values(y, "y")
    present = np.flatnonzero(~np.isnan(values))
    if not present.size:
        raise InputError("y has no observation that is not missing.")
    error = in_order(error, names_of(axes_of(y)))
    is_shaped = values.ndim > 1 and np.shape(error) == values.shape  # and so no matrix of all
    covariance = observation_covariance(np.ravel(error) if is_shaped else error, "error")
    readings = Readings(
        values.ravel(), present, error_of_present(covariance, values.size, present, "y")
    )
    if not readings.variances.all():
        raise InputError("ES-MDA takes each observation in parts, so every error must be above 0.")
    return readings


def _factors_of(iterations: Any) -> list[float]:
    if np.ndim(iterations) == 0:
        count = whole_number(iterations, "iterations", 1, 10_000)
        return [float(count)] * count
    factors = finite_array(iterations, "iterations").astype(float)
    if factors.ndim != 1 or not factors.size or (factors <= 0).any():
        raise InputError("iterations must be a whole number, or a list of positive factors.")
    return list((factors * (1 / factors).sum()).tolist())
