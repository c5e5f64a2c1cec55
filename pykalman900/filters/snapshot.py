"""A filter's state at one moment, and the move from one to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.native import Call
from pykalman900.errors import UnusableFilterError
from pykalman900.quality import Innovations

# Begins the name of a carried array with a row for each member, which is dropped with that member.
OF_MEMBERS = "of_members_"


@dataclass(frozen=True, eq=False)
class GatheredMoments:
    """The whole state's mean and variance on every rank, so that one rank alone can ask."""

    of: tuple[Array, ...]  # the arrays of the estimate that they belong to
    mean: Array
    variance: Array


@dataclass(frozen=True)
class Snapshot:
    """All that changes as a filter runs."""

    arrays: tuple[Array, ...]  # this rank's parts of the estimate
    columns: int = 0  # modes in use, for a filter that holds a square root
    step: int = 0
    corrected: bool = False
    kept: float = 1.0  # the share of the variance that this step's reductions have kept
    carried: Mapping[str, Array] = field(default_factory=dict)  # what optional features remember
    innovations: Innovations | None = None
    gathered: GatheredMoments | None = None
    finished: bool = False  # whether the user has said that no more observations will come
    analyses: int = 0  # at this step
    log_likelihood: float | None = None  # of this step's observations, if it was asked for

    @property
    def moments(self) -> GatheredMoments | None:
        """Those that were gathered for this very estimate. A copy with other arrays has none."""
        gathered = self.gathered
        return gathered if gathered is not None and gathered.of is self.arrays else None


@dataclass(frozen=True)
class Transition:
    """A call into Fortran, recorded before it is made.

    Fortran's own report then says which snapshot holds, so Ctrl-C can strike between any two
    statements without leaving new arrays beside an old step.
    """

    before: Snapshot
    after: Snapshot  # but for what the call reports
    call: Call
    overwrites: bool = False  # whether a call that fails may have changed the arrays of `before`

    @property
    def has_spoiled(self) -> bool:
        """Whether neither snapshot holds."""
        return self.overwrites and self.call.started and not self.call.succeeded

    def outcome(self) -> Snapshot:
        """Return the snapshot that holds now."""
        after, call = self.after, self.call
        if call.succeeded:
            arrays = after.arrays if call.moved is None else (call.moved,)
            carried = after.carried
            if call.lost:
                arrays = (np.delete(arrays[0], call.lost, axis=0),)
                carried = {
                    name: np.delete(own, call.lost, axis=0) if name.startswith(OF_MEMBERS) else own
                    for name, own in carried.items()
                }
            log_likelihood, gained = after.log_likelihood, call.log_density
            if gained is not None:
                log_likelihood = (log_likelihood or 0.0) + gained
            return Snapshot(
                arrays,
                call.count,
                after.step,
                after.corrected,
                after.kept * call.kept,
                carried,
                after.innovations,
                analyses=after.analyses,
                log_likelihood=log_likelihood,
            )
        if self.has_spoiled:
            raise UnusableFilterError(
                "this filter cannot be used: its arrays are too large to keep a copy of, and the "
                f"prediction from step {self.before.step} has overwritten them without "
                "finishing. Load a checkpoint, or make a new filter."
            )
        return self.before
