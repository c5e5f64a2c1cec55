"""The minimization of a window's cost, in control variables whose prior is the identity.

    J(z) = |z - z_b|^2 / 2 + |y - h(z)|^2 / 2

A step is measured in standard deviations of the analysis, so one tolerance suits any problem.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.errors import NumericalError
from pykalman900.smoothers.sweeps import Sweep, Sweeper

_SECANTS = 8


@dataclass(frozen=True)
class Limits:
    iterations: int
    tolerance: float


@dataclass(frozen=True, eq=False)
class Minimum:
    sweep: Sweep  # from the best controls
    iterations: int
    converged: bool
    cost: float


@dataclass(frozen=True, eq=False)
class Controls:
    """Controls ``z`` stand for ``centre + z @ modes``: the start, and perhaps each step's noise."""

    sweeper: Sweeper
    centres: list[Array]
    modes: list[Array]
    summed: Callable[[Array], Array]  # over the ranks

    def run(self, z: Array) -> tuple[Sweep, Array]:
        """The sweep, and its whitened predictions."""
        parts = [c + z.astype(u.dtype) @ u for c, u in zip(self.centres, self.modes, strict=True)]
        sweep = self.sweeper.forward(parts)
        return sweep, self.sweeper.whitened(sweep.predicted)

    def linearized(self, z: Array) -> tuple[Sweep, Array]:
        """The same for one state, with the modes below it. The controls are the start's alone."""
        (centre,), (modes,) = self.centres, self.modes
        sweep = self.sweeper.linearized(centre + z.astype(modes.dtype) @ modes, modes)
        return sweep, self.sweeper.whitened(sweep.predicted)

    def tried(self, z: Array) -> tuple[Sweep, Array] | None:
        """None if the model blows up there, which only says that the step was too long."""
        try:
            return self.run(z)
        except NumericalError:
            return None

    def pulled_back(self, sweep: Sweep, weights: Array) -> Array:
        gradients = self.sweeper.backward(sweep, weights)
        return self.summed(
            np.sum([g @ u.T for g, u in zip(gradients, self.modes, strict=False)], 0, float)
        )


class Hessian:
    """Gauss-Newton's ``I + G G^T``, for the sensitivity ``G`` of shape (controls, observations)."""

    def __init__(self, sensitivity: Array) -> None:
        self.sensitivity = sensitivity
        self._vectors, sizes, _ = np.linalg.svd(sensitivity, full_matrices=False)
        self._values = 1 + sizes**2

    def power(self, exponent: float, rows: Array) -> Array:
        along = rows @ self._vectors
        across = rows - along @ self._vectors.T
        # Rounding leaves some of the observed part in that, which a vague prior makes huge.
        across -= across @ self._vectors @ self._vectors.T
        return np.asarray(across + along * self._values**exponent @ self._vectors.T)


def _regressed(z: Array, predicted: Array) -> Hessian:
    """The mean sensitivity over the members, which needs no derivative."""
    return Hessian(np.linalg.lstsq(z - z.mean(axis=0), predicted - predicted.mean(axis=0))[0])


def _costs(shift: Array, misfit: Array) -> Array:
    with np.errstate(over="ignore"):  # an endless cost only says that a step was too long
        return np.asarray((np.square(shift).sum(axis=-1) + np.square(misfit).sum(axis=-1)) / 2)


def each_member(
    controls: Controls, prior: Array, z: Array, values: Array, limits: Limits
) -> Minimum:
    """Cessna (2010) eq. 2.22, for all members at once, each with its own ``values``.

    With an adjoint, each has its exact gradient, and corrects the shared Hessian by its secants.
    Without, the gradient is that of the mean sensitivity too. A member never takes a worse point.
    """
    exact, (sweep, predicted) = controls.sweeper.has_adjoint, controls.run(z)
    hessian, cost = _regressed(z, predicted), _costs(z - prior, values - predicted)

    def slope(z: Array, sweep: Sweep, predicted: Array) -> Array:
        if exact:
            return np.asarray(z - prior - controls.pulled_back(sweep, values - predicted))
        return np.asarray(z - prior - (values - predicted) @ hessian.sensitivity.T)

    gradient, length, iteration = slope(z, sweep, predicted), np.ones((len(z), 1)), 0
    secants: list[tuple[Array, Array]] = []
    while True:
        step = -length * _quasi_newton(gradient, secants, hessian)
        size = np.sqrt(np.abs(length * step * gradient).sum(axis=1).mean())
        if size < limits.tolerance or iteration == limits.iterations:
            return Minimum(sweep, iteration, bool(size < limits.tolerance), float(cost.mean()))
        iteration += 1
        if (outcome := controls.tried(z + step)) is None:
            length /= 4
            continue
        new_cost = _costs(z + step - prior, values - outcome[1])
        better = new_cost <= cost
        if exact:
            try:
                new_gradient = slope(z + step, *outcome)
            except NumericalError:  # the adjoint can overflow where the model nearly did
                length /= 4
                continue
            secants = [*secants[1 - _SECANTS :], (step, new_gradient - gradient)]
            gradient[better] = new_gradient[better]
        z, cost = z + step * better[:, np.newaxis], np.where(better, new_cost, cost)
        olds, news = [*sweep.trajectory, predicted], [*outcome[0].trajectory, outcome[1]]
        for old, new in zip(olds, news, strict=True):
            old[better] = new[better]
        if not exact:
            hessian = _regressed(z, predicted)
            gradient = slope(z, sweep, predicted)
        length = np.where(better[:, np.newaxis], np.minimum(2 * length, 1), length / 3)


def _quasi_newton(gradient: Array, secants: list[tuple[Array, Array]], hessian: Hessian) -> Array:
    """The two loops of limited-memory BFGS, row by row. A secant that curves down is left out."""

    def dot(a: Array, b: Array) -> Array:
        return np.asarray(np.einsum("mr,mr->m", a, b)[:, np.newaxis])

    rest, factors = gradient, []
    for step, change in reversed(secants):
        curve = dot(step, change)
        scale = np.divide(
            1, curve, np.zeros_like(curve), where=curve > 0.1 * dot(step, step) + 1e-200
        )
        factors.append((scale, along := scale * dot(step, rest)))
        rest = rest - along * change
    result = hessian.power(-1, rest)
    for (step, change), (scale, along) in zip(secants, reversed(factors), strict=True):
        result += step * (along - scale * dot(change, result))
    return result


def transformed(controls: Controls, prior: Array, z: Array, limits: Limits) -> Minimum:
    """One cost for the mean. The members follow the inverse root of its Hessian."""
    values, best, size, length = controls.sweeper.values, None, np.inf, 1.0
    outcome: tuple[Sweep, Array] | None = controls.run(z)
    trial = z
    for iteration in range(limits.iterations + 1):
        if outcome is None:
            length /= 4
        else:
            z, (sweep, predicted) = trial, outcome
            mean, misfit, hessian = (
                z.mean(axis=0),
                values - predicted.mean(axis=0),
                _regressed(z, predicted),
            )
            cost, gradient = float(_costs(mean, misfit)), mean - hessian.sensitivity @ misfit
            target = mean - hessian.power(-1, gradient) + hessian.power(-0.5, prior)
            before, size = (
                size,
                np.sqrt(np.square(hessian.power(0.5, target - z)).sum(axis=1).mean()),
            )
            if size < limits.tolerance:
                return Minimum(sweep, iteration, True, cost)
            if best is None or cost < best.cost or iteration == 1:
                best = Minimum(sweep, limits.iterations, False, cost)
            length = length / 2 if size > before else min(1.5 * length, 1)
        if iteration < limits.iterations:
            outcome = controls.tried(trial := z + length * (target - z))
    assert best is not None
    return best


def one_state(controls: Controls, z: Array, limits: Limits) -> tuple[Minimum, Hessian]:
    """Gauss-Newton for one state. Its sweep has that state, and then its modes."""
    values, (sweep, predicted) = controls.sweeper.values, controls.linearized(z)
    length, iteration = 1.0, 0
    while True:
        hessian, misfit = Hessian(predicted[1:]), values - predicted[0]
        cost, gradient = float(_costs(z, misfit)), z - hessian.sensitivity @ misfit
        step = -length * hessian.power(-1, gradient)
        small = bool(length * abs(step @ gradient) < limits.tolerance**2)
        # The first step is always tried, since it makes a linear problem exact.
        if (small and iteration) or iteration == limits.iterations:
            return Minimum(sweep, iteration, small, cost), hessian
        iteration += 1
        outcome = controls.tried((z + step)[np.newaxis])
        if outcome and _costs(z + step, values - outcome[1][0]) <= cost * (1 + 1e-12):
            z, length = z + step, min(2 * length, 1)
            sweep, predicted = controls.linearized(z)
        else:
            length /= 4
