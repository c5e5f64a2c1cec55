"""Tests of a user's tangent and adjoint."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, finite_array, state_array, whole_number
from pykalman900.errors import InputError
from pykalman900.hooks import Model
from pykalman900.observations import Observations
from pykalman900.periods import periods_for, wrapped

_TRIALS = 3


def check_tangent(
    hooks: Model | Observations, state: ArrayLike, step: int = 0, *, seed: int = 0
) -> float:
    """Compare a tangent with central differences of its hook.

    The result is the worst of three random directions, each at its best step size.

    Parameters
    ----------
    hooks : Model or Observations
        With a Python function as its tangent.
    state : array_like
        Where to test it.
    step : int, default 0
        The step that the hooks are called for.
    seed : int, default 0
        Of the random directions.

    Returns
    -------
    float
        The relative error. In double precision, a right tangent of a smooth model gives 1e-7 or
        less, and a wrong one 1e-3 or more.

    Examples
    --------
    >>> right = pk.Model(lambda l, x: x**2, tangent=lambda l, x, dx: 2 * x * dx)
    >>> wrong = pk.Model(lambda l, x: x**2, tangent=lambda l, x, dx: x * dx)
    >>> [round(pk.check_tangent(model, [1.0, 2.0]), 3) for model in (right, wrong)]
    [0.0, 0.5]
    """
    test = _Test(hooks, state, step, seed, "tangent")
    errors = []
    for _ in range(_TRIALS):
        direction = test.direction()
        derivative = test.derivative("tangent", direction)
        differences = test.differences(direction)
        errors.append(min(_relative(derivative, difference) for difference in differences))
    return max(errors)


def check_adjoint(
    hooks: Model | Observations, state: ArrayLike, step: int = 0, *, seed: int = 0
) -> float:
    """Test an adjoint by the identity ``(M dx) . dy = dx . (M^T dy)``, for the tangent ``M``.

    Parameters
    ----------
    hooks : Model or Observations
        With a Python function as its adjoint.
    state : array_like
        Where to test it.
    step : int, default 0
        The step that the hooks are called for.
    seed : int, default 0
        Of the random directions.

    Returns
    -------
    float
        The identity's relative error: near 1e-15 if it holds. With no tangent, central differences
        stand in for it, and 1e-8 is then as good as it gets.

    Examples
    --------
    >>> pk.check_adjoint(pk.Lorenz63(), [1.0, 2.0, 20.0]) < 1e-12
    True
    """
    test = _Test(hooks, state, step, seed, "adjoint")
    errors = []
    for _ in range(_TRIALS):
        dx = test.direction()
        has_tangent = test.derivatives["tangent"] is not None
        tangents = [test.derivative("tangent", dx)] if has_tangent else test.differences(dx)
        shape = test.x.shape if isinstance(hooks, Model) else tangents[0].shape
        dy = test.rng.standard_normal(shape).astype(test.x.dtype)
        pulled = test.derivative("adjoint", dy)
        if pulled.size != dx.size:
            raise InputError(
                f"the adjoint returned {pulled.size:,} values, but the state has {dx.size:,}."
            )
        errors.append(
            min(_imbalance(moved * dy.ravel(), dx.ravel() * pulled) for moved in tangents)
        )
    return max(errors)


class _Test:
    def __init__(self, hooks: Any, state: ArrayLike, step: int, seed: int, needed: str) -> None:
        given: Any = hooks.as_hooks() if isinstance(hooks, Model | Observations) else None
        if not callable(getattr(given, needed, None)):
            raise InputError(
                f"this needs a Model or Observations with a Python function as its {needed}."
            )
        self._function = given.step if isinstance(hooks, Model) else given.operator
        self._vectorized = given.vectorized
        self._period = given.period
        self._paired = isinstance(hooks, Model) and given.paired
        self._step = whole_number(step, "step", 0)
        self.derivatives = {"tangent": given.tangent, "adjoint": given.adjoint}
        self.x = state_array(state)
        self.rng = np.random.default_rng(seed)

    def direction(self) -> Array:
        sizes = np.where(self.x != 0, np.abs(self.x), np.abs(self.x).mean() or 1)
        return np.asarray(sizes * self.rng.standard_normal(self.x.shape), self.x.dtype)

    def _stacked(self, array: Array, stack: bool) -> Array:
        return np.array(array[np.newaxis] if stack else array, self.x.dtype)

    def value(self, x: Array) -> Array:
        result = self._function(self._step, self._stacked(x, self._vectorized))
        return finite_array(result, "the hook's result").astype(float).ravel()

    def differences(self, direction: Array) -> list[Array]:
        """Central ones, at steps down to the rounding: far from its origin, a hook curves early."""
        digits = np.finfo(self.x.dtype).precision
        steps = 10.0 ** -np.arange(2, max(9, digits - 2))
        return [self._change(h * direction) / (2 * h) for h in steps]

    def _change(self, shift: Array) -> Array:
        change = self.value(self.x + shift) - self.value(self.x - shift)
        if self._period is None:
            return change
        return wrapped(change, periods_for(self._period, change.size, "the hook's result"))

    def derivative(self, name: str, change: Array) -> Array:
        paired = name == "adjoint" and self._paired
        about = self._stacked(self.x, paired)
        along = self._stacked(change, self._vectorized or paired)
        result = self.derivatives[name](self._step, about, along)
        return finite_array(result, f"the {name}'s result").astype(float).ravel()


def _imbalance(left: Array, right: Array) -> float:
    """How far two sums differ, beside the size of their terms."""
    size = max(np.linalg.norm(left), np.linalg.norm(right))
    return float(abs(left.sum() - right.sum()) / (size or 1))


def _relative(found: Array, expected: Array) -> float:
    if found.shape != expected.shape:
        raise InputError(
            f"the tangent returned {found.size:,} values, and the hook {expected.size:,}."
        )
    return float(
        np.linalg.norm(found - expected) / (max(map(np.linalg.norm, (found, expected))) or 1)
    )
