"""Calls the user's adjoints of the model and of the observation operator, and checks them."""

import numpy as np

from pykalman900._runtime.arrays import Array, Shape, real_array
from pykalman900._runtime.callbacks import Callback
from pykalman900._runtime.timing import MODEL
from pykalman900.errors import InputError, NumericalError
from pykalman900.hooks import ModelHooks
from pykalman900.observations import ObservationHooks
from pykalman900.parallel.rows import Rows


class _NotFiniteError(NumericalError, InputError):
    """NaN or overflow from an adjoint. Programs catch it by either name."""


@MODEL
def pulled_back(model: ModelHooks, step: int, states: Array, changes: Array, shape: Shape) -> Array:
    """Apply the model's adjoint about each state to its own row of ``changes``."""
    assert model.adjoint is not None
    x = states.reshape(len(states), *shape).copy()
    dx = changes.reshape(len(changes), *shape).copy()
    if model.paired:
        return _checked(model.adjoint(step, x, dx), "the model's adjoint", step, changes)
    if model.vectorized:
        dx = dx[:, np.newaxis]
    results = [model.adjoint(step, about, change) for about, change in zip(x, dx, strict=True)]
    return _checked(results, "the model's adjoint", step, changes)


class ModelAdjoint(Callback):
    """For the task farm. A rank's part of a column is its rows of the state, then the change."""

    def __init__(self, model: ModelHooks, rows: Rows) -> None:
        self.batched = model.paired
        self._model = model
        self._shape = rows.shape
        counts = [rows.count] if rows.split else rows.counts
        self._is_state = np.repeat(np.tile([True, False], len(counts)), np.repeat(counts, 2))

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        """Replace the change in each column by what the adjoint makes of it."""
        states, changes = columns[:, self._is_state], columns[:, ~self._is_state]
        columns[:, ~self._is_state] = pulled_back(self._model, step, states, changes, self._shape)


class OperatorAdjoint(Callback):
    """The operator's adjoint about each state, applied to that state's row of ``forcing``."""

    def __init__(self, observations: ObservationHooks, shape: Shape, forcing: Array) -> None:
        self._observations = observations
        self._shape = shape
        self._forcing = forcing

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        """Replace each state by its result."""
        adjoint = self._observations.adjoint
        assert adjoint is not None
        one_row = np.empty_like(columns[:1])
        for k in range(len(columns)):
            forcing = self._forcing[offset + k].copy()
            if self._observations.vectorized:
                forcing = forcing[np.newaxis]
            result = adjoint(step, columns[k].reshape(self._shape).copy(), forcing)
            columns[k] = _checked(result, "the operator's adjoint", step, one_row)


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
