"""Child processes that never outlive their run."""

import contextlib
import errno
import json
import os
import secrets
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

from pykalman900.coupling import watchdog
from pykalman900.io.netcdf.lock import LIBRARY_LOCK
from pykalman900.parallel.launcher import environment_for_children

_running: dict[subprocess.Popen[bytes], str] = {}


class _WatchdogPipe:
    """Our end of the pipe to watchdog.py, which starts with the first child."""

    def __init__(self) -> None:
        self._mark = secrets.token_hex(8)
        self._lock = threading.Lock()
        self._pipe: int | None = None

    def child_environment(self) -> dict[str, str]:
        """The environment for a child that the watchdog is to end."""
        self.ensure_started()
        return environment_for_children() | {watchdog.MARK: self._mark}

    def ensure_started(self) -> None:
        """Start the watchdog, unless it runs."""
        with self._lock:
            if self._pipe is None:
                self._pipe = self._start()

    def _start(self) -> int:
        reading, writing = os.pipe()
        # The shell puts it in the background and leaves, so it is no child that we must wait for.
        detached = ["/bin/sh", "-c", 'exec 3<&0; "$@" <&3 &', "sh"]
        try:
            subprocess.run(
                [*detached, sys.executable, "-I", "-S", watchdog.__file__, self._mark],
                stdin=reading,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                cwd="/",
                start_new_session=True,
                check=True,
            )
        finally:
            os.close(reading)
        return writing

    def tell(self, message: str) -> None:
        """Send one line. If somebody has ended the watchdog, the run goes on without it."""
        if self._pipe is not None:
            with contextlib.suppress(BrokenPipeError):
                os.write(self._pipe, f"{message}\n".encode())

    def leave_to_parent(self) -> None:
        """In a forked process, whose copy of the pipe would hide the parent's death."""
        if self._pipe is not None:
            os.close(self._pipe)
        self._mark, self._lock, self._pipe = secrets.token_hex(8), threading.Lock(), None


_watchdog = _WatchdogPipe()
os.register_at_fork(after_in_child=_watchdog.leave_to_parent)


def remove_if_killed(folder: Path) -> None:
    """Have a temporary folder removed even if this process cannot do that itself."""
    _watchdog.ensure_started()
    _watchdog.tell(f"*{json.dumps(str(folder))}")


def run_logged(
    command: Sequence[str], folder: Path, log: Path, timeout: float | None = None, batch: str = ""
) -> int | None:
    """The exit code, or None after the time limit. ``stop_batch`` ends it from another thread."""
    process = start_logged(command, folder, log)
    try:
        _running[process] = batch
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        return None
    finally:
        end_process(process)
        _running.pop(process, None)


def start_logged(
    command: Sequence[str],
    folder: Path,
    log: Path,
    stdin: int = subprocess.DEVNULL,
    defaults: Mapping[str, str] | None = None,
) -> subprocess.Popen[bytes]:
    """Start a child that ``end_process`` must end. ``defaults`` are for its environment."""
    log.unlink(missing_ok=True)
    environment = {**(defaults or {}), **_watchdog.child_environment()}
    with log.open("ab") as output, LIBRARY_LOCK:
        process = _start(command, folder, environment, stdin, output)
    _watchdog.tell(f"+{process.pid}")
    return process


def end_process(process: subprocess.Popen[bytes]) -> None:
    """End a child if it still runs, and whatever it has started."""
    if process.returncode == 0:
        watchdog.kill_group(process.pid)
    else:
        watchdog.kill_sessions([process.pid])
    process.wait()
    _watchdog.tell(f"-{process.pid}")


def _start(
    command: Sequence[str], folder: Path, environment: dict[str, str], stdin: int, output: IO[bytes]
) -> subprocess.Popen[bytes]:
    """A program that was just copied is busy until the children of other threads have started."""
    deadline = time.monotonic() + 5
    while True:
        try:
            # A session of its own, so that whatever a wrapper script starts is ended with it.
            return subprocess.Popen(
                command,
                cwd=folder,
                env=environment,
                stdin=stdin,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except OSError as error:
            if error.errno != errno.ETXTBSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)


def stop_batch(batch: str) -> None:
    """Kill the running children of this batch, with all that they have started."""
    for process, owner in list(_running.items()):
        if owner == batch:
            watchdog.kill_group(process.pid)


def ending(code: int) -> str:
    """Say in words how a process with this return code ended."""
    if code < 0:
        return f"was ended by signal {-code} ({signal.strsignal(-code)})"
    return f"ended with exit code {code}"


def log_tail(log: Path) -> str:
    """The last lines of a log, ready to follow a sentence."""
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - 4000, 0))
        lines = file.read().decode(errors="replace").strip().splitlines()[-20:]
    return "\nThe end of its log:" + "".join(f"\n  {line}" for line in lines) if lines else ""
