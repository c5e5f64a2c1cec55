"""Calls a compiled model inside Python's own process."""

from __future__ import annotations

import contextlib
import ctypes
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.native import Call, inside_model
from pykalman900.coupling.routines.callback import RoutineCallback
from pykalman900.coupling.routines.library import Routines, address_of
from pykalman900.errors import ModelError

_STOP_TEXT_LENGTH = 200  # as in stops.c
_locks: dict[int, Any] = {}  # by library: filters in different threads share its COMMON blocks


class LoadedModel:
    """The library in this process, after its ``setup``. ``reload`` makes one in another process."""

    def __init__(
        self,
        library: ctypes.CDLL,
        routines: Routines,
        thread_safe: bool,
        reload: Callable[[], LoadedModel],
    ) -> None:
        self.routines = routines
        self.thread_safe = thread_safe
        self._library = library
        self._reload = reload
        handle = library._handle  # noqa: SLF001 - ctypes documents it, despite the underscore
        self._lock = _locks.setdefault(handle, threading.RLock())
        # What the filter's Fortran calls: the step and the tangent, or their guards in stops.c.
        self.addresses = [self._address(routines.step), self._address(routines.tangent)]
        self._stop_text = None
        if self._address("pykalman900_call"):
            text_type = ctypes.c_char * _STOP_TEXT_LENGTH
            self._stop_text = text_type.in_dll(library, "pykalman900_stop_text")
            for place, role in enumerate(("step", "tangent")):
                guarded = ctypes.c_void_p.in_dll(library, f"pykalman900_{role}_routine")
                guarded.value = self.addresses[place]
                self.addresses[place] = self._address(f"pykalman900_{role}")
        if routines.setup:
            with self._lock, inside_model():
                problem = self._call(routines.setup)
            if problem:
                raise ModelError(f"the model's setup {problem}.")

    def __deepcopy__(self, memo: dict[int, Any]) -> LoadedModel:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """The addresses mean nothing in another process, so the library is loaded again."""
        return self._reload, ()

    def _address(self, symbol: str) -> int:
        return address_of(self._library, symbol) if symbol else 0

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Surround any call of its routines."""
        with contextlib.nullcontext() if self.thread_safe else self._lock, inside_model():
            yield

    def take_stop(self) -> str:
        """Say how the model has stopped since it was last asked, if it has."""
        if self._stop_text is None or not self._stop_text.value:
            return ""
        statement = self._stop_text.value.decode(errors="replace").strip()
        self._stop_text.value = b""
        return f"ended at {statement.rstrip('.')}"

    def _call(self, symbol: str, *arguments: Any) -> str:
        routine = self._library[symbol]
        if self._stop_text is None:
            routine(*arguments)
        else:
            unused = [None] * (5 - len(arguments))
            self._library.pykalman900_call(routine, *arguments, *unused)
        return self.take_stop()

    def set_parameters(self, values: Array) -> str:
        """Hand the model these values. Return what went wrong, if anything."""
        count = ctypes.c_int(len(values))
        return self._call(self.routines.set_parameters, ctypes.byref(count), values.ctypes)

    def advance(self, step: int, state: Array) -> str:
        """Advance one state in place. Return what went wrong, if anything."""
        l, n, status = (ctypes.c_int(number) for number in (step, len(state), 0))
        arguments = ctypes.byref(l), ctypes.byref(n), state.ctypes, ctypes.byref(status)
        stop = self._call(self.routines.step, *arguments)
        return stop or (f"returned status {status.value}" if status.value else "")


@dataclass(eq=False, kw_only=True)
class InProcess(RoutineCallback):
    """Fortran calls the routine itself, unless each member has parameters of its own."""

    loaded: LoadedModel
    stateless = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.batched = self.loaded.thread_safe

    def __copy__(self) -> InProcess:
        return replace(self)

    @contextlib.contextmanager
    def attached(self, call: Call) -> Iterator[None]:
        """Hold the library, and give Fortran its routines."""
        loaded = self.loaded
        with loaded.in_use():
            if self.inputs is None:
                if self.routines.set_parameters:
                    problem = loaded.set_parameters(self.parameter_values(0))
                    if problem:
                        raise ModelError(f"set_parameters {problem}.")
                step, tangent = loaded.addresses
                call.use_compiled(step, tangent, loaded.thread_safe)
            yield
            stop = loaded.take_stop()
        if stop:
            call.reword(f"the model {stop}")

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        """Set each member's parameters, and advance it."""
        for member, state in enumerate(columns, offset):
            problem = self.loaded.set_parameters(self.parameter_values(member))
            problem = problem or self.loaded.advance(step, state)
            if problem:
                message = f"step {step}, member {member}: the model {problem}."
                raise ModelError(message, step, member)
