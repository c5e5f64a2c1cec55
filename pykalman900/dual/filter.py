"""The dual state-parameter ensemble Kalman filter, Cook (2019) section 2.3."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.archive import Archive
from pykalman900._runtime.arrays import Array, real_number, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.callbacks.linear_model import MatrixStep
from pykalman900._runtime.kernels import EnsembleAnalysis, Kernels
from pykalman900._runtime.native import Call
from pykalman900._runtime.options import NO_POSITIONS
from pykalman900._runtime.warnings import as_flag, warn_no_effect
from pykalman900.covariances import CovarianceLike, StateCovariance
from pykalman900.dual.driven import Driven
from pykalman900.dual.evolution import kept_apart, kernel_smoothed, pooled
from pykalman900.dual.parameters import Forcing, Parameter, named
from pykalman900.dual.priors import Prior, Transform
from pykalman900.errors import InputError
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.ensemble import ENKF
from pykalman900.filters.result import Estimate, ParameterEstimate
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.inflation import InflationLike
from pykalman900.localization import Localization, check_latitudes
from pykalman900.methods import FILTER_ANALYSES
from pykalman900.observations import Observations

_PRIOR, _EVOLUTION, _FORCING = range(3)  # what random numbers are for
_POOLED_SHARE = Prior(Transform(0.0, 1.0, log=False))  # how far a raster shrinks to its mean
_WINDOW = 10


@with_shared_arguments
class DualENKF(ENKF):
    """The ensemble Kalman filter that estimates a model's parameters with its state.

    Each step perturbs the forcing, and moves each member's parameters by kernel smoothing. Its
    observations then correct the parameters, the model runs again with those, and the same
    observations correct the state.

    Parameters
    ----------
    model : Model
        Its hook is ``step(l, x, parameters)``, with ``forcing`` as a fourth argument if there is
        any. Both map names to values, which for a vectorized model have the members first.
        A ``CompiledModel`` or a ``BlackBoxModel`` gets both by name, as its own parameters.
    parameters : mapping of str to Parameter, optional
        Those to estimate, or only to perturb. There must be one, or else some forcing.
    forcing : mapping of str to Forcing, optional
        What drives the model, with its uncertainty.
    joint : bool, default False
        Correct parameters and state at once instead, as one longer state. It saves the second run.
    shrinkage : float, default 0.98
        The ``a`` of kernel smoothing: how much of its own value a member keeps each step.
    evolution : {"plain", "window", "hierarchical"}, default "plain"
        What the members shrink towards. ``"plain"``: their mean. ``"window"``: the mean of their
        last ``window`` means, with the mean of those variances. ``"hierarchical"``: for a raster,
        a point between each cell's mean and that of all cells, whose place is estimated too.
    window : int, default 10
        The steps that ``evolution="window"`` remembers.
    least_spread : float, default 0.05
        No parameter's spread falls below this share of its prior's. That also lets it drift.
    method : {"enkf", "etkf", "denkf"}, default "enkf"
        The analysis, of both the parameters and the state.

    References
    ----------
    Cook (2019), section 2.3, and eq. 2.14 and 3.4.

    Examples
    --------
    The state rises by an unknown rate, which is 2:

    >>> model = pk.Model(lambda l, x, parameters: x + parameters["rate"])
    >>> observations = pk.Observations(2.0 * np.arange(1, 31), error=0.01)
    >>> priors = {"rate": pk.Parameter(0, 5)}
    >>> kf = pk.DualENKF(model, observations, [0.0], 0.01, parameters=priors, members=50, seed=1)
    >>> kf.run().parameters["rate"].mean[-1].round(1)
    np.float64(2.0)
    """

    _name = "dualenkf"
    _tall_carried = ("inflation", "previous")

    def __init__(
        self,
        model: Model,
        observations: Observations | None,
        state: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        *,
        parameters: Mapping[str, Parameter] | None = None,
        forcing: Mapping[str, Forcing] | None = None,
        joint: bool = False,
        shrinkage: float = 0.98,
        evolution: str = "plain",
        window: int = _WINDOW,
        least_spread: float = 0.05,
        method: str = "enkf",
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
        given = named({} if parameters is None else parameters, Parameter, "parameters")
        if not given and not forcing:
            raise InputError("parameters is empty. With none to estimate, use ENKF.")
        if method not in FILTER_ANALYSES:
            raise InputError(f"method must be one of {', '.join(FILTER_ANALYSES)}, not {method!r}.")
        self._method = method
        self._priors: dict[str, Prior] = {name: own.as_prior() for name, own in given.items()}
        self._forcing: dict[str, Forcing] = named(forcing or {}, Forcing, "forcing")
        estimates_any = any(own.estimate for own in given.values())
        self._joint = as_flag(joint, "joint") or not estimates_any
        self._may_drop = self._joint  # a second run would have other members than the first
        self._shrinkage = real_number(shrinkage, "shrinkage", 0, 1)
        self._choose_evolution(evolution, window)
        self._lost: list[int] = []  # the members that the model gave up on in its last run
        self._last_values: tuple[Array, dict[str, Array]] | None = None
        self._last_forcing: tuple[tuple[int, ...], dict[str, Array]] | None = None

        # A member's unbounded values are one vector: the parameters, then the pooled shares.
        self._all_priors = [*self._priors.values(), *[_POOLED_SHARE] * len(self._pooled)]
        sizes = np.array([math.prod(prior.shape) for prior in self._all_priors], int)
        self._parts = [slice(*pair) for pair in itertools.pairwise(np.cumsum([0, *sizes]))]
        deviations = np.repeat([prior.deviation for prior in self._all_priors], sizes)
        is_estimated = [prior.is_estimated for prior in self._all_priors]
        self._is_estimated = np.repeat(np.array(is_estimated, bool), sizes)
        least_share = real_number(least_spread, "least_spread", 0, 1)
        self._least_spread = np.where(self._is_estimated, least_share * deviations, 0)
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

    def _choose_evolution(self, evolution: str, window: int) -> None:
        if evolution not in ("plain", "window", "hierarchical"):
            raise InputError(
                f'evolution must be "plain", "window" or "hierarchical", not {evolution!r}.'
            )
        self._steps_remembered = whole_number(window, "window", 1) if evolution == "window" else 1
        rasters = [
            name for name, prior in self._priors.items() if prior.shape and prior.is_estimated
        ]
        self._pooled = rasters if evolution == "hierarchical" else []
        if evolution != "window" and window != _WINDOW:
            warn_no_effect("window", 'it belongs to evolution="window"')
        if evolution == "hierarchical" and not rasters:
            warn_no_effect('evolution="hierarchical"', "no parameter is a raster")

    def _configure(self) -> None:
        self._connect_model()
        self._parameter_options = self._options.without_inflation_or_rotation()
        self._parameter_geometry = self._geometry
        if self._geometry.is_local:
            self._parameter_geometry = replace(self._geometry, variables=self._positions())

    def _connect_model(self) -> None:
        """A Python function gets the members' values as arguments, and other models by name."""
        step = self._hooks.step
        if step is not None and not isinstance(step, MatrixStep):
            periods = self._model.periods
            self._model = Driven(self._hooks, self._shape)
            self._model.periods = periods
            return
        twice = self._priors.keys() & self._forcing.keys()
        if twice:
            raise InputError(f"{min(twice)!r} is both a parameter and a forcing. Rename one.")
        shapes = {name: prior.shape for name, prior in self._priors.items()}
        self._model.expect_inputs(shapes | {name: own.shape for name, own in self._forcing.items()})
        persistent = self._model.members
        if not (self._joint or persistent is None or persistent.can_repeat_a_step):
            raise InputError(
                "DualENKF runs each step twice, which a member's own process cannot. "
                "Set joint=True."
            )

    def _positions(self) -> Array:
        """Those of the unbounded values. One that has none is near everything."""
        axes = len(self._geometry.periods)
        positions = np.full((len(self._least_spread), axes), np.nan)
        for prior, part in zip(self._all_priors, self._parts, strict=True):
            if prior.positions is not None:
                own_axes = prior.positions.shape[-1]
                if own_axes > axes:
                    raise InputError("a parameter's positions have more axes than the state's.")
                positions[part, :own_axes] = prior.positions.reshape(-1, own_axes)
        if self._geometry.great_circle:
            check_latitudes(positions, "a parameter's positions")
        return positions

    def _random(self, purpose: int, step: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, purpose, step])

    def _first_carried(self) -> dict[str, Array]:
        rng = self._random(_PRIOR, 0)
        draws = [prior.drawn(rng, self._first_size) for prior in self._all_priors]
        unbounded = np.hstack([np.empty((self._first_size, 0)), *draws])
        count = unbounded.shape[1]
        return super()._first_carried() | {
            "parameters": unbounded,
            "held": np.zeros(count, int),  # the steps at which each was kept from collapsing
            "moments": np.empty((0, 2, count)),  # the mean and the variance at recent steps
        }

    def _identity(self) -> dict[str, Any]:
        bounds = {}
        for name, prior in self._priors.items():
            transform = prior.transform
            bounds[name] = [str(transform.low), str(transform.high), transform.log, prior.shape]
        only_perturbed = [name for name, prior in self._priors.items() if not prior.is_estimated]
        return super()._identity() | {
            "parameters": bounds,
            "pooled rasters": self._pooled,
            # None is what a checkpoint without these keys has.
            "parameters that are only perturbed": only_perturbed or None,
            "method": None if self._method == "enkf" else self._method,
        }

    def _restore(self, archive: Archive) -> None:
        is_ours = archive.header.get("filter") == self._name
        if is_ours and "carried_parameters" not in archive.arrays:
            raise InputError(f"{archive.path} is damaged: parts of it are missing.")
        super()._restore(archive)

    def _values(self, unbounded: Array) -> dict[str, Array]:
        """The last are kept, since those of a step's second run serve its estimate too."""
        if self._last_values is None or self._last_values[0] is not unbounded:
            values = {
                name: prior.transform.value(unbounded[:, part]).reshape(-1, *prior.shape)
                for (name, prior), part in zip(self._priors.items(), self._parts, strict=False)
            }
            self._last_values = unbounded, values
        return self._last_values[1]

    @property
    def parameters(self) -> dict[str, Array]:
        """Each parameter's value in each member, ``(members, *shape)``."""
        values = self._values(self._now.carried["parameters"])
        return {name: own.copy() for name, own in values.items()}

    def estimate(self) -> Estimate:
        """Return the present estimate of the state and of the parameters.

        Returns
        -------
        Estimate
            Its ``parameters`` has a ``ParameterEstimate`` for each name.
        """
        if not self._priors:
            return super().estimate()
        values = np.hstack([own.reshape(len(own), -1) for own in self.parameters.values()])
        lower, upper = np.quantile(values, [0.05, 0.95], axis=0)
        mean, spread = values.mean(axis=0), values.std(axis=0, ddof=1)
        figures = mean, spread, lower, upper, self._now.carried["held"]
        found = {
            name: ParameterEstimate(*(figure[part].reshape(prior.shape) for figure in figures))
            for (name, prior), part in zip(self._priors.items(), self._parts, strict=False)
        }
        return replace(super().estimate(), parameters=found)

    def _predict(self) -> None:
        carried = self._now.carried
        unbounded, held = kept_apart(carried["parameters"], self._least_spread)
        latest = [unbounded.mean(axis=0), unbounded.var(axis=0, ddof=1)]
        moments = np.concatenate([carried["moments"], [latest]])[-self._steps_remembered :]
        mean, variance = moments.mean(axis=0)
        targets = self._targets(unbounded, mean)
        rng = self._random(_EVOLUTION, self.step)
        smoothed = kernel_smoothed(unbounded, targets, variance, self._shrinkage, rng)
        unbounded = np.where(self._is_estimated, smoothed, unbounded)

        previous = None if self._joint else self._members().copy()
        self._run_model(unbounded)
        if self._lost:
            unbounded = np.delete(unbounded, self._lost, axis=0)
        held = carried["held"] + held
        self._carry(parameters=unbounded, moments=moments, held=held, previous=previous)

    def _review_prediction(self, call: Call, noise: StateCovariance) -> None:
        self._lost = call.lost
        super()._review_prediction(call, noise)

    def _targets(self, unbounded: Array, mean: Array) -> Array:
        """What each member shrinks towards."""
        targets = np.tile(mean, (len(unbounded), 1))
        names, share_parts = list(self._priors), self._parts[len(self._priors) :]
        for name, share_part in zip(self._pooled, share_parts, strict=True):
            part = self._parts[names.index(name)]
            share = _POOLED_SHARE.transform.value(unbounded[:, share_part])
            targets[:, part] = pooled(mean[part], share)
        return targets

    def _members_forcing(self) -> dict[str, Array]:
        """Each member's at this step. The last is kept, since a step's second run has the same."""
        size = len(self._members())
        drawn_for = self._seed, self.step, size  # loading a checkpoint can change the seed
        if self._last_forcing is None or self._last_forcing[0] != drawn_for:
            rng = self._random(_FORCING, self.step)
            draws = rng.standard_normal((len(self._forcing), size))
            draws -= draws.mean(axis=1, keepdims=True)
            forcing = {
                name: given.perturbed(self.step, own_draws)
                for (name, given), own_draws in zip(self._forcing.items(), draws, strict=True)
            }
            self._last_forcing = drawn_for, forcing
        return self._last_forcing[1]

    def _run_model(self, unbounded: Array) -> None:
        forcing = self._members_forcing()
        parameters = self._values(unbounded)
        if isinstance(self._model, Driven):
            self._model.arguments = [parameters, forcing] if forcing else [parameters]
        else:
            self._model.inputs = parameters | forcing
        self._advance_members(self._noise_now())

    def _set(self, name: str, changed: Callable[[], Snapshot]) -> None:
        super()._set(name, changed)
        self._carry(previous=None)  # a second run of the step would undo the change

    def _gain_gives_density(self) -> bool:
        """The state's gain comes after the parameters have seen the observations."""
        return False

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        if batch.is_empty:
            self._update_members(batch, after)
            return
        before = self._now
        batch = replace(batch, forecast=self._forecast_of(batch))
        unbounded = self._corrected_parameters(batch)
        after = replace(after, carried={**after.carried, "parameters": unbounded})
        try:
            # The step is taken again with those parameters, unless that would undo an analysis.
            if "previous" in before.carried and not batch.earlier:
                members = before.carried["previous"].copy()
                self._commit(
                    replace(before, arrays=(members,), step=before.step - 1, corrected=True)
                )
                self._run_model(unbounded)
                after = replace(after, arrays=self._now.arrays)
                batch = batch.without_forecast()
            self._update_members(batch, self._with_rotated_parameters(batch, after))
        except BaseException:
            self._snapshot = before
            raise

    def _with_rotated_parameters(self, batch: Batch, after: Snapshot) -> Snapshot:
        """A rotation mixes the states, and the parameters must stay with them."""
        if not (self._options.rotate and self._priors):
            return after
        unbounded = after.carried["parameters"].copy()
        options = replace(self._parameter_options, rotate=True)
        rotation = EnsembleAnalysis(options, NO_POSITIONS, self._seed_for(batch.earlier))
        Kernels(np.float64).settle(unbounded, unbounded.var(axis=0, ddof=1), after.step, rotation)
        return replace(after, carried={**after.carried, "parameters": unbounded})

    def _corrected_parameters(self, batch: Batch) -> Array:
        """Every rank has all parameters, and corrects them by itself in double precision."""
        before = self._now.carried["parameters"]
        if not self._is_estimated.any():
            return before
        unbounded = before.copy()
        geometry = self._parameter_geometry
        positions = geometry.positions(self.step, batch.count, batch.present, batch.sites)
        # The same seed and step give the state's analysis these same perturbed observations.
        analysis = EnsembleAnalysis(
            self._parameter_options, positions, self._seed_for(batch.earlier)
        )
        Kernels(np.float64).analyse(
            unbounded, batch.known_images, batch.y, batch.error, analysis, self.step, batch.present
        )
        return np.where(self._is_estimated, unbounded, before)
