"""What a calibration estimates: named parameters with their priors, or the user's own draws."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, whole_number
from pykalman900._runtime.bounds import bounds_of
from pykalman900._runtime.ensembles import ensemble_array
from pykalman900._runtime.kernels import Kernels
from pykalman900._runtime.memory import require_memory
from pykalman900.dual.parameters import Parameter, named
from pykalman900.errors import InputError

_USUAL_MEMBERS = 100


class NamedUnknowns:
    """A member is the unbounded forms of its parameters, one after another."""

    def __init__(self, parameters: Any, members: int | None, seed: int) -> None:
        given = named(parameters, Parameter, "parameters")
        self._priors = {name: own.as_prior() for name, own in given.items()}
        if not any(prior.is_estimated for prior in self._priors.values()):
            raise InputError("parameters has none to estimate.")
        sizes = [math.prod(prior.shape) for prior in self._priors.values()]
        ends = itertools.pairwise(np.cumsum([0, *sizes]))
        self._parts = {name: slice(*own) for name, own in zip(given, ends, strict=True)}
        count = whole_number(_USUAL_MEMBERS if members is None else members, "members", 2)
        size = 8 * count * sum(sizes)
        require_memory(size, "this calibration", "its members", "Use fewer members.", copies=3)
        rng = np.random.default_rng(seed)
        self.members: Array = np.hstack([own.drawn(rng, count) for own in self._priors.values()])
        is_estimated = [prior.is_estimated for prior in self._priors.values()]
        self.unchanging = np.flatnonzero(~np.repeat(is_estimated, sizes))
        self.moved = 0  # by bounds, which the transforms leave nothing to do

    def values(self) -> dict[str, Array]:
        """Return each parameter's value in each member."""
        return {
            name: prior.transform.value(self.members[:, self._parts[name]]).reshape(
                -1, *prior.shape
            )
            for name, prior in self._priors.items()
        }

    def bound(self) -> None:
        """Leave the members as they are."""

    def identity(self) -> dict[str, Any]:
        """Return what a checkpoint must share with it, beside the first members."""
        return {"parameters": {name: repr(own.transform) for name, own in self._priors.items()}}


class GivenUnknowns:
    """The members are a copy of the user's, and stay within any bounds."""

    unchanging = np.empty(0, int)

    def __init__(self, ensemble: Any, members: int | None, minimum: Any, maximum: Any) -> None:
        given = ensemble_array(ensemble, copy=True)
        if members not in (None, len(given)):
            raise InputError(f"members is {members!r}, but parameters has {len(given)}.")
        self._shape = given.shape[1:]
        self.members: Array = given.reshape(len(given), -1)
        self._bounds = bounds_of(minimum, maximum, self._shape, given.dtype)
        self.moved = 0
        self.bound()

    def values(self) -> Array:
        """Return the members themselves, in the user's shape."""
        return self.members.reshape(-1, *self._shape)

    def bound(self) -> None:
        """Bring them within the bounds, and count the values that this moves."""
        if self._bounds is not None:
            self.moved += int(Kernels(self.members.dtype).bound(self.members, self._bounds)[0])

    def identity(self) -> dict[str, Any]:
        """Return what a checkpoint must share with it, beside the first members."""
        return {"shape": self._shape}


Unknowns = NamedUnknowns | GivenUnknowns


def unknowns_of(parameters: Any, members: Any, seed: int, minimum: Any, maximum: Any) -> Unknowns:
    """Check the arguments of ``calibrate`` that say what the first members are."""
    if not isinstance(parameters, Mapping):
        if np.ndim(parameters) < 2:
            raise InputError(
                "parameters must map each name to a Parameter, or be draws from the prior with "
                "the shape (members, n)."
            )
        return GivenUnknowns(parameters, members, minimum, maximum)
    if minimum is not None or maximum is not None:
        raise InputError("minimum and maximum are for an array. Give each Parameter low and high.")
    return NamedUnknowns(parameters, members, seed)
