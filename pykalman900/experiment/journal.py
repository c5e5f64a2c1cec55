"""Lets a run that was killed go on: its records in a journal, and a checkpoint now and then.

A checkpoint states the journal's length and checksum, so whatever a kill left after that is cut
off. Each entry of the journal follows its own length, in 8 bytes.
"""

import hashlib
import os
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Protocol

import numpy as np

from pykalman900._runtime.archive import (
    RUN_FORMAT_VERSION,
    Archive,
    read_archive,
    require_same,
    write_archive,
)
from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import Communicator
from pykalman900.errors import InputError
from pykalman900.experiment.records import StepRecord, decoded, encoded, of_format_1
from pykalman900.experiment.settings import ExperimentFile
from pykalman900.network.network import Network

# These keys change how a run goes, but not what it gives.
_FREE_TO_CHANGE = {
    "checkpoint_seconds",
    "workers",
    "dask_scheduler",
    "retries",
    "timeout_seconds",
    "check_hidden_state",
}
_DIGEST = "the checksum of the input data"  # a key in the header of a checkpoint


class Resumable(Protocol):
    """A run that can be stopped after any record."""

    network: Network

    def new_records(self) -> Iterator[StepRecord]:
        """Yield the records that are still to come."""

    def inputs(self) -> list[Array]:
        """Return the data that the run must have in common with its checkpoint."""

    def older_inputs(self) -> list[Array]:
        """Return those in another form that a checkpoint of format 1 may have had."""

    def checkpoint(self) -> Archive:
        """Return all that the run must have to go on from here."""

    def can_restore(self, archive: Archive) -> bool:
        """Say whether it can go on from this checkpoint."""

    def restore(self, archive: Archive) -> None:
        """Go on from it."""

    def from_format_1(self, stored: Mapping[str, Array], row: int) -> list[StepRecord]:
        """Convert an entry of an older journal, which starts at this row."""


@dataclass(frozen=True)
class Journal:
    """The files of one cycle, which are ``stem`` with a suffix. It may add to ``notes``."""

    stem: Path
    settings: ExperimentFile
    communicator: Communicator
    notes: list[str]

    @property
    def _checkpoint(self) -> Path:
        return self.stem.with_suffix(".checkpoint")

    @property
    def _journal(self) -> Path:
        return self.stem.with_suffix(".journal")

    def records(self, run: Resumable) -> Iterator[StepRecord]:
        """Yield all records of a run, resumed if it has a checkpoint.

        Only the first rank keeps the journal and gets the records.
        """
        ranks, digest = self.communicator, _digest(run.inputs())
        identity = self._settings_by_name() | {_DIGEST: digest}
        length, checksum = self._resume(run, digest)
        if ranks.rank > 0:
            for _ in run.new_records():
                if ranks.broadcast(False):  # whether the first rank writes a checkpoint now
                    write_archive(self._checkpoint, run.checkpoint(), ranks.rank)
            return

        with self._journal.open("r+b") as file:
            file.truncate(length)
            yield from _stored_records(file, run)
            saved = time.monotonic()
            for record in run.new_records():
                content = encoded(record)
                entry = len(content).to_bytes(8, "little") + content
                file.write(entry)
                length += len(entry)
                checksum = zlib.crc32(entry, checksum)
                is_time = time.monotonic() - saved >= self.settings.filter.checkpoint_seconds
                if ranks.broadcast(is_time):
                    file.flush()
                    os.fsync(file.fileno())
                    archive = run.checkpoint()
                    archive.header.update(run=identity, journal=[length, checksum])
                    archive.header["format_version"] = RUN_FORMAT_VERSION
                    write_archive(self._checkpoint, archive)
                    saved = time.monotonic()
                yield record

    def _settings_by_name(self) -> dict[str, Any]:
        """A key that a checkpoint lacks counts as None there, so that is a new key's default."""
        return {
            f"{key} under [{section}]": value
            for section, keys in self.settings.model_dump(mode="json").items()
            if isinstance(keys, dict)
            for key, value in keys.items()
            if key not in _FREE_TO_CHANGE
        }

    def _resume(self, run: Resumable, digest: str) -> tuple[int, int]:
        """Restore any checkpoint. Return the length and the checksum of the journal up to it."""
        ranks = self.communicator
        if ranks.rank == 0:
            self._journal.touch()
        if not ranks.broadcast(self._checkpoint.exists()):
            return 0, 0
        archive = read_archive(self._checkpoint, ranks.rank, ranks.size)
        if not run.can_restore(archive):
            self.notes.append(
                "The checkpoint holds the state of an earlier version's model, so its steps were "
                "computed again from the input files."
            )
            return 0, 0
        stored = archive.header.get("run", {})
        require_same(self._checkpoint, stored, self._settings_by_name())
        stored_digest = stored.get(_DIGEST)
        if stored_digest != digest and stored_digest != _digest(run.older_inputs()):
            raise InputError(
                f"{self._checkpoint} was made from other data: {_DIGEST} has changed. Put the "
                "input files back as they were, or start again with --overwrite."
            )
        length, checksum = archive.header["journal"]
        if ranks.rank == 0 and _checksum(self._journal, length) != checksum:
            raise InputError(f"{self._journal} is damaged. Start again with --overwrite.")
        run.restore(archive)
        return length, checksum


def _digest(inputs: Sequence[Array]) -> str:
    digest = hashlib.sha256()
    for part in inputs:
        digest.update(np.ascontiguousarray(part).tobytes())
    return digest.hexdigest()[:12]


def _stored_records(file: IO[bytes], run: Resumable) -> Iterator[StepRecord]:
    row = run.network.first
    while size := file.read(8):
        content = file.read(int.from_bytes(size, "little"))
        older = of_format_1(content)
        records = [decoded(content)] if older is None else run.from_format_1(older, row)
        row = records[-1].row + 1
        yield from records


def _checksum(path: Path, length: int) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(min(length - file.tell(), 2**24)):
            checksum = zlib.crc32(block, checksum)
    return checksum
