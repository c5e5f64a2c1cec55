"""The analysis of one state under a fixed background covariance, for 3D-Var and 4D-Var.

A covariance with few modes is used whole. One of many independent variances has too many. With an
adjoint its analysis is still exact, since ``p`` observations see only ``p`` directions: those get
a mode each, and a sample stands in for the rest, which no observation changes.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.errors import NumericalError
from pykalman900.parallel.rows import Rows
from pykalman900.smoothers import descent
from pykalman900.smoothers.sweeps import Sweep, Sweeper

MOST_MODES = 1000  # for variances, and for the directions that observations see
_MOST_VALUES = 10**8  # in those directions, over all steps of a window
_PROBES = 16


@dataclass(frozen=True, eq=False)
class Analysis:
    """The mean and the root of the covariance at each step of a window, in this rank's rows."""

    means: list[Array]
    roots: list[Array]
    minimum: descent.Minimum
    approximation: str = ""  # what was approximated, and what to do about it


@dataclass(frozen=True, eq=False)
class Background:
    """The covariance of ``modes`` or, given ``deviations``, the diagonal one that they sample."""

    rows: Rows
    modes: Array
    deviations: Array | None = None

    @property
    def is_sampled(self) -> bool:
        """Whether the modes are only a sample of the covariance."""
        return self.deviations is not None

    def with_deviations(self, deviations: Array) -> "Background":
        """A diagonal covariance with this sample, scaled to exactly these standard deviations."""
        return Background(self.rows, _scaled_to(self.modes, deviations), deviations)

    def analysis(self, sweeper: Sweeper, centre: Array, limits: descent.Limits) -> Analysis:
        """The state near ``centre`` whose sweep best fits the observations."""
        if not sweeper.batches:
            sweep = sweeper.linearized(centre, self.modes)
            return _as_swept(descent.Minimum(sweep, 0, True, 0.0))
        if not sweeper.has_adjoint:
            found = self._in_modes(sweeper, centre, self.modes, np.zeros(len(self.modes)), limits)
            if self.deviations is None:
                return found
            return replace(found, approximation=self._in_sample_alone())
        descended = self._descended(sweeper, centre, limits)
        last_step = replace(limits, iterations=1)  # Newton's, which makes a linear problem exact
        if self.deviations is None:
            found = self._in_modes(sweeper, centre, self.modes, descended.x, last_step)
        elif self._can_resolve(sweeper):
            found = self._in_observed_directions(sweeper, centre, descended, last_step)
        else:
            found = self._with_diagonal_hessian(sweeper, centre, descended)
        minimum = replace(
            found.minimum,
            iterations=descended.nit + found.minimum.iterations,
            converged=bool(descended.success) or found.minimum.converged,
        )
        return replace(found, minimum=minimum)

    def _in_sample_alone(self) -> str:
        count, n = len(self.modes), self.rows.total
        return (
            f"A sample of {count} modes stands in for {n:,} independent variances, so the analysis "
            f"can move in only {count / n:.2g} of all directions, and changes unobserved variables "
            "by chance. Give the model and the operator an adjoint, or give a SquareRoot."
        )

    def _in_modes(
        self, sweeper: Sweeper, centre: Array, modes: Array, z: Array, limits: descent.Limits
    ) -> Analysis:
        controls = descent.Controls(sweeper, [centre], [modes], self.rows.summed)
        minimum, hessian = descent.one_state(controls, z, limits)
        found = _as_swept(minimum)
        shrunk = (hessian.power(-0.5, root.T).T for root in found.roots)
        roots = [np.ascontiguousarray(root, self.rows.dtype) for root in shrunk]
        return replace(found, roots=roots)

    def _state(self, centre: Array, controls: Array) -> Array:
        if self.deviations is None:
            return np.asarray(centre + controls @ self.modes)
        return np.asarray(centre + controls[self.rows.mine] * self.deviations)

    def _descended(self, sweeper: Sweeper, centre: Array, limits: descent.Limits) -> Any:
        """SciPy's report of L-BFGS with the adjoint's gradient."""
        from scipy.optimize import minimize

        def cost_and_gradient(v: Array) -> tuple[float, Array]:
            try:
                sweep = sweeper.forward([self._state(centre, v)[np.newaxis]])
                misfit = sweeper.values - sweeper.whitened(sweep.predicted)
                at_start = sweeper.backward(sweep, misfit)[0][0]
            except NumericalError:
                if not v.any():  # the first guess itself fails
                    raise
                return 1e30, v  # the model blew up, so the step was too long
            if self.deviations is None:
                in_controls = self.rows.summed(self.modes @ at_start)
            else:
                in_controls = self.rows.whole(at_start * self.deviations)
            return float(v @ v + np.square(misfit).sum()) / 2, v - in_controls

        start = np.zeros(len(self.modes) if self.deviations is None else self.rows.total)
        options = {"maxiter": limits.iterations, "gtol": limits.tolerance, "ftol": 1e-13}
        return minimize(cost_and_gradient, start, jac=True, method="L-BFGS-B", options=options)

    def _can_resolve(self, sweeper: Sweeper) -> bool:
        p, steps = len(sweeper.values), sweeper.end - sweeper.start + 1
        return p <= MOST_MODES and p * self.rows.total * steps <= _MOST_VALUES

    def _sensitivities(self, sweeper: Sweeper, state: Array, weights: Array) -> Array:
        """For each row of weights on the whitened observations, its gradient in the controls."""
        sweep = sweeper.forward([state[np.newaxis]])
        copies = [np.broadcast_to(x, (len(weights), x.shape[1])) for x in sweep.trajectory]
        gradients = sweeper.backward(Sweep(copies, sweep.predicted), weights)[0]
        return np.asarray(gradients * self.deviations, float)

    def _in_observed_directions(
        self, sweeper: Sweeper, centre: Array, descended: Any, limits: descent.Limits
    ) -> Analysis:
        assert self.deviations is not None
        rows, deviations, controls = self.rows, self.deviations, descended.x
        state = self._state(centre, controls)
        seen = self._sensitivities(sweeper, state, np.eye(len(sweeper.values)))
        directions = _orthonormal(seen, rows)
        sample = self.modes / np.where(deviations > 0, deviations, 1)
        sample -= rows.summed(sample @ directions.T) @ directions
        modes = (np.vstack([directions, sample]) * deviations).astype(rows.dtype)
        z = rows.summed(directions @ controls[rows.mine])
        if not descended.success:  # at the minimum nothing lies outside those directions
            centre = (state - z @ directions * deviations).astype(rows.dtype)
        start = np.concatenate([z, np.zeros(len(sample))])
        found = self._in_modes(sweeper, centre, modes, start, limits)
        if sweeper.start == sweeper.end:  # with no run of the model, the rest is known exactly
            rest = deviations * np.sqrt((1 - np.square(directions).sum(axis=0)).clip(0))
            found.roots[0][len(z) :] = _scaled_to(sample, rest)
        return found

    def _with_diagonal_hessian(self, sweeper: Sweeper, centre: Array, descended: Any) -> Analysis:
        """The variance as if each observation saw one variable, from random signs on them."""
        state, p = self._state(centre, descended.x), len(sweeper.values)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, p))
        curvature = 1 + np.square(self._sensitivities(sweeper, state, signs)).mean(axis=0)
        sweep = sweeper.linearized(state, self.modes / np.sqrt(curvature))
        approximation = (
            f"{p:,} observations of {self.rows.total:,} independent variables are too many for an "
            "exact variance. The mean is exact, but the variance leaves out how observations tie "
            "variables together, and is too small wherever one sees several. Give a SquareRoot, "
            "or use an ensemble method with localization."
        )
        found = _as_swept(descent.Minimum(sweep, 0, False, float(descended.fun)))
        return replace(found, approximation=approximation)


def _as_swept(minimum: descent.Minimum) -> Analysis:
    trajectory = minimum.sweep.trajectory
    return Analysis([rows[0] for rows in trajectory], [rows[1:] for rows in trajectory], minimum)


def _scaled_to(sample: Array, deviations: Array) -> Array:
    lengths = np.linalg.norm(sample, axis=0)
    return np.asarray(sample * (deviations / np.where(lengths > 0, lengths, 1)), sample.dtype)


def _orthonormal(vectors: Array, rows: Rows) -> Array:
    """A basis of the rows' span. A second pass mends the rounding of the first."""
    for _ in range(2):
        gram = rows.summed(vectors @ vectors.T)
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        correlations = gram / np.outer(lengths, lengths)
        squares, mixture = rows.communicator.broadcast(tuple(np.linalg.eigh(correlations)))
        spanned = squares > 1e-12
        vectors = (mixture[:, spanned] / np.sqrt(squares[spanned])).T / lengths @ vectors
    return vectors
