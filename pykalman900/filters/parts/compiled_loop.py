"""Steps that differ only in their observed values and gaps run in one call into Fortran."""

from dataclasses import dataclass, field, replace

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.kernels import Loop
from pykalman900.filters.snapshot import Snapshot, Transition

LARGEST_FILTER = 2**18  # numbers in a filter that still gains from the loop
_MOST_OPERATIONS = 2**27  # in one call, which Ctrl-C cannot end unless a hook is in Python
_OVERHEAD = 2000  # operations that take as long as a step's calls and checks


@dataclass(frozen=True)
class LoopTransition(Transition):
    """Fortran counts its predictions and corrections, and leaves the arrays at the last."""

    loop: Loop = field(kw_only=True)

    def outcome(self) -> Snapshot:
        """Return the snapshot that the loop has reached."""
        done = self.call.count
        if done == 0:
            return self.before
        row, is_corrected = (done - 1) // 2, done % 2 == 0
        densities = self.loop.densities if is_corrected else None
        return replace(
            self.before,
            step=self.before.step + row + 1,
            corrected=is_corrected,
            analyses=int(is_corrected and not np.isnan(self.loop.values[row]).all()),
            log_likelihood=None if densities is None else float(densities[row]),
        )


def steps_in_one_call(tall: Array, p: int) -> int:
    """Return how many steps to take at most, for this covariance or ensemble and ``p`` values."""
    operations = (tall.size + p * len(tall)) * len(tall)
    return _MOST_OPERATIONS // (operations + _OVERHEAD) + 1
