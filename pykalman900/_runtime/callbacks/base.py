"""What all hooks have in common."""

import contextlib
from typing import Any

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.callbacks.buffers import Buffers
from pykalman900._runtime.native import Call


class Callback:
    """How Fortran reaches a model or an observation operator."""

    has_tangent = False
    batched = False  # it gains from taking many columns at once
    by_rows = False  # it takes a rank's own rows even of a model that is not split
    stateless = False  # one ``attached`` block may span many steps
    one_at_a_time = False  # it runs no two columns side by side, as threads or workers would
    buffers: Buffers | None = None  # which a filter's hooks share from step to step

    def attached(self, call: Call) -> contextlib.AbstractContextManager[Any]:
        """Surrounds each call into Fortran that uses this hook."""
        return contextlib.nullcontext()

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        """A hook that Fortran calls directly has none."""
        raise TypeError(f"{type(self).__name__} has no callback")

    def may_borrow(self, members: Array) -> bool:
        """Say whether this model can advance the members in their own memory, by ``borrow``."""
        return False

    def borrow(self, step: int, members: Array) -> Array:
        """Advance the members with no copy, and return them.

        They are in another array if the model has kept any of this one, which is then its own.
        """
        raise TypeError(f"{type(self).__name__} borrows nothing")


class AlreadyAdvanced(Callback):
    """Stands for a model that has borrowed the members, while Fortran does the rest of the step."""

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        """Leave the members as they are."""
