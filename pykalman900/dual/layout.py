"""The parameters of a fit as one vector of the numbers that can vary by themselves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array


class Layout:
    """Each value is one entry, except in the parameters that are named as ``covariances``.

    Such a matrix is ``C L D L^T C^T``, where ``C`` is the Cholesky factor of its start. Its entries
    are a lower triangle with the positive ``D`` on the diagonal, and the unit triangle ``L`` below.
    """

    def __init__(self, start: Mapping[str, Array], covariances: list[str]) -> None:
        self._shapes = {name: own.shape for name, own in start.items()}
        self._roots = {name: np.linalg.cholesky(start[name]) for name in covariances}
        entries = {name: own.ravel() for name, own in start.items()}
        for name in covariances:
            entries[name] = np.eye(len(start[name]))[np.tril_indices(len(start[name]))]
        self.names = [name for name, own in entries.items() for _ in own]
        self.start = np.concatenate(list(entries.values())).astype(float)

    def flat(self, entries: Array) -> Array:
        """Return all values that these entries stand for, flattened."""
        names, parts = np.array(self.names), []
        for name in self._shapes:
            own = entries[names == name]
            parts.append(_covariance(self._roots[name], own) if name in self._roots else own)
        return np.concatenate(parts)

    def by_name(self, flat: Array) -> dict[str, Any]:
        """Return numbers for all values as each parameter's own number or array."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        parts = zip(self._shapes.items(), np.split(flat.copy(), ends), strict=False)
        return {
            name: own.reshape(shape) if shape else float(own[0]) for (name, shape), own in parts
        }


def could_be_covariance(value: Array) -> bool:
    """Say whether this is a symmetric, positive definite matrix of two rows or more."""
    if value.ndim != 2 or not value.shape[0] == value.shape[1] > 1:
        return False
    return bool(np.allclose(value, value.T, atol=0) and np.linalg.eigvalsh(value)[0] > 0)


def _covariance(root: Array, entries: Array) -> Array:
    triangle = np.zeros(root.shape)
    triangle[np.tril_indices(len(root))] = entries
    factor = root @ (np.tril(triangle, -1) + np.eye(len(root)))
    matrix = (factor * triangle.diagonal()) @ factor.T
    return np.ravel(matrix + matrix.T) / 2
