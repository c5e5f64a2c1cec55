"""The ranks that share a filter. This class is the interface, and the team of one process."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.native import HAS_MPI, Call
from pykalman900._runtime.warnings import as_flag, warn_no_effect
from pykalman900.errors import InputError

T = TypeVar("T")
HOW_TO_GET_MPI = (
    "Run scripts/setup --mpi, or install Open MPI and ScaLAPACK and then, in the source folder: "
    "pip install '.[mpi]' -Csetup-args=-Dmpi=true"
)


class Team:
    """Every rank makes the same calls in the same order, inside ``together``."""

    rank, size = 0, 1
    neighbours = 1  # ranks on this machine, which share its memory
    handle: int | None = None  # of the communicator, for Fortran

    def together(self) -> contextlib.AbstractContextManager[Any]:
        """An exception on any rank, anywhere in the block, is raised on all of them."""
        return contextlib.nullcontext()

    def in_fortran(self) -> contextlib.AbstractContextManager[Any]:
        """Surrounds a call into Fortran that all ranks make."""
        return contextlib.nullcontext()

    def watched(self, hook: Callable[..., T]) -> Callable[..., T]:
        """A hook that may exchange messages, so that its exception cannot hang the others."""
        return hook

    def everyones(self, value: T) -> list[T]:
        return [value]

    def collect(self, value: T) -> list[T]:
        """Everyone's values on the first rank, and an empty list on the others."""
        return [value]

    def first(self, value: T, rank: int = 0) -> T:
        """The value that the first rank has, or the given one."""
        return value

    def joined(self, own: Array, counts: list[int]) -> Array:
        """The ranks' arrays side by side along the last axis."""
        return own

    def call(self, count: int = 0) -> Call:
        return Call(count, self.handle, self.rank, self.size)

    def run(self, routine: Callable[..., None], *arguments: Any, count: int = 0) -> Call:
        """Call a Fortran routine that takes no hook, on all ranks, and raise what went wrong."""
        call = self.call(count)
        with self.together():
            with self.in_fortran():
                routine(call.buffer, *arguments)
            call.check()
        return call

    def require_same(self, settings: dict[str, Any]) -> None:
        first, *others = self.everyones(settings)
        for rank, other in enumerate(others, 1):
            for name in (name for name in first if other.get(name) != first[name]):
                raise InputError(
                    f"the ranks must agree on {name}, but rank 0 has {first[name]!r} and rank "
                    f"{rank} has {other.get(name)!r}."
                )


ALONE = Team()


def team_of(comm: Any, split: Any = False) -> Team:
    """The team of a communicator, or of this process alone. ``split`` is only checked."""
    if as_flag(split, "split") and comm is None:
        warn_no_effect("split", "there is no comm to split the state over")
    if comm is None:
        return ALONE
    if not HAS_MPI:
        raise InputError(f"comm needs the MPI build, and this one is serial. {HOW_TO_GET_MPI}")
    try:
        from pykalman900.parallel.mpi import team_on
    except ImportError as error:
        raise InputError(f"comm needs mpi4py ({error}). {HOW_TO_GET_MPI}") from None
    return team_on(comm)


def usable_cores() -> set[int]:
    usable = getattr(os, "sched_getaffinity", None)
    return set(usable(0) if usable else range(os.cpu_count() or 1))
