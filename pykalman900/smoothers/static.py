"""3D-Var and 4D-Var: one state, and a background covariance that never changes."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import (
    Array,
    real_number,
    seed_value,
    state_array,
    whole_number,
)
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.ensembles import ensemble_array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.covariances import CovarianceLike, SquareRoot, StateCovariance
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.filters.rrsqrtkf import square
from pykalman900.filters.snapshot import Snapshot
from pykalman900.filters.watch import tally_of
from pykalman900.hooks import Model
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of
from pykalman900.parallel.rows import Rows
from pykalman900.smoothers import descent
from pykalman900.smoothers.background import MOST_MODES, Background
from pykalman900.smoothers.sweeps import Sweeper, advanced, advanced_modes, observed_modes
from pykalman900.smoothers.windows import Windowed

_SAMPLED_MODES = 50


class Var3D(Windowed):
    """At each step, the state that best fits its forecast and the observations.

    The state is the forecast plus a combination of the modes of ``covariance``, which serves as
    the forecast's error at every step. The model's ``error`` is not used. The variance is that of
    the Gauss-Newton Hessian, and is only as right as ``covariance``.

    Parameters
    ----------
    members, seed
        Over 1,000 variances are too many for a mode each. A sample of ``members`` then stands in
        for the directions that no observation sees or, with no adjoint, for all.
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
        with (communicator := communicator_of(comm, split)).together():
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
            super().__init__(model, observations, Rows(communicator, mean.shape, mean.dtype, split))
            factor, prior = real_number(inflation, "inflation", 0, 1e6), self._prior(covariance)
            self._background = self._background_of(prior, factor, members, seed)
            first = self._rows.own(mean.ravel())[np.newaxis]
            self._begin(Snapshot((first, self._background.modes)))
            self._warn_of_unused(members, seed, rotate)

    def _background_of(
        self, prior: StateCovariance, factor: float, members: int | None, seed: int | None
    ) -> Background:
        rows = self._rows
        if not any(self._communicator.allgather(prior.variances.size)):
            return Background(rows, factor * prior.root)
        deviations = factor * np.sqrt(prior.variances)
        uncertain = np.flatnonzero(rows.whole(deviations))
        if len(uncertain) <= MOST_MODES and len(uncertain) * self._n <= 10 * MOST_MODES**2:
            modes = np.zeros((len(uncertain), self._n), self._dtype)
            modes[np.arange(len(uncertain)), uncertain] = rows.whole(deviations)[uncertain]
            return Background(rows, np.ascontiguousarray(modes[:, rows.mine]))
        count = _SAMPLED_MODES if members is None else whole_number(members, "members", 2)
        require_memory(rows.bytes_here(count), "the covariance", "its sample", "Use fewer members.")
        sample, zero = np.empty((count, rows.count), self._dtype), np.zeros(rows.count, self._dtype)
        chosen_seed = self._communicator.broadcast(seed_value(seed or 0))
        self._communicator.run(
            self._core.draw, zero, prior.variances, prior.root, chosen_seed, sample
        )
        return Background(rows, sample).with_deviations(deviations)

    def _warn_of_unused(self, members: Any, seed: Any, rotate: Any) -> None:
        name = type(self).__name__
        if rotate:
            warn_no_effect("rotate", f"{name} has no members to mix")
        if self._background.deviations is None:
            for option, value in (("members", members), ("seed", seed)):
                if value is not None:
                    warn_no_effect(option, f"{name} uses this covariance whole, and draws nothing")
        noise = self._noise
        if callable(noise) or any(self._communicator.allgather(bool(noise.diagonal.any()))):
            self._watch.once(
                "model error",
                f"{name} does not use the model's error: covariance stands for the forecast's "
                "whole error. If that is not about right, nor is the spread. Leave the error out, "
                "or use an ensemble method.",
                IgnoredInputWarning,
            )

    def _own_moments(self) -> tuple[Array, Array]:
        mean, root = self._now.arrays
        return mean[0].copy(), self._core.mode_variance(root)

    def _covariance_of(self, indices: Array | None) -> Array:
        if indices is None and self._background.deviations is not None:
            self._note_sample("The covariances between variables")
        return square(self._rows, self._now.arrays[1], indices)

    def _note_sample(self, subject: str) -> None:
        count = len(self._background.modes)
        self._watch.once(
            "sample",
            f"{subject} come from a sample of {count} modes, and may be off by about "
            f"{math.sqrt(2 / count):.0%} of a variance. Raise members, or give a SquareRoot.",
        )

    def _observed(self, batch: Batch) -> tuple[Array, Array]:
        mean, root = self._now.arrays
        images = observed_modes(self, batch, self.step, mean[0], root)
        return images[0], images[1:]

    def _step_ahead(self) -> None:
        now = self._now
        mean, root = now.arrays
        if not self._length:
            mean, root = advanced(self, self._model, now.step, mean.copy()), self._background.modes
        else:
            root = root if "opened" in now.carried else self._background.modes
            state, root = advanced_modes(self, now.step, mean[0], root)
            mean = state[np.newaxis]
            if self._background.deviations is not None:
                self._note_sample("The variances within a window")
        self._snapshot = Snapshot((mean, root), step=now.step + 1, carried=now.carried)

    def _wait(self, batch: Batch, after: Snapshot) -> None:
        """Within a window, a 3D-Var analysis of the modes as the model has carried them."""
        if len(batch.y):
            self._review_innovations(batch)
        if len(batch.y) and not self._window_is_full():
            mean, root = after.arrays
            forecast = Background(self._rows, root)
            if self._background.deviations is not None:
                forecast = self._background.with_deviations(np.sqrt(self._own_moments()[1]))
            sweeper = self._new_sweeper(after.step, after.step, {after.step: batch})
            found = forecast.analysis(sweeper, mean[0], self._limits)
            after = replace(after, arrays=(found.means[0][np.newaxis].copy(), found.roots[0]))
        self._snapshot = after

    def _review_innovations(self, batch: Batch) -> None:
        forecast, images = self._observed(batch)
        errors = batch.error[0] if len(batch.error) == 1 else batch.error.diagonal()
        tally = tally_of(batch.y - forecast, np.square(images).sum(axis=0) + errors)
        advice = "{} covariance, which stands for the error of every forecast."
        self._watch.note_innovations(tally, advice.format("Raise"), advice.format("Lower"))

    def _solve(self, sweeper: Sweeper) -> tuple[tuple[Array, ...], Array, descent.Minimum]:
        centre = self._now.carried.get("start", self._now.arrays[0])[0]
        found = self._background.analysis(sweeper, centre, self._limits)
        if found.approximation:
            self._watch.once("background", found.approximation)
        moments = []
        for mean, root in zip(found.means, found.roots, strict=True):
            moments += [mean, self._core.mode_variance(root)]
        last = found.means[-1][np.newaxis].copy(), found.roots[-1].copy()
        return last, np.array(moments), found.minimum


class Var4D(Var3D):
    """The state at the start of ``window`` steps whose run best fits their observations.

    The model is taken to be perfect within a window. The other arguments are those of Var3D.
    """

    _name = "var4d"

    def __init__(self, *problem: Any, window: int, **options: Any) -> None:
        self._length = whole_number(window, "window", 1)
        super().__init__(*problem, **options)
