"""The folders of a black-box model's members that persist, and their place in a checkpoint."""

from __future__ import annotations

import filecmp
import json
import os
import shutil
import tempfile
import weakref
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pykalman900._runtime.archive import MAPPED_SUFFIX, Stream
from pykalman900._runtime.arrays import Array
from pykalman900._runtime.callbacks import PersistentMembers
from pykalman900._runtime.communicator import Communicator
from pykalman900.coupling.backups import as_at_start_of, remove_backup
from pykalman900.coupling.member_setup import LOG, Home, Job, copy_file
from pykalman900.coupling.processes import remove_if_killed
from pykalman900.coupling.restart import check_inside
from pykalman900.errors import UnusableFilterError

_LISTING = "member_folders"  # the name of an array in a checkpoint
_PIECE = 2**24  # bytes


@dataclass
class _Member:
    number: int  # which stays the same when other members are dropped
    # For each step that its folder can start from, the values of the run that led there.
    starts: dict[int, dict[str, str] | None]


class _Entry(NamedTuple):
    """Something in a member's folder, as a checkpoint lists it."""

    name: str  # within the folder
    kind: str  # "folder", "link", "file", or "template" for a file that the template has too
    target: str = ""  # of a link
    size: int = 0  # of a file whose bytes are stored
    mode: int = 0


class MemberFolders(PersistentMembers):
    """A folder for each member. With a ``workdir``, those stay there after the run.

    ``firsts`` may have each member's own restart files to start from.
    """

    can_repeat_a_step = True

    def __init__(
        self, job: Job, firsts: Sequence[tuple[Path, ...]] = (), stays: bool = True
    ) -> None:
        self._job = job
        self._firsts = firsts
        self._stays = stays and job.workdir is not None
        self._members: dict[int, _Member] = {}  # by their place in the ensemble
        self._root: Path | None = None

    def _folder(self, member: _Member) -> Path:
        if self._root is None:
            self._root = Path(tempfile.mkdtemp(prefix="pykalman900-", dir=self._job.workdir))
            self._end = weakref.finalize(self, _clear, self._root, self._stays)
            if not self._stays:
                remove_if_killed(self._root)
        return self._root / f"member{member.number}"

    def is_ready_for(self, step: int) -> bool:
        """Say whether all members that have started go on from this step."""
        return all(max(member.starts) == step for member in self._members.values())

    def home_of(self, place: int, step: int) -> Home:
        """Return where the member at this place takes this step."""
        member = self._members.setdefault(place, _Member(place, {step: None}))
        if step not in member.starts:
            raise UnusableFilterError(
                f"the folder of member {place} is at step {max(member.starts)}, and cannot go on "
                f"from step {step}. Load a checkpoint, or make a new filter."
            )
        member.starts = {step: member.starts[step]}
        first = self._firsts[member.number] if member.number < len(self._firsts) else ()
        return Home(self._folder(member), member.number, member.starts[step], first)

    def note_finished(self, place: int, step: int, values: dict[str, str]) -> None:
        """Note that a member has taken this step, with these values in its placeholders."""
        self._members[place].starts[step + 1] = values

    def drop(self, places: Collection[int]) -> None:
        """Give up these members. The others move up, as their states do."""
        kept = [self._members[place] for place in sorted(self._members) if place not in places]
        self._members = dict(enumerate(kept))

    def clone(self) -> MemberFolders:
        """Copy the folders, with their backups."""
        other = MemberFolders(self._job, self._firsts, stays=False)
        for place, member in self._members.items():
            other._members[place] = _Member(member.number, dict(member.starts))
        if self._members:
            root = other._folder(next(iter(self._members.values()))).parent
            shutil.copytree(str(self._root), root, symlinks=True, dirs_exist_ok=True)
        return other

    def close(self) -> None:
        """Remove the folders, or only their backups if they stay."""
        if self._root is not None:
            self._end()
        self._root = None
        self._members = {}

    def stored(self, step: int, communicator: Communicator) -> dict[str, Any]:
        """Return a listing of all folders, and for each the bytes that the template lacks."""
        own, folders = {}, {}
        for place, member in self._members.items():
            if member.starts.get(step) is not None:
                folders[place] = as_at_start_of(self._folder(member), step)
                entries = list(_entries(folders[place], self._job.template))
                own[place] = member.number, member.starts[step], entries
        listing = {key: of_rank[key] for of_rank in communicator.allgather(own) for key in of_rank}
        if not listing:
            return {}
        arrays: dict[str, Any] = {_LISTING: np.frombuffer(json.dumps(listing).encode(), np.uint8)}
        for place, (*_, entries) in listing.items():
            files = [entry for entry in entries if entry.kind == "file"]
            pieces = _pieces(folders.get(place), files, communicator, place % communicator.size)
            total = sum(file.size for file in files)
            arrays[f"member{place}{MAPPED_SUFFIX}"] = Stream((total,), np.dtype(np.uint8), pieces)
        return arrays

    def restore(self, arrays: Mapping[str, Array], step: int, communicator: Communicator) -> None:
        """Make the folders again, each on its rank."""
        if _LISTING not in arrays:
            super().restore(arrays, step, communicator)
            return
        self.close()
        for key, (number, values, entries) in json.loads(arrays[_LISTING].tobytes()).items():
            if int(key) % communicator.size == communicator.rank:
                member = _Member(int(number), {step: values})
                content = arrays[f"member{key}{MAPPED_SUFFIX}"]
                listed = [_Entry(*entry) for entry in entries]
                _unpack(listed, content, self._folder(member), self._job.template)
                self._members[int(key)] = member


def _clear(root: Path, stays: bool) -> None:
    if stays:
        for backup in root.glob("*.backup"):
            remove_backup(backup.with_suffix(""))
    else:
        shutil.rmtree(root, ignore_errors=True)


def _entries(folder: Path, template: Path) -> Iterator[_Entry]:
    for parent, folders, files in os.walk(folder):
        for path in (Path(parent, name) for name in (*folders, *files)):
            name, status = str(path.relative_to(folder)), path.lstat()
            original = template / name
            if path.is_symlink():
                yield _Entry(name, "link", target=str(path.readlink()))
            elif path.is_dir():
                yield _Entry(name, "folder")
            elif original.is_file() and filecmp.cmp(original, path, shallow=False):
                yield _Entry(name, "template")
            elif path.is_file() and name != LOG:
                yield _Entry(name, "file", size=status.st_size, mode=status.st_mode & 0o777)


def _pieces(
    folder: Path | None, files: list[_Entry], communicator: Communicator, owner: int
) -> Iterator[Array]:
    """All ranks go through them, though only one has the folder."""
    for file in files:
        for start in range(0, file.size, _PIECE):
            piece = np.empty(0, np.uint8)
            if folder is not None:
                count = min(_PIECE, file.size - start)
                piece = np.fromfile(folder / file.name, np.uint8, count, offset=start)
            yield communicator.broadcast(piece, owner)


def _unpack(entries: list[_Entry], content: Array, folder: Path, template: Path) -> None:
    folder.mkdir()
    start = 0
    for entry in entries:
        check_inside(entry.name)
        path = folder / entry.name
        if entry.kind == "folder":
            path.mkdir()
        elif entry.kind == "template":
            copy_file(template / entry.name, path)
        elif entry.kind == "file":
            path.write_bytes(content[start : start + entry.size].data)
            path.chmod(entry.mode & 0o777)
            start += entry.size
    # Links come last, so that nothing is written through one.
    for entry in entries:
        path = folder / entry.name
        if entry.kind == "link" and path.parent.resolve().is_relative_to(folder.resolve()):
            path.symlink_to(entry.target)
