"""A run's hidden folder. Outputs leave it when all are whole, and a killed run resumes in it."""

import contextlib
import fcntl
import io
import os
import shutil
import time
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from pykalman900._runtime.archive import Archive, read_archive, require_same, write_archive
from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900._runtime.timing import ANALYSIS
from pykalman900.errors import InputError

STAGE = ".unfinished"
Record = dict[str, Any]  # arrays and numbers by name


class Process(Protocol):
    """A run that can be stopped after any record."""

    def records(self) -> Iterator[Record]: ...

    def checkpoint(self) -> Archive: ...

    def can_restore(self, arrays: dict[str, Array]) -> bool: ...

    def restore(self, archive: Archive) -> None: ...


@contextlib.contextmanager
def workspace(
    folder: Path, names: Sequence[str], overwrite: bool, resume: bool, stale: Sequence[str] = ()
) -> Iterator[Path]:
    """The folder to write ``names`` in. After a failure it stays, if it holds a checkpoint.

    ``stale`` are further outputs of the run that is replaced, which go with it.
    """
    stage, created = folder / STAGE, not folder.exists()
    resuming = resume and is_unfinished(folder)  # that run was already allowed to write here
    if has_checkpoint(folder) and not (resume or overwrite):
        raise InputError(
            f"{folder} holds an unfinished run. Go on with --resume, or use --overwrite."
        )
    if not (overwrite or resuming) and (found := [n for n in names if (folder / n).exists()]):
        raise InputError(
            f"{folder} holds an earlier run ({', '.join(found)}). Choose another folder with "
            "--output, or replace the run with --overwrite."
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
        try:
            yield stage
            for name in set(stale) - set(names):
                (folder / name).unlink(missing_ok=True)
            for name in names:
                (stage / name).replace(folder / name)
            _forget(stage)
        finally:
            if not has_checkpoint(folder):
                shutil.rmtree(stage, ignore_errors=True)
                if created and not any(folder.iterdir()):
                    folder.rmdir()


def is_unfinished(folder: Path) -> bool:
    return (folder / STAGE).exists()


def has_checkpoint(folder: Path) -> bool:
    return any((folder / STAGE).glob("*.checkpoint"))


def _forget(stage: Path) -> None:
    for checkpoint in stage.glob("*.checkpoint"):
        checkpoint.unlink()


def journaled(
    process: Process,
    stem: Path,
    identity: dict[str, Any],
    every: float,
    communicator: Communicator,
    notes: list[str],
) -> Iterator[Record]:
    """All records of a run: first those that a checkpoint covers, then new ones.

    Records are appended to a journal. A checkpoint, made every ``every`` seconds, states the
    journal's length and checksum, so whatever a kill left after that is cut off.
    Only the first rank keeps the journal and gets the records.
    """
    path, journal = stem.with_suffix(".checkpoint"), stem.with_suffix(".journal")
    length = checksum = 0
    if communicator.rank == 0:
        journal.touch()
    archive = Archive({}, {})
    if communicator.broadcast(path.exists()):
        archive = read_archive(path, communicator.rank, communicator.size)
    header, arrays = archive.header, archive.arrays
    if header and not process.can_restore(arrays):
        notes.append(
            "The checkpoint holds the state of an earlier version's model, so its hours were "
            "computed again from the input files."
        )
    elif header:
        require_same(path, header.get("run", {}), identity)
        length, checksum = header["journal"]
        if communicator.rank == 0 and _checksum(journal, length) != checksum:
            raise InputError(f"{journal} is damaged. Start again with --overwrite.")
        process.restore(archive)
    if communicator.rank > 0:
        for _ in ANALYSIS.items(process.records()):
            if communicator.broadcast(False):
                write_archive(path, process.checkpoint(), communicator.rank)
        return

    with journal.open("r+b") as file:
        file.truncate(length)
        while size := file.read(8):
            yield _decoded(file.read(int.from_bytes(size, "little")))
        saved = time.monotonic()
        for record in ANALYSIS.items(process.records()):
            buffer = io.BytesIO()
            np.savez(buffer, **record)
            entry = len(content := buffer.getvalue()).to_bytes(8, "little") + content
            file.write(entry)
            length, checksum = length + len(entry), zlib.crc32(entry, checksum)
            if communicator.broadcast(time.monotonic() - saved >= every):
                file.flush()
                os.fsync(file.fileno())
                archive = process.checkpoint()
                archive.header.update(run=identity, journal=[length, checksum])
                write_archive(path, archive)
                saved = time.monotonic()
            yield record


def _decoded(content: bytes) -> Record:
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        return {name: array if array.ndim else array.item() for name, array in stored.items()}


def _checksum(path: Path, length: int) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(min(length - file.tell(), 2**24)):
            checksum = zlib.crc32(block, checksum)
    return checksum
