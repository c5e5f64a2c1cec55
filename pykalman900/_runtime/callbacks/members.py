"""Members that persist: each has a process or a folder of its own from step to step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NoReturn

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900._runtime.warnings import warn
from pykalman900.errors import ApproximationWarning, InputError


class PersistentMembers(ABC):
    """What the members of one filter keep beside their states.

    Under MPI, a rank has those whose number leaves its own when divided by the number of ranks.
    """

    can_repeat_a_step = False

    @abstractmethod
    def is_ready_for(self, step: int) -> bool:
        """Say whether all members that have started go on from this step."""

    @abstractmethod
    def clone(self) -> PersistentMembers:
        """Return members that go on from here by themselves."""

    @abstractmethod
    def close(self) -> None:
        """Let go of all that they keep. Any further step starts them anew."""

    def stored(self, step: int, communicator: Communicator) -> dict[str, Any]:
        """Return arrays or streams of what they keep at this step, if a checkpoint can hold it."""
        return {}

    def restore(self, arrays: Mapping[str, Array], step: int, communicator: Communicator) -> None:
        """Go on from a checkpoint's arrays. Without any of ``stored``, they start anew."""
        self.close()
        if step > 0:
            warn(
                "the checkpoint has the members' states, but not what their models keep beside. "
                f"So each model starts anew at step {step}, and must set its clock and its files "
                "by the step that it is given.",
                ApproximationWarning,
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> PersistentMembers:
        return self.clone()

    def __reduce__(self) -> NoReturn:
        raise InputError("a filter whose members persist cannot be pickled. Use save and load.")
