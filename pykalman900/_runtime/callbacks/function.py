"""Hooks that are written in Python."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykalman900._runtime.arrays import Array, Shape, real_array
from pykalman900._runtime.callbacks.base import Callback
from pykalman900._runtime.callbacks.buffers import LEAST_BYTES, Buffers, Loan, copy_into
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
    one_at_a_time = True
    _has_kept = False  # an array of the ensemble's own memory

    def __post_init__(self) -> None:
        self.has_tangent = self.tangent is not None
        self.batched = self.vectorized

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        function = self.tangent if about.size else self.function
        p, target = (-1, columns) if self.p is None else (self.p, output)
        if columns.nbytes >= LEAST_BYTES and self._is_large(columns):  # the first is quicker
            self._apply_to_copies(function, step, columns, target, about)
            return
        call_hook(
            function, self._converted, self.shape, self.vectorized, p, step, columns, target, about
        )

    def _is_large(self, states: Array) -> bool:
        """Whether the array of one call is."""
        each_call = states.nbytes if self.vectorized else states.itemsize * states.shape[1]
        return each_call >= LEAST_BYTES

    def _calls(self, count: int) -> tuple[list[slice], Shape]:
        """The states that each call takes of so many, and the shape that it takes them in."""
        if self.vectorized:
            return [slice(0, count)], (count, *self.shape)
        return [slice(row, row + 1) for row in range(count)], self.shape

    def _apply_to_copies(
        self, function: Any, step: int, columns: Array, target: Array, about: Array
    ) -> None:
        calls, shape = self._calls(len(columns))
        buffers = self.buffers or Buffers()
        for rows in calls:
            loans = [buffers.lend_copy(about, self.shape)] if about.size else []
            loans.append(buffers.lend_copy(columns[rows], shape))
            copy_into(target[rows], self._result(function, step, loans))
            for loan in loans:
                buffers.take_back(loan)

    def _result(self, function: Any, step: int, loans: list[Loan]) -> Array:
        """Call the function on the loans. The result does not count as keeping one."""
        value = function(step, *(loan.array() for loan in loans))
        states = loans[-1].memory
        result = self._converted(value, step, len(states), len(loans) > 1, states.dtype)
        is_in_place = result.ctypes.data == states.ctypes.data and result.size == states.size
        return states if is_in_place else result

    def may_borrow(self, members: Array) -> bool:
        return self._is_large(members) and not self._has_kept

    def borrow(self, step: int, members: Array) -> Array:
        calls, shape = self._calls(len(members))
        for rows in calls:
            loan = Loan(members[rows].reshape(shape))
            result = self._result(self.function, step, [loan])
            if loan.is_kept:  # so the ensemble moves out, and the other members go as copies
                self._has_kept = True
                members = members.copy()
                copy_into(members[rows], result)
                rest = members[rows.stop :]
                if len(rest):
                    self._apply_to_copies(self.function, step, rest, rest, rest[:0])
                break
            copy_into(members[rows], result)
        return members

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
