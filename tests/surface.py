"""Describes what programs can rely on: names, commands, keys, outputs and compiled routines.

``python tests/surface.py FILE LIBRARY`` writes the description of a release, for which LIBRARY is
its built libpykalman900.so. tests/promises holds every later version to it.
"""

import argparse
import builtins
import contextlib
import dataclasses
import inspect
import io
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import netCDF4

import pykalman900 as pk
from pykalman900 import cli
from pykalman900.applications import DEFAULT_KIND, KINDS

ROOT = Path(__file__).parents[1]
RELEASES = sorted(ROOT.glob("tests/fixtures/released_*"))
SPECIAL_METHODS = ("__call__", "__len__")


def public_objects():
    """Every public class and function, as users spell it after ``pk.``. The manual lists these."""
    found = {name: getattr(pk, name) for name in pk.__all__ if name != "__version__"}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            found |= {f"{name}.{inner}": getattr(module, inner) for inner in module.__all__}
    return {name: value for name, value in found.items() if not inspect.ismodule(value)}


def own_members(kind):
    """The public methods and attributes that a class has from this package."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("pykalman900")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if name[0] != "_" or name in SPECIAL_METHODS)


def python_names():
    described = {}
    importable = {*pk.__all__, *pk.chaos.__all__, *pk.topology.__all__, *dir(builtins)}
    for name, value in public_objects().items():
        described[name] = {"module": value.__module__}
        if inspect.isclass(value):
            bases = [base.__name__ for base in value.__mro__[1:]]
            described[name]["bases"] = [base for base in bases if base in importable]
            described[name] |= constructor(value)
            for member in own_members(value):
                found = inspect.getattr_static(value, member, None)
                is_method = inspect.isfunction(found) or isinstance(found, classmethod)
                described[f"{name}.{member}"] = (
                    _signature(getattr(value, member)) if is_method else {}
                )
        else:
            described[name] |= _signature(value)
    return described


def _signature(function):
    """The parameters that can be given in order, and the default of every one."""
    parameters = inspect.signature(function).parameters.values()
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return {
        "positional": [p.name for p in named if p.kind == p.POSITIONAL_OR_KEYWORD],
        "defaults": {
            p.name: "required" if p.default is p.empty else repr(p.default) for p in named
        },
        "variadic": [p.name for p in parameters if p not in named],
    }


def constructor(kind):
    """Its signature, with what ``*problem`` and ``**options`` hand on to a base class."""
    merged = {"positional": [], "defaults": {}, "variadic": []}
    for base in kind.__mro__:
        if inspect.isfunction(vars(base).get("__init__")):
            own = _signature(base.__init__)
            merged["positional"] = own["positional"]
            merged["defaults"] = own["defaults"] | merged["defaults"]
            if not own["variadic"]:
                break
    return merged


def commands():
    """The arguments that the command gives to its parsers."""
    parsers, described = argparse.ArgumentParser, {}
    with (
        mock.patch.object(parsers, "add_argument", autospec=True) as add,
        mock.patch.object(parsers, "add_mutually_exclusive_group", lambda parser: parser),
        mock.patch.object(parsers, "parse_args", side_effect=SystemExit),
        contextlib.suppress(SystemExit),
    ):
        cli.main([])
    for (parser, *flags), options in add.call_args_list:
        described[f"{parser.prog} {flags[-1]}"] = {
            "choices": list(options.get("choices", [])),
            "default": str(options.get("default")).replace("==SUPPRESS==", "None"),
            "nargs": options.get("nargs"),
            "required": options.get("required", False),
        }
    return described


def experiment_keys():
    described = {}
    for name, kind in KINDS.items():
        schema = kind.application().schema.model_json_schema()
        described |= _keys_below(schema, schema["$defs"], name)
    described[f"{DEFAULT_KIND}.model.kind"]["choices"] = list(KINDS)
    return described


def _keys_below(section, definitions, path):
    described = {}
    for key, entry in section["properties"].items():
        text = json.dumps(entry)
        inner = re.search(r'"#/\$defs/(\w+)"', text)
        if inner:
            described |= _keys_below(definitions[inner[1]], definitions, f"{path}.{key}")
            continue
        forms = entry.get("anyOf", [entry])
        choices = [choice for form in forms for choice in form.get("enum", [])]
        described[f"{path}.{key}"] = {
            "default": json.dumps(entry.get("default")),
            "required": key in section.get("required", []),
            "choices": choices + [form["const"] for form in forms if "const" in form],
            "types": sorted({form["type"] for form in forms}),
        }
    return described


SHORT_RUNS = {
    "air-quality": ({"[model] ": "[model]\nnx = 4\nny = 4\nlayers = 2\n"}, ["--cross-validate"]),
    "background": ({"2024-07-05T00": "2024-07-06T20"}, []),
    "blackbox": ({"members = 20": "members = 3\n[period]\nsteps = 2"}, []),
    "runoff": ({"[filter]": "[period]\ndays = 20\n[filter]\nmembers = 10"}, []),
    "rainfall": ({"start = 2022-01-01": "start = 2022-12-01"}, []),
}


def quietly(*arguments):
    """Run a command, with no pictures and nothing printed."""
    with contextlib.redirect_stdout(io.StringIO()), mock.patch("matplotlib.figure.Figure.savefig"):
        return cli.main([str(argument) for argument in arguments])


def starter(kind, folder, changes):
    """A starting point's experiment file, with some of its text replaced."""
    assert quietly("init", kind, folder) == 0
    text = (folder / "experiment.toml").read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new, 1)
    (folder / "experiment.toml").write_text(text)
    return folder / "experiment.toml"


def outputs(kind, folder):
    changes, flags = SHORT_RUNS[kind]
    assert quietly("run", starter(kind, folder, changes), "--output", folder / "out", *flags) == 0
    described = {}
    for file in sorted((folder / "out").iterdir()):
        described[file.name] = {}
        if file.suffix == ".csv":
            described[file.name] = {"positional": file.read_text().split("\n")[0].split(",")}
        elif file.suffix == ".json":
            described[file.name] = {"keys": sorted(_json_keys(json.loads(file.read_text())))}
        elif file.suffix == ".nc":
            with netCDF4.Dataset(file) as dataset:
                described[file.name] = {"keys": dataset.ncattrs()}
                for name, variable in dataset.variables.items():
                    axes = ", ".join(variable.dimensions)
                    described[f"{file.name} {name}"] = {"axes": axes, "keys": variable.ncattrs()}
    return described


def _json_keys(content, path=""):
    for key, value in content.items():
        if isinstance(value, dict) and key != "experiment":
            yield from _json_keys(value, f"{path}{key}.")
        else:
            yield path + key


def _fortran_text(file):
    text = re.sub(r"!.*", "", file.read_text().lower())
    return re.sub(r"&\s*", "", text)


def _public_in(text):
    lists = re.findall(r"\bpublic\b[^:\n]*::(.*)", text)
    bare = (re.sub(r"\([^()]*\)", "", re.sub(r"\([^()]*\)", "", names)) for names in lists)
    return [name.split("=")[0].strip() for names in bare for name in names.split(",")]


def fortran_routines():
    """The public names of the two modules, the classic modules and the flat routines."""
    api, classic = ROOT / "fortran/api", sorted((ROOT / "fortran/algorithm900").glob("*.f90"))
    online = ROOT / "fortran/online"
    arguments = {}
    for file in [*online.glob("*.f90"), *api.glob("*.f90"), *classic]:  # both have a "draw"
        pattern = r"(?:subroutine|function) (\w+) *\(([^)]*)\)"
        for name, listed in re.findall(pattern, _fortran_text(file)):
            arguments[name] = re.findall(r"\w+", listed)
    flat = api / "flat.f90", api / "flat_options.f90", online / "flat_online.f90"
    names = [name for file in flat for name in _public_in(_fortran_text(file))]
    described = {f"flat {name}": {"arguments": " ".join(arguments[name])} for name in names}
    for file in [api / "pykalman900.f90", online / "pykalman900_online.f90", *classic]:
        for module, text in re.findall(
            r"(?s)^module (\w+)(.*?)^end module", _fortran_text(file), re.M
        ):
            for name in _public_in(text) if not module.startswith("pk_") else []:
                described[f"{module} {name}"] = {"positional": arguments.get(name, [])}
    return described


def c_routines():
    """The header's functions and types, as the preprocessor spells them out."""
    command = ["cc", "-E", "-P", ROOT / "fortran/api/pykalman900.h"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    described = {name: {} for name in re.findall(r"\bPK_[A-Z_]+\b", text)}
    for name, listed in re.findall(r"(?:int|void) (pk_\w*[a-z])\(([^)]*)\)", text):
        described[name] = {"arguments": " ".join(listed.split())}
    return described


def library_symbols(library):
    """What a program that was linked with the library may look up in it."""
    command = ["nm", "-D", "--defined-only", library]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return {name: {} for name in re.findall(r" T (pk_[ds]\w+_|__pk_api_\w+_MOD_pk_\w+)\n", text)}


def breaks(released, current):
    """Each way in which a description fails a program that was written against a released one."""
    for name, promised in released.items():
        if name not in current:
            yield f"{name} is gone"
            continue
        for aspect, before in promised.items():
            if not _still_holds(aspect, before, current[name].get(aspect)):
                yield f"{name}: {aspect} was {before}, and is {current[name].get(aspect)}"


def _still_holds(aspect, before, now):
    if now is None:
        return before is None
    if aspect == "arguments":
        return now.replace("* ", "*") == before.replace("* ", "*")
    if aspect == "positional":
        return now[: len(before)] == before
    if aspect == "defaults":
        newly_required = [name for name in now if now[name] == "required" != before.get(name)]
        changed = [name for name in before if before[name] not in ("required", now.get(name))]
        return before.keys() <= now.keys() and not newly_required and not changed
    if aspect == "required":
        return before or not now
    if aspect == "variadic":
        return len(now) >= len(before)
    return set(before) <= set(now) if isinstance(before, list) else before == now


PARTS = {
    "python": python_names,
    "commands": commands,
    "keys": experiment_keys,
    "fortran": fortran_routines,
    "c": c_routines,
}


def write_release(path, library):
    parts = {name: describe() for name, describe in PARTS.items()}
    parts["symbols"] = library_symbols(library)
    for kind in SHORT_RUNS:
        with tempfile.TemporaryDirectory() as folder:
            parts[kind] = outputs(kind, Path(folder))
    lines = [
        json.dumps([part, name, entry])
        for part, entries in parts.items()
        for name, entry in entries.items()
    ]
    Path(path).write_text("\n".join(lines) + "\n")


def released(part, release):
    lines = (release / "surface.jsonl").read_text().splitlines()
    return {name: entry for own, name, entry in map(json.loads, lines) if own == part}


if __name__ == "__main__":
    write_release(*sys.argv[1:])
