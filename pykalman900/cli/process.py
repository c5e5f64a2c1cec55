"""Settings of the whole process, which a command may choose and a library may not."""

import contextlib
import ctypes
import gc
from collections.abc import Iterator

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """Have glibc keep arrays of some MB when they are freed. Other libraries are left as they are.

    Each step frees its work arrays and asks for them again. Handed back to the system in between,
    they cost more in page faults than the step's arithmetic.
    """
    with contextlib.suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**27)


@contextlib.contextmanager
def loading_libraries() -> Iterator[None]:
    """Spare the garbage collector the objects that this block makes, now and later: they stay."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()
