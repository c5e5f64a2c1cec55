"""A run's hidden folder. Outputs leave it when all are whole, and a killed run resumes in it."""

import contextlib
import fcntl
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from pykalman900.errors import InputError
from pykalman900.experiment.outputs.kept import SUFFIX, drop_state, move_state

STAGE = ".unfinished"
_CONTINUES = "continues"  # a mark in it


@contextlib.contextmanager
def workspace(
    folder: Path,
    names: Sequence[str],
    overwrite: bool,
    resume: bool,
    stale: Sequence[str] = (),
    continues: bool = False,
) -> Iterator[Path]:
    """Yield the folder to write ``names`` in. After a failure it stays, if it has a checkpoint.

    ``stale`` are further outputs of the run that is replaced, which go with it. A run that
    ``continues`` may replace the outputs, and goes on from whatever a killed one has left.
    """
    stage, created = folder / STAGE, not folder.exists()
    # A run that is resumed was already allowed to write here.
    resuming = continues or (resume and is_unfinished(folder))
    if has_checkpoint(folder) and not (resuming or overwrite):
        raise InputError(
            f"{folder} holds an unfinished run. Go on with --resume, or use --overwrite."
        )
    found = [name for name in names if (folder / name).exists()]
    if found and not (overwrite or resuming):
        raise InputError(
            f"{folder} holds an earlier run ({', '.join(found)}). Choose another folder with "
            "--output, replace the run with --overwrite, or take it on with --continue."
        )
    try:
        stage.mkdir(parents=True, exist_ok=True)
        lock = (stage / "lock").open("w")
    except OSError as error:
        raise InputError(f"{folder} cannot hold the outputs: {error.strerror}.") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is writing to {folder}.") from None
        except OSError:
            pass  # some cluster file systems have no locks
        if not resuming:
            _forget(stage)
        if continues:
            (stage / _CONTINUES).touch()
        try:
            yield stage
            if not continues:
                drop_state(folder)
            for name in set(stale) - set(names):
                (folder / name).unlink(missing_ok=True)
            for name in names:
                (stage / name).replace(folder / name)
            move_state(stage, folder)
            _forget(stage)
        finally:
            if not has_checkpoint(folder):
                shutil.rmtree(stage, ignore_errors=True)
                if created and not any(folder.iterdir()):
                    folder.rmdir()


def is_unfinished(folder: Path) -> bool:
    """Say whether a run has started in this folder, and not ended."""
    return (folder / STAGE).exists()


def was_continuing(folder: Path) -> bool:
    """Say whether such a run was taking on a finished one."""
    return (folder / STAGE / _CONTINUES).exists()


def has_checkpoint(folder: Path) -> bool:
    """Say whether such a run has left anything to go on from."""
    return any((folder / STAGE).glob("*.checkpoint"))


def _forget(stage: Path) -> None:
    for path in (*stage.glob("*.checkpoint"), *stage.glob(f"*{SUFFIX}"), stage / _CONTINUES):
        path.unlink(missing_ok=True)
