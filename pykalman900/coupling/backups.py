"""The backup of a member's folder, by which a step that has failed or is repeated can be undone.

Beside the folder lie its backup, and a note of the step whose start the backup holds.
"""

import os
import shutil
from pathlib import Path

_SETTLED_NANOSECONDS = 2 * 10**9  # longer than any file system's tick


def rewind_or_back_up(folder: Path, step: int) -> None:
    """Before a run from this step: undo an earlier run of it, or else make a new backup."""
    backup, note = _beside(folder)
    folder.mkdir(exist_ok=True)
    if as_at_start_of(folder, step) == backup:
        mirror(backup, folder)
        return
    note.unlink(missing_ok=True)
    mirror(folder, backup)
    note.write_text(str(step), "utf-8")


def as_at_start_of(folder: Path, step: int) -> Path:
    """Return the folder or, once a run from this step has begun there, its backup."""
    backup, note = _beside(folder)
    return backup if note.exists() and note.read_text("utf-8") == str(step) else folder


def remove_backup(folder: Path) -> None:
    """Leave only the folder itself."""
    backup, note = _beside(folder)
    note.unlink(missing_ok=True)
    shutil.rmtree(backup, ignore_errors=True)


def _beside(folder: Path) -> tuple[Path, Path]:
    return folder.with_suffix(".backup"), folder.with_suffix(".step")


def mirror(source: Path, target: Path) -> None:
    """Make a folder equal to another. Only the files that have changed are copied."""
    target.mkdir(exist_ok=True)
    wanted = {entry.name: entry for entry in source.iterdir()}
    for entry in list(target.iterdir()):
        original = wanted.get(entry.name)
        if original is None or not _can_stay(original, entry):
            shutil.rmtree(entry) if _is_folder(entry) else entry.unlink()
    for name, entry in wanted.items():
        if _is_folder(entry):
            mirror(entry, target / name)
        elif not os.path.lexists(target / name) and (entry.is_symlink() or entry.is_file()):
            shutil.copy2(entry, target / name, follow_symlinks=False)


def _is_folder(entry: Path) -> bool:
    return entry.is_dir() and not entry.is_symlink()


def _can_stay(original: Path, copy: Path) -> bool:
    """A file that was written within a tick of being copied may have changed again unseen."""
    if _is_folder(original) or _is_folder(copy):
        return _is_folder(original) and _is_folder(copy)
    theirs, ours = original.lstat(), copy.lstat()
    is_alike = (theirs.st_size, theirs.st_mtime_ns) == (ours.st_size, ours.st_mtime_ns)
    had_settled = 0 < theirs.st_mtime_ns < ours.st_ctime_ns - _SETTLED_NANOSECONDS
    return is_alike and had_settled and theirs.st_mode == ours.st_mode
