"""One run of a black-box model, in a folder of its own. Any executor's worker can do it."""

import os
import re
import shutil
import signal
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.coupling.processes import ending, log_tail, run_logged
from pykalman900.coupling.restart import Restart, read_fields, write_fields
from pykalman900.errors import InputError
from pykalman900.fields import Fields

LOG = "pykalman900.log"
PLACEHOLDER = re.compile(r"\{\{\s*(\w+)\s*\}\}")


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


@dataclass(frozen=True)
class Outcome:
    """What one run of a member gave: a state, or the reason for its failure."""

    state: Array | None = None
    failure: str = ""
    cut: int = 0  # values that the restart files could not hold


def filled(text: str, values: dict[str, str], where: str) -> str:
    """Return the text with each placeholder replaced by its value."""
    unknown = set(PLACEHOLDER.findall(text)) - set(values)
    if unknown:
        known = ", ".join(values)
        raise InputError(f"{where}: {{{{{min(unknown)}}}}} has no value. These have: {known}.")
    return PLACEHOLDER.sub(lambda match: values[match[1]], text)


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
                return Outcome(_result(job, folder), cut=cut)
            except InputError as error:
                failure = f"{ending(0)}, but {error}"
        kept = f"\nIts folder is kept: {folder}" if keep else ""
        return Outcome(failure=failure + log_tail(folder / LOG) + kept)
    finally:
        if not (keep and failure):
            shutil.rmtree(folder, ignore_errors=True)


def _prepare(job: Job, folder: Path, values: dict[str, str], state: Array) -> int:
    restarts = {Path(name) for r in job.restarts for name in (r.path, r.output or r.path)}
    _copy(job.template, folder, Path(), restarts | {Path(name) for name in (*job.fill, LOG)})
    for name in job.fill:
        text = os.fsdecode((folder / name).read_bytes())
        (folder / name).write_bytes(os.fsencode(filled(text, values, str(job.template / name))))
    fields = job.fields.unpack(state)
    cut = sum(write_fields(restart, folder / restart.path, fields) for restart in job.restarts)
    # Fortran's STOP exits with 0, so an old date is what shows a result that was never written.
    for file in restarts:
        if (folder / file).exists():
            os.utime(folder / file, (0, 0))
    return cut


def _copy(template: Path, folder: Path, within: Path, changed: set[Path]) -> None:
    """Links stay links, so large inputs cost nothing, unless they lead to a file that changes."""
    for source in (template / within).iterdir():
        name = within / source.name
        if source.is_symlink() and not any(file.is_relative_to(name) for file in changed):
            (folder / name).symlink_to(source.resolve())
        elif source.is_dir():
            (folder / name).mkdir()
            _copy(template, folder, name, changed)
        else:
            shutil.copyfile(source, folder / name)
            (folder / name).chmod(source.stat().st_mode | 0o200)


def _result(job: Job, folder: Path) -> Array:
    fields = {}
    for restart in job.restarts:
        file = folder / (restart.output or restart.path)
        if not file.exists() or file.stat().st_mtime == 0:
            raise InputError(f"it did not write {file.name}.")
        for name, (values, *_) in read_fields(restart, file).items():
            expected = job.fields.shapes[name]
            if values.shape != expected:
                raise InputError(f"{name} in {file} has shape {values.shape}, not {expected}.")
            fields[name] = values
    state = job.fields.pack(fields)
    if not np.isfinite(state).all():
        raise InputError("its restart files have NaN, infinity or fill values in the state.")
    return state
