"""Runs many states forward through a window, and their misfits back through its adjoint."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.callbacks import Callback, LinearCallback
from pykalman900._runtime.kernels import Kernels
from pykalman900.errors import InputError
from pykalman900.hooks import ModelHooks
from pykalman900.observations import ObservationHooks
from pykalman900.parallel.rows import Rows
from pykalman900.smoothers.adjoints import ModelAdjoint, OperatorAdjoint, pulled_back


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What a method lends to its sweeps: the user's hooks, and the means to run them."""

    rows: Rows
    kernels: Kernels
    callback: Callback  # the model, as the kernels call it
    model: ModelHooks
    observations: ObservationHooks
    # Brings an ensemble within its bounds, in place. No hook sees a state before that.
    bound: Callable[[Array], None] | None = None


@dataclass(frozen=True, eq=False)
class Sweep:
    """Some states' way through a window."""

    trajectory: list[Array]  # this rank's rows of the states, for each step of the window
    predicted: Array  # (states, observations of the window)


class Sweeper:
    """The steps ``start`` to ``end``, with their observations by step.

    Whitened observations are divided by a root of their error covariance, so that their errors
    are independent with unit variance. ``values`` has those of the whole window.
    """

    def __init__(self, dynamics: Dynamics, start: int, end: int, batches: dict[int, Batch]) -> None:
        self._dynamics = dynamics
        self.start = start
        self.end = end
        self.batches = batches
        edges = np.cumsum([0, *(len(batch.y) for batch in batches.values())])
        self._columns = {step: slice(edges[k], edges[k + 1]) for k, step in enumerate(batches)}
        self._whiteners = {step: _whitener(step, batch) for step, batch in batches.items()}
        self.values = self.whitened(np.concatenate([np.empty(0), *(b.y for b in batches.values())]))

    @property
    def has_adjoint(self) -> bool:
        """Whether ``backward`` can give exact gradients."""
        dynamics = self._dynamics
        of_model = self.start == self.end or dynamics.model.adjoint is not None
        is_linear = all(isinstance(b.callback, LinearCallback) for b in self.batches.values())
        of_operator = is_linear or dynamics.observations.adjoint is not None
        # A bound ties the members to each other.
        return of_model and of_operator and dynamics.bound is None

    def whitened(self, values: Array, transposed: bool = False) -> Array:
        """Whiten the window's observations along the last axis, or apply the transpose of that."""
        result = np.empty(values.shape)
        for step, columns in self._columns.items():
            whitener = self._whiteners[step]
            if whitener.ndim == 1:
                result[..., columns] = values[..., columns] * whitener
            else:
                result[..., columns] = values[..., columns] @ (
                    whitener if transposed else whitener.T
                )
        return result

    def forward(self, parts: list[Array]) -> Sweep:
        """Run states. ``parts`` has them at the start and then, if at all, what each step adds."""
        dynamics, kernels = self._dynamics, self._dynamics.kernels
        states = np.array(parts[0], dynamics.rows.dtype)
        trajectory = []
        predicted = np.empty((len(states), len(self.values)))
        for step in range(self.start, self.end + 1):
            if step > self.start:
                states = kernels.advance(dynamics.callback, step - 1, states.copy())
                if len(parts) > 1:
                    states += parts[step - self.start]
            if dynamics.bound:
                dynamics.bound(states)
            if step in self.batches:
                images = kernels.observe_members(self.batches[step], step, states)
                predicted[:, self._columns[step]] = images
            trajectory.append(states)
        return Sweep(trajectory, predicted)

    def linearized(self, state: Array, modes: Array) -> Sweep:
        """Run one state, and by the tangent these modes. The state is the sweep's first row."""
        dynamics, kernels = self._dynamics, self._dynamics.kernels
        state = np.array(state, dynamics.rows.dtype, order="C")
        modes = np.array(modes, dynamics.rows.dtype, order="C")
        trajectory = []
        predicted = np.empty((1 + len(modes), len(self.values)))
        for step in range(self.start, self.end + 1):
            if step > self.start:
                state, modes = kernels.advance_modes(dynamics.callback, step - 1, state, modes)
            if step in self.batches:
                images = kernels.observe_modes(self.batches[step], step, state, modes)
                predicted[:, self._columns[step]] = images
            trajectory.append(np.vstack([state, modes]))
        return Sweep(trajectory, predicted)

    def backward(self, sweep: Sweep, weights: Array) -> list[Array]:
        """Return the gradient of ``weights`` times the whitened predictions, at each step.

        This is the backward march of Cessna (2010) eq. A.15, with a jump at each observation.
        """
        forcing = self.whitened(weights, transposed=True)
        gradient = np.zeros_like(sweep.trajectory[0])
        gradients = []
        for step in range(self.end, self.start - 1, -1):
            states = sweep.trajectory[step - self.start]
            if step < self.end:
                gradient = self._through_model(step, states, gradient)
            if step in self.batches:
                own_forcing = forcing[:, self._columns[step]]
                gradient = gradient + self._through_operator(step, states, own_forcing)
            gradients.append(gradient)
        return gradients[::-1]

    def _through_model(self, step: int, states: Array, gradient: Array) -> Array:
        dynamics, rows = self._dynamics, self._dynamics.rows
        if rows.communicator.size == 1:
            return pulled_back(dynamics.model, step, states, gradient, rows.shape)
        both = np.hstack([states, gradient])
        dynamics.kernels.advance(ModelAdjoint(dynamics.model, rows), step, both)
        return both[:, rows.count :]

    def _through_operator(self, step: int, states: Array, forcing: Array) -> Array:
        dynamics, batch = self._dynamics, self.batches[step]
        if isinstance(batch.callback, LinearCallback):
            return batch.callback.transposed(forcing, dynamics.rows.count).astype(states.dtype)
        with_missing = np.zeros((len(states), batch.count))
        with_missing[:, batch.present] = forcing
        adjoint = OperatorAdjoint(dynamics.observations, dynamics.rows.shape, with_missing)
        return dynamics.kernels.advance(adjoint, step, states.copy())


def require_noisy(step: int, batch: Batch) -> None:
    """Refuse exact observations at their own step, and not only at the end of the window."""
    _whitener(step, batch)


def _whitener(step: int, batch: Batch) -> Array:
    """One over the standard deviations, or the inverse of a root of R."""
    if batch.is_diagonal and batch.error.min() > 0:
        return np.asarray(batch.variances**-0.5)
    try:
        if not batch.is_diagonal:
            return np.linalg.inv(np.linalg.cholesky(batch.error))
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        f"step {step}: a variational method divides by the observations' error, so none may be "
        "exact. Give each an error above zero, or use EnKS."
    )
