"""One run of a black-box model, in a folder of its own. Any executor's worker can do it."""

import os
import shutil
import signal
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.coupling.backups import rewind_or_back_up
from pykalman900.coupling.hidden_state import difference, two_results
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


@dataclass(frozen=True)
class Outcome:
    """What one run of a member gave: a state, or the reason for its failure."""

    state: Array | None = None
    failure: str = ""
    cut: int = 0  # values that the restart files could not hold
    finding: str = ""  # of the check for hidden state
    was_killed: bool = False  # which is how an abandoned batch ends

    def is_worth_a_look(self, task: Task) -> bool:
        """Say whether the run's folder is to be kept."""
        return task.keep and bool(self.failure) and not self.was_killed

    def with_kept(self, folder: Path) -> "Outcome":
        """Return the same failure, with the place of its folder."""
        return replace(self, failure=f"{self.failure}\nIts folder is kept: {folder}")


def run_member(job: Job, task: Task) -> Outcome:
    """Advance one state, in the member's own folder or else in a fresh one."""
    if task.home is not None:
        rewind_or_back_up(task.home.folder, int(task.values["step"]))
        outcome = _run_in(task.home.folder, job, task, task.home.earlier)
        if not outcome.is_worth_a_look(task):
            return outcome
        folder = task.home.folder.replace(_fresh_folder(job, task))
        return outcome.with_kept(folder)

    folder, is_kept = _fresh_folder(job, task), False
    try:
        outcome = _run_in(folder, job, task, None)
        is_kept = outcome.is_worth_a_look(task)
        if task.is_checked and outcome.state is not None:
            return replace(outcome, finding=_finding(folder, job, task, outcome.state))
        return outcome.with_kept(folder) if is_kept else outcome
    finally:
        if not is_kept:
            shutil.rmtree(folder, ignore_errors=True)


def _fresh_folder(job: Job, task: Task) -> Path:
    prefix = f"step{task.values['step']}-member{task.values['member']}-"
    return Path(tempfile.mkdtemp(prefix=prefix, dir=job.workdir))


def _run_in(folder: Path, job: Job, task: Task, earlier: dict[str, str] | None) -> Outcome:
    """``earlier`` has the values of the run that has left the folder. Without, it is empty."""
    cut = _prepare(job, folder, task, earlier)
    command = [filled(part, task.values, "command") for part in job.command]
    try:
        code = run_logged(command, folder, folder / LOG, job.timeout, task.batch)
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{command[0]} cannot be started: {error.strerror}.") from None
    if code is None:
        failure = f"was still running after {job.timeout:g} s."
    elif code:
        failure = f"{ending(code)}."
    else:
        try:
            return Outcome(_result(job, folder, task.values), cut=cut)
        except InputError as error:
            failure = f"{ending(0)}, but {error}"
    return Outcome(failure=failure + log_tail(folder / LOG), was_killed=code == -signal.SIGKILL)


def _finding(folder: Path, job: Job, task: Task, result: Array) -> str:
    """Run the step again where it has just run, as a member that persists would find the folder.

    If that gives another result or none, a third run in a fresh folder tells why.
    """

    def gap_to(outcome: Outcome) -> float:
        return 0 if outcome.state is None else difference(result, outcome.state, task.state)

    again = _run_in(folder, job, task, task.values)
    if again.was_killed or not (again.failure or gap_to(again)):
        return ""
    step = task.values["step"]
    afresh = run_member(job, replace(task, keep=False, is_checked=False))
    if gap_to(afresh):
        return (
            f"{two_results(step, gap_to(afresh))}, each in a fresh folder. It draws random "
            "numbers, or keeps something outside its folder that all members share. Fix its seed, "
            "or move that into the folder and set persist to true"
        )
    if again.failure:  # some models will not write over their earlier output
        return ""
    return (
        f"{two_results(step, gap_to(again))}, when it ran twice in one folder. It keeps something "
        "in its files that is not in the state, such as a clock or an older time level, and a "
        "fresh folder loses that at every step. Set persist to true and use an ensemble filter: "
        "each member then keeps its folder. Or add those fields to the state"
    )


def _prepare(job: Job, folder: Path, task: Task, earlier: dict[str, str] | None) -> int:
    values = task.values
    names = [name for own in job.restarts for name in (own.path, own.output or own.path)]
    restarts = {filled_name(name, values) for name in names}
    changed = {*restarts, *(filled_name(name, values) for name in job.fill), Path(LOG)}
    if earlier is None:
        _copy(job.template, folder, Path(), changed, values)
        renewed = [*(restart.path for restart in job.restarts), *job.fill]
        renewed = [name for name in renewed if job.source(name) != Path(name)]
    else:
        _carry_over(job, folder, values, earlier, changed)
        renewed = list(job.fill)
    for name in renewed:
        target = folder / filled_name(name, values)
        target.parent.mkdir(parents=True, exist_ok=True)
        copy_file(job.template / job.source(name), target)
    if earlier is None and task.home is not None:
        for restart, own in zip(job.restarts, task.home.first, strict=False):
            copy_file(own, folder / filled_name(restart.path, values))
    for name in job.fill:
        file = folder / filled_name(name, values)
        text = filled(os.fsdecode(file.read_bytes()), values, str(job.template / job.source(name)))
        file.write_bytes(os.fsencode(text))
    fields, cut = job.fields.unpack(task.state), 0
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
