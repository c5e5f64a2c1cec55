"""What all ways to call a compiled model share: its parameters, and the check for hidden state."""

import contextlib
import itertools
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pykalman900._runtime.arrays import Array, Shape
from pykalman900._runtime.callbacks import Callback
from pykalman900.coupling.hidden_state import HiddenStateCheck, difference, two_results
from pykalman900.coupling.inputs import check_shapes, values_of_member
from pykalman900.coupling.routines.library import Routines
from pykalman900.coupling.routines.worker_process import WorkerProcess
from pykalman900.coupling.routines.working_folder import ROOT_PREFIX, imitate_working_folder
from pykalman900.errors import InputError

# A forcing file may start with many equal records, so a quick model runs more often.
_MOST_REPEATS, _SECONDS_FOR_REPEATS = 50, 0.2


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
        """Repeat this step and the next, in a process and a folder that are then thrown away."""
        first = np.array(mean, self.routines.dtype).ravel()
        spread = np.sqrt(variance).ravel().astype(first.dtype)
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
                return
            finding = self._repeat(worker, step, first, result, spread)
            if not finding:
                # Many models set all that they keep anew at their first step.
                later, problem = self._try(worker, step + 1, result)
                if not problem and np.isfinite(later).all():  # its inputs may have ended
                    finding = self._repeat(worker, step + 1, result, later, spread)
            self.check.conclude(finding)

    def _repeat(
        self, worker: WorkerProcess, step: int, state: Array, result: Array, spread: Array
    ) -> str:
        """Return what is found. A run from another state shows a model that keeps its input."""
        deadline = time.monotonic() + _SECONDS_FOR_REPEATS
        for repeat in itertools.count(1):
            again, problem = self._try(worker, step, state)
            if problem:
                return f"ran from step {step} once, but failed a second time from the same state"
            gap = difference(result, again, state)
            if gap:
                return two_results(step, gap)
            if repeat == 1 and self._try(worker, step, state + spread)[1]:
                break  # the model may refuse that state
            if repeat == _MOST_REPEATS or (repeat > 1 and time.monotonic() > deadline):
                break
        return ""

    def _try(self, worker: WorkerProcess, step: int, state: Array) -> tuple[Array, str]:
        result = state.copy()
        worker.ask(step, result, self.parameter_values(0))
        return result, worker.answer(result)
