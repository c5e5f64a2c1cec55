"""What the model's error is regressed on: the model's own field, at three scales.

A model is often right about a region's day and wrong about the contrasts within it. One slope would
have to serve both.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.spatial import KDTree

from pykalman900._runtime.arrays import Array

REGION_KM = 150.0  # the standard deviation of the smoothing
RECENT_DAYS = 10.0  # the memory of the running mean
_NEAREST_BLOCKS = 8


@dataclass(frozen=True, eq=False)
class Scales:
    """The model at some places: as it is, over the region, and over recent days."""

    model: Array
    regional: Array
    recent: Array

    def covariates(self, usual: float) -> Array:
        """Return them along a new last axis, given the model's usual value."""
        model = self.model
        return np.stack(
            [np.ones_like(model), model - usual, self.regional - model, self.recent - model], -1
        )


class RegionalMean:
    """A Gaussian smoothing on any grid. It goes through blocks, at a cost linear in the cells."""

    def __init__(self, points: Array) -> None:
        corners = np.floor(points / (REGION_KM / 2)).astype(np.int64)
        _, block = np.unique(corners, axis=0, return_inverse=True)
        cells, block = np.arange(len(points)), block.ravel()
        self._gather = scipy.sparse.csr_array((np.ones(len(points)), (block, cells)))
        centres = (self._gather @ points) / self._gather.sum(axis=1)[:, np.newaxis]
        tree = KDTree(centres)
        pairs = tree.sparse_distance_matrix(tree, 3 * REGION_KM, output_type="ndarray")
        weights = np.exp(-0.5 * (pairs["v"] / REGION_KM) ** 2)
        self._smooth = scipy.sparse.csr_array((weights, (pairs["i"], pairs["j"])))

        # A block's weight falls to zero as it leaves a cell's nearest, so the result has no steps.
        km, nearest = tree.query(points, _NEAREST_BLOCKS + 1)
        reach = np.minimum(km[:, -1:], 2 * REGION_KM) + 1e-6
        shares = np.maximum(1 - km / reach, 0) ** 2
        places = np.repeat(cells, km.shape[1]), nearest.clip(max=len(centres) - 1).ravel()
        self._scatter = scipy.sparse.csr_array((shares.ravel(), places), self._gather.shape[::-1])

    def of(self, field: Array) -> Array:
        """Return the smoothed field. Masked cells take no part, and stay masked."""
        is_valid = ~np.isnan(field)
        both = np.column_stack([np.where(is_valid, field, 0), is_valid])
        total, weight = (self._scatter @ (self._smooth @ (self._gather @ both))).T
        return np.asarray(total / np.where(is_valid, weight, np.nan))


class ScaleReader:
    """Gives the scales row by row. Going on is cheap, and going back starts again from row 0."""

    def __init__(
        self, surface: Callable[[int], Array | None], regional: RegionalMean, step_hours: float
    ) -> None:
        self._surface, self._regional = surface, regional
        self._fading = np.exp(-step_hours / (24 * RECENT_DAYS))
        self._row = -1
        self._field: Array | None = None
        self._total: Array | float = 0.0  # of the values so far, with their weights
        self._weight: Array | float = 0.0

    def stored(self) -> dict[str, Array]:
        """Return all that it holds at its present row."""
        field = np.full(0, np.nan) if self._field is None else self._field
        held = {"row": self._row, "field": field, "total": self._total, "weight": self._weight}
        return {name: np.asarray(own) for name, own in held.items()}

    def restore(self, stored: Mapping[str, Array]) -> None:
        """Go on from what ``stored`` gave, without the model's earlier records."""
        self._row, self._total, self._weight = int(stored["row"]), stored["total"], stored["weight"]
        self._field = stored["field"] if stored["field"].size else None

    def at(self, row: int) -> Scales | None:
        """Return them on the model's cells, or None for a row that the model lacks."""
        if row < self._row:
            self._row, self._total, self._weight = -1, 0.0, 0.0
        while self._row < row:
            self._row += 1
            self._field = self._surface(self._row)
            values = np.nan if self._field is None else self._field
            self._total = self._fading * self._total + np.nan_to_num(values)
            self._weight = self._fading * self._weight + ~np.isnan(values)
        if self._field is None:
            return None
        recent = self._total / np.where(np.isnan(self._field), np.nan, self._weight)
        return Scales(self._field, self._regional.of(self._field), recent)
