"""What all hooks have in common."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from pykalman900._runtime.arrays import Array, Shape
from pykalman900._runtime.callbacks.buffers import Buffers
from pykalman900._runtime.callbacks.members import PersistentMembers
from pykalman900._runtime.native import Call
from pykalman900.errors import InputError


class Callback:
    """How Fortran reaches a model or an observation operator."""

    has_tangent = False
    batched = False  # it gains from taking many columns at once
    by_rows = False  # it takes a rank's own rows even of a model that is not split
    stateless = False  # one ``attached`` block may span many steps
    one_at_a_time = False  # it runs no two columns side by side, as threads or workers would
    may_lose_members = False  # it gives up on one whose run has failed
    buffers: Buffers | None = None  # which a filter's hooks share from step to step
    members: PersistentMembers | None = None  # of a model whose members persist
    inputs: Mapping[str, Array] | None = None  # each member's own parameters, the members first
    # If any result wraps, the period of each: of the whole state, or of the observations present.
    periods: Array | None = None
    near: Array | None = None  # the values of those observations, whose branch the results take

    def attached(self, call: Call) -> contextlib.AbstractContextManager[Any]:
        """Surrounds each call into Fortran that uses this hook."""
        return contextlib.nullcontext()

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        """A hook that Fortran calls directly has none."""
        raise TypeError(f"{type(self).__name__} has no callback")

    @property
    def needs_check(self) -> bool:
        """Whether the filter is to call ``check_hidden_state`` before its next step."""
        return False

    def check_hidden_state(self, step: int, mean: Array, variance: Array) -> None:
        """Warn unless the same state and step give the same result twice."""
        raise TypeError(f"{type(self).__name__} has no such check")

    def expect_inputs(self, shapes: Mapping[str, Shape]) -> None:
        """Refuse ``inputs`` of these names and shapes, unless the model takes them."""
        raise InputError(
            "DualENKF needs a Model whose step is a Python function, a CompiledModel or a "
            "BlackBoxModel."
        )

    @contextlib.contextmanager
    def looking_ahead(self) -> Iterator[None]:
        """Surround steps that are undone afterwards."""
        home = self.members
        if home is None:
            yield
            return
        self.members = ahead = home.clone()
        try:
            yield
        finally:
            self.members = home
            ahead.close()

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
