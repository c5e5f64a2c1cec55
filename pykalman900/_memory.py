"""Quick refusals of work that cannot fit in this machine's memory."""

import os
import resource
from pathlib import Path

from pykalman900.errors import InputError

_CONTAINER_LIMITS = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]
_ALWAYS_FITS = 2**26


def memory_limit() -> int:
    """Bytes: the least of the machine's memory, the container's share and the process's limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limits.append(address_space)
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def format_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:,.1f} PB"


def require_memory(size: int, subject: str, purpose: str, advice: str, copies: int = 1) -> None:
    """Refuse unless ``copies`` arrays of ``size`` bytes fit."""
    if size * copies <= _ALWAYS_FITS or size * copies <= (limit := memory_limit()):
        return
    work = f" (and {copies} times that in all)" if size <= limit else ""
    raise InputError(
        f"{subject} needs {format_bytes(size)} for {purpose}{work}. {advice} "
        f"This machine has {format_bytes(limit)}."
    )
