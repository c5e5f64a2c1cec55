"""A filter's state at one moment, and the move from one to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.native import Call
from pykalman900.errors import UnusableFilterError
from pykalman900.quality import Innovations


@dataclass(frozen=True)
class Snapshot:
    """All that changes as a filter runs."""

    arrays: tuple[Array, ...]  # this rank's parts
    columns: int = 0  # modes in use, for a filter that holds a square root
    step: int = 0
    corrected: bool = False
    kept: float = 1.0
    carried: Mapping[str, Array] = field(default_factory=dict)  # what optional features remember
    innovations: Innovations | None = None


@dataclass(frozen=True)
class Transition:
    """A call into Fortran, recorded before it is made.

    Fortran's own report then says which snapshot holds, so Ctrl-C can strike between any two
    statements without leaving new arrays beside an old step.
    """

    before: Snapshot
    after: Snapshot  # but for what the call reports
    call: Call
    spoils_before: bool = False

    def outcome(self) -> Snapshot:
        if self.call.succeeded:
            new, call = self.after, self.call
            arrays = (np.delete(new.arrays[0], call.lost, axis=0),) if call.lost else new.arrays
            progress = call.count, new.step, new.corrected, new.kept * call.kept
            return Snapshot(arrays, *progress, new.carried, new.innovations)
        if self.spoils_before:
            raise UnusableFilterError(
                "this filter cannot be used: its arrays are too large to keep a copy of, and the "
                f"prediction from step {self.before.step} has overwritten them without "
                "finishing. Load a checkpoint, or make a new filter."
            )
        return self.before
