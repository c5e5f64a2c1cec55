"""Runs many states forward through a window, and their misfits back through its adjoint."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array, real_array
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.callbacks import Callback, LinearCallback
from pykalman900._runtime.timing import MODEL
from pykalman900.errors import InputError, NumericalError
from pykalman900.filters.base import Filter
from pykalman900.hooks import Model
from pykalman900.parallel.rows import Rows


@dataclass(frozen=True, eq=False)
class Sweep:
    trajectory: list[Array]  # this rank's rows of the states, for each step of the window
    predicted: Array  # (states, observations of the window)


class Sweeper:
    """The steps ``start`` to ``end``, with their observations. It works in whitened ones.

    ``bound`` brings an ensemble within its bounds, in place. No hook sees a state before that.
    """

    def __init__(
        self,
        owner: Filter,
        model: Model,
        start: int,
        end: int,
        batches: dict[int, Batch],
        bound: Callable[[Array], None] | None = None,
    ) -> None:
        self._bound = bound
        self._owner, self._model, self._rows = owner, model, owner._rows
        self.start, self.end, self.batches = start, end, batches
        edges = np.cumsum([0, *(len(batch.y) for batch in batches.values())])
        self._parts = {step: slice(edges[k], edges[k + 1]) for k, step in enumerate(batches)}
        self._whiteners = {step: _whitener(step, batch) for step, batch in batches.items()}
        self.values = self.whitened(np.concatenate([np.empty(0), *(b.y for b in batches.values())]))
        linear = all(isinstance(batch.callback, LinearCallback) for batch in batches.values())
        self.has_adjoint = (
            (start == end or model._adjoint is not None)
            and (linear or owner._feed.hooks.adjoint is not None)
            and bound is None  # it ties the members to each other
        )

    def whitened(self, values: Array, transposed: bool = False) -> Array:
        result = np.empty(values.shape)
        for step, part in self._parts.items():
            if (factor := self._whiteners[step]).ndim == 1:
                result[..., part] = values[..., part] * factor
            else:
                result[..., part] = values[..., part] @ (factor if transposed else factor.T)
        return result

    def forward(self, parts: list[Array]) -> Sweep:
        """``parts`` are the states at the start and, if there are more, what each step adds."""
        owner, states = self._owner, np.array(parts[0], self._rows.dtype)
        trajectory, predicted = [], np.empty((len(states), len(self.values)))
        for k, step in enumerate(range(self.start, self.end + 1)):
            if k:
                states = advanced(owner, owner._model, step - 1, states.copy())
                if len(parts) > 1:
                    states += parts[k]
            if self._bound:
                self._bound(states)
            if batch := self.batches.get(step):
                predicted[:, self._parts[step]] = observed(owner, batch, step, states)
            trajectory.append(states)
        return Sweep(trajectory, predicted)

    def linearized(self, state: Array, modes: Array) -> Sweep:
        """One state's sweep in the first row, and below it the tangent's, of these modes."""
        state, modes = (np.array(array, self._rows.dtype, order="C") for array in (state, modes))
        trajectory, predicted = [], np.empty((1 + len(modes), len(self.values)))
        for step in range(self.start, self.end + 1):
            if step > self.start:
                state, modes = advanced_modes(self._owner, step - 1, state, modes)
            if batch := self.batches.get(step):
                images = observed_modes(self._owner, batch, step, state, modes)
                predicted[:, self._parts[step]] = images
            trajectory.append(np.vstack([state, modes]))
        return Sweep(trajectory, predicted)

    def backward(self, sweep: Sweep, weights: Array) -> list[Array]:
        """The gradient of ``weights`` times the whitened predictions, for the state at each step.

        This is the backward march of Cessna (2010) eq. A.15, with a jump at each observation.
        """
        forcing, gradients = self.whitened(weights, transposed=True), []
        adjoint = np.zeros_like(sweep.trajectory[0])
        for step in range(self.end, self.start - 1, -1):
            states = sweep.trajectory[step - self.start]
            if step < self.end and self._rows.communicator.size == 1:
                adjoint = pulled_back(self._model, step, states, adjoint, self._rows)
            elif step < self.end:
                hook, both = _ModelAdjoint(self._model, self._rows), np.hstack([states, adjoint])
                adjoint = advanced(self._owner, hook, step, both)[:, self._rows.count :]
            if batch := self.batches.get(step):
                adjoint = adjoint + self._jump(step, batch, states, forcing[:, self._parts[step]])
            gradients.append(adjoint)
        return gradients[::-1]

    def _jump(self, step: int, batch: Batch, states: Array, forcing: Array) -> Array:
        if isinstance(batch.callback, LinearCallback):
            return batch.callback.transposed(forcing, self._rows.count).astype(states.dtype)
        whole = np.zeros((len(states), batch.count))
        whole[:, batch.present] = forcing
        hook = _OperatorAdjoint(self._owner, whole)
        return advanced(self._owner, hook, step, states.copy())


@MODEL
def advanced(owner: Filter, hook: Callback, step: int, states: Array) -> Array:
    """The states after one step with no noise, in place."""
    call, none = owner._communicator.call(), np.empty((0, states.shape[1]), states.dtype)
    call.members = len(states)
    settings = 0, len(states), none.ravel()
    owner._run_hook("ensemble_predict", call, hook, step, np.empty(0), none, states, *settings)
    return states


def observed(owner: Filter, batch: Batch, step: int, states: Array) -> Array:
    seen = np.empty((len(states), len(batch.y)), states.dtype)
    owner._run_hook(
        "ensemble_observe", owner._communicator.call(), batch.callback, step, states, seen
    )
    return seen


@MODEL
def advanced_modes(owner: Filter, step: int, mean: Array, modes: Array) -> tuple[Array, Array]:
    """A state after one step with no noise, and what the tangent makes of modes about it."""
    mean, modes = (np.array(array, owner._dtype, order="C") for array in (mean, modes))
    owner._run_hook("advance_modes", owner._communicator.call(), owner._model, step, mean, modes)
    return mean, modes


def observed_modes(owner: Filter, batch: Batch, step: int, mean: Array, modes: Array) -> Array:
    """What the operator makes of a state, and below that what its tangent makes of the modes."""
    images, call = np.zeros((1 + len(modes), len(batch.y))), owner._communicator.call(len(modes))
    owner._run_hook("rrsqrtkf_observe", call, batch.callback, step, mean, modes, images)
    return images


@MODEL
def pulled_back(model: Model, step: int, states: Array, changes: Array, rows: Rows) -> Array:
    """The model's adjoint about each state, applied to its own row of ``changes``."""
    assert model._adjoint is not None
    x, dx = (array.reshape(len(array), *rows.shape).copy() for array in (states, changes))
    if model._paired:
        return _checked(model._adjoint(step, x, dx), "the model's adjoint", step, changes)
    dx = dx[:, np.newaxis] if model._vectorized else dx
    results = [model._adjoint(step, *pair) for pair in zip(x, dx, strict=True)]
    return _checked(results, "the model's adjoint", step, changes)


class _NotFiniteError(NumericalError, InputError):
    """NaN or overflow from an adjoint. Programs catch it by either name."""


def _checked(value: object, name: str, step: int, like: Array) -> Array:
    result = real_array(value, f"the result of {name}")
    if result.size != like.size:
        raise InputError(
            f"{name} must return {like.shape[1]:,} finite values for each state, but did not "
            f"at step {step}."
        )
    if not np.isfinite(result).all():
        raise _NotFiniteError(f"{name} returned values that are not finite at step {step}.", step)
    return result.reshape(like.shape).astype(like.dtype, copy=False)


class _ModelAdjoint(Callback):
    """For the task farm. A rank's part of a column is its rows of the state, then the change."""

    def __init__(self, model: Model, rows: Rows) -> None:
        self._model, self._rows, self.batched = model, rows, model._paired
        counts = [rows.count] if rows.split else rows.counts
        self._is_state = np.repeat(np.tile([True, False], len(counts)), np.repeat(counts, 2))

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        states, changes = columns[:, self._is_state], columns[:, ~self._is_state]
        columns[:, ~self._is_state] = pulled_back(self._model, step, states, changes, self._rows)


class _OperatorAdjoint(Callback):
    """Replaces each state by the operator's adjoint about it, applied to its row of ``forcing``."""

    def __init__(self, owner: Filter, forcing: Array) -> None:
        self._observations, self._shape, self._forcing = owner._feed.hooks, owner._shape, forcing

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        adjoint, stacked = self._observations.adjoint, self._observations.vectorized
        assert adjoint is not None
        for k in range(len(columns)):
            own = self._forcing[offset + k].copy()
            result = adjoint(
                step, columns[k].reshape(self._shape).copy(), own[np.newaxis] if stacked else own
            )
            columns[k] = _checked(
                result, "the operator's adjoint", step, np.empty_like(columns[:1])
            )


def require_noisy(step: int, batch: Batch) -> None:
    """Refuse exact observations at their own step, and not only at the end of the window."""
    _whitener(step, batch)


def _whitener(step: int, batch: Batch) -> Array:
    """One over the standard deviations, or the inverse of a root of R."""
    if len(batch.error) == 1 and batch.error.min() > 0:
        return np.asarray(batch.error[0] ** -0.5)
    try:
        if len(batch.error) > 1:
            return np.linalg.inv(np.linalg.cholesky(batch.error))
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        f"step {step}: a variational method divides by the observations' error, so none may be "
        "exact. Give each an error above zero, or use EnKS."
    )
