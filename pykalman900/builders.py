"""Covariances that are correlated in space or in time, with no n x n matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from pykalman900._runtime.arrays import (
    Array,
    Shape,
    finite_array,
    real_number,
    state_array,
    whole_number,
)
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import as_flag, warn, warn_no_effect
from pykalman900.covariances import CovarianceLike, SquareRoot, StateCovariance, state_covariance
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.hooks import Model, ModelHooks
from pykalman900.labels import axes_of, in_order, names_of
from pykalman900.observations import Observations, leading_part
from pykalman900.periods import periods_for

_EARTH_RADIUS = 6371.0088  # km
_KERNELS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda r: np.exp(-(r**2) / 2),
    "exponential": lambda r: np.exp(-r),
    "matern": lambda r: (1 + math.sqrt(3) * r) * np.exp(-math.sqrt(3) * r),
}
_MOST_MODES, _CANDIDATES = 5000, 20_000
_LEAST_KEPT = 0.75  # of the variance, below which the correlations are no longer those asked for


def correlated_root(
    positions: ArrayLike,
    deviation: ArrayLike,
    length: ArrayLike,
    *,
    modes: int = 50,
    kernel: str = "gaussian",
    period: Any = None,
    great_circle: bool = False,
    dtype: DTypeLike = np.float64,
) -> SquareRoot:
    """Build the leading modes of a spatial covariance, in time and memory that are linear in n.

    They are found on a few hundred points that cover the domain, and extended to all by Nystrom's
    method. Each variable is then scaled to its full variance.

    Parameters
    ----------
    positions : array_like
        ``(n,)``, ``(n, axes)`` or ``(*shape, axes)``.
    deviation : float or array_like
        The standard deviation: a number, or one for each position.
    length : float or array_like
        The correlation length: a number, or one for each axis.
    modes : int, default 50
        How many to keep at most.
    kernel : {"gaussian", "exponential", "matern"}, default "gaussian"
        With ``r`` the distance over ``length``, the correlation is ``exp(-r^2 / 2)``, ``exp(-r)``
        or ``(1 + 3^0.5 r) exp(-3^0.5 r)``.
    period : float or sequence, optional
        As in ``Localization``. Distances are then chords, which keeps the covariance valid.
    great_circle : bool, default False
        The same for latitudes and longitudes, with ``length`` in km.
    dtype : dtype, default float64
        The precision of the modes.

    Returns
    -------
    SquareRoot
        Its ``variance_kept`` is the share that the modes held before they were scaled. Well below
        1, the correlations are too long.

    References
    ----------
    Williams and Seeger (2001).

    Examples
    --------
    >>> S = pk.correlated_root(np.arange(20.0), deviation=1.0, length=5.0).modes
    >>> (S.T @ S)[0, [0, 5, 19]].round(2)
    array([1.  , 0.61, 0.  ])
    """
    from scipy.linalg import eigh
    from scipy.spatial import KDTree
    from scipy.spatial.distance import cdist

    if kernel not in _KERNELS:
        raise InputError(f"kernel must be one of {', '.join(_KERNELS)}, not {kernel!r}.")
    points = _embedded(positions, length, period, as_flag(great_circle, "great_circle"))
    n, count = len(points), whole_number(modes, "modes", 1, _MOST_MODES)
    size = finite_array(deviation, "deviation").ravel()
    if len(size) not in (1, n) or (size < 0).any():
        raise InputError(f"deviation must be a number or {n:,} numbers, none of them negative.")
    subject = f"a root of {n:,} variables"
    require_memory(count * n * np.dtype(dtype).itemsize, subject, "its modes", "Use fewer modes.")

    sample = points[np.random.default_rng(0).choice(n, min(n, _CANDIDATES), replace=False)]
    knots = spread_out(sample, max(2 * count, 300))
    # Each knot stands for the points nearest to it, so the modes are those of all points.
    mass = np.sqrt(np.bincount(KDTree(knots).query(sample)[1], minlength=len(knots)))
    values, vectors = eigh(_KERNELS[kernel](cdist(knots, knots)) * np.outer(mass, mass))
    chosen = np.flatnonzero(values > 1e-13 * values[-1])[::-1][:count]
    extension = (vectors[:, chosen] * mass[:, np.newaxis] / np.sqrt(values[chosen])).T

    root, kept, size = np.empty((len(chosen), n), dtype), 0.0, np.broadcast_to(size, n)
    for first in range(0, n, 2048):
        part = slice(first, first + 2048)
        block = extension @ _KERNELS[kernel](cdist(knots, points[part]))
        held = np.square(block).sum(axis=0)
        if held.min() < 1e-20:
            raise InputError(
                f"{count} modes do not reach all positions at this length. Raise modes or length, "
                "or give variances for errors that are as good as independent."
            )
        root[:, part], kept = block * (size[part] / np.sqrt(held)), kept + held.sum()
    result = SquareRoot(root)
    result.variance_kept = min(kept / n, 1.0)
    if result.variance_kept < _LEAST_KEPT:
        warn(
            f"{count} modes hold only {result.variance_kept:.0%} of this covariance. Each variable "
            "still has its full variance, but distant ones are tied more closely than length "
            "says. Raise modes or length.",
            ApproximationWarning,
        )
    return result


def spread_out(candidates: Array, count: int, start: Array | None = None, gap: float = 0) -> Array:
    """``start``, and then up to ``count`` candidates: each the farthest from all before it."""
    chosen = list(candidates[:1] if start is None else start)
    gaps = np.min([np.square(candidates - point).sum(axis=1) for point in chosen], axis=0)
    for _ in range(count - (start is None)):
        if gaps.max() <= gap**2:
            break
        chosen.append(candidates[gaps.argmax()])
        gaps = np.minimum(gaps, np.square(candidates - chosen[-1]).sum(axis=1))
    return np.array(chosen)


def _embedded(positions: Any, length: Any, period: Any, great_circle: bool) -> Array:
    """Points whose plain distances are in units of the length."""
    given = np.atleast_1d(finite_array(positions, "positions")).astype(float, copy=False)
    if not given.size:
        raise InputError("positions is empty.")
    axes = list(given.reshape(-1, given.shape[-1] if given.ndim > 1 else 1).T)
    lengths = finite_array(length, "length")
    periods = np.array(np.nan if period is None else period, float)
    for name, values in (("length", lengths), ("period", periods)):
        if values.shape not in ((), (len(axes),)) or (values <= 0).any():
            raise InputError(
                f"{name} must be a positive number, or {len(axes)}: one for each axis."
            )
    lengths, periods = np.broadcast_to(lengths, len(axes)), np.broadcast_to(periods, len(axes))
    columns = []
    if great_circle:
        if len(axes) < 2 or np.abs(axes[0]).max() > 90:
            raise InputError("great_circle needs latitude and longitude, in that order.")
        if np.isfinite(periods[:2]).any() or lengths[0] != lengths[1]:
            reason = (
                "on a sphere the first length serves for both, and longitudes wrap by themselves"
            )
            warn_no_effect("A period or a length of longitude's own", reason)
        north, east = np.radians(axes[:2])
        sphere = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        columns = [_EARTH_RADIUS / lengths[0] * part for part in sphere]
    for axis, scale, wrap in list(zip(axes, lengths, periods, strict=True))[2 * great_circle :]:
        if np.isfinite(wrap):
            angle, radius = 2 * np.pi * axis / wrap, wrap / (2 * np.pi * scale)
            columns += [radius * np.cos(angle), radius * np.sin(angle)]
        else:
            columns.append(axis / scale)
    return np.column_stack(columns)


def add_correlated_noise(
    model: Model,
    observations: Observations,
    state: ArrayLike,
    covariance: CovarianceLike,
    noise: CovarianceLike,
    *,
    memory: float,
) -> tuple[Model, Observations, Array, CovarianceLike]:
    """Give a model an error that is correlated in time, by lengthening its state.

    Each step adds ``c @ root``, where ``root`` is a root of ``noise``. The coefficients ``c``
    follow ``c[l + 1] = a c[l] + (1 - a^2)^0.5 w`` with ``a = exp(-1 / memory)`` and unit white
    noise ``w``, so their correlation after ``k`` steps is ``exp(-k / memory)``. They come after
    the flattened state, and are estimated with it. The model's own ``error`` is added as before.

    Parameters
    ----------
    model : Model
        One whose step is a Python function.
    observations : Observations
        Those of the original state.
    state : array_like
        The first guess.
    covariance : float, array_like or SquareRoot
        The covariance of its error.
    noise : float, array_like or SquareRoot
        The covariance of the correlated error that one step adds.
    memory : float
        The steps over which that error loses its correlation.

    Returns
    -------
    tuple
        The model, the observations, the state and its covariance: a filter's first four arguments.

    Examples
    --------
    The filter learns a drift of 1 a step, which the model lacks:

    >>> model = pk.Model(lambda l, x: x)
    >>> observations = pk.Observations(np.arange(1.0, 21), error=0.01)
    >>> longer = pk.add_correlated_noise(model, observations, [0.0], 0.01, 1.0, memory=1000)
    >>> pk.EKF(*longer).run().mean[-1].round(1)
    array([20.,  1.])
    """
    is_python = isinstance(model, Model) and model.as_hooks().step is not None
    if not is_python or not isinstance(observations, Observations):
        raise InputError("add_correlated_noise needs a Model written in Python, and Observations.")
    first = state_array(state)
    steps = max(real_number(memory, "memory", 0, math.inf), 1e-300)
    names = names_of(axes_of(state))
    added = state_covariance(in_order(noise, names), "noise", first.shape, first.dtype)
    augmented = _AugmentedModel(model.as_hooks(), first.shape, added, math.exp(-1 / steps))
    return (
        augmented.as_model(),
        observations.for_longer_state(first.shape, augmented.count, names),
        np.concatenate([first.ravel(), np.zeros(augmented.count, first.dtype)]),
        augmented.extended(in_order(covariance, names), "covariance", variance=1),
    )


class _AugmentedModel:
    """A model whose state is followed by the coefficients of an AR(1) error."""

    def __init__(
        self, hooks: ModelHooks, shape: Shape, noise: StateCovariance, ar_coefficient: float
    ) -> None:
        self._hooks: Any = hooks
        self._shape = shape
        self._n = math.prod(shape)
        self._root = noise.root
        self._deviations = np.sqrt(noise.variances)  # empty if the noise is a root
        self._ar_coefficient = ar_coefficient
        self.count = noise.variances.size or len(noise.root)

    def as_model(self) -> Model:
        hooks = self._hooks
        return Model(
            self._step,
            error=self._error if callable(hooks.error) else self._error(0),
            tangent=hooks.tangent and self._tangent,
            adjoint=hooks.adjoint and self._adjoint,
            vectorized=hooks.vectorized,
            paired=hooks.paired,
            period=None if hooks.period is None else self._longer_period(),
        )

    def _longer_period(self) -> Array:
        own = periods_for(self._hooks.period, self._n, "the state")
        periods = np.append(own, np.zeros(self.count))
        return np.where(periods > 0, periods, np.nan)

    def _inner(self, x: Array) -> Array:
        return leading_part(x, self._shape)

    def _step(self, l: int, x: Array) -> Array:
        return self._with_noise(self._hooks.step(l, self._inner(x)), x)

    def _tangent(self, l: int, x: Array, dx: Array) -> Array:
        return self._with_noise(self._hooks.tangent(l, self._inner(x), self._inner(dx)), dx)

    def _with_noise(self, advanced: Any, x: Array) -> Array:
        coefficients, deviations = x[..., self._n :], self._deviations
        added = coefficients * deviations if deviations.size else coefficients @ self._root
        if np.size(advanced) != added.size:
            raise InputError(
                f"the model returned shape {np.shape(advanced)}, not that of its input."
            )
        state = np.reshape(advanced, added.shape) + added
        return np.concatenate([state, self._ar_coefficient * coefficients], axis=-1)

    def _adjoint(self, l: int, x: Array, dx: Array) -> Array:
        of_state, of_coefficients = dx[..., : self._n], dx[..., self._n :]
        deviations = self._deviations
        through_noise = of_state * deviations if deviations.size else of_state @ self._root.T
        through_model = self._hooks.adjoint(l, self._inner(x), self._inner(dx))
        parts = (
            np.reshape(through_model, of_state.shape),
            through_noise + self._ar_coefficient * of_coefficients,
        )
        return np.concatenate(parts, axis=-1)

    def _error(self, l: int) -> CovarianceLike:
        own = self._hooks.error(l) if callable(self._hooks.error) else self._hooks.error
        return self.extended(own, "the model's error", variance=1 - self._ar_coefficient**2)

    def extended(self, covariance: Any, name: str, variance: float) -> CovarianceLike:
        """A covariance of the original state, with this variance for each coefficient."""
        n, count, dtype = self._n, self.count, self._root.dtype
        own = state_covariance(covariance, name, self._shape, dtype)
        modes = len(own.root)
        if not modes and (own.variances.size or self._deviations.size):
            variances = own.variances if own.variances.size else np.zeros(n)
            return np.append(variances, np.full(count, variance))
        size = (modes + count) * (n + count) * dtype.itemsize
        require_memory(size, name, "its modes", "Give noise as a SquareRoot with few modes.")
        root = np.zeros((modes + count, n + count), dtype)
        root[:modes, :n] = own.root
        np.fill_diagonal(root[modes:, n:], math.sqrt(variance))
        return SquareRoot(root)
