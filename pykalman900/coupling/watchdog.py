"""Ends a process's children once that process has gone, however it went.

It runs as a script, with the standard library alone. Its parent writes ``+PID`` for each child that
it starts and ``-PID`` for each that has ended, and ``*`` with a path in JSON for each folder to
remove after them. The system closes that pipe when the parent dies, even by SIGKILL. Each child
leads a session of its own.
"""

import contextlib
import json
import os
import shutil
import signal
import sys
from collections.abc import Collection, Iterator
from pathlib import Path

MARK = "PYKALMAN900_PARENT"  # an environment variable of every child


def kill_group(leader: int) -> None:
    """End a child and whatever it has started in its own process group."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)


def kill_sessions(leaders: Collection[int]) -> None:
    """End these children, and also the other groups in their sessions, such as mpirun's ranks."""
    for leader in leaders:
        kill_group(leader)
    for process in _processes():
        with contextlib.suppress(OSError):
            if os.getsid(process) in leaders:
                os.kill(process, signal.SIGKILL)


def _processes() -> Iterator[int]:
    return (int(entry.name) for entry in Path("/proc").glob("[0-9]*"))


def _marked_sessions(mark: str) -> Iterator[int]:
    """These include a child that was started just before its parent died, and never announced."""
    for process in _processes():
        with contextlib.suppress(OSError):
            if f"{MARK}={mark}".encode() in Path(f"/proc/{process}/environ").read_bytes():
                yield os.getsid(process)


def main(mark: str) -> None:
    """Follow the parent's messages until they end."""
    children: set[int] = set()
    folders: list[str] = []
    for line in sys.stdin:
        if line.startswith("*"):
            folders.append(json.loads(line[1:]))
        elif line.startswith("+"):
            children.add(int(line[1:]))
        else:
            children.discard(int(line[1:]))
    kill_sessions(children | set(_marked_sessions(mark)))
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main(sys.argv[1])
