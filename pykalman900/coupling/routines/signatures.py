"""The arguments of a user's routines, from gfortran's listing of what it has parsed.

A routine with other arguments than the filter passes would corrupt memory, with no message.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pykalman900.errors import InputError

LISTING_FLAGS = ("-fsyntax-only", "-fdump-fortran-original")
Signatures = dict[str, list[str]]  # by the linker's name, the C type of each argument

_C_TYPES = {"INTEGER 4": "int", "INTEGER 8": "long", "REAL 4": "float", "REAL 8": "double"}
_SCOPE = re.compile(r"^( *)procedure name = (\S+)$", re.MULTILINE)
_SYMBOL = re.compile(r"^ *symtree: '([^']+)'", re.MULTILINE)
# Arguments that are not passed as the address of their first value.
_UNUSUAL = {
    r"AS_ASSUMED_SHAPE|AS_ASSUMED_RANK": "assumed-shape array",
    r"attributes:.*\bPOINTER\b": "pointer",
    r"attributes:.*\bALLOCATABLE\b": "allocatable",
    r"attributes:.*\bVALUE\b": "by value",
}


@dataclass
class _Scope:
    """A module or a routine, with the listing's text on each of its symbols."""

    name: str
    host: "_Scope | None"
    symbols: dict[str, str] = field(default_factory=dict)


def signatures_in(listing: str) -> Signatures:
    """Return those of the external and the module routines."""
    found: Signatures = {}
    unit = None
    _, *parts = _SCOPE.split(listing)
    for indent, name, text in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        if len(indent) > 2:  # internal to a module's routine
            continue
        scope = _Scope(name, unit if indent else None)
        _, *entries = _SYMBOL.split(re.split(r"\n *code:", text)[0])
        scope.symbols = dict(zip(entries[::2], entries[1::2], strict=True))
        if not indent:
            unit = scope
        found |= _signature_of(scope)
    return found


def _signature_of(scope: _Scope) -> Signatures:
    own = (scope.host or scope).symbols.get(scope.name, "")
    if not re.search(r"attributes:.*\b(SUBROUTINE|FUNCTION)\b", own) or "INTERNAL-PROC" in own:
        return {}
    label = re.search(r"binding_label: '([^']+)'", own)
    usual = f"__{scope.host.name}_MOD_{scope.name}" if scope.host else f"{scope.name}_"
    listed = re.search(r"Formal arglist:(.*)", own)
    names = listed[1].split() if listed else []
    types = [_type_of(scope.symbols.get(name, "")) for name in names]
    if len(names) > 2:
        size = re.search(r"AS_EXPLICIT 1 \S+:(\w+) \)", scope.symbols.get(names[2], ""))
        if size and size[1] == names[0]:  # as in (n, l, x)
            types[2] += " sized by the first argument"
    return {label[1] if label else usual: types}


def _type_of(entry: str) -> str:
    declared = re.search(r"type spec : \((\w+ \d*)", entry)
    if declared is None:
        return "unknown"
    name = _C_TYPES.get(declared[1], declared[1].strip().lower())
    notes = [note for pattern, note in _UNUSUAL.items() if re.search(pattern, entry)]
    return " ".join([name, *notes])


def check_arguments(
    signatures: Signatures, symbol: str, name: str, arguments: list[str], dtype: np.dtype[Any]
) -> None:
    """Refuse a routine that does not take these. One that the listing lacks passes.

    ``l``, ``n``, ``k`` and ``status`` are integers, the others real. ``status`` may be left out.
    """
    if symbol not in signatures:
        return
    real = "float" if dtype == np.float32 else "double"
    required = [argument for argument in arguments if argument != "status"]
    expected = ["int" if argument in ("l", "n", "k") else real for argument in required]
    has_status = required != arguments
    types = signatures[symbol]
    if types == expected or (has_status and types == [*expected, "int"]):
        return
    if not arguments:
        raise InputError(f"{name} must take no arguments, but takes ({', '.join(types)}).")
    advice = "Write a wrapper that calls it."
    other_real = "double" if real == "float" else "float"
    if types[: len(expected)] == [own.replace(real, other_real) for own in expected]:
        advice = f"Set dtype=numpy.{'float32' if other_real == 'float' else 'float64'}."
    elif any("array" in own or "allocatable" in own or "pointer" in own for own in types):
        advice = "Declare its arrays with their size, as in x(n)."
    raise InputError(
        f"{name} must take ({', '.join(required)}){' and optionally status' * has_status}, of the "
        f"C types ({', '.join(expected)}), but takes ({', '.join(types)}). {advice}"
    )
