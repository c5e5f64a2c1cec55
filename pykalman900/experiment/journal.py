"""Lets a run that was killed go on: its records in a journal, and a checkpoint now and then.

A checkpoint states the journal's length and checksum, so whatever a kill left after that is cut
off. Each entry of the journal follows its own length, in 8 bytes. One more checkpoint is kept when
the run has finished: see continuation.py.
"""

import hashlib
import io
import os
import shutil
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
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
from pykalman900.experiment.continuation import (
    BASIS,
    LENGTH_KEYS,
    OF_OUTPUT,
    RECORDS,
    Keeping,
    has_basis,
    settings_by_name,
)
from pykalman900.experiment.outputs.kept import SUFFIX
from pykalman900.experiment.records import StepRecord, decoded, encoded, of_format_1
from pykalman900.experiment.settings import ExperimentFile
from pykalman900.network.network import Network

_DIGEST = "the checksum of the input data"  # a key in the header of a checkpoint
_SO_FAR = "row and checksum so far"  # another


class Resumable(Protocol):
    """A run that can be stopped after any record."""

    network: Network

    @property
    def row(self) -> int:
        """The row in which its last step has ended."""

    def new_records(self, after_step: Callable[[], None]) -> Iterator[StepRecord]:
        """Yield the records that are still to come.

        It calls ``after_step`` in each, before whatever depends on where the period ends.
        """

    def basis(self) -> dict[str, Array]:
        """Return what its model was set up with, which a longer run must share with it."""

    def take_over(self, state: Archive, records: list[StepRecord]) -> list[StepRecord]:
        """Go on from a shorter run's state. Return its records as this run would have them."""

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


@dataclass
class _Entries:
    """The open journal."""

    file: IO[bytes]
    length: int
    checksum: int

    def append(self, record: StepRecord) -> None:
        entry = _entry(record)
        self.file.write(entry)
        self.length += len(entry)
        self.checksum = zlib.crc32(entry, self.checksum)


@dataclass
class Journal:
    """The files of one cycle, which are ``stem`` with a suffix. It may add to ``notes``."""

    stem: Path
    settings: ExperimentFile
    communicator: Communicator
    notes: list[str]
    keeping: Keeping = field(default_factory=Keeping)

    @property
    def _checkpoint(self) -> Path:
        return self.stem.with_suffix(".checkpoint")

    @property
    def _journal(self) -> Path:
        return self.stem.with_suffix(".journal")

    @property
    def _state(self) -> Path:
        return self.stem.with_suffix(SUFFIX)

    def records(self, run: Resumable) -> Iterator[StepRecord]:
        """Yield all records of a run, which goes on from any checkpoint or kept state.

        Only the first rank keeps the journal and gets the records.
        """
        ranks, digest = self.communicator, _digest(run.inputs())
        resumed = self._resume(run, digest)
        taken_over = [] if resumed else self._take_over(run)
        if ranks.rank > 0:
            for _ in run.new_records(lambda: self._keep(run, [])):
                if ranks.broadcast(False):  # whether the first rank writes a checkpoint now
                    write_archive(self._checkpoint, run.checkpoint(), ranks.rank)
            return

        kept: list[bytes] = []
        with self._journal.open("r+b") as file:
            entries = _Entries(file, *(resumed or (0, 0)))
            file.truncate(entries.length)
            for record in taken_over:
                entries.append(record)
            file.seek(0)
            for record in self._journalled(run, entries, digest, lambda: self._keep(run, kept)):
                if self.keeping.row is not None and record.row < self.keeping.row:
                    kept.append(_entry(record.without_maps()))
                yield record

    def _journalled(
        self, run: Resumable, entries: _Entries, digest: str, after_step: Callable[[], None]
    ) -> Iterator[StepRecord]:
        """The records that the journal has, and then the new ones."""
        yield from _stored_records(entries.file, run)
        saved = time.monotonic()
        for record in run.new_records(after_step):
            entries.append(record)
            is_time = time.monotonic() - saved >= self.settings.filter.checkpoint_seconds
            if self.communicator.broadcast(is_time):
                entries.file.flush()
                os.fsync(entries.file.fileno())
                archive = self._archive(run)
                archive.header["run"][_DIGEST] = digest
                archive.header["journal"] = [entries.length, entries.checksum]
                if self.keeping.row is not None and run.row < self.keeping.row:
                    archive.header[_SO_FAR] = [run.row, _digest(run.network.measured_to(run.row))]
                write_archive(self._checkpoint, archive)
                saved = time.monotonic()
            yield record

    def _archive(self, run: Resumable) -> Archive:
        archive = run.checkpoint()
        archive.header.update(run=self._settings_by_name(), format_version=RUN_FORMAT_VERSION)
        if self.keeping.row is not None:
            archive.arrays.update({BASIS + name: own for name, own in run.basis().items()})
        return archive

    def _keep(self, run: Resumable, entries: list[bytes]) -> None:
        if run.row != self.keeping.row:
            return
        archive = self._archive(run)
        archive.arrays[RECORDS] = np.frombuffer(b"".join(entries), np.uint8)
        archive.arrays.update(
            {OF_OUTPUT + name: own for name, own in self.keeping.of_output().items()}
        )
        write_archive(self._state, archive, self.communicator.rank)

    def _take_over(self, run: Resumable) -> list[StepRecord]:
        """Go on from the finished run's state if there is one, and return its records."""
        state, is_first_rank = self.keeping.state, self.communicator.rank == 0
        if is_first_rank:  # whatever a killed run has left is for another journal
            self._checkpoint.unlink(missing_ok=True)
            self._state.unlink(missing_ok=True)
        if state is None:
            return []
        stored = list(_stored_records(io.BytesIO(state.arrays[RECORDS].tobytes()), run))
        records = run.take_over(state, stored)
        if is_first_rank and self.keeping.row is not None:
            _link(state.path, self._state)  # which stands, unless there are new readings
        return records

    def _settings_by_name(self) -> dict[str, Any]:
        return settings_by_name(self.settings.model_dump(mode="json"))

    def _resume(self, run: Resumable, digest: str) -> tuple[int, int] | None:
        """Restore any checkpoint. Return the length and the checksum of the journal up to it."""
        ranks = self.communicator
        if ranks.rank == 0:
            self._journal.touch()
        if not ranks.broadcast(self._checkpoint.exists()):
            return None
        try:
            return self._restore(run, digest)
        except InputError:
            if not self.keeping.is_continued:
                raise
        return None  # its steps are computed again, from the kept state

    def _restore(self, run: Resumable, digest: str) -> tuple[int, int] | None:
        ranks = self.communicator
        archive = read_archive(self._checkpoint, ranks.rank, ranks.size)
        if not run.can_restore(archive):
            self.notes.append(
                "The checkpoint holds the state of an earlier version's model, so its steps were "
                "computed again from the input files."
            )
            return None
        if not (self.keeping.is_continued and self._is_on_the_way(run, archive)):
            self._require_same_run(run, archive, digest)
        length, checksum = archive.header["journal"]
        if ranks.broadcast(ranks.rank == 0 and _checksum(self._journal, length) != checksum):
            raise InputError(f"{self._journal} is damaged. Start again with --overwrite.")
        run.restore(archive)
        return length, checksum

    def _require_same_run(self, run: Resumable, archive: Archive, digest: str) -> None:
        stored = archive.header.get("run", {})
        require_same(self._checkpoint, stored, self._settings_by_name())
        stored_digest = stored.get(_DIGEST)
        if stored_digest != digest and stored_digest != _digest(run.older_inputs()):
            raise InputError(
                f"{self._checkpoint} was made from other data: {_DIGEST} has changed. Put the "
                "input files back as they were, or start again with --overwrite."
            )

    def _is_on_the_way(self, run: Resumable, archive: Archive) -> bool:
        """Whether this run passes through a killed one's checkpoint, whatever has arrived since."""
        row, digest = archive.header.get(_SO_FAR, (None, None))
        if row is None or self.keeping.row is None or row >= self.keeping.row:
            return False
        has_readings = digest == _digest(run.network.measured_to(row))
        stored, present = archive.header["run"], self._settings_by_name()
        keys = {*stored, *present} - {_DIGEST, *LENGTH_KEYS}
        has_settings = all(stored.get(key) == present.get(key) for key in keys)
        return has_readings and has_settings and has_basis(archive.arrays, run.basis())


def _entry(record: StepRecord) -> bytes:
    content = encoded(record)
    return len(content).to_bytes(8, "little") + content


def _link(source: Path, target: Path) -> None:
    """A second name for a file that is never changed in place, or else a copy."""
    try:
        target.hardlink_to(source)
    except OSError:
        shutil.copyfile(source, target)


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
