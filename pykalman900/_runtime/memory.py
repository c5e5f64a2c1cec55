"""Quick refusals of work that cannot fit in this machine's memory."""

import contextlib
import os
import resource
from collections.abc import Iterator
from pathlib import Path

from pykalman900.errors import InputError

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_ALWAYS_FITS = 2**26


def memory_limit() -> int:
    """Bytes: the least that the machine, the control groups and the process's limits allow."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            limits.append(limit)
    for file in _group_limit_files():
        with contextlib.suppress(OSError, ValueError):  # it is absent, or says "max"
            limits.append(int(file.read_text()))
    return min(limits)


def _group_limit_files() -> Iterator[Path]:
    """Of this process's own group and all above it, as Slurm and systemd nest them."""
    version_1, version_2 = (_GROUPS / "memory", "memory.limit_in_bytes"), (_GROUPS, "memory.max")
    groups = [(version_1, "/"), (version_2, "/")]
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups.append((version_1 if controllers else version_2, group))
    for (root, name), group in groups:
        own = Path(group.lstrip("/"))
        yield from (root / folder / name for folder in (own, *own.parents))


def format_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:,.1f} PB"


def require_memory(size: int, subject: str, purpose: str, advice: str, copies: int = 1) -> None:
    """Refuse unless ``copies`` arrays of ``size`` bytes fit."""
    if size * copies <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if size * copies <= limit:
        return
    work = f" (and {copies} times that in all)" if size <= limit else ""
    raise InputError(
        f"{subject} needs {format_bytes(size)} for {purpose}{work}. {advice} "
        f"This machine has {format_bytes(limit)} for this process."
    )
