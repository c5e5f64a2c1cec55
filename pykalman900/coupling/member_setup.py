"""The files of a black-box member's folder: what a run finds there, and what it leaves."""

import os
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.coupling.placeholders import filled, filled_name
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
class Home:
    """The folder of a member that persists."""

    folder: Path
    number: int  # the member's, for its placeholder
    earlier: dict[str, str] | None  # the values of the run that it goes on from, if there was one
    first: tuple[Path, ...] = ()  # its own restart files to start from, in place of the template's


@dataclass(frozen=True)
class Task:
    """One member's step."""

    values: dict[str, str]  # of the placeholders
    state: Array
    batch: str  # by which the runs of one step are ended together
    keep: bool  # the folder of a failed run, for the user to look at
    home: Home | None = None
    is_checked: bool = False  # for hidden state, by running it again


def prepare(job: Job, folder: Path, task: Task, earlier: dict[str, str] | None) -> int:
    """Make the folder ready for a run. Return how many values the restarts could not hold.

    ``earlier`` has the values of the run that has left the folder. Without, it is empty.
    """
    values = task.values
    names = [name for own in job.restarts for name in (own.path, own.output or own.path)]
    restarts = {filled_name(name, values) for name in names}
    changed = {*restarts, *(filled_name(name, values) for name in job.fill), Path(LOG)}
    if earlier is None:
        _start_from_template(job, folder, task, changed)
    else:
        _carry_over(job, folder, values, earlier, changed)
        _copy_inputs(job, folder, values, job.fill)
    _fill_texts(job, folder, values)
    cut = _write_state(job, folder, task)
    # Fortran's STOP exits with 0, so an old date is what shows a result that was never written.
    for name_of_step in restarts:
        if (folder / name_of_step).exists():
            os.utime(folder / name_of_step, (0, 0))
    return cut


def _start_from_template(job: Job, folder: Path, task: Task, changed: set[Path]) -> None:
    """A member that has restart files of its own gets those in place of the template's."""
    _copy(job.template, folder, Path(), changed, task.values)
    inputs = [*(restart.path for restart in job.restarts), *job.fill]
    renamed = [name for name in inputs if job.source(name) != Path(name)]
    _copy_inputs(job, folder, task.values, renamed)
    if task.home is not None:
        for restart, own in zip(job.restarts, task.home.first, strict=False):
            copy_file(own, folder / filled_name(restart.path, task.values))


def _copy_inputs(job: Job, folder: Path, values: dict[str, str], names: Iterable[str]) -> None:
    """Copy these files from the template, to the names that they have at this step."""
    for name in names:
        target = folder / filled_name(name, values)
        target.parent.mkdir(parents=True, exist_ok=True)
        copy_file(job.template / job.source(name), target)


def _fill_texts(job: Job, folder: Path, values: dict[str, str]) -> None:
    for name in job.fill:
        file = folder / filled_name(name, values)
        text = filled(os.fsdecode(file.read_bytes()), values, str(job.template / job.source(name)))
        file.write_bytes(os.fsencode(text))


def _write_state(job: Job, folder: Path, task: Task) -> int:
    """Return how many values the restarts could not hold."""
    fields = job.fields.unpack(task.state)
    cut = 0
    for restart in job.restarts:
        file = folder / filled_name(restart.path, task.values)
        cut += write_fields(restart, file, fields)
        if restart.path in job.dated:
            write_time(file, task.values["time"])
    return cut


def _carry_over(
    job: Job, folder: Path, values: dict[str, str], earlier: dict[str, str], changed: set[Path]
) -> None:
    """The restarts that the last run wrote become this one's, with all else that they hold."""
    written = {}
    for number, restart in enumerate(job.restarts):
        name = filled_name(restart.output or restart.path, earlier)
        if name not in written:
            written[name] = (folder / name).replace(folder / f".pykalman900-restart{number}")
    for restart in job.restarts:
        (folder / filled_name(restart.path, earlier)).unlink(missing_ok=True)
    _copy(job.template, folder, Path(), changed, values, only_renamed=True)
    for restart in job.restarts:
        source = written[filled_name(restart.output or restart.path, earlier)]
        target = folder / filled_name(restart.path, values)
        if source.exists():  # two fields may lie in one file
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)


def _copy(
    template: Path,
    folder: Path,
    within: Path,
    changed: set[Path],
    values: dict[str, str],
    only_renamed: bool = False,
) -> None:
    """Links stay links, so large inputs cost nothing, unless they lead to a file that changes.

    A folder that persists needs ``only_renamed``: what has a new name at this step.
    """
    for source in (template / within).iterdir():
        name = filled_name(within / source.name, values)
        is_new = name != within / source.name and not os.path.lexists(folder / name)
        is_wanted = is_new or not only_renamed
        if source.is_symlink() and not any(file.is_relative_to(name) for file in changed):
            if is_wanted:
                (folder / name).symlink_to(source.resolve())
        elif source.is_dir():
            (folder / name).mkdir(exist_ok=True)
            _copy(template, folder, within / source.name, changed, values, only_renamed)
        elif is_wanted:
            copy_file(source, folder / name)


def copy_file(source: Path, target: Path) -> None:
    """Copy a file of the template, so that the copy can be written."""
    target.unlink(missing_ok=True)  # so that nothing is written through a link
    shutil.copyfile(source, target)
    target.chmod(source.stat().st_mode | 0o200)


def read_result(job: Job, folder: Path, values: dict[str, str]) -> Array:
    """Return the state that a run has written."""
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
