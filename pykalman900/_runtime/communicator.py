"""The ranks that share a filter. This class is the interface, and serves a single process."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError

T = TypeVar("T")


class Communicator:
    """Every rank makes the same calls in the same order, inside ``together``."""

    rank = 0
    size = 1
    ranks_on_node = 1  # those on this machine, which share its memory
    comm: Any = None  # mpi4py's, as a filter takes it
    handle: int | None = None  # MPI's own, for Fortran

    def together(self) -> contextlib.AbstractContextManager[Any]:
        """Raise on all ranks an exception that any rank has, anywhere in the block."""
        return contextlib.nullcontext()

    def in_fortran(self) -> contextlib.AbstractContextManager[Any]:
        """Surround a call into Fortran that all ranks make."""
        return contextlib.nullcontext()

    def watched(self, hook: Callable[..., T]) -> Callable[..., T]:
        """Wrap a hook that may exchange messages, so that its exception cannot hang the others."""
        return hook

    def allgather(self, value: T) -> list[T]:
        """Return the value of every rank, in their order."""
        return [value]

    def gather(self, value: T) -> list[T]:
        """Return the value of every rank on the first, and an empty list on the others."""
        return [value]

    def broadcast(self, value: T, rank: int = 0) -> T:
        """Return the value that one rank has."""
        return value

    def exchange(self, values: list[T]) -> list[T]:
        """Send each rank its entry, and return the entries that the ranks have for this one."""
        return values

    def concatenate(self, own: Array, counts: list[int]) -> Array:
        """Return the ranks' arrays side by side. ``counts`` are their extents on the last axis."""
        return own

    def require_same(self, settings: dict[str, Any]) -> None:
        """Refuse settings on which the ranks differ, and name the first."""
        first, *others = self.allgather(settings)
        for rank, other in enumerate(others, 1):
            for name, value in first.items():
                if other.get(name) != value:
                    raise InputError(
                        f"the ranks must agree on {name}, but rank 0 has {value!r} and rank "
                        f"{rank} has {other.get(name)!r}."
                    )


SERIAL = Communicator()
