"""The cores that a process has to share out among its threads or its children."""

import os


def usable_cores() -> set[int]:
    """Return the cores that this process may run on."""
    usable = getattr(os, "sched_getaffinity", None)
    return set(usable(0) if usable else range(os.cpu_count() or 1))
