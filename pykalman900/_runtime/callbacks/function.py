"""Hooks that are written in Python."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykalman900._runtime.arrays import Array, Shape, real_array
from pykalman900._runtime.callbacks.base import Callback
from pykalman900._runtime.native import call_hook
from pykalman900.errors import InputError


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
