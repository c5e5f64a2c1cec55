"""What the stations' types and elevations have been found to do, as the user is told it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.network.errors.kriging import kriging_weights
from pykalman900.network.errors.spatial import SpatialCovariance, rounded
from pykalman900.network.places import HEIGHT_UNIT_M, Places, Siting

_WORTH_A_NOTE = 0.02


@dataclass(frozen=True, eq=False)
class SitingEffects:
    """Offsets are shares of the mean level, and are shrunk towards nothing."""

    siting: Siting
    of_types: Array  # the offset of each type, over a place on the map
    per_100_m: float  # of elevation
    type_errors: Array  # the factor on a station's own error, for each type

    def described(self) -> dict[str, Any]:
        """Return their entries among ``error_statistics`` of scores.json."""
        found: dict[str, Any] = {}
        by_type = zip(self.siting.type_names, self.of_types, self.type_errors, strict=True)
        for name, offset, error in by_type:
            own = {"offset": rounded(offset), "error": rounded(error)}
            found.setdefault("types", {})[name] = own
        if self.siting.has_elevations:
            found["offset_per_100_m"] = rounded(self.per_100_m)
        return found

    def notes(self, variable: str) -> list[str]:
        """Return those of them that are large, in words."""
        notes = []
        offsets = zip(self.siting.type_names, self.of_types, strict=True)
        large = [f"{name} {own:+.0%}" for name, own in offsets if abs(own) >= _WORTH_A_NOTE]
        if large:
            notes.append(
                f"By their type, stations differ from the maps of {variable} by: "
                f"{', '.join(large)}."
            )
        if self.siting.is_all_near_sources:
            notes.append(
                "Every station in use is next to traffic or industry, so the maps show such "
                "places. Add a background station to have the air between them."
            )
        if abs(self.per_100_m) >= _WORTH_A_NOTE:
            notes.append(
                f"{variable} changes by {self.per_100_m:+.0%} with every 100 m of elevation."
            )
        return notes


def siting_effects(
    biases: Array,
    covariance: SpatialCovariance,
    siting: Siting,
    type_errors: Array,
    as_share: Callable[[Array], Array],
) -> SitingEffects:
    """Return the effects that kriging with this covariance applies. NaN is an unknown bias.

    ``as_share`` turns a difference of biases into a share of the mean level.
    """
    known, count = ~np.isnan(biases), len(siting.type_names)
    if not known.any():
        return SitingEffects(siting, np.zeros(count), 0.0, type_errors)
    # One place, as the map has it, then with each type, and then 100 m higher.
    types = np.vstack([siting.map_type, np.eye(count), siting.map_type])
    heights = np.append(np.zeros(count + 1), 100 / HEIGHT_UNIT_M)
    variants = Places(siting.stations.points[[0] * (count + 2)], types, heights)
    values = biases[known] @ kriging_weights(covariance, siting.stations[known], variants)[0]
    shares = as_share(values[1:] - values[0])
    return SitingEffects(siting, shares[:-1], float(shares[-1]), type_errors)
