"""Matrices that Fortran applies by itself, so that no Python runs for a step."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array

# Mirrors matrix_type in fortran/python/bridge.f90.
_LAYOUT = np.dtype([("addresses", "u8", 3), ("sizes", "i8", 4)])


@dataclass(frozen=True, eq=False)
class Matrices:
    """One matrix, or one for each step. See fortran/filters/matrix_hook.f90."""

    shape: tuple[int, int]  # of each
    steps: int  # that have a matrix each; 0 if one serves all
    entries: Array  # of each dense one, column by column; or of the sparse ones, row by row
    columns: Array | None = None  # of sparse entries
    row_starts: Array | None = None

    @classmethod
    def of_dense(cls, array: Array) -> Matrices:
        """Return a copy of a matrix, or of a stack of them."""
        entries = np.array(np.swapaxes(array, -1, -2), np.float64, order="C", ndmin=3)
        steps = len(array) if array.ndim == 3 else 0
        return cls((array.shape[-2], array.shape[-1]), steps, entries)

    @classmethod
    def of_sparse(cls, stacked: Any, steps: int = 0) -> Matrices:
        """Return a copy of a CSR matrix, which has those of so many steps below each other."""
        shape = stacked.shape[0] // max(steps, 1), stacked.shape[1]
        entries, columns = stacked.data.astype(np.float64), stacked.indices.astype(np.intc)
        return cls(shape, steps, entries, columns, stacked.indptr.astype(np.int64))

    @classmethod
    def of_indices(cls, indices: Array, n: int) -> Matrices:
        """Return the matrix that picks these of ``n`` variables."""
        p = len(indices)
        row_starts = np.arange(p + 1, dtype=np.int64)
        return cls((p, n), 0, np.ones(p), (indices % n).astype(np.intc), row_starts)

    def at(self, step: int) -> Any:
        """Return a step's matrix, for NumPy or SciPy."""
        number = step if self.steps else 0
        if self.columns is None or self.row_starts is None:
            return self.entries[number].T
        from scipy.sparse import csr_array

        starts = self.row_starts[number * self.shape[0] :][: self.shape[0] + 1]
        own = slice(starts[0], starts[-1])
        return csr_array((self.entries[own], self.columns[own], starts - starts[0]), self.shape)

    def description(self) -> Array:
        """Return the record by which Fortran finds the arrays."""
        arrays = self.entries, self.columns, self.row_starts
        addresses = [0 if array is None else array.ctypes.data for array in arrays]
        return np.array([(addresses, (*self.shape, self.steps, self.entries.size))], _LAYOUT)
