"""3D-Var and 4D-Var: one state, and a background covariance that never changes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_number, seed_value, state_array, whole_number
from pykalman900._runtime.batch import Batch, Prediction
from pykalman900._runtime.ensembles import ensemble_array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.covariances import CovarianceLike, SquareRoot, StateCovariance
from pykalman900.errors import InputError
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.losses.watch import tally_of
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.labels import axes_of
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of
from pykalman900.parallel.rows import Rows
from pykalman900.smoothers.background import MOST_MODES, Background
from pykalman900.smoothers.base import USUAL_SPAN
from pykalman900.smoothers.sweeps import Sweeper
from pykalman900.smoothers.windows import Solution, Windowed

_SAMPLED_MODES = 50


@with_shared_arguments
class Var3D(Windowed):
    """3D-Var: at each step, the state that best fits its forecast and the observations.

    It minimizes ``(x - f)^T B^-1 (x - f) + (y - h(x))^T R^-1 (y - h(x))`` for the forecast ``f``.
    The same ``B``, which is ``covariance``, serves as the forecast's error at every step, so the
    model's ``error`` is not used. The variance is that of the Gauss-Newton Hessian, and is only as
    right as ``B``.

    Parameters
    ----------
    members : int, default 50
        Over 1,000 variances are too many for a mode each. A sample of this size then stands in
        for the directions that no observation sees or, with no adjoint, for all.
    seed : int, optional
        Of that sample.
    ensemble : array_like, optional
        In place of ``state`` and ``covariance``: its mean and its covariance.
    inflation : float, default 1
        Multiplies the modes of ``B``.
    localization : None
        There is no ensemble to localize, so anything else is refused.
    rotate : bool, default False
        It has no effect here.
    minimum : None
        There is no ensemble to bound, so anything else is refused.
    maximum : None
        Likewise.
    iterations : int, default 100
        The most iterations of a minimization.
    tolerance : float, default 0.001
        The step, in standard deviations, below which a minimization has converged.

    References
    ----------
    Cessna (2010), section 1.3.

    Examples
    --------
    >>> observations = pk.Observations([2.0, 2.0], error=1.0)
    >>> pk.Var3D(pk.Model(lambda l, x: x), observations, [0.0], 1.0).run().mean.round(6)
    array([[1. ],
           [1.5]])
    """

    _name = "var3d"
    _array_names = ("mean", "root")  # the mean is one row

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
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
        maximum: None = None,
        iterations: int = 100,
        tolerance: float = 0.001,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        communicator = communicator_of(comm, split)
        with communicator.together():
            if localization is not None or minimum is not None or maximum is not None:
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
            self._set_limits(iterations, tolerance)
            super().__init__(
                model,
                observations,
                Rows(communicator, mean.shape, mean.dtype, split, axes_of(state)),
            )
            factor = real_number(inflation, "inflation", 0, 1e6)
            self._background = self._background_of(self._prior(covariance), factor, members, seed)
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
        all_deviations = rows.whole(deviations)
        uncertain = np.count_nonzero(all_deviations)
        if uncertain <= MOST_MODES and uncertain * self._n <= 10 * MOST_MODES**2:
            return Background(rows, rows.diagonal_root(all_deviations))

        count = _SAMPLED_MODES if members is None else whole_number(members, "members", 2)
        require_memory(rows.bytes_here(count), "the covariance", "its sample", "Use fewer members.")
        shared_seed = self._communicator.broadcast(seed_value(seed or 0))
        sample = self._kernels.draw(np.zeros(rows.count, self._dtype), prior, shared_seed, count)
        return Background(rows, sample).with_deviations(deviations)

    def _warn_of_unused(self, members: Any, seed: Any, rotate: Any) -> None:
        name = type(self).__name__
        if rotate:
            warn_no_effect("rotate", f"{name} has no members to mix")
        for option, value in (("members", members), ("seed", seed)):
            if value is not None and not self._background.is_sampled:
                warn_no_effect(option, f"{name} uses this covariance whole, and draws nothing")
        self._warn_of_unused_noise("covariance")

    def _note_sample(self, subject: str) -> None:
        if not self._background.is_sampled:
            return
        count = len(self._background.modes)
        self._watch.once(
            "sample",
            f"{subject} come from a sample of {count} modes, and may be off by about "
            f"{math.sqrt(2 / count):.0%} of a variance. Raise members, or give a SquareRoot.",
        )

    def _own_moments(self) -> tuple[Array, Array]:
        mean, root = self._now.arrays
        return mean[0].copy(), self._kernels.mode_variance(root)

    def _covariance_of(self, indices: Array | None) -> Array:
        if indices is None:
            self._note_sample("The covariances between variables")
        return self._rows.square(self._now.arrays[1], indices)

    def _smoothed_covariances(self, first: int, last: int) -> list[Array]:
        self._note_sample("The covariances between variables")
        return super()._smoothed_covariances(first, last)

    def _predicted(self, batch: Batch) -> Prediction:
        mean, root = self._now.arrays
        return Prediction.of_modes(self._kernels.observe_modes(batch, self.step, mean[0], root))

    def _predicted_mean(self, batch: Batch) -> Array:
        return self._kernels.observe_state(batch, self.step, self._now.arrays[0][0])

    def _step_ahead(self) -> None:
        now = self._now
        mean, root = now.arrays
        if not self._is_open:
            root = self._background.modes
        if self._length:
            state, root = self._kernels.advance_modes(self._model, now.step, mean[0], root)
            mean = state[np.newaxis]
            self._note_sample("The variances within a window")
        else:
            mean = self._kernels.advance(self._model, now.step, mean.copy())
        self._commit(Snapshot((mean, root), step=now.step + 1, carried=now.carried))

    def _filter_within_window(self, batch: Batch, after: Snapshot) -> None:
        """Make a 3D-Var analysis of the modes as the model has carried them."""
        if not batch.is_empty:
            self._review_innovations(batch)
        if batch.is_empty or self._is_full:
            self._commit(after)
            return
        mean, root = after.arrays
        forecast = Background(self._rows, root)
        if self._background.is_sampled:
            _, variance = self._own_moments()
            forecast = self._background.with_deviations(np.sqrt(variance))
        sweeper = Sweeper(self._dynamics(), after.step, after.step, {after.step: batch})
        found = forecast.analysis(sweeper, mean[0], self._limits)
        self._commit(replace(after, arrays=(found.means[0][np.newaxis].copy(), found.roots[0])))

    def _review_innovations(self, batch: Batch) -> None:
        forecast = self._forecast_of(batch)
        expected = np.square(forecast.root).sum(axis=0) + batch.variances
        advice = "{} covariance, which stands for the error of every forecast."
        tally = tally_of(batch.y - forecast.mean, expected)
        self._watch.note_innovations(tally, advice.format("Raise"), advice.format("Lower"))

    def _solve(self, sweeper: Sweeper) -> Solution:
        start = self._now.carried.get("start", self._now.arrays[0])
        found = self._background.analysis(sweeper, start[0], self._limits)
        if found.approximation:
            self._watch.once("background", found.approximation)
        moments = []
        for mean, root in zip(found.means, found.roots, strict=True):
            moments += [mean, self._kernels.mode_variance(root)]
        last = found.means[-1][np.newaxis].copy(), found.roots[-1].copy()
        return Solution(last, np.array(moments), found.minimum, sweeper.has_adjoint, found.roots)


@with_shared_arguments
class Var4D(Var3D):
    """4D-Var: the state at the start of a window whose run best fits the window's observations.

    It has the cost of Var3D, with the misfit summed over the window's steps. The model is taken
    to be perfect within a window. An adjoint makes large states affordable.

    References
    ----------
    Cessna (2010), section 1.3.

    Examples
    --------
    >>> observations = pk.Observations([3.0, 3.0], error=1.0)
    >>> pk.Var4D(pk.Model(lambda l, x: x), observations, [0.0], 1.0, window=2).run().mean.round(6)
    array([[2.],
           [2.]])
    """

    _name = "var4d"

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
        state: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        *,
        window: int = USUAL_SPAN,
        members: int | None = None,
        seed: int | None = None,
        ensemble: ArrayLike | None = None,
        inflation: float = 1.0,
        localization: None = None,
        rotate: bool = False,
        minimum: None = None,
        maximum: None = None,
        iterations: int = 100,
        tolerance: float = 0.001,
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
            iterations=iterations,
            tolerance=tolerance,
            comm=comm,
            split=split,
        )
