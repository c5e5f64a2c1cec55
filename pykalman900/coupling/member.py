"""One run of a black-box model, in a folder of its own. Any executor's worker can do it."""

import os
import shutil
import signal
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.coupling.placeholders import filled, filled_name
from pykalman900.coupling.processes import ending, log_tail, run_logged
from pykalman900.coupling.restart import Restart, read_fields, write_fields, write_time
from pykalman900.errors import InputError
from pykalman900.fields import Fields

LOG = "pykalman900.log"


@dataclass(frozen=True)
class Job:
    """What all runs of a model share."""

    command: tuple[str, ...]
    template: Path
    restarts: tuple[Restart, ...]
    fields: Fields
    fill: tuple[str, ...]
    timeout: float | None
    workdir: Path | None
    # The template's own name for a restart or a text whose name changes from step to step.
    sources: tuple[tuple[str, Path], ...] = ()
    dated: tuple[str, ...] = ()  # the restarts whose time is set before each run

    def source(self, name: str) -> Path:
        """Return the template's file for such a name, within that folder."""
        return dict(self.sources).get(name, Path(name))


@dataclass(frozen=True)
class Outcome:
    """What one run of a member gave: a state, or the reason for its failure."""

    state: Array | None = None
    failure: str = ""
    cut: int = 0  # values that the restart files could not hold


def run_member(job: Job, values: dict[str, str], state: Array, batch: str, keep: bool) -> Outcome:
    """Advance one state. ``keep`` leaves the folder of a failed run for the user to look at."""
    prefix = f"step{values['step']}-member{values['member']}-"
    folder, failure = Path(tempfile.mkdtemp(prefix=prefix, dir=job.workdir)), ""
    try:
        cut = _prepare(job, folder, values, state)
        command = [filled(part, values, "command") for part in job.command]
        try:
            code = run_logged(command, folder, folder / LOG, job.timeout, batch)
        except (FileNotFoundError, PermissionError) as error:
            raise InputError(f"{command[0]} cannot be started: {error.strerror}.") from None
        if code is None:
            failure = f"was still running after {job.timeout:g} s."
        elif code:  # SIGKILL is how an abandoned batch ends, and its folders are of no interest
            failure, keep = f"{ending(code)}.", keep and code != -signal.SIGKILL
        else:
            try:
                return Outcome(_result(job, folder, values), cut=cut)
            except InputError as error:
                failure = f"{ending(0)}, but {error}"
        kept = f"\nIts folder is kept: {folder}" if keep else ""
        return Outcome(failure=failure + log_tail(folder / LOG) + kept)
    finally:
        if not (keep and failure):
            shutil.rmtree(folder, ignore_errors=True)


def _prepare(job: Job, folder: Path, values: dict[str, str], state: Array) -> int:
    inputs = [*(restart.path for restart in job.restarts), *job.fill]
    names = [name for own in job.restarts for name in (own.path, own.output or own.path)]
    restarts = {filled_name(name, values) for name in names}
    changed = {*restarts, *(filled_name(name, values) for name in job.fill), Path(LOG)}
    _copy(job.template, folder, Path(), changed, values)
    for name in inputs:
        target = filled_name(name, values)
        if job.source(name) != Path(name):
            (folder / target).parent.mkdir(parents=True, exist_ok=True)
            _copy_file(job.template / job.source(name), folder / target)
    for name in job.fill:
        file = folder / filled_name(name, values)
        text = filled(os.fsdecode(file.read_bytes()), values, str(job.template / job.source(name)))
        file.write_bytes(os.fsencode(text))
    fields, cut = job.fields.unpack(state), 0
    for restart in job.restarts:
        file = folder / filled_name(restart.path, values)
        cut += write_fields(restart, file, fields)
        if restart.path in job.dated:
            write_time(file, values["time"])
    # Fortran's STOP exits with 0, so an old date is what shows a result that was never written.
    for name_of_step in restarts:
        if (folder / name_of_step).exists():
            os.utime(folder / name_of_step, (0, 0))
    return cut


def _copy(
    template: Path, folder: Path, within: Path, changed: set[Path], values: dict[str, str]
) -> None:
    """Links stay links, so large inputs cost nothing, unless they lead to a file that changes."""
    for source in (template / within).iterdir():
        name = filled_name(within / source.name, values)
        if source.is_symlink() and not any(file.is_relative_to(name) for file in changed):
            (folder / name).symlink_to(source.resolve())
        elif source.is_dir():
            (folder / name).mkdir(exist_ok=True)
            _copy(template, folder, within / source.name, changed, values)
        else:
            _copy_file(source, folder / name)


def _copy_file(source: Path, target: Path) -> None:
    target.unlink(missing_ok=True)  # so that nothing is written through a link
    shutil.copyfile(source, target)
    target.chmod(source.stat().st_mode | 0o200)


def _result(job: Job, folder: Path, values: dict[str, str]) -> Array:
    fields = {}
    for restart in job.restarts:
        file = folder / filled_name(restart.output or restart.path, values)
        if not file.exists() or file.stat().st_mtime == 0:
            raise InputError(f"it did not write {file.name}.")
        for name, (field, *_) in read_fields(restart, file).items():
            expected = job.fields.shapes[name]
            if field.shape != expected:
                raise InputError(f"{name} in {file} has shape {field.shape}, not {expected}.")
            fields[name] = field
    state = job.fields.pack(fields)
    if not np.isfinite(state).all():
        raise InputError("its restart files have NaN, infinity or fill values in the state.")
    return state
