"""What Fortran calls back, with the arguments (step, offset, columns, output, about).

``offset`` counts the columns before these, where a rank gets only some.

Those arrays are views of Fortran's memory, which is reused and freed. They never leave
``apply``: a user's hook gets copies, and ``Call.check`` empties these frames after an exception.
"""

import contextlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykalman900._runtime.arrays import Array, Shape, real_array
from pykalman900._runtime.native import Call, call_hook
from pykalman900._runtime.timing import OBSERVATION
from pykalman900.errors import InputError


class Callback:
    """How Fortran reaches a model or an observation operator."""

    has_tangent = False
    batched = False  # it gains from taking many columns at once
    by_rows = False  # it takes a rank's own rows even of a model that is not split
    stateless = False  # one ``attached`` block may span many steps

    def attached(self, call: Call) -> contextlib.AbstractContextManager[Any]:
        """Surrounds each call into Fortran that uses this hook."""
        return contextlib.nullcontext()

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        """A hook that Fortran calls directly has none."""
        raise TypeError(f"{type(self).__name__} has no callback")


@dataclass
class FunctionCallback(Callback):
    """A model's step or an observation operator, written in Python."""

    name: str
    function: Any
    tangent: Any
    vectorized: bool
    shape: Shape  # of the state
    p: int | None = None  # observations at this step, with the missing ones; None for a model
    present: NDArray[np.intp] | None = None
    stateless = True

    def __post_init__(self) -> None:
        self.has_tangent = self.tangent is not None
        self.batched = self.vectorized

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        function = self.tangent if about.size else self.function
        p, target = (-1, columns) if self.p is None else (self.p, output)
        call_hook(
            function, self._converted, self.shape, self.vectorized, p, step, columns, target, about
        )

    def _converted(self, value: Any, step: int, count: int, of_tangent: int, dtype: Any) -> Array:
        """The hook's result as flat rows, without the missing observations."""
        batch = (count,) if self.vectorized else ()
        name = f"{self.name}'s tangent" if of_tangent else self.name
        if value is None:
            raise InputError(
                f"{name} returned None at step {step}. A hook that works in place must still "
                "return its array."
            )
        plain = type(value) is np.ndarray and value.dtype.kind == "f"
        result: Array = value if plain else real_array(value, f"the result of {name}")
        size = math.prod(self.shape) if self.p is None else self.p
        row = result.shape[len(batch) :]
        fits = row in (self.shape, (size,), ()) or self.p is not None
        if not (fits and result.shape[: len(batch)] == batch and math.prod(row) == size):
            expected = batch + (self.shape if self.p is None else (size,))
            reason = "" if self.p is None else f": that step has {size:,} observations"
            raise InputError(
                f"{name} returned shape {result.shape} at step {step}, but {expected} was "
                f"expected{reason}."
            )
        result = result.reshape(*batch, size)
        with np.errstate(over="ignore"):  # Fortran reports the infinity, with its member
            kept = result if self.present is None else result[..., self.present]
            return np.ascontiguousarray(kept, dtype)


@dataclass
class LinearCallback(Callback):
    """Picks variables and, given a matrix, combines them. It is its own tangent."""

    indices: NDArray[np.intp] | None
    matrix: Any = None
    has_tangent = batched = by_rows = True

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
