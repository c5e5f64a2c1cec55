"""The ensemble variational methods of Cessna (2010), sections 1.3, 1.4 and 2.2."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.ensembles import scaled_anomalies
from pykalman900._runtime.kernels import EnsembleAnalysis
from pykalman900._runtime.options import NO_POSITIONS
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.covariances import CovarianceLike
from pykalman900.errors import InputError
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.ensemble import ENKF
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.inflation import InflationLike
from pykalman900.localization import Localization
from pykalman900.observations import Observations
from pykalman900.smoothers.base import USUAL_SPAN, method_of
from pykalman900.smoothers.descent import Minimum
from pykalman900.smoothers.ensemble_window import LOCAL_PASSES, EnsembleWindow
from pykalman900.smoothers.sweeps import Dynamics, Sweeper
from pykalman900.smoothers.windows import Solution, Windowed

_ITERATIONS = 30
_TOLERANCE = 0.03


class _EnsembleVariational(Windowed, ENKF):
    """Within a window the members are an ensemble filter's.

    So ``mean`` and ``forecast`` have seen its observations so far. The minimization starts from the
    window's own start, and a hybrid takes its first guess from that filter.
    """

    _is_hybrid = False

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
        state: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        *,
        update: str = "perturbed",
        iterations: int = _ITERATIONS,
        tolerance: float = _TOLERANCE,
        members: int | None = None,
        seed: int | None = None,
        ensemble: ArrayLike | None = None,
        inflation: InflationLike = 1.0,
        localization: Localization | None = None,
        rotate: bool = False,
        minimum: ArrayLike | None = None,
        maximum: ArrayLike | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        self._method = method_of(update)
        self._set_limits(iterations, tolerance)
        super().__init__(
            model,
            observations,
            state,
            covariance,
            members=members,
            seed=seed,
            ensemble=ensemble,
            inflation=inflation,
            localization=localization,
            rotate=rotate,
            minimum=minimum,
            maximum=maximum,
            comm=comm,
            split=split,
        )

    def _configure(self) -> None:
        if self._options.adaptation:
            raise InputError("a variational method takes a factor or an RTPS as its inflation.")
        if self._geometry.is_local:
            reason = f"with localization, a window takes {LOCAL_PASSES} passes at most"
            if self._limits.tolerance != _TOLERANCE:
                warn_no_effect("tolerance", reason)
            if self._limits.iterations > LOCAL_PASSES and self._limits.iterations != _ITERATIONS:
                warn_no_effect("iterations", reason)
        # Inflation and rotation follow the window, and are no part of the analyses within it.
        self._options = self._chosen_options.without_inflation_or_rotation()

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"update": self._method}

    def _steps_smoothed(self) -> float:
        return min(max(self._length - 1, 0), self.step)

    def _keep_in_bounds(self, states: Array) -> None:
        if self._bounds is not None:
            self._kernels.bound(states, self._bounds)

    def _dynamics(self) -> Dynamics:
        bound = None if self._bounds is None else self._keep_in_bounds
        return replace(super()._dynamics(), bound=bound)

    def _step_ahead(self) -> None:
        step, noise = self.step, self._noise_now()
        past = None
        if self._is_hybrid and self._length:
            past = self._now.carried.get("past", self._members().copy())
        self._advance_members(noise)

        has_noise = bool(noise.root.size or noise.variances.any())
        if self._length and any(self._communicator.allgather(has_noise)):
            draws = np.zeros_like(self._members())
            self._kernels.add_noise(draws, noise, self._seed, step)
            self._carry(**{f"noise{step + 1}": draws})
            if past is not None:
                past = np.vstack([past, draws])
        self._carry(past=past)

    def _past(self, snapshot: Snapshot) -> Array | None:
        """For a hybrid, the start and the noise as the EnKS has smoothed them so far."""
        past, size = snapshot.carried.get("past"), self._first_size
        return None if past is None else past.reshape(len(past) // size, size, self._rows.count)

    def _filter_within_window(self, batch: Batch, after: Snapshot) -> None:
        """It works on copies, so that a window that fails leaves the filter as it was."""
        if batch.is_empty:
            self._commit(after)
            return
        carried = dict(after.carried)
        carried.setdefault("start", self._members())
        if "past" in carried:
            carried["past"] = carried["past"].copy()
        self._update_members(
            batch, replace(after, arrays=(self._members().copy(),), carried=carried)
        )

    def _solve(self, sweeper: Sweeper) -> Solution:
        parts, guess = self._parts_and_guess(sweeper)
        window = EnsembleWindow(sweeper, self._rows, self._kernels, self._limits, self._seed)
        perturbs, is_local = self._method == "enkf", self._geometry.is_local
        if not sweeper.batches:
            found = Minimum(sweeper.forward(parts), 0, True, 0.0)
        elif is_local:
            found = window.in_local_passes(parts, self._options, self._geometry)
        else:
            found = window.minimized(parts, guess, perturbs)

        trajectory = found.sweep.trajectory
        last = trajectory[-1]
        if sweeper.batches and self._chosen_options != self._options:
            self._inflate_and_rotate(last, sweeper, parts)
        self._keep_in_bounds(last)
        moments = np.concatenate([self._kernels.moments(states) for states in trajectory])
        used_adjoint = sweeper.has_adjoint and perturbs and not is_local
        return Solution((last,), moments, found, used_adjoint, map(scaled_anomalies, trajectory))

    def _parts_and_guess(self, sweeper: Sweeper) -> tuple[list[Array], list[Array] | None]:
        """The members at the window's start and each step's noise, and a hybrid's guess of them."""
        now, members = self._now, self._members()
        parts = [now.carried.get("start", members)]
        guess = None
        if self._is_hybrid:
            smoothed = self._past(now)
            guess = [members] if smoothed is None else list(smoothed)

        steps = range(sweeper.start + 1, sweeper.end + 1)
        if any(f"noise{step}" in now.carried for step in steps):
            for place, step in enumerate(steps, 1):
                noise = now.carried.get(f"noise{step}")
                parts.append(np.zeros_like(members) if noise is None else noise)
                if guess and noise is None:
                    guess.insert(place, np.zeros_like(members))
        return parts, guess

    def _inflate_and_rotate(self, members: Array, sweeper: Sweeper, parts: list[Array]) -> None:
        """Their spread is settled against that of a run with no observations."""
        has_steps = sweeper.start < sweeper.end
        background = sweeper.forward(parts).trajectory[-1] if has_steps else parts[0]
        _, prior_variance = self._kernels.moments(background)
        history = self._now.carried.get("inflation")
        analysis = EnsembleAnalysis(self._chosen_options, NO_POSITIONS, self._seed, history=history)
        self._kernels.settle(members, prior_variance, self.step, analysis)


@with_shared_arguments
class En3DVar(_EnsembleVariational):
    """Ensemble 3D-Var: at each step, every member minimizes its own cost.

    The cost is the member's distance from its forecast, measured by the ensemble's covariance,
    plus its misfit to the observations. It gains over the ENKF where the observation operator is
    nonlinear.

    Parameters
    ----------
    inflation : float or RTPS, default 1
        Widens the spread after each minimization.

    References
    ----------
    Cessna (2010), eq. 1.16.

    Examples
    --------
    The cube of the state is observed to be 8:

    >>> observations = pk.Observations([8.0], operator=lambda l, x: x**3, error=0.01)
    >>> kf = pk.En3DVar(pk.Model(lambda l, x: x), observations, [1.5], 0.1, members=20, seed=1)
    >>> kf.run().mean.round(1)
    array([[2.]])
    """

    _name = "en3dvar"


@with_shared_arguments
class HEnF(En3DVar):
    """The hybrid ensemble filter: En3DVar, started from the analysis of the ENKF.

    References
    ----------
    Cessna (2010), section 1.4.2.

    Examples
    --------
    >>> observations = pk.Observations([8.0], operator=lambda l, x: x**3, error=0.01)
    >>> kf = pk.HEnF(pk.Model(lambda l, x: x), observations, [1.5], 0.1, members=20, seed=1)
    >>> kf.run().mean.round(1)
    array([[2.]])
    """

    _name = "henf"
    _is_hybrid = True


@with_shared_arguments
class En4DVar(_EnsembleVariational):
    """Ensemble 4D-Var: every member minimizes its own cost over a window of steps.

    The cost is the member's distance from its state at the window's start, plus the misfit of its
    run to all the window's observations. With an adjoint the gradients are exact. Without one
    they come from a regression over the members.

    Parameters
    ----------
    inflation : float or RTPS, default 1
        Widens the spread after each window.

    References
    ----------
    Cessna (2010), eq. 1.24.

    Examples
    --------
    A state that doubles at each step is observed only at the window's end:

    >>> problem = pk.Model(lambda l, x: 2 * x), pk.Observations({3: [8.0]}, error=1e-4)
    >>> pk.En4DVar(*problem, [0.0], 1.0, members=20, seed=1, window=3).run().mean.round(2)
    array([[2.],
           [4.],
           [8.]])
    """

    _name = "en4dvar"

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
        state: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        *,
        window: int = USUAL_SPAN,
        update: str = "perturbed",
        iterations: int = _ITERATIONS,
        tolerance: float = _TOLERANCE,
        members: int | None = None,
        seed: int | None = None,
        ensemble: ArrayLike | None = None,
        inflation: InflationLike = 1.0,
        localization: Localization | None = None,
        rotate: bool = False,
        minimum: ArrayLike | None = None,
        maximum: ArrayLike | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        self._length = whole_number(window, "window", 1)
        super().__init__(
            model,
            observations,
            state,
            covariance,
            members=members,
            seed=seed,
            ensemble=ensemble,
            inflation=inflation,
            localization=localization,
            rotate=rotate,
            minimum=minimum,
            maximum=maximum,
            update=update,
            iterations=iterations,
            tolerance=tolerance,
            comm=comm,
            split=split,
        )


@with_shared_arguments
class HEnS(En4DVar):
    """The hybrid ensemble smoother: En4DVar, started from a pass of the EnKS through the window.

    That start keeps it out of the false minima of a strongly nonlinear model.

    References
    ----------
    Cessna (2010), section 1.4.

    Examples
    --------
    >>> problem = pk.Model(lambda l, x: 2 * x), pk.Observations({3: [8.0]}, error=1e-4)
    >>> result = pk.HEnS(*problem, [0.0], 1.0, members=20, seed=1, window=3).run()
    >>> result.mean[0].round(2), result.windows[0].converged
    (array([2.]), True)
    """

    _name = "hens"
    _is_hybrid = True
