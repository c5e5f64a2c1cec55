"""A stand-in for the working folder, so that a model in another process has files of its own.

It finds its inputs by the same relative paths. Small files are copies, and large ones links.
"""

import collections
import contextlib
import os
import shutil
from pathlib import Path

ROOT_PREFIX = "pykalman900-processes-"  # of the folders that hold imitations
_LARGEST_COPY, _ALL_COPIES = 2**20, 2**24  # bytes
_MOST_ENTRIES = 500  # in the folders within; any further folder is a link
_PARENTS = 2  # for paths such as ../../data


def imitate_working_folder(root: Path) -> Path:
    """Make one within this empty folder, and return it."""
    real = Path.cwd()
    imitation = root
    for parent in reversed(real.parents[:_PARENTS]):
        imitation /= parent.name or "root"
        imitation.mkdir()
        for entry in _entries(parent)[: 10 * _MOST_ENTRIES]:
            if not real.is_relative_to(entry.path):
                (imitation / entry.name).symlink_to(entry.path)
    imitation /= real.name or "root"
    _fill(real, imitation)
    return imitation


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    """Those that are not our own scratch folders. A folder that cannot be listed has none."""
    with contextlib.suppress(OSError), os.scandir(folder) as entries:
        return [
            entry
            for entry in entries
            if not (entry.name.startswith(ROOT_PREFIX) and entry.is_dir())
        ]
    return []


def _fill(real: Path, imitation: Path) -> None:
    """Folder by folder from the top, while the limits last."""
    pending = collections.deque([(real, imitation)])
    entries_left, bytes_left = _MOST_ENTRIES, _ALL_COPIES
    while pending:
        source, target = pending.popleft()
        entries = _entries(source)
        if source != real and len(entries) > entries_left:
            target.symlink_to(source)
            continue
        target.mkdir()
        entries_left -= len(entries) * (source != real)
        for entry in entries:
            path, own = Path(entry.path), target / entry.name
            is_plain = not entry.is_symlink() and not entry.name.startswith(".")
            if is_plain and entry.is_dir():
                pending.append((path, own))
            elif is_plain and _copy_if_small(path, own, min(_LARGEST_COPY, bytes_left)):
                bytes_left -= own.stat().st_size
            else:
                own.symlink_to(path)


def _copy_if_small(file: Path, target: Path, most_bytes: int) -> bool:
    """Say whether it was copied. It may be unreadable, or gone by now."""
    try:
        if not file.is_file() or file.stat().st_size > most_bytes:
            return False
        shutil.copy(file, target)
    except (FileNotFoundError, PermissionError):
        target.unlink(missing_ok=True)
        return False
    return True
