"""Weights on the cells around some places, whose positions are fractional indices."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from pykalman900._runtime.arrays import Array, Shape


def multilinear(positions: Sequence[Array], shape: Shape, count: int) -> scipy.sparse.csr_array:
    """Return ``(count, cells)`` weights, from the position of each place along each axis.

    A position past an axis's last cell lies between that and its first, as on a globe. A place
    with a NaN position gets an empty row.
    """
    is_known = np.ones(count, bool)
    for position in positions:
        is_known &= ~np.isnan(position)
    axes = [
        _neighbours(position[is_known], extent)
        for position, extent in zip(positions, shape, strict=True)
    ]
    rows = np.flatnonzero(is_known)
    cells, shares = [], []
    for corner in itertools.product(*axes):
        cell: Array = np.zeros(len(rows), np.intp)
        share: Array = np.ones(len(rows))
        for (index, weight), extent in zip(corner, shape, strict=True):
            cell, share = cell * extent + index, share * weight
        cells.append(cell)
        shares.append(share)
    places = np.repeat(rows, len(cells)), np.column_stack(cells).ravel()
    entries = np.column_stack(shares).ravel(), places
    weights = scipy.sparse.csr_array(entries, (count, math.prod(shape)))
    weights.eliminate_zeros()
    return weights


def _neighbours(position: Array, extent: int) -> list[tuple[Array, Array]]:
    """The cells on either side along one axis, each with its share."""
    lower = position.astype(np.intp)
    share = position - lower
    if not share.any():
        return [(lower, 1 - share)]
    return [(lower, 1 - share), ((lower + 1) % extent, share)]


def without_masked(weights: scipy.sparse.csr_array, valid: Array) -> scipy.sparse.csr_array:
    """Weights on the valid cells alone, which again add up to 1. A row with none is empty."""
    kept = weights.copy()
    kept.data = kept.data * valid[kept.indices]
    kept.eliminate_zeros()
    kept.data /= np.repeat(kept.sum(axis=1), np.diff(kept.indptr))
    return kept


def sampled(weights: scipy.sparse.csr_array, values: Array) -> Array:
    """Interpolate a flat field among its valid cells. A place with none of those gets NaN."""
    valid = np.isfinite(values)
    if not valid.all():
        weights, values = without_masked(weights, valid), np.where(valid, values, 0)
    has_cells = np.diff(weights.indptr) > 0
    interpolated: Array = np.where(has_cells, weights @ values, np.nan)
    return interpolated


def along_axis(axis: Array, values: Array) -> Array:
    """Return fractional indices along a coordinate that rises or falls. The ends are held."""
    order = np.argsort(axis)
    return np.asarray(np.interp(values, axis[order], order))


def is_steady(axis: Array) -> bool:
    """Say whether a coordinate rises throughout, or falls throughout."""
    steps = np.diff(axis)
    return bool((steps > 0).all() or (steps < 0).all())
