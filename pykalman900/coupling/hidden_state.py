"""The check that a model's result depends on nothing but its state and its step.

The filters run one model for all members. A clock, an open file or an older time level that the
model keeps for itself then passes from one member to the next, or is lost between steps.
"""

from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.callbacks import PersistentMembers
from pykalman900._runtime.warnings import warn
from pykalman900.errors import ApproximationWarning

_ROUNDINGS = 200  # by which threads may change a sum from one run to the next
_TURN_OFF = "If this is meant, set check_hidden_state to false."


class HiddenStateCheck:
    """Whether a model has been checked, and what was found. All its filters share one."""

    def __init__(self, is_wanted: bool, remedy: str = "") -> None:
        self.is_due = is_wanted
        self.warning = ""
        self._remedy = remedy
        self._has_failed = False
        self._passed_steps: set[int] = set()

    def __deepcopy__(self, memo: dict[int, Any]) -> "HiddenStateCheck":
        return self

    def conclude(self, finding: str) -> None:
        """End the check. A finding says what the model did, and is empty if it passed."""
        self.is_due = False
        if finding:
            self.warning = " ".join(
                filter(None, [f"the model {finding}.", self._remedy, _TURN_OFF])
            )
            warn(self.warning, ApproximationWarning)

    def is_due_at(self, step: int) -> bool:
        """Say whether a model that is checked as it runs is to be checked at this step."""
        return self.is_due and step not in self._passed_steps

    def note_step(self, step: int, finding: str) -> None:
        """Two steps must pass, since many models set all that they keep anew at their first."""
        self._passed_steps.add(step)
        if self.is_due and (finding or len(self._passed_steps) > 1):
            self.conclude(finding)

    def note_failure(self, problem: str) -> None:
        """The first trial failed. As a rule the real run does too, and tells why."""
        if self._has_failed:
            self.is_due = False
            warn(
                "the model could not be checked for hidden state, since in a process of its own "
                f"it {problem}\nTo do without the check, set check_hidden_state to false.",
                ApproximationWarning,
            )
        self._has_failed = True


def difference(first: Array, second: Array, start: Array) -> float:
    """Return the largest difference of two results from one ``start``, or 0 for mere rounding.

    Each variable goes by its own size, since a state may mix units. One near zero is a difference
    of others, and goes by the typical size.
    """
    sizes = np.maximum(np.abs(first), np.abs(start))
    allowed = _ROUNDINGS * np.finfo(first.dtype).eps * (sizes + np.median(sizes))
    gaps = np.nan_to_num(np.abs(first - second), nan=np.inf)
    return float(gaps.max(initial=0, where=gaps > allowed))


def two_results(step: int | str, gap: float) -> str:
    """Begin a finding."""
    return f"gave two results for the same state at step {step}, which differ by up to {gap:.2g}"


def restart_unless_next(members: PersistentMembers | None, step: int) -> None:
    """For a model's own ``step``: what persists starts anew, unless this step is its next."""
    if members is None or members.is_ready_for(step):
        return
    members.close()
    if step > 0:
        warn(
            f"step {step} does not follow the model's last one, so it starts anew, without what "
            "it has kept. Call step with 0, 1, 2 and so on.",
            ApproximationWarning,
        )
