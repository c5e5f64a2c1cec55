"""One run of a black-box model, in a folder of its own. Any executor's worker can do it."""

import shutil
import signal
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from pykalman900._runtime.arrays import Array
from pykalman900.coupling.backups import rewind_or_back_up
from pykalman900.coupling.hidden_state import difference, two_results
from pykalman900.coupling.member_setup import LOG, Job, Task, prepare, read_result
from pykalman900.coupling.placeholders import filled
from pykalman900.coupling.processes import ending, log_tail, run_logged
from pykalman900.errors import InputError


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
    cut = prepare(job, folder, task, earlier)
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
            return Outcome(read_result(job, folder, task.values), cut=cut)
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
