"""Calls a compiled model in other processes: a fresh one each time, or one for each member."""

from __future__ import annotations

import collections
import contextlib
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.callbacks import PersistentMembers
from pykalman900.coupling.processes import remove_if_killed
from pykalman900.coupling.routines.callback import RoutineCallback
from pykalman900.coupling.routines.library import Routines
from pykalman900.coupling.routines.worker_process import WorkerProcess
from pykalman900.coupling.routines.working_folder import ROOT_PREFIX, imitate_working_folder
from pykalman900.errors import ModelError, UnusableFilterError
from pykalman900.parallel.cores import usable_cores


@dataclass(eq=False, kw_only=True)
class _InWorkers(RoutineCallback):
    def _run(
        self,
        worker_for: Callable[[int], WorkerProcess],
        step: int,
        offset: int,
        columns: Array,
        about: Array | None = None,
        in_a_copy: bool = False,
    ) -> None:
        """Advance the columns in their order, as many at once as there are cores."""
        running: collections.deque[tuple[int, WorkerProcess]] = collections.deque()

        def collect() -> None:
            member, worker = running.popleft()
            problem = worker.answer(columns[member - offset])
            if problem:
                message = f"step {step}, member {member}: the model {problem}"
                raise ModelError(message, step, member)

        cores = len(usable_cores())
        for member, state in enumerate(columns, offset):
            if len(running) == cores:
                collect()
            worker = worker_for(member)
            worker.ask(step, state, self.parameter_values(member), about, in_a_copy)
            running.append((member, worker))
        while running:
            collect()


@dataclass(eq=False, kw_only=True)
class Isolated(_InWorkers):
    """Each state is advanced in a copy of a process that has run nothing but ``setup``."""

    def __copy__(self) -> Isolated:
        return replace(self)

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        """Advance the columns, or apply the tangent to them."""
        with contextlib.ExitStack() as stack:
            logs = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pykalman900-")))
            workers = []
            for number in range(min(len(columns), len(usable_cores()))):
                workers.append(WorkerProcess.start(self.routines, Path.cwd(), logs / str(number)))
                stack.callback(workers[-1].close)

            def in_turn(member: int) -> WorkerProcess:
                return workers[member % len(workers)]

            tangent_at = about if about.size else None
            self._run(in_turn, step, offset, columns, tangent_at, in_a_copy=True)


@dataclass(eq=False, kw_only=True)
class Persistent(_InWorkers):
    """Each member is advanced in its own process."""

    members: MemberProcesses

    def __copy__(self) -> Persistent:
        return replace(self, members=self.members.clone())

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        """Advance the members."""
        numbers = range(offset, offset + len(columns))
        self.members.prepare(numbers, step)
        self._run(self.members.worker_of, step, offset, columns)
        self.members.note_finished(numbers, step)


class MemberProcesses(PersistentMembers):
    """A process and a folder for each member. With a ``workdir``, the folders stay there."""

    def __init__(self, routines: Routines, workdir: Path | None) -> None:
        self._routines = routines
        self._workdir = workdir
        self._workers: dict[int, WorkerProcess] = {}
        self._next_steps: dict[int, int | None] = {}  # None while a step is under way
        self._root: Path | None = None

    def _new_root(self, stays: bool) -> Path:
        if self._workdir is not None:
            self._workdir.mkdir(parents=True, exist_ok=True)
        self._root = Path(tempfile.mkdtemp(prefix=ROOT_PREFIX, dir=self._workdir)).resolve()
        self._end = weakref.finalize(self, _end_all, self._workers, None if stays else self._root)
        if not stays:
            remove_if_killed(self._root)
        return self._root

    def is_ready_for(self, step: int) -> bool:
        """Say whether all members that have started go on from this step."""
        return all(own == step for own in self._next_steps.values())

    def prepare(self, members: Iterable[int], step: int) -> None:
        """Start the processes of those that have none, and note that they take this step."""
        root = self._root or self._new_root(stays=self._workdir is not None)
        for member in members:
            if self._next_steps.get(member, step) != step:
                raise UnusableFilterError(
                    f"member {member} has run step {step} in its own process already, and that "
                    "cannot be undone. Make a new filter."
                )
            self._next_steps[member] = None
            if member not in self._workers:
                # The working folder lies some levels down, so a link leads the user to it.
                (root / f".member{member}").mkdir()
                folder = imitate_working_folder(root / f".member{member}")
                (root / f"member{member}").symlink_to(folder.relative_to(root))
                log = root / f"member{member}.log"
                self._workers[member] = WorkerProcess.start(self._routines, folder, log)

    def worker_of(self, member: int) -> WorkerProcess:
        """Return the process of a member that is prepared."""
        return self._workers[member]

    def note_finished(self, members: Iterable[int], step: int) -> None:
        """Note that these have taken the step."""
        self._next_steps |= dict.fromkeys(members, step + 1)

    def clone(self) -> MemberProcesses:
        """Fork each process, and copy its folder."""
        other = MemberProcesses(self._routines, self._workdir)
        other._next_steps = dict(self._next_steps)
        if self._root is None:
            return other
        root = other._new_root(stays=False)
        for member, worker in self._workers.items():
            old, new = (own / f".member{member}" for own in (self._root, root))
            shutil.copytree(old, new, symlinks=True)
            fork = worker.fork(old, new, root / f"member{member}.log")
            if fork is None:
                raise UnusableFilterError(
                    f"the process of member {member} cannot be copied, as a forecast needs. That "
                    "takes Linux, a model that has not failed, and OMP_NUM_THREADS=1."
                )
            other._workers[member] = fork
        return other

    def close(self) -> None:
        """End the processes. Any further step starts new ones."""
        if self._root is not None:
            self._end()
        self._root = None
        self._next_steps.clear()


def _end_all(workers: dict[int, WorkerProcess], scratch: Path | None) -> None:
    while workers:
        workers.popitem()[1].close()
    if scratch is not None:
        shutil.rmtree(scratch, ignore_errors=True)
