"""What all ways to call a compiled model share: its parameters, and the check for hidden state."""

import contextlib
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pykalman900._runtime.arrays import Array, Shape
from pykalman900._runtime.callbacks import Callback
from pykalman900.coupling.hidden_state import HiddenStateCheck, differ
from pykalman900.coupling.inputs import check_shapes, values_of_member
from pykalman900.coupling.routines.library import Routines
from pykalman900.coupling.routines.worker_process import WorkerProcess
from pykalman900.coupling.routines.working_folder import ROOT_PREFIX, imitate_working_folder
from pykalman900.errors import InputError


@dataclass(eq=False, kw_only=True)
class RoutineCallback(Callback):
    """One filter's use of a compiled model."""

    routines: Routines
    parameters: dict[str, Array]  # their usual values, in the order of set_parameters
    check: HiddenStateCheck

    def __post_init__(self) -> None:
        self.has_tangent = bool(self.routines.tangent)

    @property
    def needs_check(self) -> bool:
        """Whether the model has yet to be checked for hidden state."""
        return self.check.is_due

    def expect_inputs(self, shapes: Mapping[str, Shape]) -> None:
        """Refuse names that the model's routine does not get."""
        for name in shapes:
            if name not in self.parameters:
                raise InputError(
                    f"the compiled model has no parameter {name!r}. Give CompiledModel "
                    f"parameters={{{name!r}: its usual value}}, and the routine set_parameters."
                )
        check_shapes(self.parameters, shapes)

    def parameter_values(self, member: int) -> Array:
        """Return the array that set_parameters gets for a member. A raster is in C order."""
        values = values_of_member(self.parameters, self.inputs, member).values()
        return np.concatenate([np.empty(0), *map(np.ravel, values)]).astype(self.routines.dtype)

    def check_hidden_state(self, step: int, mean: Array, variance: Array) -> None:
        """Run the same step several times, in a process and a folder that are then thrown away.

        A run from another state comes between the last two, for a model that keeps its input.
        """
        first = np.array(mean, self.routines.dtype).ravel()
        other = first + np.sqrt(variance).ravel().astype(first.dtype)
        with contextlib.ExitStack() as stack:
            try:
                scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix=ROOT_PREFIX)))
                folder = imitate_working_folder(scratch)
                worker = WorkerProcess.start(self.routines, folder, scratch / "log")
            except OSError as error:  # which must not stop a run that needs no other process
                self.check.note_failure(f"could not start: {error}.")
                return
            stack.callback(worker.close)
            result, problem = self._try(worker, step, first)
            if problem or not np.isfinite(result).all():
                self.check.note_failure(problem or "returned NaN or infinity.")
            else:
                self.check.conclude(self._finding(worker, step, first, other, result))

    def _finding(
        self, worker: WorkerProcess, step: int, first: Array, other: Array, result: Array
    ) -> str:
        again, problem = self._try(worker, step, first)
        if problem:
            return f"ran from step {step} once, but from the same state a second time it failed"
        if not differ(result, again, first):
            _, problem = self._try(worker, step, other)
            if problem:  # that state may be one that the model refuses
                return ""
            again, problem = self._try(worker, step, first)
        if problem or differ(result, again, first):
            return f"gave two different results for the same state at step {step}"
        return ""

    def _try(self, worker: WorkerProcess, step: int, state: Array) -> tuple[Array, str]:
        result = state.copy()
        worker.ask(step, result, self.parameter_values(0))
        return result, worker.answer(result)
