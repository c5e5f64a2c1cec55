"""Child processes that never outlive their run."""

import contextlib
import errno
import os
import signal
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO

_running: dict[subprocess.Popen[bytes], str] = {}


def run_logged(
    command: Sequence[str], folder: Path, log: Path, timeout: float | None = None, batch: str = ""
) -> int | None:
    """The exit code, or None after the time limit. ``stop_batch`` ends it from another thread."""
    with log.open("wb") as output:
        process = _start(command, folder, output)
    try:
        _running[process] = batch
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        return None
    finally:
        _kill(process)
        process.wait()
        _running.pop(process, None)


def _start(command: Sequence[str], folder: Path, output: IO[bytes]) -> subprocess.Popen[bytes]:
    """A program that was just copied is busy until the children of other threads have started."""
    deadline = time.monotonic() + 5
    while True:
        try:
            # A session of its own, so that whatever a wrapper script starts is ended with it.
            return subprocess.Popen(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:
            if error.errno != errno.ETXTBSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)


def stop_batch(batch: str) -> None:
    for process, owner in list(_running.items()):
        if owner == batch:
            _kill(process)


def _kill(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)


def ending(code: int) -> str:
    if code < 0:
        return f"was ended by signal {-code} ({signal.strsignal(-code)})"
    return f"ended with exit code {code}"


def log_tail(log: Path) -> str:
    """The last lines of a log, ready to follow a sentence."""
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - 4000, 0))
        lines = file.read().decode(errors="replace").strip().splitlines()[-20:]
    return "\nThe end of its log:" + "".join(f"\n  {line}" for line in lines) if lines else ""
