"""Runs a compiled routine on each state in a file, every one in a process of its own.

It is started as a script and uses the standard library alone, so it starts quickly and has no
threads when it forks. The file holds three 32-bit integers for each state (finished, the
routine's status, the exit code), then the states, then for a tangent the state that it is about.
"""

import ctypes
import mmap
import os
import sys
from pathlib import Path


def main(file: str, library: str, routine: str, setup: str, *numbers: str) -> None:
    """Advance the states in a mapped file by one step of a compiled model."""
    step, n, count, itemsize, start, is_tangent = map(int, numbers)
    loaded = ctypes.CDLL(library)
    if setup:
        loaded[setup]()
    with Path(file).open("r+b") as handle:
        memory = mmap.mmap(handle.fileno(), 0)
    outcomes = (ctypes.c_int32 * 3 * count).from_buffer(memory)
    base = ctypes.addressof(outcomes) + start
    rows = [ctypes.c_void_p(base + row * n * itemsize) for row in range(count + 1)]

    children: dict[int, int] = {}

    def collect() -> None:
        child, state = os.wait()
        outcomes[children.pop(child)][2] = os.waitstatus_to_exitcode(state)

    for row in range(count):
        if len(children) >= (os.cpu_count() or 1):
            collect()
        child = os.fork()
        if child:
            children[child] = row
            continue
        sizes, status = (ctypes.c_int(step), ctypes.c_int(n)), ctypes.c_int(0)
        arrays = [rows[count], rows[row]] if is_tangent else [rows[row]]
        loaded[routine](*map(ctypes.byref, sizes), *arrays, ctypes.byref(status))
        outcomes[row][:2] = [1, status.value]
        ctypes.CDLL(None).exit(0)  # C's exit, which flushes Fortran's files
    while children:
        collect()


if __name__ == "__main__":
    main(*sys.argv[1:])
