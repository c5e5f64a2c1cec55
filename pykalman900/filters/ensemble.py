"""The ensemble Kalman filters."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_array, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.ensembles import scaled_anomalies
from pykalman900._runtime.kernels import EnsembleAnalysis, Loop
from pykalman900._runtime.native import Call
from pykalman900._runtime.options import AnalysisOptions
from pykalman900._runtime.warnings import warn
from pykalman900.analysis import analysis_options
from pykalman900.covariances import CovarianceLike, StateCovariance
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.losses.sampling_error import SamplingError
from pykalman900.filters.losses.truncation import Truncation
from pykalman900.filters.members import MemberFilter, Start
from pykalman900.filters.parts.feed import Feed
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.inflation import InflationLike
from pykalman900.localization import Localization, geometry_of
from pykalman900.observations import Observations
from pykalman900.parallel.communicators import communicator_of
from pykalman900.quality import Innovations, mark_unused

# The rows of the history of inflation, as in fortran/analysis/inflation.f90.
GROWTH, FACTORS = 0, 1
_MOST_STEPS_UNWATCHED = 1000  # in the compiled loop, before what they have lost is judged


@with_shared_arguments
class ENKF(MemberFilter):
    """The ensemble Kalman filter with perturbed observations.

    The model runs once for each member, and needs no tangent. Member ``i`` is corrected by
    ``K (y + e[i] - h(x[i]))``, where the gain ``K`` comes from the members' own covariance and
    ``e[i]`` is a draw of the observations' error.

    Give ``state``, ``covariance`` and ``members`` to have an ensemble drawn, or your own
    ``ensemble``.

    References
    ----------
    Torres (2010), eq. 46-53.

    Examples
    --------
    >>> observations = pk.Observations([2.0], error=1.0)
    >>> kf = pk.ENKF(pk.Model(lambda l, x: x), observations, [0.0], 1.0, members=5000, seed=1)
    >>> result = kf.run()
    >>> result.mean[-1].round(1), result.variance[-1].round(1)
    (array([1.]), array([0.5]))
    """

    _name = "enkf"
    _method = "enkf"  # its analysis, in the table of methods
    _tall_carried: tuple[str, ...] = ("inflation",)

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
        inflation: InflationLike = 1.0,
        localization: Localization | None = None,
        rotate: bool = False,
        minimum: ArrayLike | None = None,
        maximum: ArrayLike | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        communicator = communicator_of(comm, split)
        with communicator.together():
            self._options = analysis_options(self._method, inflation, rotate)
            start = Start(state, covariance, members, seed, ensemble)
            first = self._set_up(model, observations, start, communicator, split)
            self._localize(localization)
            self._bounds = self._own_bounds(minimum, maximum)
            if self._options.rotate and self._model.members is not None:
                warn(
                    "rotate mixes the members' states, but not what their models keep beside, "
                    "such as an older time level. Leave it out with members that persist.",
                    ApproximationWarning,
                )
            self._configure()
            self._begin(Snapshot((first,)))

    def _configure(self) -> None:
        """Check a subclass's own settings, once the ensemble's size is known."""

    def _localize(self, localization: Localization | None) -> None:
        whole = geometry_of(localization, math.prod(self._shape))
        own_positions = np.ascontiguousarray(self._rows.own(whole.variables.T).T)
        self._geometry = replace(whole, variables=own_positions)
        self._options = whole.applied_to(self._options)
        # As the user chose them. A window method goes on with the options of the bare update.
        self._chosen_options = self._options
        self._nearest: tuple[int | None, Array] | None = None  # and its step, if the sites move
        self._communicator.require_same({"inflation, rotate and localization": self._options})

    def _first_carried(self) -> dict[str, Array]:
        has_factor = self._chosen_options.inflation > 1
        return {"inflation": np.ones((2, self._rows.count))} if has_factor else {}

    @property
    def inflation(self) -> Array:
        """The factor in use for each variable."""
        if not self._chosen_options.adaptation:
            return np.full(self._shape, self._chosen_options.inflation)
        return self._rows.shown(self._now.carried["inflation"][FACTORS].copy())

    # The analysis.

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        self._update_members(batch, after)

    def _update_members(self, batch: Batch, after: Snapshot) -> None:
        """The corrector writes only after all that can fail, so it works in place."""
        analysis = self._analysis(batch, after)
        with self._moving_to(after) as call:
            self._kernels.ensemble_correct(
                call, batch, after.step, after.arrays[0], analysis, self._reduction
            )
        self._review_analysis(call, batch)

    def _analysis(self, batch: Batch, snapshot: Snapshot) -> EnsembleAnalysis:
        positions = self._geometry.positions(snapshot.step, batch.count, batch.present, batch.sites)
        past, history = self._past(snapshot), self._history(snapshot)
        options, seed = self._options_for(batch), self._seed_for(batch.earlier)
        return EnsembleAnalysis(options, positions, seed, past, history)

    def _options_for(self, batch: Batch) -> AnalysisOptions:
        """A factor widens the forecast, so only a step's first analysis has it."""
        if batch.earlier:
            return replace(self._options, inflation=1.0, adaptation=0.0)
        return self._options

    def _sites_of_reading(self, feed: Feed, positions: Any, has_operator: bool) -> Array | None:
        geometry = self._geometry
        if not geometry.is_local:
            return super()._sites_of_reading(feed, positions, has_operator)
        if has_operator and geometry.reaches:
            raise InputError(
                "this localization has a radius or a name for each of the filter's own "
                "observations, so correct cannot take another operator. Let the filter's operator "
                "give all that can be measured, and put NaN into y for the rest."
            )
        if positions is not None:
            return real_array(positions, "positions")
        if not has_operator:
            return None
        variables = feed.measured
        if variables is None or (variables < 0).any():
            raise InputError("with localization, correct needs the positions of these readings.")
        distinct, places = np.unique(variables, return_inverse=True)
        return np.asarray(self._rows.picked(geometry.variables.T, distinct).T[places])

    def _past(self, snapshot: Snapshot) -> Array | None:
        """Earlier ensembles that the analysis updates too."""
        return None

    def _history(self, snapshot: Snapshot) -> Array | None:
        """The array in which the analysis keeps account of inflation."""
        return snapshot.carried["inflation"] if self._options.inflation > 1 else None

    def _gain_gives_density(self) -> bool:
        return not self._geometry.is_local

    def _log_density(self, batch: Batch) -> float:
        if self._geometry.is_local:
            self._watch.once(
                "local likelihood",
                "Local analyses have no one forecast density, so the log-likelihood is that of the "
                "members' own covariance, with its chance correlations. It comes out too low, and "
                "favours large errors. Fit with more members than observations a step.",
            )
        return super()._log_density(batch)

    def _has_compiled_loop(self) -> bool:
        is_plain = self._bounds is None and not self._geometry.has_moving_observations
        return is_plain and type(self) in (ENKF, ETKF, DEnKF)

    def _steps_for_compiled_loop(self, left: int) -> int:
        return super()._steps_for_compiled_loop(min(left, _MOST_STEPS_UNWATCHED))

    def _enter_compiled_loop(self, call: Call, loop: Loop, now: Snapshot) -> None:
        self._kernels.ensemble_loop(call, loop, now.arrays[0], self._analysis(loop.batch, now))

    def _own_factors(self) -> Array | float:
        """The factors that the last analysis put on this rank's forecast anomalies."""
        if self._options.adaptation:
            return np.asarray(self._now.carried["inflation"][FACTORS])
        return self._options.inflation

    def _inflation_at(self, batch: Batch) -> Array | float:
        factors = 1.0 if batch.earlier else self._own_factors()
        if isinstance(factors, float):
            return factors
        if not self._geometry.is_local:
            return max(self._communicator.allgather(float(factors.max(initial=1))))
        nearest = self._nearest_variables(batch)
        variables, places = np.unique(nearest.clip(0), return_inverse=True)
        return np.where(nearest < 0, 1.0, self._rows.picked(factors, variables)[places])

    def _nearest_variables(self, batch: Batch) -> Array:
        """For each observation, the variable that weights it most, or -1 if none does."""
        if batch.sites is not None:
            return np.asarray(self._nearest_of_all(batch)[batch.present])
        step = self.step if self._geometry.has_moving_observations else None
        if self._nearest is None or self._nearest[0] != step:
            self._nearest = step, self._nearest_of_all(batch)
        return self._nearest[1][batch.present]

    def _nearest_of_all(self, batch: Batch) -> Array:
        every = np.arange(batch.count)
        positions = self._geometry.positions(self.step, batch.count, every, batch.sites)
        own, own_weights = self._kernels.nearest(self._options, positions)
        offers = self._communicator.allgather((own + self._rows.mine.start, own_weights))
        variables, weights = map(np.array, zip(*offers, strict=True))
        best = variables[weights.argmax(axis=0), every]
        return np.where(weights.max(axis=0) > 0, best, -1)

    def _mark_unused(self, record: Innovations, batch: Batch) -> None:
        super()._mark_unused(record, batch)
        if self._geometry.is_local:
            unreached = batch.present[self._nearest_variables(batch) < 0]
            mark_unused(record, unreached, "no variable lies within the localization's radius")

    def _review_analysis(self, call: Call, batch: Batch) -> None:
        tally, size = call.tally, len(self._members())
        if tally.unreached:
            self._watch.note_unreached(tally, batch.present)
        self._watch.note_innovations(tally, *self._advice_on_innovations())
        self._watch.note_chance_correlations(call.shrinkages, size, self._sampling_error())

    def _advice_on_innovations(self) -> tuple[str, str | None]:
        """For those that are too large, and for those too small if a setting can be the cause."""
        too_sure = "Raise the errors, the inflation or members, or set a localization."
        return too_sure, "Lower the inflation." if self._chosen_options.inflates else None

    def _sampling_error(self) -> SamplingError:
        return SamplingError(
            self._chosen_options,
            factor=max(self._usual_factor(), 1),
            spans_all=self._geometry.is_local or 2 * self._independent < len(self._members()),
            has_noise=self._has_noise,
            perturbs=self._method == "enkf",
            later_analyses=self._steps_smoothed() * self._watch.analyses / max(self.step, 1),
        )

    def _usual_factor(self) -> float:
        """The inflation factor, or the mean of the adaptive ones over all ranks."""
        if not self._options.adaptation:
            return self._chosen_options.inflation
        own = float(np.sum(self._own_factors()))
        return float(sum(self._communicator.allgather(own))) / self._n

    def _steps_smoothed(self) -> float:
        """The later steps whose analyses also reach an estimate."""
        return 0


@with_shared_arguments
class ETKF(ENKF):
    """The ensemble transform Kalman filter, with the symmetric square root.

    The mean gets the Kalman update, and the anomalies are multiplied by ``(I + Z Z^T)^(-1/2)``,
    where ``Z`` has their predicted observations in units of the error. So the analysis has the
    Kalman mean and covariance exactly, with no random draw. With ``localization`` it is the LETKF.

    References
    ----------
    Hunt, Kostelich and Szunyogh (2007).

    Examples
    --------
    >>> observations = pk.Observations([2.0], error=1.0)
    >>> result = pk.ETKF(pk.Model(lambda l, x: x), observations, ensemble=[[-1], [0], [1]]).run()
    >>> result.mean[-1], result.variance[-1]
    (array([1.]), array([0.5]))
    """

    _name = "etkf"
    _method = "etkf"


@with_shared_arguments
class DEnKF(ENKF):
    """The deterministic ensemble Kalman filter.

    The mean gets the gain ``K``, and the anomalies ``K / 2``. That is the Kalman covariance to
    first order in the gain, and keeps somewhat more spread.

    References
    ----------
    Sakov and Oke (2008).

    Examples
    --------
    >>> observations = pk.Observations([2.0], error=1.0)
    >>> result = pk.DEnKF(pk.Model(lambda l, x: x), observations, ensemble=[[-1], [0], [1]]).run()
    >>> result.mean[-1], result.variance[-1]
    (array([1.]), array([0.5625]))
    """

    _name = "denkf"
    _method = "denkf"

    def _review_analysis(self, call: Call, batch: Batch) -> None:
        super()._review_analysis(call, batch)
        self._watch.note_denkf_gain(call.shrinkages)


@with_shared_arguments
class RRSQRTENKF(ENKF):
    """The reduced rank square root ensemble Kalman filter.

    It is the ENKF, but after each step the members' anomalies are projected on their leading
    modes.

    Parameters
    ----------
    modes : int, optional
        How many modes it keeps. By default as many as members, and nothing is lost.

    References
    ----------
    Torres (2010), eq. 54-61.

    Examples
    --------
    >>> observations = pk.Observations([2.0], operator=[0], error=1.0)
    >>> problem = pk.Model(lambda l, x: x), observations, np.zeros(3), [9.0, 4.0, 0.0]
    >>> kf = pk.RRSQRTENKF(*problem, members=200, modes=2, seed=1)
    >>> kf.run().variance_kept.round(6), kf.sqrt_covariance.shape
    (array([1.]), (2, 3))
    """

    _name = "rrsqrtenkf"

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
        state: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        *,
        members: int | None = None,
        modes: int | None = None,
        seed: int | None = None,
        ensemble: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        inflation: InflationLike = 1.0,
        localization: Localization | None = None,
        rotate: bool = False,
        minimum: ArrayLike | None = None,
        maximum: ArrayLike | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        self._given_modes = modes
        self._given_weights = weights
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
        size = self._first_size
        modes = size if self._given_modes is None else whole_number(self._given_modes, "modes", 1)
        if modes > size:
            raise InputError(f"modes is {modes}, but {size} members hold at most {size}.")
        rank = min(self._n, size - 1)
        self._truncation = Truncation(self._rows, modes, self._given_weights, rank, "Raise modes.")
        self._reduction = self._truncation.to(modes)
        self._given_weights = None  # each rank keeps only its own

    @property
    def sqrt_covariance(self) -> Array:
        """The ensemble's modes, ``(modes, *shape)``. Before a reduction, one for each member."""
        root = scaled_anomalies(self._members())
        if self._now.corrected and self._reduction.modes < len(root):
            call = self._kernels.reduce(root, len(root), self._reduction)
            root = root[: call.count]
        return self._truncation.shown(root)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | self._truncation.identity()

    def _review_prediction(self, call: Call, noise: StateCovariance) -> None:
        super()._review_prediction(call, noise)
        if self._truncation.can_lose:
            self._watch.model_error += self._rows.total_variance(noise, self._reduction.weights)
            self._note_reduction(call)

    def _review_analysis(self, call: Call, batch: Batch) -> None:
        self._note_reduction(call)
        super()._review_analysis(call, batch)

    def _note_reduction(self, call: Call) -> None:
        dropped = call.tally.dropped / (len(self._members()) - 1)
        self._truncation.note(self._watch, self.step, call.kept, dropped, call.tally.worst_loss)
