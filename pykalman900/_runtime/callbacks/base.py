"""What all hooks have in common."""

import contextlib
from typing import Any

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.native import Call


class Callback:
    """How Fortran reaches a model or an observation operator."""

    has_tangent = False
    batched = False  # it gains from taking many columns at once
    by_rows = False  # it takes a rank's own rows even of a model that is not split
    stateless = False  # one ``attached`` block may span many steps

    def attached(self, call: Call) -> contextlib.AbstractContextManager[Any]:
        """Surrounds each call into Fortran that uses this hook."""
        return contextlib.nullcontext()

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        """A hook that Fortran calls directly has none."""
        raise TypeError(f"{type(self).__name__} has no callback")
