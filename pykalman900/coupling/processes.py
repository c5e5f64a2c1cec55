"""Child processes that never outlive their run."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Sequence
from pathlib import Path

_running: dict[subprocess.Popen[bytes], str] = {}


def run_logged(
    command: Sequence[str], folder: Path, log: Path, timeout: float | None = None, batch: str = ""
) -> int | None:
    """The exit code, or None after the time limit. ``stop_batch`` ends it from another thread."""
    with log.open("wb") as output:
        # A session of its own, so that whatever a wrapper script starts is ended with it.
        process = subprocess.Popen(
            command,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        _running[process] = batch
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        return None
    finally:
        _kill(process)
        process.wait()
        _running.pop(process, None)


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
