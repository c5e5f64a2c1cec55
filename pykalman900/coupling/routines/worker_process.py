"""Our end of a process that runs worker.py."""

from __future__ import annotations

import contextlib
import errno
import os
import socket
import subprocess
import sys
from pathlib import Path

from pykalman900._runtime.arrays import Array
from pykalman900.coupling import watchdog
from pykalman900.coupling.processes import end_process, ending, log_tail, start_logged
from pykalman900.coupling.routines import worker
from pykalman900.coupling.routines.library import Routines
from pykalman900.coupling.routines.worker import ANSWER, REQUEST, receive
from pykalman900.errors import InputError

_SECONDS_TO_LEAVE = 5  # for a worker that is idle, and closes its files


class WorkerProcess:
    """It takes one request at a time: ``ask``, and then ``answer``."""

    def __init__(
        self, channel: socket.socket, log: Path, pid: int, process: subprocess.Popen[bytes] | None
    ) -> None:
        self._channel = channel
        self._log = log
        self._pid = pid
        self._process = process  # a fork is the child of another worker, and not ours
        self._is_busy = False

    @classmethod
    def start(cls, routines: Routines, folder: Path, log: Path) -> WorkerProcess:
        """Start one in this folder. The model's output goes to the log."""
        names = routines.step, routines.tangent, routines.setup, routines.set_parameters
        arguments = str(routines.path), str(routines.dtype.itemsize), *names
        command = [sys.executable, "-I", "-S", worker.__file__, *arguments]
        # The cores are shared out among processes, and one with threads cannot be forked.
        defaults = {"OMP_NUM_THREADS": "1", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}
        try:
            ours, theirs = socket.socketpair()
            with theirs:
                process = start_logged(command, folder, log, theirs.fileno(), defaults)
        except OSError as error:
            if error.errno not in (errno.EMFILE, errno.EAGAIN):
                raise
            raise InputError(
                f"there cannot be a process for each member: {error.strerror}. Use fewer "
                "members, or raise the limit with ulimit."
            ) from None
        return cls(ours, log, process.pid, process)

    def ask(
        self,
        step: int,
        state: Array,
        parameters: Array,
        about: Array | None = None,
        in_a_copy: bool = False,
    ) -> None:
        """Have it advance a state or, given ``about``, a perturbation of that."""
        command = worker.STEP_IN_A_COPY if in_a_copy else worker.STEP
        header = REQUEST.pack(command, step, len(state), len(parameters), about is not None)
        self._is_busy = True
        with contextlib.suppress(ConnectionError):  # it has ended, which the answer tells
            self._channel.sendall(header)
            for array in (state, about, parameters):
                if array is not None and array.size:
                    self._channel.sendall(array.data)

    def answer(self, state: Array) -> str:
        """Put the result into ``state``. Return what went wrong, with the end of the log."""
        header = self._header()
        if header is not None and header[0] and not self._receive(state.data.cast("B")):
            header = None
        self._is_busy = False
        if header is None:
            problem = ending(self._process.wait()) if self._process else "ended"
        elif not header[0]:
            problem = ending(header[1])
        elif header[1]:
            problem = f"returned status {header[1]}"
        else:
            os.truncate(self._log, 0)
            return ""
        return f"{problem}.{log_tail(self._log)}"

    def _receive(self, target: memoryview) -> bool:
        try:
            return receive(self._channel, target)
        except ConnectionError:
            return False

    def _header(self) -> tuple[int, ...] | None:
        header = bytearray(ANSWER.size)
        return ANSWER.unpack(header) if self._receive(memoryview(header)) else None

    def fork(self, old: Path, new: Path, log: Path) -> WorkerProcess | None:
        """Return a worker that goes on from here in a copy of its folder, if that is possible."""
        if self._is_busy:
            return None
        text = b"\0".join(map(os.fsencode, (old, new, log)))
        ours, theirs = socket.socketpair()
        self._is_busy = True
        with theirs, contextlib.suppress(ConnectionError):
            self._channel.sendall(REQUEST.pack(worker.FORK, 0, len(text), 0, 0) + text)
            socket.send_fds(self._channel, [b"."], [theirs.fileno()])
        has_forked, pid = self._header() or (0, 0)
        self._is_busy = False
        other = WorkerProcess(ours, log, pid, None)
        if has_forked and other._header() is not None:
            return other
        ours.close()
        return None

    def close(self) -> None:
        """Let it end by itself, unless it is still in the model."""
        with contextlib.closing(self._channel), contextlib.suppress(OSError):
            if self._is_busy:
                watchdog.kill_group(self._pid)
            self._channel.shutdown(socket.SHUT_WR)
            self._channel.settimeout(_SECONDS_TO_LEAVE)
            self._channel.recv(1)  # it returns as the process ends
        if self._process is not None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_SECONDS_TO_LEAVE)
            end_process(self._process)
