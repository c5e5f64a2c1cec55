"""The ranks of an mpi4py communicator.

Every exchange begins with a roll call. A rank that has failed answers the next one with its
exception, wherever the others are by then, so none is left waiting.
"""

import contextlib
import os
import pickle
import re
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

import numpy as np
import threadpoolctl
from mpi4py import MPI

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.communicator import SERIAL, Communicator
from pykalman900._runtime.kernels import mpi_library
from pykalman900._runtime.native import SHARED_MARK
from pykalman900.errors import InputError
from pykalman900.parallel.cores import usable_cores

T = TypeVar("T")
_QUIET_SECONDS, _LEAST_WAIT = 0.5, 10.0  # before a hook's exception is printed, and ends the job


def wrapped(comm: Any) -> Communicator:
    """Check the user's communicator, and return ours for it."""
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm must be an mpi4py communicator with this rank in it, not {comm!r}.")
    if MPI.Is_finalized() or not MPI.Is_initialized():
        raise InputError("comm is given, but MPI is not running.")
    if comm.size == 1:
        return SERIAL
    _require_one_library()
    return MpiCommunicator(comm)


def _require_one_library() -> None:
    """A communicator of one MPI library means nothing to another."""
    ours, theirs = map(_library_name, (mpi_library(), MPI.Get_library_version()))
    if ours != theirs:
        raise InputError(
            f"mpi4py has loaded {theirs}, but pykalman900 is built with {ours}. They must use "
            "the same MPI library: build one of them again, or choose mpi4py's with the "
            "environment variable MPI4PY_MPIABI, and start them with that library's mpirun."
        )


def _library_name(version_text: str) -> str:
    """The name and the version, with which every library's text starts."""
    return " ".join(re.split(r"[,\n\0]", version_text)[0].split())


class MpiCommunicator(Communicator):
    """Two ranks or more."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm: MPI.Intracomm = comm
        self.rank, self.size, self.handle = comm.rank, comm.size, comm.py2f()
        self._all_have_met: threading.Event | None = None  # after a hook's exception
        self._longest_hook = 0.0  # seconds
        with self.together():
            host, cores = socket.gethostname(), usable_cores()
            here = [other for name, other in self.allgather((host, cores)) if name == host]
        self.ranks_on_node = len(here)
        # Ranks that share cores must share out the threads, or these spin against each other.
        share = max(1, len(cores) // sum(bool(cores & other) for other in here))
        self._threads = None if "OMP_NUM_THREADS" in os.environ else share
        self._pools = threadpoolctl.ThreadpoolController()

    def __deepcopy__(self, memo: dict[int, Any]) -> "MpiCommunicator":
        return self

    def __reduce__(self) -> NoReturn:
        raise InputError("a filter on several ranks cannot be pickled. Use save and load.")

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Surround work that all ranks do, so that an error on one is raised on all."""
        try:
            yield
        except BaseException as error:
            if not (hasattr(error, SHARED_MARK) or isinstance(error, GeneratorExit)):
                self._roll_call(error)
            raise
        self._roll_call()

    def in_fortran(self) -> contextlib.AbstractContextManager[Any]:
        """Surround a call of a kernel, within this rank's share of the threads."""
        self._roll_call()
        pools = [p.filepath for p in self._pools.lib_controllers if self._has_too_many(p)]
        limit: contextlib.AbstractContextManager[Any]
        limit = self._pools.select(filepath=pools).limit(limits=self._threads)
        return limit

    def watched(self, hook: Callable[..., T]) -> Callable[..., T]:
        """Wrap a hook, so that its failure cannot leave the other ranks waiting for ever."""

        def watched_hook(*arguments: Any) -> T:
            started = time.monotonic()
            try:
                return hook(*arguments)
            except BaseException:
                self._all_have_met = threading.Event()
                details = traceback.format_exc(), self._all_have_met
                threading.Thread(target=self._end_if_stuck, args=details, daemon=True).start()
                raise
            finally:
                self._longest_hook = max(self._longest_hook, time.monotonic() - started)

        return watched_hook

    def _end_if_stuck(self, exception: str, all_have_met: threading.Event) -> None:
        """The others may be waiting inside their hooks, for a message that will never come."""
        if all_have_met.wait(_QUIET_SECONDS):
            return
        given = os.environ.get("PYKALMAN900_MPI_WAIT", "")
        patience = int(given) if given.isdecimal() else max(_LEAST_WAIT, 3 * self._longest_hook)
        print(
            f"pykalman900: a hook failed on rank {self.rank}, and the other ranks are still inside "
            f"theirs. The job ends unless they return within {patience:.0f} s. To wait longer, "
            f"set PYKALMAN900_MPI_WAIT to the seconds.\n{exception}",
            file=sys.stderr,
            flush=True,
        )
        if not all_have_met.wait(patience):
            self.comm.Abort(1)

    def _has_too_many(self, pool: Any) -> bool:
        return self._threads is not None and pool.num_threads > self._threads

    def allgather(self, value: T) -> list[T]:
        """Return every rank's value on every rank."""
        self._roll_call()
        return self.comm.allgather(value)

    def gather(self, value: T) -> list[T]:
        """Return every rank's value on the first rank, and an empty list on the others."""
        self._roll_call()
        return self.comm.gather(value) or []

    def broadcast(self, value: T, rank: int = 0) -> T:
        """Return the value of this rank on every rank."""
        self._roll_call()
        shared: T = self.comm.bcast(value, rank)
        return shared

    def exchange(self, values: list[T]) -> list[T]:
        """Send each rank its entry, and return the entries that the ranks have for this one."""
        self._roll_call()
        return self.comm.alltoall(values)

    def concatenate(self, own: Array, counts: list[int]) -> Array:
        """Join the ranks' parts along the last axis, whose lengths are ``counts``."""
        own = np.ascontiguousarray(own)
        whole = np.empty((*own.shape[:-1], sum(counts)), own.dtype)
        self._roll_call()
        for line in np.ndindex(own.shape[:-1]):
            self.comm.Allgatherv(own[line], (whole[line], counts))
        return whole

    def _roll_call(self, error: BaseException | None = None) -> None:
        """Raises the exception of the lowest rank that has one."""
        own, lowest = np.array([self.size if error is None else self.rank]), np.empty(1, int)
        self.comm.Allreduce(own, lowest, MPI.MIN)
        if self._all_have_met is not None:
            self._all_have_met.set()
        culprit = int(lowest[0])
        if culprit == self.size:
            return
        forms = self.comm.bcast(None if error is None else _packed(error), culprit)
        if error is None or culprit != self.rank:
            error = _unpacked(*forms)
            if hasattr(error, "add_note"):
                error.add_note(f"It was raised on rank {culprit}.")
        object.__setattr__(error, SHARED_MARK, True)
        raise error


def _packed(error: BaseException) -> tuple[str, list[bytes]]:
    """The message, and the exception and its classes as far as they can be pickled."""
    forms = []
    for form in (error, *type(error).__mro__):
        with contextlib.suppress(Exception):
            forms.append(pickle.dumps(form))
    return str(error), forms


def _unpacked(message: str, forms: list[bytes]) -> BaseException:
    """A copy of the exception, or else one of its nearest class with the same message."""
    for form in forms:
        with contextlib.suppress(Exception):
            error = pickle.loads(form)
            if isinstance(error, type):
                alike: Any = type(error.__name__, (error,), {"__str__": lambda _: message})
                error = alike.__new__(alike, message)
            if isinstance(error, BaseException) and str(error) == message:
                return error
    return Exception(message)
