"""A model that is an executable, reached only through its files."""

import concurrent.futures as futures
import contextlib
import os
import secrets
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, Shape, whole_number
from pykalman900._runtime.callbacks import Callback
from pykalman900._runtime.native import Call
from pykalman900._runtime.timing import MODEL
from pykalman900._runtime.warnings import warn
from pykalman900.coupling.member import Job, Outcome, run_member
from pykalman900.coupling.processes import stop_batch
from pykalman900.coupling.restart import Restart, check_inside, read_fields
from pykalman900.covariances import ErrorLike
from pykalman900.errors import IgnoredInputWarning, InputError, ModelError
from pykalman900.fields import Fields
from pykalman900.hooks import Model
from pykalman900.parallel.communicators import usable_cores


class BlackBoxModel(Model):
    """An executable that advances its restart files by one step.

    Each run starts in a fresh copy of ``template``, with one member's state in the restart files.
    So whatever the model carries from step to step must be part of the state.

    Parameters
    ----------
    command
        A list of arguments. It runs in the member's folder, without a shell.
    restart
        One or more ``Restart``: which fields of which files form the state.
    fill
        Text files, such as namelists, in which ``{{name}}`` is filled in, as it is in ``command``.
        The names are ``step``, ``next_step``, ``member`` and those of ``values``.
    values
        A function of the step that returns further values by name, such as the time.
    executor
        Runs the members. By default, a local process for each core.
    retries, timeout
        How often a failed run is tried again, and the seconds after which one counts as hung.
    on_failure
        ``"stop"`` raises a ``ModelError``. With ``"drop"``, an ensemble goes on without the member.
    workdir
        Where the members' folders are made. By default, the system's temporary folder.
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        template: str | os.PathLike[str],
        restart: Restart | Sequence[Restart],
        *,
        error: ErrorLike | None = None,
        fill: Sequence[str] = (),
        values: Callable[[int], Mapping[str, Any]] | None = None,
        executor: futures.Executor | None = None,
        retries: int = 1,
        timeout: float | None = None,
        on_failure: str = "stop",
        workdir: str | os.PathLike[str] | None = None,
    ) -> None:
        if isinstance(command, str | os.PathLike) or not command:
            raise InputError('command must be a list of arguments, such as ["./model", "-q"].')
        if on_failure not in ("stop", "drop"):
            raise InputError(f'on_failure must be "stop" or "drop", not {on_failure!r}.')
        if timeout is not None and not timeout > 0:
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        self._error, self._values, self._executor = error, values, executor
        self._retries, self._drop = whole_number(retries, "retries", 0), on_failure == "drop"

        folder, work = (
            Path(template).resolve(),
            None if workdir is None else Path(workdir).resolve(),
        )
        if work is not None:
            if work.is_relative_to(folder):
                raise InputError("workdir must be outside the template, which is copied into it.")
            work.mkdir(parents=True, exist_ok=True)
        fill = (fill,) if isinstance(fill, str) else tuple(fill)
        for name in fill:
            check_inside(name)
            if not (folder / name).is_file():
                raise InputError(f"there is no file {folder / name} to fill in.")
        restarts = (restart,) if isinstance(restart, Restart) else tuple(restart)
        self._template: dict[str, Any] = {}
        for part in restarts:
            found = read_fields(part, folder / part.path)
            if twice := found.keys() & self._template.keys():
                raise InputError(f"two fields are called {min(twice)!r}. Give each its own name.")
            self._template |= found
        fields = Fields({name: field for name, (field, *_) in self._template.items()})
        self._job = Job(tuple(map(str, command)), folder, restarts, fields, fill, timeout, work)

    def __deepcopy__(self, memo: dict[int, Any]) -> "BlackBoxModel":
        return self  # it never changes, and an executor cannot be copied

    def __getstate__(self) -> dict[str, Any]:
        if self._executor is not None:
            message = "an executor cannot be pickled, so the copy will run its members locally."
            warn(f"{message} To choose one, use save and load.", IgnoredInputWarning)
        return vars(self) | {"_executor": None}

    @property
    def fields(self) -> Fields:
        """The places of the restart files' fields in the state."""
        return self._job.fields

    @property
    def state(self) -> Array:
        """The state in the template. It is float32 if all the fields are."""
        return self.fields.pack({name: found[0] for name, found in self._template.items()}).copy()

    def _rounding(self) -> float:
        """The relative rounding of a value in the restart files."""
        binary = [np.finfo(values.dtype).eps for values, *_ in self._template.values()]
        forms = [restart.number_format for restart in self._job.restarts if restart.number_format]
        written = [3 * abs(3 * float(format(1 / 3, form)) - 1) for form in forms]
        return float(max(binary + written))

    def make_callback(self, shape: Shape, dtype: np.dtype[Any], may_drop: bool) -> Callback:
        if np.prod(shape) != self.fields.size:
            raise InputError(
                f"the state has {np.prod(shape):,} values, but the restart files have "
                f"{self.fields.size:,}."
            )
        if self._drop and not may_drop:
            raise InputError('on_failure="drop" needs an ensemble filter.')
        return Runs(self, self._drop)


class Runs(Callback):
    """The members' runs of one filter, with their retries."""

    def __init__(self, model: BlackBoxModel, drop: bool) -> None:
        self._model, self._drop, self._rounding = model, drop, model._rounding()
        self._call = Call()

    @contextlib.contextmanager
    def attached(self, call: Call) -> Iterator[None]:
        self._call = call
        call.describe_rounding(self._rounding)
        yield

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        # Tasks may outlive this call, so they must not see Fortran's memory.
        columns[...] = self.advance(step, columns.copy(), offset)

    @MODEL
    def advance(self, step: int, states: Array, offset: int = 0) -> Array:
        """``offset`` members come before these."""
        model, batch = self._model, secrets.token_hex(8)
        given = {
            "step": step,
            "next_step": step + 1,
            **(model._values(step) if model._values else {}),
        }
        values = {name: str(value) for name, value in given.items()}
        executor = model._executor or futures.ThreadPoolExecutor(len(usable_cores()))
        running: dict[futures.Future[Outcome], tuple[int, int]] = {}

        def start(member: int, attempt: int) -> None:
            keep = attempt > model._retries and not self._drop
            arguments = values | {"member": str(offset + member)}, states[member], batch, keep
            running[executor.submit(run_member, model._job, *arguments)] = member, attempt

        cut = 0
        try:
            for member in range(len(states)):
                start(member, 1)
            while running:
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    member, attempt = running.pop(future)
                    outcome = future.result()
                    if outcome.state is not None:
                        states[member], cut = outcome.state, cut + outcome.cut
                    elif attempt <= model._retries:
                        start(member, attempt + 1)
                    else:
                        self._give_up(step, offset + member, attempt, outcome.failure)
        finally:
            _abandon(list(running), batch, wait=model._executor is None)
            if model._executor is None:
                executor.shutdown()
        if cut:
            message = f"step {step}: {cut:,} values were cut to the range of the restart files."
            warnings.warn(message, stacklevel=1)
        return states

    def _give_up(self, step: int, member: int, attempts: int, failure: str) -> None:
        message = f"step {step}, member {member}: on attempt {attempts} of {attempts}, the model "
        if not self._drop or self._call.members - len(self._call.lost) <= 2:
            too_few = "\nAn ensemble cannot go on with under 2 members." * self._drop
            raise ModelError(message + failure + too_few, step, member)
        self._call.lost.append(member)
        warnings.warn(f"{message}{failure}\nThe ensemble goes on without it.", stacklevel=1)


def _abandon(running: list[futures.Future[Outcome]], batch: str, wait: bool) -> None:
    started = [future for future in running if not future.cancel()]
    stop_batch(batch)
    while wait and futures.wait(started, timeout=0.05).not_done:
        stop_batch(batch)
