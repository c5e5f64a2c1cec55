"""How far each observation reaches, and which groups of variables it may change."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, real_array, real_number
from pykalman900.errors import InputError

Radius = float | Array | dict[Any, float] | Callable[[int], Any]


def checked_radius(given: Any, name: str) -> Radius:
    """Return a number, one for each observation or each observed variable, or a function."""
    if callable(given):
        return given  # type: ignore[no-any-return]
    if isinstance(given, Mapping):
        return {
            key: real_number(own, f"{name}[{key!r}]", 0, math.inf) for key, own in given.items()
        }
    if isinstance(given, str) or np.ndim(given) == 0:
        return real_number(given, name, 0, math.inf)
    radii = np.array(real_array(given, name), float).ravel()
    if not (radii >= 0).all():
        raise InputError(f"{name} must be 0 or more, not {radii[np.argmin(radii >= 0)]:g}.")
    return radii


@dataclass(frozen=True, eq=False)
class Reaches:
    """What differs from one observation to the next. Arrays are of all, the missing included."""

    radius: Radius
    vertical_radius: Radius
    observed: Array | Callable[[int], Any] | None  # the name of each one's variable
    groups: list[Any]  # the names of the state's variables, if it has several
    influence: dict[Any, Array] | None  # by observed variable, its weight on each group

    def columns(self, step: int, p: int) -> Array:
        """Return the entries that follow each observation's coordinates."""
        names = self._names(step, p)
        radii = [
            self._radii(self.radius, "radius", step, p, names),
            self._radii(self.vertical_radius, "vertical_radius", step, p, names),
        ]
        if not self.groups:
            return np.column_stack(radii)
        assert names is not None
        distinct, codes = np.unique(names, return_inverse=True)
        weights = np.array([self._weights(name) for name in distinct.tolist()])
        return np.column_stack([*radii, weights[codes]])

    def _names(self, step: int, p: int) -> Array | None:
        if self.observed is None:
            return None
        names = np.ravel(self.observed(step) if callable(self.observed) else self.observed)
        _require_count(names, "observed_variables", p)
        return names

    def _radii(self, given: Radius, name: str, step: int, p: int, names: Array | None) -> Array:
        if callable(given):
            given = checked_radius(given(step), f"{name}({step})")
        if isinstance(given, dict):
            if names is None:
                raise InputError(f"{name} is given by name, so it needs observed_variables.")
            lacking = [own for own in np.unique(names).tolist() if own not in given]
            if lacking:
                raise InputError(f"{name} has no value for the observed variable {lacking[0]!r}.")
            return np.array([given[own] for own in names.tolist()], float)
        if isinstance(given, np.ndarray):
            _require_count(given, name, p)
        return np.full(p, given, float)

    def _weights(self, observed: Any) -> Array:
        if self.influence is not None and observed in self.influence:
            return self.influence[observed]
        if observed not in self.groups:
            raise InputError(
                f"the observed variable {observed!r} is not one of state_variables, so influence "
                "must say which of those it may change."
            )
        return np.array([group == observed for group in self.groups], float)


def _require_count(values: Array, name: str, p: int) -> None:
    if len(values) != p:
        raise InputError(f"{name} has {len(values):,} entries, but there are {p:,} observations.")


def influence_weights(influence: Any, groups: list[Any]) -> dict[Any, Array] | None:
    """Check the user's table, and return each observed variable's weights on the groups."""
    if influence is None:
        return None
    if not isinstance(influence, Mapping):
        raise InputError('influence must be a mapping, such as {"NO2": ["no2", "o3"]}.')
    table = {}
    for observed, changed in influence.items():
        if not isinstance(changed, Mapping):
            changed = dict.fromkeys(
                np.ravel(list(changed) if isinstance(changed, set) else changed).tolist(), 1.0
            )
        unknown = [name for name in changed if name not in groups]
        if unknown:
            raise InputError(
                f"influence lets {observed!r} change {unknown[0]!r}, which is not one of "
                f"state_variables: {', '.join(map(str, groups))}."
            )
        name = f"a weight of influence[{observed!r}]"
        table[observed] = np.array([real_number(changed.get(own, 0), name, 0, 1) for own in groups])
    return table
