"""The reference of the Fortran routines, from their declarations and their ``!>`` comments."""

import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from builder import ROOT
from builder.reference import markdown

_SOURCES = ROOT / "fortran"
_ROUTINE = re.compile(
    r"(?P<comment>(?:^ *!>.*\n)*)"
    r"(?P<head>^ *(?:pure |real\(pre\) )?(?:subroutine|function) (?P<name>\w+)"
    r"\((?P<arguments>[^)]*)\).*\n)"
    r"(?P<body>(?s:.*?))^ *end (?:subroutine|function)",
    re.MULTILINE,
)
_DUMMY = re.compile(r"(?m)^.*(?:intent\(|procedure\()(?:.*&\n)*.*\n")


@dataclass(frozen=True)
class Routine:
    """A routine as its caller sees it."""

    name: str
    comment: str
    arguments: list[str]
    interface: str  # its first line, and the declarations of its arguments
    body: str


def modules_page() -> Iterator[str]:
    """Yield the two modules for Fortran 90."""
    routines = _routines_in(*_SOURCES.glob("api/*.f90"), *_SOURCES.glob("online/*.f90"))
    yield "# Fortran"
    yield (
        "[The guide](../fortran.md) says how to build and call these. Below, `wp` is `pk_real`.\n"
        "[Fortran 77](fortran77.md) and [Algorithm 900](algorithm900.md) have their own pages."
    )
    yield "## Your routines"
    yield "`status` is 0 on entry, and any other value on return ends the filter's call."
    for name in ("pk_step", "pk_step_tangent", "pk_observe", "pk_observe_tangent"):
        yield from _entry(name, [routines[name]])

    generics = (_SOURCES / "api/ranks.f90").read_text()
    shown = set()
    for file in ("api/pykalman900.f90", "online/pykalman900_online.f90"):
        text = (_SOURCES / file).read_text()
        yield f"## The module `{Path(file).stem}`"
        yield from markdown.from_comment(_comment_lines(text.partition("\nmodule ")[0]))
        for name in _public_names(text):
            generic = re.search(rf"interface {name}\n *module procedure (.*)", generics)
            forms = sorted(generic[1].split(", ")) if generic else [name]
            if forms[0] in routines and name not in shown:
                shown.add(name)
                yield from _entry(name, [routines[form] for form in forms])


def flat_page() -> Iterator[str]:
    """Yield the routines with explicit sizes, and the setters of their options."""
    yield "# Fortran 77"
    yield (
        "These routines need no module. The letter after `pk_` is the precision: `d` for double,\n"
        "as below, and `s` for single. They do what [the C functions](c.md) of the same names do,\n"
        "and [their arguments](c.md#arguments) mean the same, with an array's sizes reversed.\n"
        "`message` is `CHARACTER*320`. If `use_tangent` is 0, pass any routine as `tangent`."
    )
    yield "## Options"
    yield (
        "`options` is `DOUBLE PRECISION OPTS(64)` in both precisions. A name that a setter does\n"
        "not know fails the next call. [The C structure](c.md#declarations) says what each means."
    )
    rows = []
    for routine in _routines_in(_SOURCES / "api/setters.F90").values():
        if routine.name.isupper():
            names = re.findall(r'case \("(\w+)"\)', routine.body)
            about = routine.comment + (f" The names are {markdown.listed(names)}." if names else "")
            rows.append([_call(f"pk_d{routine.name.lower()}", routine), about])
    yield markdown.table(["Routine", "Does"], rows)

    for title, file in (
        ("Filters with options", "api/flat_options.f90"),
        ("Filters with no options", "api/flat.f90"),
        ("A model that owns its time loop", "online/flat_online.f90"),
    ):
        routines = _routines_in(_SOURCES / file)
        names = _public_names((_SOURCES / file).read_text())
        yield f"## {title}"
        rows = [[f"`pk_d{name}`", f"`{', '.join(routines[name].arguments)}`"] for name in names]
        yield markdown.table(["Routine", "Arguments"], rows)


def classic_page() -> Iterator[str]:
    """Yield the modules that programs for Algorithm 900 use."""
    yield "# Algorithm 900"
    yield (
        "These modules have the names and arguments of Torres (2010).\n"
        "[The guide](../fortran.md#programs-for-algorithm-900) says how to build a program with\n"
        "them, and where they differ from the original."
    )
    folder = _SOURCES / "algorithm900"
    for module in ("precision", "ekf", "enkf", "rrsqrtkf", "rrsqrtenkf", "random", "tools"):
        yield from _classic_module(module, folder / f"{module}.f90")
    yield from _classic_module("parallel", folder / "parallel.f90", folder / "wrappers.inc")


def _classic_module(name: str, *files: Path) -> Iterator[str]:
    text = "".join(file.read_text() for file in files)
    yield f"## The module `{name}`"
    data = re.findall(r"(?m)^ *(integer.*), public( ::.*)", text)
    if data:
        yield markdown.fenced("fortran", "\n".join("".join(parts) for parts in data))
    routines = _routines_in(*files)
    for public in dict.fromkeys(_public_names(text)):
        if public in routines:
            yield from _entry(public, [routines[public]])


def _routines_in(*files: Path) -> dict[str, Routine]:
    found = {}
    for file in sorted(files):
        for match in _ROUTINE.finditer(file.read_text()):
            declarations = "".join(_DUMMY.findall(match["body"]))
            found[match["name"]] = Routine(
                name=match["name"],
                comment="\n".join(_comment_lines(match["comment"])),
                arguments=re.findall(r"\w+", match["arguments"]),
                interface=textwrap.dedent(match["head"] + declarations),
                body=match["body"],
            )
    return found


def _comment_lines(text: str) -> list[str]:
    return re.findall(r"(?m)^ *!> ?(.*)", text)


def _public_names(text: str) -> list[str]:
    lists = re.findall(r"(?m)^ *public :: (.*)", text)
    return [name for names in lists for name in names.split(", ")]


def _call(name: str, routine: Routine) -> str:
    return f"`{name}({', '.join(routine.arguments)})`"


def _entry(name: str, forms: list[Routine]) -> Iterator[str]:
    """A generic name has several forms."""
    yield f"### `{name}`"
    for routine in forms:
        if not routine.comment:
            raise LookupError(f"The public routine {routine.name} needs a comment with !>.")
        yield routine.comment
        yield markdown.fenced("fortran", routine.interface.replace(routine.name, name, 1))
