"""Steps that differ only in their observed values run in one call into Fortran."""

from dataclasses import dataclass, replace

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.filters.snapshot import Snapshot, Transition

LARGEST_FILTER = 2**18  # numbers in a filter that still gains from the loop
_MOST_STEPS = 1000  # in one call


@dataclass(frozen=True)
class LoopTransition(Transition):
    """Fortran counts its predictions and corrections, and leaves the arrays at the last."""

    def outcome(self) -> Snapshot:
        """Return the snapshot that the loop has reached."""
        done = self.call.count
        step = self.before.step + (done + 1) // 2
        return replace(self.before, step=step, corrected=done % 2 == 0)


def steps_with_same_gaps(values: Array, count: int) -> list[int]:
    """For each of ``count`` steps, how many of those after it can follow it in one call.

    ``values`` has a row for each step, and may end early.
    """
    following = np.zeros(count, int)
    if len(values) > 1:
        missing = np.isnan(values).reshape(len(values), -1)
        changes = (missing[1:] != missing[:-1]).any(axis=1)
        last_of_each_run = np.append(np.flatnonzero(changes), len(changes))
        steps = np.arange(len(values))
        last_alike = last_of_each_run[np.searchsorted(last_of_each_run, steps)]
        following[steps] = np.minimum(last_alike - steps, _MOST_STEPS)
    return list(following.tolist())
