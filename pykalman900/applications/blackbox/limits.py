"""What holds a black-box analysis back: its localization, and the bounds of its fields."""

from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.applications.blackbox.settings import EnsembleFilterSettings
from pykalman900.applications.blackbox.sites import Sites
from pykalman900.coupling.reach import ByName, bounds_by_field
from pykalman900.fields import Fields
from pykalman900.grids.catalogue import Catalogue
from pykalman900.localization import Localization


@dataclass(frozen=True, eq=False)
class Limits:
    """As the filters take them."""

    localization: Localization | None
    minimum: Array | None
    maximum: Array | None


def limits_of(
    chosen: EnsembleFilterSettings, sites: Sites, fields: Fields, catalogue: Catalogue, members: int
) -> Limits:
    """Check the keys under [filter] against the model's fields."""
    localization = None
    if chosen.localization_cells:
        localization = _by_index(chosen.localization_cells, sites, fields)
    elif chosen.reach.is_local:
        localization = _on_grids(chosen, sites, fields, catalogue)
    if members and not chosen.localization_cells:
        mapped = [name for name in fields.names if catalogue.plane(name) is not None]
        chosen.reach.warn_if_too_global(catalogue, mapped, members)
    return Limits(
        localization,
        _bound(chosen.minimum, "minimum", -np.inf, fields, catalogue),
        _bound(chosen.maximum, "maximum", np.inf, fields, catalogue),
    )


def _bound(
    given: ByName, key: str, none: float, fields: Fields, catalogue: Catalogue
) -> Array | None:
    if given is None:
        return None
    bounds = bounds_by_field(given, f"{key} under [filter]", catalogue, fields.names)
    shapes = fields.shapes.items()
    return fields.pack(
        {name: np.full(shape, bounds.get(name, none), float) for name, shape in shapes}
    )


def _by_index(radius: float, sites: Sites, fields: Fields) -> Localization:
    """Fields share their last axes. One with fewer is everywhere on the rest."""
    places = [fields.indices(name) for name in fields.names]
    axes = max(1, *(indices.ndim for indices in places))
    positions = np.full((fields.size + 1, axes), np.nan)  # the last is for the masked cells
    for indices in places:
        if indices.ndim:
            positions[indices, -indices.ndim :] = np.moveaxis(np.indices(indices.shape), 0, -1)
    return Localization(positions[:-1], sites.sampler @ positions[:-1], radius)


def _on_grids(
    chosen: EnsembleFilterSettings, sites: Sites, fields: Fields, catalogue: Catalogue
) -> Localization:
    reach = chosen.reach.of_sites(sites.table, catalogue, fields.names)
    places, numbers = [], []
    for number, name in enumerate(fields.names):
        is_in_state = fields.indices(name).ravel() < fields.size
        grid = catalogue.grid(name) if chosen.reach.needs_grids else None
        places.append(reach.cell_places(grid, {}, len(is_in_state))[is_in_state])
        numbers.append(np.full(is_in_state.sum(), number))
    return reach.localization(np.concatenate(places), np.concatenate(numbers))
