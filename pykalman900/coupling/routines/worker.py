"""A process that holds a compiled model, and advances the states that it is sent.

It is started as a script and uses the standard library alone, so it starts quickly and has no
threads when it forks. Its standard input is a socket. A request is a header, and for a step the
parameters, the state and, for a tangent, the state that it is about. An answer is a header, and
after a step that finished the new state.
"""

import contextlib
import ctypes
import fcntl
import mmap
import os
import socket
import stat
import struct
import sys
from pathlib import Path

# The command, and for a step: l, n, the number of parameters, and whether it is a tangent.
# For a fork, n is the length of the text that follows: the old folder, the new one and the log.
REQUEST = struct.Struct("5i")
STEP, STEP_IN_A_COPY, FORK = range(3)
ANSWER = struct.Struct("2i")  # whether it finished; then the status, an exit code or a process id


def receive(channel: socket.socket, target: memoryview) -> bool:
    """Fill the target, and say whether the other side was still there."""
    while len(target):
        count = channel.recv_into(target)
        if not count:
            return False
        target = target[count:]
    return True


class Worker:
    """The model, and the socket by which it is driven."""

    def __init__(self, library: str, itemsize: str, *routines: str) -> None:
        self._channel = socket.socket(fileno=os.dup(0))
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        self._library = ctypes.CDLL(library)
        self._itemsize = int(itemsize)
        self._step, self._tangent, setup, self._set_parameters = routines
        self._forks: list[int] = []
        if setup:
            self._library[setup]()

    def serve(self) -> None:
        """Answer requests until the socket closes."""
        header = bytearray(REQUEST.size)
        while receive(self._channel, memoryview(header)):
            self._forks = [fork for fork in self._forks if not os.waitpid(fork, os.WNOHANG)[0]]
            command, step, n, count, is_tangent = REQUEST.unpack(header)
            if command == FORK:
                self._fork(n)
            else:
                self._advance(step, n, count, is_tangent, command == STEP_IN_A_COPY)

    def _advance(self, step: int, n: int, count: int, is_tangent: int, in_a_copy: bool) -> None:
        # The answer, the state, the state that a tangent is about, and the parameters.
        state_bytes, start = n * self._itemsize, 64
        last = start + state_bytes * (1 + is_tangent)
        memory = mmap.mmap(-1, last + count * self._itemsize)
        if not receive(self._channel, memoryview(memory)[start:]):
            return
        base = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        state, about, values = (
            ctypes.c_void_p(base + at) for at in (start, start + state_bytes, last)
        )

        child = os.fork() if in_a_copy else 0
        if child:
            code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            if not ANSWER.unpack_from(memory)[0]:
                ANSWER.pack_into(memory, 0, 0, code)
        else:
            if in_a_copy:
                _reopen_files()
            l, size, k, status = (ctypes.c_int(number) for number in (step, n, count, 0))
            if self._set_parameters:
                self._library[self._set_parameters](ctypes.byref(k), values)
            routine = self._library[self._tangent if is_tangent else self._step]
            arrays = [about, state] if is_tangent else [state]
            routine(ctypes.byref(l), ctypes.byref(size), *arrays, ctypes.byref(status))
            ANSWER.pack_into(memory, 0, 1, status.value)
            if in_a_copy:
                ctypes.CDLL(None).exit(0)  # C's exit, which flushes Fortran's files
        self._channel.sendall(memory[: ANSWER.size])
        if ANSWER.unpack_from(memory)[0]:
            self._channel.sendall(memoryview(memory)[start : start + state_bytes])

    def _fork(self, length: int) -> None:
        """Make a second worker that goes on from here, in a copy of this one's folder."""
        text = bytearray(length)
        receive(self._channel, memoryview(text))
        old, new, log = (Path(os.fsdecode(name)) for name in bytes(text).split(b"\0"))
        _, (descriptor,), *_ = socket.recv_fds(self._channel, 1, 1)
        if len(list(Path("/proc/self/task").glob("*"))) != 1:  # a fork would have lost the others
            os.close(descriptor)
            self._channel.sendall(ANSWER.pack(0, 0))
            return
        child = os.fork()
        if child:
            os.close(descriptor)
            self._forks.append(child)
            self._channel.sendall(ANSWER.pack(1, child))
            return
        os.setsid()
        self._forks = []
        self._channel.close()
        self._channel = socket.socket(fileno=descriptor)
        os.chdir(_moved(Path.cwd(), old, new))
        _reopen_files(old, new)
        output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        for stream in (1, 2):
            os.dup2(output, stream)
        os.close(output)
        self._channel.sendall(ANSWER.pack(1, 0))  # only now may the first worker read on


def _moved(path: Path, old: Path | None, new: Path | None) -> Path:
    if old is None or new is None or not path.is_relative_to(old):
        return path
    return new / path.relative_to(old)


def _reopen_files(old: Path | None = None, new: Path | None = None) -> None:
    """After a fork, both processes would share their place in each open file.

    Files in the old folder give way to their copies in the new one.
    """
    for entry in list(Path("/proc/self/fd").glob("*")):
        descriptor = int(entry.name)
        with contextlib.suppress(FileNotFoundError):  # the listing's own descriptor is gone
            if descriptor > 2 and stat.S_ISREG(entry.stat().st_mode):
                _reopen(entry, descriptor, _moved(entry.readlink(), old, new))


def _reopen(entry: Path, descriptor: int, path: Path) -> None:
    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL) & (os.O_ACCMODE | os.O_APPEND)
    if entry.stat().st_nlink:
        own = os.open(path, flags)
    else:  # a scratch file, which has no name
        own = os.memfd_create("scratch")
        with open(own, "wb", closefd=False) as copy:
            copy.write(entry.read_bytes())
    os.lseek(own, os.lseek(descriptor, 0, os.SEEK_CUR), os.SEEK_SET)
    os.dup2(own, descriptor)
    os.close(own)


if __name__ == "__main__":
    with contextlib.suppress(ConnectionError):  # the filter has gone
        Worker(*sys.argv[1:]).serve()
