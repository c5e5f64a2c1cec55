"""A model that is a compiled routine. Fortran calls it directly, with no Python in the loop."""

from __future__ import annotations

import contextlib
import ctypes
import os
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pykalman900._runtime.arrays import Array, Shape
from pykalman900._runtime.callbacks import Callback
from pykalman900._runtime.native import Call
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.warnings import as_flag, warn_no_effect
from pykalman900.coupling.building import build
from pykalman900.coupling.processes import ending, log_tail, run_logged
from pykalman900.covariances import ErrorLike
from pykalman900.errors import InputError, ModelError
from pykalman900.hooks import Model

PathLike = str | os.PathLike[str]

_locks: dict[int, Any] = {}  # by library: filters in different threads share its COMMON blocks


class CompiledModel(Model):
    """A model from Fortran sources or a shared library, called with no Python in between.

    Its routine is ``subroutine routine(l, n, x, status)``, and advances ``x(n)`` in place from step
    ``l``. It reports a failure by setting ``status``, which it may also leave out of its arguments.

    Parameters
    ----------
    source : str, path or sequence of those
        A shared library, or source files in the order in which they compile.
    routine : str
        The routine's name.
    error : float, array_like, SquareRoot or callable, optional
        As in ``Model``.
    tangent : str, optional
        The name of ``subroutine tangent(l, n, x, dx, status)``, which advances ``dx`` in place.
    setup : str, optional
        The name of a routine with no arguments, called before the others to fill COMMON blocks.
    dtype : dtype, default float64
        The precision of ``x``. The filter's state must have the same.
    flags : sequence of str, optional
        Further arguments for the compiler.
    thread_safe : bool, default False
        The routine keeps nothing in COMMON, SAVE or module variables, so members may run at once.
    isolate : bool, default False
        Run each call in a fresh process. Nothing that one member leaves behind reaches another,
        and a STOP or a crash becomes a ``ModelError``.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("halve.f90").write_text('''
    ... subroutine halve(l, n, x)
    ...    double precision x(n)
    ...    x = x / 2
    ... end''')
    >>> model = pk.CompiledModel("halve.f90", "halve")
    >>> pk.EKF(model, pk.Observations({}, error=1), [8.0], 1.0).run(2).mean
    array([[4.],
           [2.]])
    """

    def __init__(
        self,
        source: PathLike | Sequence[PathLike],
        routine: str,
        *,
        error: ErrorLike | None = None,
        tangent: str | None = None,
        setup: str | None = None,
        dtype: DTypeLike = np.float64,
        flags: Sequence[str] = (),
        thread_safe: bool = False,
        isolate: bool = False,
    ) -> None:
        self._error, self._dtype = error, np.dtype(dtype)
        if self._dtype not in (np.float32, np.float64):
            raise InputError(f"dtype must be float32 or float64, not {self._dtype}.")
        if isinstance(flags, str):
            raise InputError(f"flags must be a list, such as {flags.split()}.")
        thread_safe = as_flag(thread_safe, "thread_safe")
        given = [source] if isinstance(source, str | os.PathLike) else source
        files = [Path(file).resolve() for file in given]
        if not files:
            raise InputError("source is empty.")
        for file in files:
            if not file.is_file():
                raise InputError(f"there is no file {file}.")

        if len(files) == 1 and {".so", ".dylib"} & set(files[0].suffixes):
            path, prototypes, library = files[0], "", _load(files[0])
            if flags:
                warn_no_effect("flags", "a shared library is compiled already")
        else:
            path, prototypes = build(files, [*flags, *["-frecursive"] * bool(thread_safe)])
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                library = _load(shutil.copy(path, folder))  # a copy has COMMON blocks of its own
        step, derivative, first = (
            "" if name is None else _symbol(library, path, name, files[0])
            for name in (routine, tangent, setup)
        )
        _check_prototype(prototypes, step, self._dtype, "l, n, x")
        _check_prototype(prototypes, derivative, self._dtype, "l, n, x, dx")

        self._hook: Callback
        if as_flag(isolate, "isolate"):
            self._hook = _Isolated(path, step, derivative, first, bool(tangent))
            return
        handle = library._handle  # noqa: SLF001 - ctypes documents it, despite the underscore
        lock = _locks.setdefault(handle, threading.RLock())
        if first:
            with lock:
                library[first]()
        addresses = [_address(library, name) if name else 0 for name in (step, derivative)]
        options: dict[str, Any] = {
            "tangent": tangent,
            "setup": setup,
            "dtype": dtype,
            "flags": flags,
        }
        recipe = partial(CompiledModel, files, routine, thread_safe=thread_safe, **options)
        self._hook = _Direct(addresses, None if thread_safe else lock, recipe, bool(tangent))

    def __repr__(self) -> str:
        return short_repr(self, dtype=self._dtype.name, error=self._error)

    def make_callback(self, shape: Shape, dtype: np.dtype[Any], may_drop: bool) -> Callback:
        """Return the hook by which a filter advances its states.

        Parameters
        ----------
        shape : tuple of int
            The shape of one state.
        dtype : numpy.dtype
            Its precision.
        may_drop : bool
            Whether the filter can do without a member whose run has failed.

        Returns
        -------
        Callback
            What the kernels call.
        """
        if dtype != self._dtype:
            raise InputError(
                f"the state is {dtype}, but the compiled model takes {self._dtype}. Convert the "
                "state, or set the model's dtype."
            )
        return self._hook


def _load(path: PathLike) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(os.fspath(path))
    except OSError as error:
        raise InputError(f"the library cannot be loaded: {error}.") from None


def _address(library: ctypes.CDLL, symbol: str) -> int:
    try:
        return ctypes.cast(library[symbol], ctypes.c_void_p).value or 0
    except AttributeError:
        return 0


def _symbol(library: ctypes.CDLL, path: Path, name: str, source: Path) -> str:
    """The linker's name for an external routine, a module procedure or a bind(c) routine."""
    lower = re.escape(name.lower().encode())
    in_modules = re.findall(
        rb"__\w+?_MOD_%b(?=\0)|\w+_mp_%b_(?=\0)" % (lower, lower), path.read_bytes()
    )
    modules = sorted(
        {symbol.decode() for symbol in in_modules if _address(library, symbol.decode())}
    )
    if len(modules) > 1:
        raise InputError(f"several modules have a routine {name!r}. Name one of {modules}.")
    for symbol in (f"{name.lower()}_", *modules, name, name.lower()):
        # A search of the library also finds the C library's functions.
        if _address(library, symbol) not in (0, _address(ctypes.CDLL(None), symbol)):
            return symbol
    raise InputError(f"{source.name} has no public routine {name!r}.")


def _check_prototype(prototypes: str, symbol: str, dtype: np.dtype[Any], arguments: str) -> None:
    """Other arguments than these would corrupt memory, with no message."""
    found = re.search(rf" {re.escape(symbol)} \((.*)\);", prototypes)
    if not symbol or not found:
        return
    types = [re.sub(r"const | ?\*.*", "", part).strip() for part in found[1].split(",")]
    real = "float" if dtype == np.float32 else "double"
    expected = ["int", "int", *[real] * (arguments.count(",") - 1)]
    if types not in (expected, [*expected, "int"]):
        raise InputError(
            f"{symbol.rstrip('_')} must take ({arguments}) and optionally status, of the C types "
            f"({', '.join(expected)}), but takes ({', '.join(types)}). For REAL, set "
            "dtype=numpy.float32; for other arguments, write a wrapper."
        )


@dataclass
class _Direct(Callback):
    addresses: list[int]
    lock: Any  # None for a thread-safe routine
    recipe: Callable[[], CompiledModel]
    has_tangent: bool = False
    stateless = True

    def __post_init__(self) -> None:
        self.batched = self.lock is None

    def __copy__(self) -> _Direct:
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> _Direct:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """The addresses mean nothing in another process, so the library is loaded again."""
        return _hook_from, (self.recipe,)

    @contextlib.contextmanager
    def attached(self, call: Call) -> Iterator[None]:
        call.use_compiled(self.addresses[0], self.addresses[1], thread_safe=self.lock is None)
        with self.lock or contextlib.nullcontext():
            yield


def _hook_from(recipe: Callable[[], CompiledModel]) -> Callback:
    return recipe()._hook  # noqa: SLF001 - this module unpickles its own class's hook


@dataclass
class _Isolated(Callback):
    library: Path
    routine: str
    tangent: str
    setup: str
    has_tangent: bool = False

    def apply(self, step: int, offset: int, columns: Array, output: Array, about: Array) -> None:
        count, n = columns.shape
        start = 64 * (12 * count // 64 + 1)
        with tempfile.TemporaryDirectory(prefix="pykalman900-") as folder:
            file, log = Path(folder, "states"), Path(folder, "log")
            with file.open("wb") as handle:
                handle.writelines([bytes(start), columns.data, about.tobytes()])
            command = [sys.executable, "-I", "-S", Path(__file__).with_name("isolated_worker.py")]
            routine = self.tangent if about.size else self.routine
            numbers = step, n, count, columns.itemsize, start, int(about.size > 0)
            arguments = *command, file, self.library, routine, self.setup, *numbers
            worker = run_logged(list(map(str, arguments)), Path.cwd(), log) or 0
            outcomes = np.fromfile(file, np.int32, 3 * count).reshape(count, 3).tolist()
            for member, (finished, status, code) in enumerate(outcomes, offset):
                if status or not finished:
                    what = f"returned status {status}" if status else ending(code or worker)
                    message = f"step {step}, member {member}: the model {what}.{log_tail(log)}"
                    raise ModelError(message, step, member)
            columns[...] = np.fromfile(file, columns.dtype, count * n, offset=start).reshape(-1, n)
