"""A compiled model's shared library, and the routines in it."""

import ctypes
import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.coupling.routines.building import build
from pykalman900.coupling.routines.signatures import Signatures, check_arguments
from pykalman900.errors import InputError

# What each of a model's routines takes.
_ARGUMENTS = {
    "step": ["l", "n", "x", "status"],
    "tangent": ["l", "n", "x", "dx", "status"],
    "setup": [],
    "set_parameters": ["k", "values"],
}


@dataclass(frozen=True)
class Routines:
    """All that another process needs to call a model. A routine that it lacks is empty."""

    path: Path
    dtype: np.dtype[Any]
    # The linker's names.
    step: str
    tangent: str
    setup: str
    set_parameters: str


def open_library(
    files: Sequence[Path],
    names: dict[str, str | None],
    dtype: np.dtype[Any],
    flags: Sequence[str],
    is_reentrant: bool,
) -> tuple[ctypes.CDLL, Routines]:
    """Build or load it, and find and check the routines that ``names`` has for each role."""
    if not files:
        raise InputError("source is empty.")
    for file in files:
        if not file.is_file():
            raise InputError(f"there is no file {file}.")
    signatures: Signatures = {}
    if len(files) == 1 and {".so", ".dylib"} & set(files[0].suffixes):
        path, library = files[0], _load(files[0])
        if flags:
            warn_no_effect("flags", "a shared library is compiled already")
    else:
        path, signatures = build(files, flags, is_reentrant)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            library = _load(shutil.copy(path, folder))  # a copy has COMMON blocks of its own

    symbols = dict.fromkeys(_ARGUMENTS, "")
    for role, name in names.items():
        if name is not None:
            symbols[role] = _symbol(library, path, name, files[0])
            check_arguments(signatures, symbols[role], name, _ARGUMENTS[role], dtype)
    return library, Routines(path, dtype, **symbols)


def _load(path: str | os.PathLike[str]) -> ctypes.CDLL:
    try:
        return ctypes.CDLL(os.fspath(path))
    except OSError as error:
        raise InputError(f"the library cannot be loaded: {error}.") from None


def address_of(library: ctypes.CDLL, symbol: str) -> int:
    """Return where a routine lies, or 0 if the library has none of this name."""
    try:
        return ctypes.cast(library[symbol], ctypes.c_void_p).value or 0
    except AttributeError:
        return 0


def _symbol(library: ctypes.CDLL, path: Path, name: str, source: Path) -> str:
    """The linker's name for an external routine, a module procedure or a bind(c) routine."""
    lower = re.escape(name.lower().encode())
    # As gfortran, Intel's compilers and flang name the routine of a module.
    pattern = rb"(?:__\w+?_MOD_%b|\w+_mp_%b_|_QM\w+P%b)(?=\0)" % (lower, lower, lower)
    in_modules = {symbol.decode() for symbol in re.findall(pattern, path.read_bytes())}
    modules = sorted(symbol for symbol in in_modules if address_of(library, symbol))
    if len(modules) > 1:
        raise InputError(f"several modules have a routine {name!r}. Name one of {modules}.")
    for symbol in (f"{name.lower()}_", *modules, name, name.lower()):
        # A search of the library also finds the C library's functions.
        if address_of(library, symbol) not in (0, address_of(ctypes.CDLL(None), symbol)):
            return symbol
    raise InputError(f"{source.name} has no public routine {name!r}.")
