"""Large arrays for hooks, with as few copies and as little new memory as their promise allows.

A hook may keep the array that it is given. So memory is only lent to it, and is used again only if
no array of the hook's refers to it afterwards.
"""

import weakref
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, Shape
from pykalman900._runtime.native import extension

LEAST_BYTES = 2**20  # of an array for which this costs less than a new copy
_MOST_VALUES = 2**30  # in one call of Fortran, which counts in 32 bits


class _Lender:
    """The base of a lent array. That array, and every view of it, keeps this alive."""

    def __init__(self, memory: Array) -> None:
        self._memory = memory
        self.__array_interface__ = memory.__array_interface__


class Loan:
    """Memory that a hook gets as an array of its own."""

    def __init__(self, memory: Array) -> None:
        self.memory = memory
        self._lender: weakref.ref[_Lender] | None = None

    def array(self) -> Array:
        """Return the hook's array. Hold no reference to it, or it counts as kept."""
        lender = _Lender(self.memory)
        self._lender = weakref.ref(lender)
        return np.asarray(lender)

    @property
    def is_kept(self) -> bool:
        """Whether that array is still in use. The memory is then the hook's."""
        return self._lender is not None and self._lender() is not None


class Buffers:
    """Memory that hooks have not kept. The system takes longer to supply it than to copy it."""

    _MOST = 2  # a tangent takes the state and the modes

    def __init__(self) -> None:
        self._free: list[Array] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Buffers, ()  # a copy of any kind starts with none

    def lend_copy(self, source: Array, shape: Shape) -> Loan:
        """Return the loan of a copy, in this shape."""
        buffer = self._take(source.nbytes)
        memory = buffer[: source.nbytes].view(source.dtype).reshape(shape)
        copy_into(memory, source)
        return Loan(memory)

    def take_back(self, loan: Loan) -> None:
        """Keep the memory of such a loan for the next, unless the hook has kept it."""
        if not loan.is_kept:
            self._free.append(np.asarray(loan.memory.base))
            self._free.sort(key=len)
            del self._free[: -self._MOST]

    def _take(self, size: int) -> Array:
        """The smallest free buffer that holds so many bytes, or a new one."""
        for place, buffer in enumerate(self._free):
            if len(buffer) >= size:
                return self._free.pop(place)
        return np.empty(size, np.uint8)


def copy_into(target: Array, source: Array) -> None:
    """Copy between contiguous arrays of one type and size, on all threads if they are large."""
    if source.nbytes < LEAST_BYTES:
        target[...] = source.reshape(target.shape)
        return
    if target.ctypes.data == source.ctypes.data:
        return
    copy = extension(target.itemsize, False).copy
    for first in range(0, target.size, _MOST_VALUES):
        part = slice(first, first + _MOST_VALUES)
        copy(source.reshape(-1)[part], target.reshape(-1)[part])
