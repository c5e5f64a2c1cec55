"""The minimization of a window's cost, in control variables whose prior is the identity.

    J(z) = |z - z_b|^2 / 2 + |y - h(z)|^2 / 2

A step is measured in standard deviations of the analysis, so one tolerance suits any problem.
Each minimizer shortens a step after which the model blows up.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.errors import NumericalError
from pykalman900.smoothers.sweeps import Sweep, Sweeper

_SECANTS = 8  # that the quasi-Newton method remembers


@dataclass(frozen=True)
class Limits:
    """When a minimization ends."""

    iterations: int
    tolerance: float


@dataclass(frozen=True, eq=False)
class Minimum:
    """How a minimization has ended."""

    sweep: Sweep  # from the best controls
    iterations: int
    converged: bool
    cost: float


@dataclass(frozen=True, eq=False)
class Trial:
    """A run of the window from some controls."""

    z: Array
    sweep: Sweep
    predicted: Array  # whitened


@dataclass(frozen=True, eq=False)
class Controls:
    """Controls ``z`` stand for ``centre + z @ modes``: the start, and perhaps each step's noise."""

    sweeper: Sweeper
    centres: list[Array]
    modes: list[Array]
    summed: Callable[[Array], Array]  # over the ranks

    def run(self, z: Array) -> Trial:
        """Run the window from each row of controls."""
        parts = [
            centre + z.astype(modes.dtype) @ modes
            for centre, modes in zip(self.centres, self.modes, strict=True)
        ]
        sweep = self.sweeper.forward(parts)
        return Trial(z, sweep, self.sweeper.whitened(sweep.predicted))

    def tried(self, z: Array) -> Trial | None:
        """Run it, or return None if the model blows up there."""
        try:
            return self.run(z)
        except NumericalError:
            return None

    def linearized(self, z: Array) -> Trial:
        """Run one state, with the modes below it. The controls are the start's alone."""
        (centre,), (modes,) = self.centres, self.modes
        sweep = self.sweeper.linearized(centre + z.astype(modes.dtype) @ modes, modes)
        return Trial(z, sweep, self.sweeper.whitened(sweep.predicted))

    def pulled_back(self, sweep: Sweep, weights: Array) -> Array:
        """Return the gradient in the controls of ``weights`` times the whitened predictions."""
        gradients = self.sweeper.backward(sweep, weights)
        parts = [gradient @ modes.T for gradient, modes in zip(gradients, self.modes, strict=False)]
        return self.summed(np.sum(parts, axis=0, dtype=float))


class Hessian:
    """Gauss-Newton's ``I + G G^T``, for the sensitivity ``G`` of shape (controls, observations)."""

    def __init__(self, sensitivity: Array) -> None:
        self.sensitivity = sensitivity
        self._vectors, singular_values, _ = np.linalg.svd(sensitivity, full_matrices=False)
        self._eigenvalues = 1 + singular_values**2

    @classmethod
    def regressed(cls, members: Trial) -> "Hessian":
        """Return that of the mean sensitivity over the members, which needs no derivative."""
        z, predicted = members.z, members.predicted
        return cls(np.linalg.lstsq(z - z.mean(axis=0), predicted - predicted.mean(axis=0))[0])

    def power(self, exponent: float, rows: Array) -> Array:
        """Multiply each row by a power of the Hessian."""
        along = rows @ self._vectors
        across = rows - along @ self._vectors.T
        # Rounding leaves some of the observed part in that, which a vague prior makes huge.
        across -= across @ self._vectors @ self._vectors.T
        return np.asarray(across + along * self._eigenvalues**exponent @ self._vectors.T)


@dataclass(frozen=True, eq=False)
class _Secant:
    """A step of each member, and how its gradient changed along it."""

    step: Array
    change: Array


def _costs(shift: Array, misfit: Array) -> Array:
    with np.errstate(over="ignore"):  # an endless cost only says that a step was too long
        return np.asarray((np.square(shift).sum(axis=-1) + np.square(misfit).sum(axis=-1)) / 2)


def each_member(
    controls: Controls, prior: Array, z: Array, values: Array, limits: Limits
) -> Minimum:
    """Minimize Cessna (2010) eq. 2.22 for all members at once, each with its own ``values``.

    With an adjoint, each has its exact gradient, and corrects the shared Hessian by its secants.
    Without, the gradient is that of the mean sensitivity too. A member never takes a worse point.
    """
    is_exact = controls.sweeper.has_adjoint
    best = controls.run(z.copy())
    hessian = Hessian.regressed(best)

    def cost_at(trial: Trial) -> Array:
        return _costs(trial.z - prior, values - trial.predicted)

    def gradient_at(trial: Trial) -> Array:
        misfit = values - trial.predicted
        if is_exact:
            return np.asarray(trial.z - prior - controls.pulled_back(trial.sweep, misfit))
        return np.asarray(trial.z - prior - misfit @ hessian.sensitivity.T)

    cost, gradient = cost_at(best), gradient_at(best)
    length = np.ones((len(z), 1))  # of each member's next step, as a share of the full one
    secants: list[_Secant] = []
    iteration = 0
    while True:
        step = -length * _quasi_newton(gradient, secants, hessian)
        size = np.sqrt(np.abs(length * step * gradient).sum(axis=1).mean())
        converged = bool(size < limits.tolerance)
        if converged or iteration == limits.iterations:
            return Minimum(best.sweep, iteration, converged, float(cost.mean()))
        iteration += 1

        trial = controls.tried(best.z + step)
        if trial is None:
            length /= 4
            continue
        new_cost = cost_at(trial)
        improved = new_cost <= cost
        if is_exact:
            try:
                new_gradient = gradient_at(trial)
            except NumericalError:  # the adjoint can overflow where the model nearly did
                length /= 4
                continue
            secants = [*secants[1 - _SECANTS :], _Secant(step, new_gradient - gradient)]
            gradient[improved] = new_gradient[improved]

        _take_members(best, trial, improved)
        cost = np.where(improved, new_cost, cost)
        if not is_exact:
            hessian = Hessian.regressed(best)
            gradient = gradient_at(best)
        length = np.where(improved[:, np.newaxis], np.minimum(2 * length, 1), length / 3)


def _take_members(best: Trial, trial: Trial, chosen: Array) -> None:
    """Copy some members of a trial into the best one."""
    best.z[chosen] = trial.z[chosen]
    best.predicted[chosen] = trial.predicted[chosen]
    for old, new in zip(best.sweep.trajectory, trial.sweep.trajectory, strict=True):
        old[chosen] = new[chosen]


def _quasi_newton(gradient: Array, secants: list[_Secant], hessian: Hessian) -> Array:
    """The two loops of limited-memory BFGS, row by row. A secant that curves down is left out."""

    def dot(a: Array, b: Array) -> Array:
        return np.asarray(np.einsum("mr,mr->m", a, b)[:, np.newaxis])

    rest = gradient
    factors = []
    for secant in reversed(secants):
        curvature = dot(secant.step, secant.change)
        curves_up = curvature > 0.1 * dot(secant.step, secant.step) + 1e-200
        scale = np.divide(1, curvature, np.zeros_like(curvature), where=curves_up)
        along = scale * dot(secant.step, rest)
        factors.append((scale, along))
        rest = rest - along * secant.change
    result = hessian.power(-1, rest)
    for secant, (scale, along) in zip(secants, reversed(factors), strict=True):
        result += secant.step * (along - scale * dot(secant.change, result))
    return result


def transformed(controls: Controls, prior: Array, z: Array, limits: Limits) -> Minimum:
    """Minimize one cost for the mean. The members follow the inverse root of its Hessian."""
    values = controls.sweeper.values
    best: Minimum | None = None
    size, length = np.inf, 1.0
    trial: Trial | None = controls.run(z)
    for iteration in range(limits.iterations + 1):
        if trial is None:
            length /= 4
        else:
            z, hessian = trial.z, Hessian.regressed(trial)
            mean = z.mean(axis=0)
            misfit = values - trial.predicted.mean(axis=0)
            cost = float(_costs(mean, misfit))
            gradient = mean - hessian.sensitivity @ misfit
            target = mean - hessian.power(-1, gradient) + hessian.power(-0.5, prior)

            last_size = size
            size = np.sqrt(np.square(hessian.power(0.5, target - z)).sum(axis=1).mean())
            if size < limits.tolerance:
                return Minimum(trial.sweep, iteration, True, cost)
            # The first guess has the prior's spread, so the first iterate always replaces it.
            if best is None or cost < best.cost or iteration == 1:
                best = Minimum(trial.sweep, limits.iterations, False, cost)
            length = length / 2 if size > last_size else min(1.5 * length, 1)
        if iteration < limits.iterations:
            trial = controls.tried(z + length * (target - z))
    assert best is not None
    return best


def one_state(controls: Controls, z: Array, limits: Limits) -> tuple[Minimum, Hessian]:
    """Minimize by Gauss-Newton for one state. Its sweep has that state, and then its modes."""
    values = controls.sweeper.values
    best = controls.linearized(z)
    length, iteration = 1.0, 0
    while True:
        hessian = Hessian(best.predicted[1:])
        misfit = values - best.predicted[0]
        cost = float(_costs(best.z, misfit))
        gradient = best.z - hessian.sensitivity @ misfit
        step = -length * hessian.power(-1, gradient)
        converged = bool(length * abs(step @ gradient) < limits.tolerance**2)
        # The first step is always tried, since it makes a linear problem exact.
        if (converged and iteration > 0) or iteration == limits.iterations:
            return Minimum(best.sweep, iteration, converged, cost), hessian
        iteration += 1

        moved = best.z + step
        trial = controls.tried(moved[np.newaxis])
        if trial and _costs(moved, values - trial.predicted[0]) <= cost * (1 + 1e-12):
            best = controls.linearized(moved)
            length = min(2 * length, 1)
        else:
            length /= 4
