"""The ensemble Kalman filters."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._arrays import (
    Array,
    ensemble_array,
    reduction_weights,
    seed_value,
    state_array,
    whole_number,
)
from pykalman900._memory import require_memory
from pykalman900._native import core
from pykalman900.covariances import CovarianceLike, StateCovariance, initial_covariance
from pykalman900.errors import InputError
from pykalman900.filters import base
from pykalman900.filters.base import Filter, Snapshot
from pykalman900.filters.rrsqrtkf import padded_modes, reduce_root
from pykalman900.hooks import Model
from pykalman900.observations import Observations


class ENKF(Filter):
    """The ensemble Kalman filter with perturbed observations, Torres (2010) eq. 46-53.

    Give ``state``, ``covariance`` and ``members`` to have an ensemble drawn, or your own
    ``ensemble`` of shape ``(members, *shape)``. The same ``seed`` gives the same run.
    """

    _name = "enkf"
    _array_names = ("ensemble",)
    _column_name = "member"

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
    ) -> None:
        self._seed, self._seed_given = seed_value(seed), seed is not None
        if ensemble is None:
            first = _drawn(state, covariance, members, self._seed)
        elif state is not None or covariance is not None:
            raise InputError("give either ensemble, or state and covariance, but not both.")
        else:
            first = ensemble_array(ensemble, copy=True)
            if members not in (None, len(first)):
                raise InputError(f"members is {members!r}, but ensemble has {len(first)}.")
        super().__init__(model, observations, first.shape[1:], first.dtype)
        self._first_size = len(first)
        self._snapshot = Snapshot((first.reshape(len(first), -1),))

    @property
    def seed(self) -> int:
        """The seed in use. If none was given, pass this one to repeat the run."""
        return self._seed

    @property
    def ensemble(self) -> Array:
        """A copy of the members, ``(members, *shape)``."""
        return self._members().reshape(-1, *self._shape).copy()

    def _identity(self) -> dict[str, Any]:
        seed = {"seed": self._seed} if self._seed_given else {}
        return super()._identity() | {"members": self._first_size} | seed

    def _checkpoint(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header, arrays = super()._checkpoint()
        return header | {"seed": self._seed}, arrays

    def _restore(self, path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        super()._restore(path, header, arrays)
        self._seed = header["seed"]

    def _members(self) -> Array:
        return self._now.arrays[0]

    def _scaled_anomalies(self) -> Array:
        members = self._members()
        anomalies: Array = members - self._moments()[0]
        anomalies /= math.sqrt(len(members) - 1)
        return anomalies

    def _settings(self, predicting: bool) -> tuple[Any, ...]:
        return (self._seed,)

    def _prediction_arrays(self, noise: StateCovariance) -> tuple[Array, ...]:
        members = self._members()
        return (members if members.nbytes > base.COPY_LIMIT else members.copy(),)

    def _moments(self) -> tuple[Array, Array]:
        mean, variance = self._core.moments(self._members())
        return mean, variance

    def _covariance(self) -> Array:
        anomalies = self._scaled_anomalies()
        return np.asarray(anomalies.T @ anomalies)


class RRSQRTENKF(ENKF):
    """The reduced rank square root ensemble Kalman filter, Torres (2010) eq. 54-61.

    It is the ENKF, but after each step the members' anomalies are projected on their ``modes``
    leading modes. By default ``modes`` equals ``members``, and nothing is lost. ``weights`` are
    as in the RRSQRTKF.
    """

    _name = "rrsqrtenkf"

    def __init__(
        self,
        model: Model,
        observations: Observations,
        state: ArrayLike | None = None,
        covariance: CovarianceLike | None = None,
        *,
        members: int | None = None,
        modes: int | None = None,
        seed: int | None = None,
        ensemble: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(
            model, observations, state, covariance, members=members, seed=seed, ensemble=ensemble
        )
        size = len(self._members())
        self._modes = size if modes is None else whole_number(modes, "modes", 1)
        if self._modes > size:
            raise InputError(f"modes is {self._modes}, but {size} members hold at most {size}.")
        self._weights = reduction_weights(weights, self._shape, self._dtype)

    @property
    def sqrt_covariance(self) -> Array:
        """The ensemble's modes, ``(modes, *shape)``. Before a reduction, one for each member."""
        root = self._scaled_anomalies()
        if self._now.corrected and self._modes < len(root):
            root = root[: reduce_root(root, len(root), self._modes, self._weights)[0]]
        return padded_modes(root, self._modes, self._shape)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | base.reduction_identity(self._modes, self._weights)

    def _settings(self, predicting: bool) -> tuple[Any, ...]:
        # The predictor makes up for the reduction of a step on which correct() was not called.
        settled = predicting and (self._now.corrected or self.step == 0)
        return self._seed, len(self._members()) if settled else self._modes, self._weights


def _drawn(state: Any, covariance: Any, members: Any, seed: int) -> Array:
    if state is None or covariance is None or members is None:
        raise InputError("an ensemble filter needs state, covariance and members, or an ensemble.")
    mean = state_array(state)
    size = whole_number(members, "members", 2)
    subject = f"an ensemble of {mean.size:,} states"
    require_memory(size * mean.nbytes, subject, f"its {size:,} members", "Use fewer members.")
    prior = initial_covariance(covariance, mean.shape, mean.dtype)
    ensemble = np.empty((size, mean.size), mean.dtype)
    core(mean.dtype).draw(mean.ravel(), prior.variances, prior.root, seed, ensemble)
    return ensemble.reshape(size, *mean.shape)
