"""3D-Var and 4D-Var: one state, and a background covariance that never changes."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._arrays import (
    Array,
    ensemble_array,
    real_number,
    seed_value,
    state_array,
    whole_number,
)
from pykalman900._memory import require_memory
from pykalman900.covariances import CovarianceLike, SquareRoot, StateCovariance
from pykalman900.errors import InputError, NumericalError
from pykalman900.filters.rrsqrtkf import square
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.observations import Batch, Observations
from pykalman900.parallel.rows import Rows
from pykalman900.parallel.team import team_of
from pykalman900.smoothers import descent
from pykalman900.smoothers.sweeps import Sweeper, advanced, observed
from pykalman900.smoothers.windows import Windowed

_MOST_VARIANCE_MODES, _SAMPLED_MODES = 1000, 50


class Var3D(Windowed):
    """At each step, the state that best fits its forecast and the observations.

    The state is the forecast plus a combination of the modes of ``covariance``, which serves as
    the forecast's error at every step. The model's ``error`` is not used. The variance is that of
    the Gauss-Newton Hessian, and is only as right as ``covariance``.

    Parameters
    ----------
    members, seed
        Over 1,000 variances are too many for a mode each. A sample of ``members`` then stands in:
        for the analysis variance, and with no adjoint for the analysis too.
    ensemble
        In place of ``state`` and ``covariance``: its mean and its covariance.
    inflation
        Multiplies the modes.
    iterations, tolerance
        As in En3DVar.
    """

    _name, _array_names, _family = "var3d", ("mean", "root"), "ensemble"
    _length = 0

    def __init__(
        self,
        model: Model,
        observations: Observations,
        state: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        *,
        members: int | None = None,
        seed: int | None = None,
        ensemble: ArrayLike | None = None,
        inflation: float = 1.0,
        localization: None = None,
        rotate: bool = False,
        minimum: None = None,
        iterations: int = 100,
        tolerance: float = 0.001,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        with (team := team_of(comm)).together():
            if localization is not None or minimum is not None:
                raise InputError(
                    f"{type(self).__name__} has no ensemble to localize or to bound. Build the "
                    "reach into covariance with correlated_root, or use En3DVar or En4DVar."
                )
            if (ensemble is None) == (state is None) or (state is None) != (covariance is None):
                raise InputError("give either ensemble, or state and covariance.")
            if ensemble is not None:
                given = ensemble_array(ensemble, copy=False)
                state = given.mean(axis=0)
                covariance = SquareRoot((given - state) / math.sqrt(len(given) - 1))
            mean = state_array(state)
            self._set_window(model, self._length, iterations, tolerance)
            super().__init__(model, observations, Rows(team, mean.shape, mean.dtype, split))
            factor, prior = real_number(inflation, "inflation", 0, 1e6), self._prior(covariance)
            self._deviations: Array | None = None  # of a covariance that was sampled
            self._modes = factor * self._modes_of(prior, members, team.first(seed_value(seed or 0)))
            if self._deviations is not None:
                self._deviations *= factor
            self._share = float(np.finfo(self._dtype).eps) ** (1 / 3)
            self._begin(Snapshot((self._rows.own(mean.ravel())[np.newaxis], self._modes)))

    def _modes_of(self, prior: StateCovariance, members: int | None, seed: int) -> Array:
        rows = self._rows
        if not any(self._team.everyones(prior.variances.size)):
            return prior.root
        if self._n <= _MOST_VARIANCE_MODES:
            return np.array(
                np.diag(np.sqrt(rows.whole(prior.variances)))[:, rows.mine], self._dtype, order="C"
            )
        count = _SAMPLED_MODES if members is None else whole_number(members, "members", 2)
        require_memory(rows.bytes_here(count), "the covariance", "its sample", "Use fewer members.")
        modes, self._deviations = (
            np.empty((count, rows.count), self._dtype),
            np.sqrt(prior.variances),
        )
        zero = np.zeros(rows.count, self._dtype)
        self._team.run(self._core.draw, zero, prior.variances, prior.root, seed, modes)
        lengths = np.linalg.norm(modes, axis=0)
        return np.asarray(
            modes * (self._deviations / np.where(lengths > 0, lengths, 1)), self._dtype
        )

    def _own_moments(self) -> tuple[Array, Array]:
        mean, root = self._now.arrays
        return mean[0].copy(), self._core.mode_variance(root)

    def _covariance_of(self, indices: Array | None) -> Array:
        return square(self._rows, self._now.arrays[1], indices)

    def _observed(self, batch: Batch) -> tuple[Array, Array]:
        mean, root = self._now.arrays
        seen = observed(self, batch, self.step, np.vstack([mean, mean + self._share * root]))
        return seen[0], (seen[1:] - seen[0]) / self._share

    def _step_ahead(self) -> None:
        now = self._now
        mean = advanced(self, self._model, now.step, now.arrays[0].copy())
        self._snapshot = Snapshot((mean, self._modes), step=now.step + 1, carried=now.carried)

    def _solve(self, sweeper: Sweeper) -> tuple[tuple[Array, ...], Array, descent.Minimum]:
        centre = self._now.carried.get("start", self._now.arrays[0])[0]
        z, limits, earlier = np.zeros(len(self._modes)), self._limits, None
        if sweeper.has_adjoint and sweeper.batches:
            z, centre, earlier = self._descended(sweeper, centre)
            # A complete set of modes gives a last, exact Newton step. A sample gives the variance.
            limits = replace(limits, iterations=int(self._deviations is None))
        controls = descent.Controls(sweeper, [centre], [self._modes], self._summed)
        found, hessian = descent.one_state(controls, z, self._share, limits)
        if earlier:
            converged = earlier.success or (found.converged and self._deviations is None)
            cost = found.cost if self._deviations is None else earlier.fun
            found = replace(
                found, iterations=earlier.nit + found.iterations, converged=converged, cost=cost
            )
        moments = []
        for states in found.sweep.trajectory:
            root = hessian.power(-0.5, ((states[1:] - states[0]) / self._share).T).T
            root = np.ascontiguousarray(root, self._dtype)
            moments += [states[0], self._core.mode_variance(root)]
        return (states[:1].copy(), root), np.array(moments), found

    def _descended(self, sweeper: Sweeper, centre: Array) -> tuple[Array, Array, Any]:
        """L-BFGS with the adjoint's gradient. Returns the controls, their centre and its report."""
        from scipy.optimize import minimize

        rows, deviations = self._rows, self._deviations

        def state(v: Array) -> Array:
            return np.asarray(
                centre + (v @ self._modes if deviations is None else v[rows.mine] * deviations)
            )

        def cost_and_gradient(v: Array) -> tuple[float, Array]:
            with contextlib.suppress(*[NumericalError] * bool(v.any())):
                sweep = sweeper.forward([state(v)[np.newaxis]])
                misfit = sweeper.values - sweeper.whitened(sweep.predicted)
                pull = sweeper.backward(sweep, misfit)[0][0]
                pull = (
                    self._summed(self._modes @ pull)
                    if deviations is None
                    else rows.whole(pull * deviations)
                )
                return float(v @ v + np.square(misfit).sum()) / 2, v - pull
            return 1e30, v  # the model blew up, so the step was too long

        start = np.zeros(len(self._modes) if deviations is None else self._n)
        options = {
            "maxiter": self._limits.iterations,
            "gtol": self._limits.tolerance,
            "ftol": 1e-13,
        }
        found = minimize(cost_and_gradient, start, jac=True, method="L-BFGS-B", options=options)
        if deviations is None:
            return found.x, centre, found
        return np.zeros(len(self._modes)), state(found.x).astype(self._dtype), found


class Var4D(Var3D):
    """The state at the start of ``window`` steps whose run best fits their observations.

    The model is taken to be perfect within a window. The other arguments are those of Var3D.
    """

    _name = "var4d"

    def __init__(self, *problem: Any, window: int, **options: Any) -> None:
        self._length = whole_number(window, "window", 1)
        super().__init__(*problem, **options)
