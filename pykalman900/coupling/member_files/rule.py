"""What the analysis does to any slab of a field: the update, and then the bounds."""

from collections.abc import Sequence

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.bounds import bounds_of
from pykalman900._runtime.kernels import EnsembleAnalysis, Kernels
from pykalman900._runtime.options import AnalysisOptions
from pykalman900.analysis import Weights
from pykalman900.coupling.member_files.choices import Choices
from pykalman900.coupling.member_files.observations import Prepared
from pykalman900.coupling.member_files.slabs import Slab, whole
from pykalman900.coupling.reach import SiteReach, bounds_by_field
from pykalman900.grids.catalogue import Catalogue
from pykalman900.grids.model_file import Grid
from pykalman900.localization import Localization


class Rule:
    """A global analysis has its weights once. A local one solves for each slab's own cells."""

    def __init__(
        self,
        choices: Choices,
        options: AnalysisOptions,
        seed: int,
        prepared: Prepared,
        catalogue: Catalogue,
        fields: Sequence[str],
    ) -> None:
        self._options, self._seed, self._fields = options, seed, list(fields)
        self._has_background = choices.background is not None
        self._layouts, records = catalogue.layouts, prepared.time.records
        self.blocks = {name: _block(catalogue, name, records.get(name)) for name in fields}
        self._least = bounds_by_field(choices.minimum, "--minimum", catalogue, fields)
        self._most = bounds_by_field(choices.maximum, "--maximum", catalogue, fields)
        for name in fields:
            bounds_of(*self.limits(name), (), float)  # which refuses those that cross
        self._grids: dict[str, Grid] = {}
        if choices.reach.needs_grids:
            self._grids = {name: catalogue.grid(name, records.get(name, 0)) for name in fields}
        self._reach: SiteReach | None = None
        if choices.reach.is_local:
            reach = choices.reach.of_sites(prepared.sites, catalogue, fields)
            self._mark_unreached(prepared, reach)
            self._reach = reach.of(prepared.in_use)
        sites = prepared.sites[prepared.in_use]
        self._predicted = np.ascontiguousarray(prepared.predicted[:, prepared.in_use])
        self._values = sites["model_value"].to_numpy(float)
        self._variances = sites["variance"].to_numpy(float)
        self._weights = None
        if self._reach is None and len(sites):
            self._weights = Weights(self._predicted, self._values, self._variances, options, seed)

    def _mark_unreached(self, prepared: Prepared, reach: SiteReach) -> None:
        """Flag the observations that can change no cell, as with a radius below a cell's size."""
        is_reached, near_by_plane = np.zeros(len(prepared.sites), bool), {}
        for name in self._fields:
            is_near: Array | bool = True
            if reach.km is not None:
                plane = self._grids[name].plane
                if plane not in near_by_plane:
                    cells = np.column_stack([plane.latitude.ravel(), plane.longitude.ravel()])
                    across = Localization(cells, reach.places[:, :2], reach.km, great_circle=True)
                    geometry, every = across.for_state(len(cells)), np.arange(len(reach.km))
                    positions = geometry.positions(0, len(every), every)
                    options = geometry.applied_to(self._options)
                    near_by_plane[plane] = Kernels(float).nearest(options, positions)[1] > 0
                is_near = near_by_plane[plane]
            is_reached |= is_near & reach.may_change(name)
        reason = "no cell that it may change has its centre within the radius"
        prepared.sites.loc[prepared.in_use & ~is_reached, ["flag", "reason"]] = "unused", reason

    def limits(self, name: str) -> tuple[float | None, float | None]:
        """Return a field's minimum and maximum."""
        return self._least.get(name), self._most.get(name)

    def is_observed(self, name: str) -> bool:
        """Say whether any observation may change this field."""
        if self._reach is None:
            return self._weights is not None
        return bool(self._reach.may_change(name).any())

    def cutting_order(self, name: str) -> list[int]:
        """Return the axes in the order to cut them in. Cells with one analysis stay together."""
        dims, grid, reach = self._layouts[name].dims, self._grids.get(name), self._reach
        if grid is None or reach is None or reach.km is None:
            return list(range(len(dims)))
        apart = {*grid.plane.dims, grid.level_dim if reach.levels is not None else None}
        return sorted(range(len(dims)), key=lambda axis: dims[axis] not in apart)

    def apply(self, name: str, slab: Slab, members: Array) -> Array:
        """Update (members, cells) in place. Return the values and the means that bounds moved."""
        kernels = Kernels(members.dtype)
        if self._has_background:  # which is the first row, and moves as the others' mean does
            members, fixed = members[:1], members[1:]
            mean_before = kernels.moments(fixed)[0]
            self._update(kernels, name, slab, fixed)
            members += kernels.moments(fixed)[0] - mean_before
        else:
            self._update(kernels, name, slab, members)
        bounds = bounds_of(*self.limits(name), members.shape[1:], members.dtype)
        return np.zeros(2, int) if bounds is None else kernels.bound(members, bounds)

    def _update(self, kernels: Kernels, name: str, slab: Slab, members: Array) -> None:
        if self._weights is not None:
            self._weights.apply(members)
        elif self._reach is not None and self.is_observed(name):
            self._update_locally(kernels, self._reach, name, slab, members)

    def _update_locally(
        self, kernels: Kernels, reach: SiteReach, name: str, slab: Slab, members: Array
    ) -> None:
        count, sites = members.shape[1], len(self._values)
        ranges = dict(zip(self._layouts[name].dims, slab, strict=True))
        places = reach.cell_places(self._grids.get(name), ranges, count)
        if reach.levels is not None:
            heights = np.unique(places[:, 2])[:, np.newaxis]
            if not (np.abs(heights - reach.places[:, 2]) <= reach.levels).any():
                return
        fields = np.full(count, self._fields.index(name))
        geometry = reach.localization(places, fields).for_state(count)
        positions = geometry.positions(0, sites, np.arange(sites))
        analysis = EnsembleAnalysis(geometry.applied_to(self._options), positions, self._seed)
        error = self._variances[np.newaxis]
        kernels.analyse(members, self._predicted, self._values, error, analysis)


def _block(catalogue: Catalogue, name: str, record: int | None) -> Slab:
    """The part of a variable that is updated: one record, or all."""
    layout, records = catalogue.layouts[name], catalogue.records(name)
    index = {} if records is None or record is None else records.index(record)
    return tuple(
        slice(index[dim], index[dim] + 1) if dim in index else part
        for dim, part in zip(layout.dims, whole(layout.shape), strict=True)
    )
