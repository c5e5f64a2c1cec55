"""The PEnKF: daily rain on a network of gauges. fortran/filters/penkf.f90 has the model."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal, special
from scipy.spatial.distance import cdist

from pykalman900._runtime.arrays import Array, finite_array, real_array, real_number, whole_number
from pykalman900._runtime.model_kernels import ModelKernels
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.warnings import as_flag, warn, warn_no_effect
from pykalman900.errors import IgnoredInputWarning, InputError

_YEAR, _SEASON = 365.25, 20.0  # days; a day's climate comes from within about a season of its date
_OWN_DAYS = 60.0  # of readings at that time of year, at which a gauge counts as much as its network
_LEAST_RATE, _USUAL_RATE, _USUAL_FALL = 0.02, 3.0, 15.0  # mm
_MOST_JOINT = 200
_LENGTH = 60.0  # km


@dataclass(frozen=True, eq=False)
class Rainfall:
    """What ``penkf`` finds: arrays of (days, gauges), in mm.

    Parameters
    ----------
    climate : ndarray
        The mean rate at that time of year, from the days before.
    forecast, forecast_spread : ndarray
        A day's expected rain and its standard deviation. They have seen only the days before it.
    analysis, spread : ndarray
        The same after the day's readings. They fill the gaps.

    Examples
    --------
    >>> found = pk.chaos.penkf(np.random.default_rng(0).exponential(3, (200, 2)))
    >>> bool((found.quantile(0.05) < found.forecast).all())
    True
    """

    climate: Array
    forecast: Array
    forecast_spread: Array
    analysis: Array  # it fills the gaps
    spread: Array

    def __repr__(self) -> str:
        return short_repr(self, forecast=self.forecast, analysis=self.analysis)

    def _gamma(self) -> tuple[Array, Array]:
        """Rain is never negative, so a forecast is the gamma distribution with its two moments."""
        scale = self.forecast_spread**2 / self.forecast
        return self.forecast / scale, scale

    def probability(self, threshold: float = 1.0) -> Array:
        """Return the forecast's probability of more rain than a threshold.

        Parameters
        ----------
        threshold : float, default 1
            In mm.

        Returns
        -------
        ndarray
            From the gamma distribution with the forecast's mean and spread.
        """
        shape, scale = self._gamma()
        return np.asarray(
            special.gammaincc(shape, real_number(threshold, "threshold", 0, np.inf) / scale)
        )

    def quantile(self, share: float) -> Array:
        """Return the rain that the forecast stays below with some probability.

        Parameters
        ----------
        share : float
            That probability.

        Returns
        -------
        ndarray
            In mm, to a gauge's 0.1 mm.
        """
        shape, scale = self._gamma()
        return np.asarray(
            scale * special.gammaincinv(shape, real_number(share, "share", 0, 1))
        ).round(1)


def penkf(
    rain: ArrayLike,
    positions: ArrayLike | None = None,
    *,
    members: int = 100,
    seed: int = 0,
    error: float = 1.0,
    wetness: float = 0.5,
    memory: float = 5.0,
    joint: bool = False,
    length: float = _LENGTH,
) -> Rainfall:
    """Filter daily rain on a network of gauges, by the polynomial chaos ensemble Kalman filter.

    A day's rain has a drift and a volatility, both from the climate. The climate is learned as the
    days go by, so earlier years in ``rain`` help.

    Parameters
    ----------
    rain : array_like
        Daily totals in mm, ``(days, gauges)``, with NaN in the gaps.
    positions : array_like, optional
        ``(gauges, axes)``, in km. They are needed for ``joint``, and give a gauge with no readings
        the climate of its neighbours.
    members : int, default 100
        The ensemble's size.
    seed : int, default 0
        The same seed gives the same result.
    error : float, default 1
        A reading's standard deviation, in mm.
    wetness : float, default 0.5
        How far the rate strays from the climate's, as a share of it.
    memory : float, default 5
        For how many days it does so.
    joint : bool, default False
        Analyse all gauges together, which fills gaps from the neighbours. Otherwise each gauge goes
        by itself, in a thread.
    length : float, default 60
        With ``joint``, the reach in km of one day's rain.

    Returns
    -------
    Rainfall
        The forecast and the analysis of every day and gauge.

    References
    ----------
    Sanchez et al. (2015).

    Examples
    --------
    A gap is filled, with a wider spread than a reading leaves:

    >>> rain = np.random.default_rng(0).exponential(5, (100, 1))
    >>> rain[-1] = np.nan
    >>> found = pk.chaos.penkf(rain)
    >>> bool(found.analysis[-1, 0] > 0), bool(found.spread[-1, 0] > found.spread[-2, 0])
    (True, True)
    """
    values = np.array(real_array(rain, "rain"), float)
    if values.ndim != 2 or not values.size or (values < 0).any() or np.isinf(values).any():
        raise InputError("rain must be (days, gauges), with NaN for gaps and no negative value.")
    gauges, distances = values.shape[1], np.zeros((values.shape[1],) * 2 if joint else (0, 0))
    if positions is not None:
        points = finite_array(positions, "positions")
        if points.ndim != 2 or len(points) != gauges:
            raise InputError(f"positions must be ({gauges}, axes), not {points.shape}.")
        distances = cdist(points, points)
    mixing = np.ones((2, 1, 1))
    if not joint and length != _LENGTH:
        warn_no_effect("length", "each gauge goes by itself unless the analysis is joint")
    if as_flag(joint, "joint"):
        if positions is None or gauges > _MOST_JOINT:
            raise InputError(f"a joint analysis needs positions, and at most {_MOST_JOINT} gauges.")
        reach = real_number(length, "length", 1e-9, 1e9)
        shared = [0.95 * np.exp(-distances / (5 * reach)), 0.5 * np.exp(-distances / reach)]
        mixing = np.linalg.cholesky([np.where(np.eye(gauges), 1, part) for part in shared])
    # The germs are orthogonal over the members, which takes three for each gauge of a group.
    least = 3 * mixing.shape[1] + 2
    if whole_number(members, "members", 2, 10**6) < least:
        warn(f"members is raised from {members} to {least}, the least here.", IgnoredInputWarning)
        members = least

    climate, fall = _climate(values, distances if positions is not None else None)
    autocorrelation = math.exp(-1 / real_number(memory, "memory", 1e-3, 1e6))
    volatility = np.sqrt(fall * climate)  # sigma^2 = gamma mu: eq. 19
    estimates = np.zeros((4, *values.T.shape))
    ModelKernels().penkf(
        estimates,
        np.array([values.T, climate.T, volatility.T]),
        mixing,
        autocorrelation,
        wetness=real_number(wetness, "wetness", 0, 3),
        error_variance=real_number(error, "error", 1e-3, 1e3) ** 2,
        members=members,
        seed=whole_number(seed, "seed", 0, 2**63 - 1),
    )
    forecast, before, analysis, after = estimates.transpose(0, 2, 1)
    return Rainfall(
        climate,
        np.maximum(forecast, _LEAST_RATE),
        np.sqrt(before),
        np.maximum(analysis, 0),
        np.sqrt(after),
    )


def _climate(rain: Array, distances: Array | None) -> tuple[Array, Array]:
    """From the days before each day: the mean rate at that time of year, and the size of a fall."""
    known, lags = ~np.isnan(rain), np.arange(len(rain))
    weights = np.exp(-0.5 * (((lags + _YEAR / 2) % _YEAR - _YEAR / 2) / _SEASON) ** 2) * (lags > 0)
    totals, days = (
        signal.fftconvolve(values, weights[:, np.newaxis], axes=0)[: len(rain)].round(9).clip(0)
        for values in (np.nan_to_num(rain), known.astype(float))
    )
    if distances is None:
        near = [values.sum(axis=1, keepdims=True) for values in (totals, days)]
    else:
        near = [values @ (1 / (1 + (distances / 100) ** 2)) for values in (totals, days)]
    regional = (near[0] + 0.1 * _USUAL_RATE) / (near[1] + 0.1)
    climate = np.maximum((totals + _OWN_DAYS * regional) / (days + _OWN_DAYS), _LEAST_RATE)
    sums = [np.nansum(part, axis=1) for part in ((rain - climate) ** 2, climate * known)]
    squares, means = (np.cumsum(part) - part for part in sums)
    return climate, ((squares + 100 * _USUAL_FALL) / (means + 100))[:, np.newaxis]
