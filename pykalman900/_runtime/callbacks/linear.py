"""Observation operators that are indices or matrices."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.callbacks.base import Callback
from pykalman900._runtime.callbacks.matrices import Matrices
from pykalman900._runtime.native import Call
from pykalman900._runtime.timing import OBSERVATION


@dataclass
class LinearCallback(Callback):
    """Picks variables and, given a matrix, combines them. It is its own tangent."""

    indices: NDArray[np.intp] | None
    matrix: Any = None
    # For Fortran to apply in place of those: all observations' rows, and which are not missing.
    compiled: tuple[Matrices, NDArray[np.bool_]] | None = None
    has_tangent = batched = by_rows = True

    def attached(self, call: Call) -> contextlib.AbstractContextManager[Any]:
        if self.compiled:
            matrices, is_given = self.compiled
            call.point_to("operator_matrix", matrices.description())
            call.point_to("given", is_given)
        return contextlib.nullcontext()

    def within(self, mine: slice, total: int) -> "LinearCallback":
        """The part that these variables add to the result."""
        if self.indices is None:
            return LinearCallback(None, self.matrix[:, mine])
        from scipy.sparse import identity

        indices = self.indices % total
        held = np.flatnonzero((mine.start <= indices) & (indices < mine.stop))
        matrix = identity(len(indices), np.float32, "csr") if self.matrix is None else self.matrix
        return LinearCallback(indices[held] - mine.start, matrix[:, held])

    def transposed(self, rows: Array, n: int) -> Array:
        """The adjoint, for rows of observations and a state of ``n`` variables."""
        picked = rows if self.matrix is None else (self.matrix.T @ rows.T).T
        if self.indices is None:
            return np.asarray(picked)
        result = np.zeros((len(rows), n))
        np.add.at(result.T, self.indices, picked.T)
        return result

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        with OBSERVATION:
            picked = columns if self.indices is None else columns[:, self.indices]
            if self.matrix is None:
                output[...] = picked
            else:
                with np.errstate(over="ignore", invalid="ignore"):
                    output[...] = (self.matrix @ picked.T).T
