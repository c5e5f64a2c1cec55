"""Localization and bounds as users give them for a model's files: by the variables' names."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn, warn_no_effect
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.grids.catalogue import Catalogue, entry_for, variable_key
from pykalman900.grids.model_file import Grid
from pykalman900.localization import Localization

# A number, or one for each variable. The key "" stands for all that are not named.
ByName = float | Mapping[str, float] | None

_MANY_CELLS, _WIDE_KM = 1000, 500  # of a grid that a small ensemble cannot analyse as a whole


def value_for(given: ByName, *labels: str) -> float | None:
    """Return the value of a variable that goes by these names."""
    return entry_for(given, *labels, "") if isinstance(given, Mapping) else given


@dataclass(frozen=True, eq=False)
class SiteReach:
    """How far some observations reach, and which of ``fields`` they may change."""

    fields: Sequence[str]
    places: Array  # latitude, longitude and perhaps level
    km: Array | None
    levels: Array | None
    observed: Array  # each one's variable
    changes: Mapping[str, list[str]] | None  # by observed variable

    def of(self, chosen: Array) -> "SiteReach":
        """Return that of some of the observations."""
        km, levels = (None if own is None else own[chosen] for own in (self.km, self.levels))
        places, observed = self.places[chosen], self.observed[chosen]
        return SiteReach(self.fields, places, km, levels, observed, self.changes)

    def may_change(self, name: str) -> Array:
        """Say for each observation whether it may change this field."""
        allowed = [own for own, names in (self.changes or {}).items() if name in names]
        return np.isin(self.observed, allowed) | (self.changes is None)

    def cell_places(self, grid: Grid | None, ranges: Mapping[str, object], count: int) -> Array:
        """Return the positions of a field's cells, as far as they matter."""
        if grid is None:
            return np.zeros((count, 2))
        places = grid.positions(ranges, has_levels=self.levels is not None)
        if self.km is None:  # then all cells of a level share one analysis
            places[:, :2] = 0
        return places

    def localization(self, places: Array, fields: Array) -> Localization:
        """Return that of cells with these positions, each in the field with this number."""
        between: dict[str, object] = {}
        if self.changes is not None:
            present = set(np.unique(fields).tolist())
            influence = {
                observed: [
                    at for at, name in enumerate(self.fields) if name in names and at in present
                ]
                for observed, names in self.changes.items()
                if observed in self.observed
            }
            between = {
                "state_variables": fields,
                "observed_variables": self.observed,
                "influence": influence,
            }
        return Localization(
            places,
            self.places,
            math.inf if self.km is None else self.km,
            vertical_radius=self.levels,
            great_circle=True,
            **between,  # type: ignore[arg-type]
        )


@dataclass(frozen=True)
class Reach:
    """The user's choices. ``names`` says what the route calls the three."""

    km: ByName = None
    levels: ByName = None
    influence: Mapping[str, Sequence[str]] | None = None
    names: tuple[str, str, str] = ("--radius-km", "--radius-levels", "--influence")

    @property
    def needs_grids(self) -> bool:
        """Whether distances count."""
        return self.km is not None or self.levels is not None

    @property
    def is_local(self) -> bool:
        """Whether the analysis differs from cell to cell, or from field to field."""
        return self.needs_grids or self.influence is not None

    @property
    def observed_names(self) -> list[str]:
        """The observed variables that the user has named."""
        tables = [own for own in (self.km, self.levels, self.influence) if isinstance(own, Mapping)]
        return [name for table in tables for name in table if name]

    def of_sites(
        self, sites: pd.DataFrame, catalogue: Catalogue, fields: Sequence[str]
    ) -> SiteReach:
        """``sites`` has variable, field, latitude, longitude and level. ``fields`` are updated."""
        for name in sites["field"].unique() if self.needs_grids else ():
            catalogue.grid(name)  # which refuses a field that has no place on the map
        columns = ["latitude", "longitude", "level"][: 2 + (self.levels is not None)]
        places = sites[columns].to_numpy(float, copy=True)
        if self.km is None:
            places[:, :2] = 0
        field_of = dict(zip(sites["variable"], sites["field"], strict=True))
        known = {variable_key(name) for pair in field_of.items() for name in pair}
        for given, flag in zip((self.km, self.levels, self.influence), self.names, strict=True):
            for name in given if isinstance(given, Mapping) else ():
                if name and variable_key(name) not in known:
                    warn_no_effect(f"{name} in {flag}", "there is no observation of it")
        km, levels = (
            None
            if given is None
            else sites["variable"].map(_radii(given, flag, field_of)).to_numpy(float)
            for given, flag in zip((self.km, self.levels), self.names, strict=False)
        )
        observed = sites["variable"].to_numpy(str)
        return SiteReach(
            fields, places, km, levels, observed, self._changes(field_of, catalogue, fields)
        )

    def _changes(
        self, field_of: Mapping[str, str], catalogue: Catalogue, fields: Sequence[str]
    ) -> dict[str, list[str]] | None:
        """Once there is such a table, a variable that it does not name changes only itself."""
        if self.influence is None:
            return None
        changes = {}
        for observed, own in field_of.items():
            labels = entry_for(self.influence, observed, own)
            for label in labels or ():
                if catalogue.find(label) not in fields:
                    raise InputError(
                        f"{self.names[2]} lets {observed} change {label!r}, which is not one of "
                        f"the variables to update: {', '.join(fields)}."
                    )
            changes[observed] = (
                [own] if labels is None else [catalogue.find(label) or "" for label in labels]
            )
        return changes

    def warn_if_too_global(
        self, catalogue: Catalogue, fields: Collection[str], members: int
    ) -> None:
        """A small ensemble ties distant cells together by chance."""
        for name in fields if self.km is None else ():
            plane = catalogue.plane(name)
            cells = math.prod(plane.shape if plane else catalogue.layouts[name].shape)
            across = float(np.linalg.norm(np.ptp(plane.points, axis=0))) if plane else 0
            if cells > members and (cells >= _MANY_CELLS or (across > _WIDE_KM and cells > 100)):
                advice = f"Set {self.names[0]}, to some times the distance between stations."
                if plane is None:
                    advice = f"Add latitude and longitude to the files, and set {self.names[0]}."
                warn(
                    f"{name} has {cells:,} cells{' a level' * bool(plane)}, and was analysed with "
                    f"no localization. With {members} members, each observation then moves "
                    f"distant cells by chance as much as near ones. {advice}",
                    ApproximationWarning,
                )
                return


def _radii(given: ByName, flag: str, field_of: Mapping[str, str]) -> dict[str, float]:
    radii = {}
    for observed, name in field_of.items():
        radius = value_for(given, observed, name)
        if radius is None:
            raise InputError(f"{flag} has no radius for {observed}. Add one.")
        radii[observed] = radius
    return radii


def bounds_by_field(
    given: ByName, flag: str, catalogue: Catalogue, fields: Sequence[str]
) -> dict[str, float]:
    """Return the bound of each field that has one."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(fields, given)
    bounds = dict.fromkeys(fields, given[""]) if "" in given else {}
    for label in filter(None, given):
        name = catalogue.find(label)
        if name not in fields:
            raise InputError(
                f"{flag} names {label!r}, which is not one of the variables to update: "
                f"{', '.join(fields)}."
            )
        bounds[str(name)] = given[label]
    return bounds
