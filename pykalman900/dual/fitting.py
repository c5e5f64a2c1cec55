"""Maximum likelihood: the parameters under which a filter's observations are most probable."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, whole_number
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.warnings import warn
from pykalman900.dual.likelihood import Likelihood
from pykalman900.errors import ConvergenceWarning, InputError
from pykalman900.filters.base import Filter

_MOST_ROUNDS = 8
_NEGLIGIBLE, _ALIKE = 1e-4, 1e-7  # changes of the log-likelihood
# Where an unbounded form is tried, to look beyond a plateau: from the best, and from the start.
_STRIDES = (1, 2, 4, 8)
_AROUND_START = range(-32, 33, 4)
_NEEDS_GRADIENT = ("bfgs", "l-bfgs-b", "cg", "slsqp", "tnc")
_NEEDS_HESSIAN = ("newton-cg", "dogleg", "trust-ncg", "trust-exact", "trust-krylov")


@dataclass(frozen=True, eq=False)
class Fit:
    """What ``fit`` has found.

    Parameters
    ----------
    parameters : dict
        The values with the highest likelihood, by name. ``build(**parameters)`` gives their filter.
    standard_errors : dict
        Of each, from the likelihood's curvature. It is NaN for one that the data do not settle.
    covariance : ndarray
        That of all values, flattened in the order of ``parameters``.
    log_likelihood : float
        At the maximum.
    converged : bool
        Whether a further step would gain under 0.001 in it.
    evaluations : int
        How often a filter was built and run.

    Examples
    --------
    >>> def build(r):
    ...     return pk.EKF(pk.Model([[1]]), pk.Observations([-2.0, 2.0], error=r), [0.0], 0.0)
    >>> found = pk.fit(build, {"r": 1.0})
    >>> round(found.parameters["r"], 3), round(found.standard_errors["r"], 1)
    (4.0, 4.0)
    """

    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    covariance: Array
    log_likelihood: float
    converged: bool
    evaluations: int

    def __repr__(self) -> str:
        shown = {
            name: _WithError(value, self.standard_errors[name])
            for name, value in self.parameters.items()
        }
        return short_repr(self, **shown | {"log_likelihood": round(self.log_likelihood, 4)})


@dataclass(frozen=True)
class _WithError:
    value: Any
    error: Any

    def __repr__(self) -> str:
        return f"{_figures(self.value, 6)} +- {_figures(self.error, 3)}"


def _figures(value: Any, digits: int) -> str:
    formats: Any = {"all": lambda own: f"{own:.{digits}g}"}
    text = np.array2string(np.asarray(value), separator=", ", formatter=formats, threshold=16)
    return " ".join(text.split())


def fit(
    build: Callable[..., Filter],
    start: Mapping[str, Any],
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    steps: int | None = None,
    skip: int = 0,
    method: str = "BFGS",
    options: Mapping[str, Any] | None = None,
) -> Fit:
    """Find the parameters that maximize a filter's log-likelihood.

    A parameter that ``build`` refuses below zero, as it does a variance, is kept positive. A
    matrix that it refuses unless symmetric, as it does a covariance, is kept positive definite.

    Parameters
    ----------
    build : callable
        ``build(**parameters)`` returns a new filter. One that draws members needs a fixed seed.
    start : mapping of str to float or array_like
        Each parameter's first guess.
    bounds : mapping of str to (low, high), optional
        Limits that a parameter stays between. Either may be None, or have the parameter's shape.
    steps : int, optional
        As in ``run``.
    skip : int, default 0
        How many of the first steps do not count, as suits those after a vague prior.
    method : str, default "BFGS"
        That of ``scipy.optimize.minimize``.
    options : mapping, optional
        Its options.

    Returns
    -------
    Fit
        The parameters with their standard errors.

    Examples
    --------
    A random walk is measured with noise. Both variances are 1:

    >>> rng = np.random.default_rng(1)
    >>> values = rng.normal(rng.normal(size=4000).cumsum())
    >>> def build(q, r):
    ...     return pk.EKF(pk.Model([[1]], error=q), pk.Observations(values, error=r), [0.0], 1e6)
    >>> found = pk.fit(build, {"q": 50.0, "r": 0.01})
    >>> [round(value) for value in found.parameters.values()]
    [1, 1]
    """
    likelihood = Likelihood(build, start, bounds or {}, steps, whole_number(skip, "skip", 0))
    best = likelihood.start
    for _ in range(_MOST_ROUNDS):
        cost_before = likelihood.cost(best)
        best = _beyond_plateaus(likelihood, _minimized(likelihood, best, method, options))
        if cost_before - likelihood.cost(best) < _NEGLIGIBLE or options:
            break
        best = likelihood.rescaled_at(best)

    covariance, gain = _uncertainty(likelihood, best)
    converged = gain < 10 * _NEGLIGIBLE
    if likelihood.is_rough:
        converged = False
        warn(
            "A particle filter's likelihood jumps where it resamples, so this is no maximum, and "
            "the standard errors mean nothing. Fit with the UKF, or compare values on a grid.",
            ConvergenceWarning,
        )
    elif not converged:
        warn(
            f"fit has not reached the maximum: a further step may gain {gain:.2g} in the "
            'log-likelihood. Start again from its parameters, or try method="Nelder-Mead".',
            ConvergenceWarning,
        )
    parameters = likelihood.parameters(best)
    return Fit(
        parameters=parameters,
        standard_errors=likelihood.by_name(np.sqrt(covariance.diagonal())),
        covariance=covariance,
        log_likelihood=likelihood.of(parameters),  # which gives this filter's warnings
        converged=bool(converged),
        evaluations=likelihood.evaluations,
    )


def _minimized(likelihood: Likelihood, start: Array, method: str, options: Any) -> Array:
    from scipy.optimize import minimize, show_options

    try:
        show_options("minimize", method, disp=False)
    except (ValueError, AttributeError):
        raise InputError(
            f"method must be one of scipy.optimize.minimize, not {method!r}."
        ) from None
    if method.lower() in _NEEDS_HESSIAN:
        raise InputError(f'{method!r} needs exact derivatives. Use "BFGS" or "Nelder-Mead".')
    first = likelihood.cost(start)
    scale = math.sqrt(max(abs(first), 1.0))  # so that a first step is of a modest size
    wall = first + 1e3 * max(abs(first), 1.0)  # stands for a filter that was refused

    def objective(unbounded: Array) -> float:
        return float(min(likelihood.cost(unbounded), wall) - first) / scale

    gradient = "3-point" if method.lower() in _NEEDS_GRADIENT else None
    found = minimize(objective, start, method=method, jac=gradient, options=dict(options or {}))
    return np.asarray(found.x) if found.fun <= 0 else start


def _beyond_plateaus(likelihood: Likelihood, point: Array) -> Array:
    """Far towards a bound, the likelihood is flat, and an optimizer stops. This looks further."""
    for axis in np.eye(len(point)):
        trials = [point + sign * stride * axis for stride in _STRIDES for sign in (-1, 1)]
        if likelihood.is_bounded_along(axis):
            trials += [point + (place - point @ axis) * axis for place in _AROUND_START]
        least = min(map(likelihood.cost, [point, *trials]))
        as_good = [own for own in [point, *trials] if likelihood.cost(own) < least + _ALIKE]
        point = min(as_good, key=lambda own: abs(own @ axis))  # the least extreme of them
    return point


def _uncertainty(likelihood: Likelihood, point: Array) -> tuple[Array, float]:
    """The covariance of the values, and the log-likelihood that a step of Newton's would gain."""
    steps = np.array([_telling_step(likelihood, point, axis) for axis in np.eye(len(point))])
    is_settled = steps > 0
    gradient, hessian = _derivatives(likelihood.cost, point, np.diag(steps)[is_settled])
    curvatures, directions = np.linalg.eigh(hessian)
    is_flat = curvatures < 1e-4 * np.abs(hessian.diagonal()).max(initial=0)
    inverse = (directions[:, ~is_flat] / curvatures[~is_flat]) @ directions[:, ~is_flat].T

    all_slopes = likelihood.slopes(point)
    slopes = all_slopes[:, is_settled] * steps[is_settled]
    covariance = slopes @ inverse @ slopes.T
    is_settled[is_settled] = (np.abs(directions[:, is_flat]) < 0.05).all(axis=1)
    # Far towards a bound, a slope may round to zero.
    is_unknown = all_slopes[:, ~is_settled].any(axis=1) | ~all_slopes.any(axis=1)
    covariance[is_unknown] = covariance[:, is_unknown] = np.nan
    if not is_settled.all():
        warn(
            f"The data do not settle {likelihood.names_of(~is_settled)}: that lies at a bound, has "
            "no effect, or can be traded for another parameter. So it has no standard error. Fix "
            "it in build, and fit the others.",
            ConvergenceWarning,
        )
    return covariance, float(gradient @ inverse @ gradient / 2)


def _telling_step(likelihood: Likelihood, point: Array, axis: Array) -> float:
    """One of about a twentieth of a standard error, or 0 if there is no minimum to measure."""
    cost, step = likelihood.cost(point), 1e-2
    for _ in range(30):
        rises = [likelihood.cost(point + sign * step * axis) - cost for sign in (-1, 1)]
        if sum(rises) > 1e-2:
            step /= 3
        elif sum(rises) < 5e-4:
            step *= 3
        else:
            is_at_bound = likelihood.is_bounded_along(axis) and step > 0.5
            return 0.0 if is_at_bound else step
    return 0.0


def _derivatives(cost: Callable[[Array], float], point: Array, steps: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian by central differences, in units of these rows of steps."""
    count = len(steps)
    ahead, behind = (np.array([cost(point + sign * step) for step in steps]) for sign in (1, -1))
    hessian = np.diag(ahead + behind - 2 * cost(point))
    for i in range(count):
        for j in range(i):
            both = steps[i] + steps[j]
            along_both = cost(point + both) + cost(point - both) - 2 * cost(point)
            mixed = (along_both - hessian[i, i] - hessian[j, j]) / 2
            hessian[i, j] = hessian[j, i] = mixed if math.isfinite(mixed) else 0
    return (ahead - behind) / 2, hessian
