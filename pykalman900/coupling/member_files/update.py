"""Takes one variable of the members' copies through the analysis, slab by slab.

Each rank reads and writes only its own members. In a round, each analyses another slab: the
members' parts of it go to that rank, and come back.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.kernels import Kernels
from pykalman900.analysis import bounded_message
from pykalman900.coupling.member_files.members import Members
from pykalman900.coupling.member_files.rule import Rule
from pykalman900.coupling.member_files.slabs import Slab, random_access, shape_of, slabs
from pykalman900.io.netcdf.files import naming, opened
from pykalman900.io.netcdf.variables import Variable


@dataclass(frozen=True, eq=False)
class _Copy:
    """One member's variable."""

    variable: Variable
    store: Any  # which slabs are read from and written to
    shown: Path  # the file's name once it is complete
    is_updated: bool

    def read(self, slab: Slab) -> Array:
        with naming(self.shown):
            return np.asarray(self.store[slab or ...])

    def write(self, slab: Slab, values: Array, limits: tuple[float | None, float | None]) -> int:
        """Return how many values the file could not hold."""
        values = values.reshape(shape_of(slab))
        before = self.read(slab) if self.variable.keeps_some(values) else None
        stored, cut = self.variable.encode(values, before, limits)
        with naming(self.shown, writing=True):
            self.store[slab or ...] = stored
        return cut


class Update:
    """``copies`` are in a scratch folder, and ``shown`` has the names that they will get."""

    def __init__(
        self, copies: Members, shown: Sequence[Path], rule: Rule, name: str, slab_values: int
    ) -> None:
        self._copies, self._shown, self._rule, self._name = copies, shown, rule, name
        self._ranks = copies.communicator
        most = max(slab_values // len(shown), 1)
        self._slabs = list(slabs(rule.blocks[name], most, rule.cutting_order(name)))
        self._bounded = np.zeros(2, int)  # values and means that a bound moved
        self._cut = 0  # values beyond what the files can hold
        self._unevenly_masked = 0  # cells

    def run(self, scratch: Path, progress: Callable[[int, int], None]) -> list[str]:
        """Update the files, and return the notes on that."""
        with contextlib.ExitStack() as stack:
            own = [self._opened(stack, number, scratch) for number in self._copies.own]
            types = self._ranks.allgather([copy.variable.dtype for copy in own])
            dtype = np.result_type(*itertools.chain(*types))
            for first in range(0, len(self._slabs), self._ranks.size):
                progress(first, len(self._slabs))
                self._round(own, self._slabs[first : first + self._ranks.size], dtype, types)
        counts = np.array([*self._bounded, self._cut, self._unevenly_masked])
        return self._notes(*np.sum(self._ranks.allgather(counts), axis=0))

    def _opened(self, stack: contextlib.ExitStack, number: int, scratch: Path) -> _Copy:
        shown, is_updated = self._shown[number], self._copies.is_updated(number)
        dataset = stack.enter_context(opened(self._copies.paths[number], is_updated, shown))
        variable = Variable(dataset, self._name, shown)
        block = self._rule.blocks[self._name]
        access = random_access(variable.stored, block, scratch, shown, is_updated)
        return _Copy(variable, stack.enter_context(access), shown, is_updated)

    def _round(
        self, own: list[_Copy], turn: list[Slab], dtype: np.dtype[Any], types: list[Any]
    ) -> None:
        ranks = self._ranks
        parts = [np.empty((len(own), 0), dtype)] * ranks.size
        for rank, slab in enumerate(turn):
            parts[rank] = np.empty((len(own), math.prod(shape_of(slab))), dtype)
            for row, copy in zip(parts[rank], own, strict=True):
                row[:] = copy.variable.decode(copy.read(slab)).ravel()
        parts = ranks.exchange(parts)
        members = parts[0] if ranks.size == 1 else np.concatenate(parts)
        with ranks.in_fortran():
            if ranks.rank < len(turn):
                self._analyse(turn[ranks.rank], members)
        parts = ranks.exchange(np.split(members, np.cumsum(list(map(len, types)))[:-1]))
        for slab, part in zip(turn, parts, strict=False):
            for row, copy in zip(part, own, strict=True):
                if copy.is_updated:
                    self._cut += copy.write(slab, row, self._rule.limits(self._name))

    def _analyse(self, slab: Slab, members: Array) -> None:
        """A cell that is masked in any member comes back as NaN, which leaves it as it is."""
        if Kernels(members.dtype).first_nonfinite(members) is None:
            self._bounded += self._rule.apply(self._name, slab, members)
            return
        gaps = np.count_nonzero(~np.isfinite(members), axis=0)
        self._unevenly_masked += int(np.count_nonzero((gaps > 0) & (gaps < len(members))))
        limits = [limit for limit in self._rule.limits(self._name) if limit is not None]
        members[:, gaps > 0] = limits[0] if limits else 0
        self._bounded += self._rule.apply(self._name, slab, members)
        members[:, gaps > 0] = np.nan

    def _notes(self, values: int, means: int, cut: int, uneven: int) -> list[str]:
        name = self._name
        masked = f"{uneven:,} cells of {name} are masked in some members only, and are unchanged."
        notes = {
            masked: uneven,
            f"{cut:,} values of {name} were cut to the range that the files can hold.": cut,
            bounded_message((values, means), name): values,
        }
        return [note for note, count in notes.items() if count]
