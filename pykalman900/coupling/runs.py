"""Hands a black-box model's runs to an executor, and tries again those that fail."""

from __future__ import annotations

import concurrent.futures as futures
import contextlib
import secrets
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, Shape
from pykalman900._runtime.callbacks import Callback
from pykalman900._runtime.native import Call
from pykalman900._runtime.timing import MODEL
from pykalman900._runtime.warnings import warn
from pykalman900.coupling.hidden_state import HiddenStateCheck
from pykalman900.coupling.inputs import check_shapes, values_of_member
from pykalman900.coupling.member import Outcome, run_member
from pykalman900.coupling.member_folders import MemberFolders
from pykalman900.coupling.member_setup import Job, Task
from pykalman900.coupling.placeholders import USUAL_NAMES, names_in_use
from pykalman900.coupling.processes import stop_batch
from pykalman900.errors import IgnoredInputWarning, InputError, ModelError
from pykalman900.parallel.cores import usable_cores

Values = Callable[[int], Mapping[str, Any]]


@dataclass(eq=False, kw_only=True)
class Runs(Callback):
    """The members' runs of one filter, with their retries."""

    job: Job
    values: Values | None
    parameters: dict[str, Array]  # their usual values
    executor: futures.Executor | None
    retries: int
    may_lose_members: bool
    rounding: float
    check: HiddenStateCheck
    members: MemberFolders | None
    _call: Call = field(default_factory=Call)

    def __copy__(self) -> Runs:
        return replace(self, members=None if self.members is None else self.members.clone())

    def __deepcopy__(self, memo: dict[int, Any]) -> Runs:
        return self.__copy__()  # an executor cannot be copied

    def __getstate__(self) -> dict[str, Any]:
        return without_executor(vars(self), "executor")

    def expect_inputs(self, shapes: Mapping[str, Shape]) -> None:
        """Refuse a parameter that would never reach the model."""
        if not shapes:
            return
        check_shapes(self.parameters, shapes)
        job = self.job
        files = [job.template / job.source(name) for name in job.fill]
        in_use = names_in_use(job.template, files, [*job.command, *job.fill])
        for name in shapes:
            if name in (*USUAL_NAMES, *values_of(0, self.values)):
                raise InputError(f"{{{{{name}}}}} has a value already. Rename that parameter.")
            if name not in in_use:
                raise InputError(
                    f"the parameter {name!r} does not reach the model. Write {{{{{name}}}}} in "
                    "its command, or in a file that fill lists."
                )

    @contextlib.contextmanager
    def attached(self, call: Call) -> Iterator[None]:
        """Note the call, which counts the members that are lost."""
        self._call = call
        call.describe_rounding(self.rounding)
        yield
        if self.members is not None and call.succeeded and call.lost:
            self.members.drop(call.lost)

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        """Advance copies, since tasks may outlive this call and Fortran's memory."""
        columns[...] = self.advance(step, columns.copy(), offset)

    @MODEL
    def advance(self, step: int, states: Array, offset: int = 0) -> Array:
        """Run each state, in place. ``offset`` members come before these."""
        batch = secrets.token_hex(8)
        values = values_of(step, self.values)
        executor = self.executor or futures.ThreadPoolExecutor(len(usable_cores()))
        running: dict[futures.Future[Outcome], tuple[int, int, Task]] = {}

        def start(row: int, attempt: int) -> None:
            member = offset + row
            home = None if self.members is None else self.members.home_of(member, step)
            own = values_of_member(self.parameters, self.inputs, member)
            task = Task(
                values | as_texts(own) | {"member": str(home.number if home else member)},
                states[row],
                batch,
                keep=attempt > self.retries and not self.may_lose_members,
                home=home,
                is_checked=self.check.is_due_at(step) and member == 0,
            )
            running[executor.submit(run_member, self.job, task)] = row, attempt, task

        cut = 0
        try:
            for row in range(len(states)):
                start(row, 1)
            while running:
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    row, attempt, task = running.pop(future)
                    outcome = future.result()
                    if outcome.state is not None:
                        states[row] = outcome.state
                        cut += outcome.cut
                        self._note_success(step, offset + row, task, outcome)
                    elif attempt <= self.retries:
                        start(row, attempt + 1)
                    else:
                        self._give_up(step, offset + row, attempt, outcome.failure)
        finally:
            _abandon(list(running), batch, wait=self.executor is None or self.members is not None)
            if self.executor is None:
                executor.shutdown()
        if cut:
            message = f"step {step}: {cut:,} values were cut to the range of the restart files."
            warn(message, UserWarning)
        return states

    def _note_success(self, step: int, member: int, task: Task, outcome: Outcome) -> None:
        if self.members is not None:
            self.members.note_finished(member, step, task.values)
        if task.is_checked:
            self.check.note_step(step, outcome.finding)

    def _give_up(self, step: int, member: int, attempts: int, failure: str) -> None:
        message = f"step {step}, member {member}: on attempt {attempts} of {attempts}, the model "
        if not self.may_lose_members or self._call.members - len(self._call.lost) <= 2:
            too_few = "\nAn ensemble cannot go on with under 2 members." * self.may_lose_members
            raise ModelError(message + failure + too_few, step, member)
        self._call.lost.append(member)
        warn(f"{message}{failure}\nThe ensemble goes on without it.", UserWarning)


def values_of(step: int, further: Values | None) -> dict[str, str]:
    """Return the placeholders' values that all members share at this step."""
    given = {"step": step, "next_step": step + 1, **(further(step) if further else {})}
    return {name: str(value) for name, value in given.items()}


def as_texts(parameters: Mapping[str, Array]) -> dict[str, str]:
    """Spell parameters with all their digits. An array is a list in C order, as in a namelist."""
    return {
        name: ", ".join(map(repr, np.ravel(values).tolist())) for name, values in parameters.items()
    }


def without_executor(state: dict[str, Any], name: str) -> dict[str, Any]:
    """Return an object's attributes for a pickle, which cannot hold the executor of this name."""
    if state[name] is not None:
        message = "an executor cannot be pickled, so the copy will run its members locally."
        warn(f"{message} To choose one, use save and load.", IgnoredInputWarning)
    return state | {name: None}


def _abandon(running: list[futures.Future[Outcome]], batch: str, wait: bool) -> None:
    """A run that went on in a folder that persists would spoil the next one there."""
    started = [future for future in running if not future.cancel()]
    stop_batch(batch)
    while wait and futures.wait(started, timeout=0.05).not_done:
        stop_batch(batch)
