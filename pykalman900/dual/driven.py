"""How a model written in Python gets each member's parameters and forcing."""

import itertools
from typing import Any

from pykalman900._runtime.arrays import Array, Shape
from pykalman900._runtime.callbacks import Callback, FunctionCallback
from pykalman900.hooks import ModelHooks


class Driven(Callback):
    """A model that gets each member's own parameters and forcing."""

    def __init__(self, model: ModelHooks, shape: Shape) -> None:
        self.batched = model.vectorized
        self.arguments: list[dict[str, Array]] = []
        self._step: Any = model.step
        self._shape = shape

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        """Advance these members, each with its own values."""
        # The hook is called once for all these members, or once for each in turn.
        members: Any = itertools.count(offset)
        if self.batched:
            members = iter([slice(offset, offset + len(columns))])

        def driven(l: int, x: Array) -> Any:
            own = next(members)
            inputs = [
                {name: values[own].copy() for name, values in given.items()}
                for given in self.arguments
            ]
            return self._step(l, x, *inputs)

        callback = FunctionCallback("the model", driven, None, self.batched, self._shape)
        callback.apply(step, offset, columns, output, about)
