"""``pykalman900 init``: a starting point that runs as it is."""

import argparse
import tempfile
from importlib import resources
from pathlib import Path
from typing import Any

from pykalman900.applications import KINDS
from pykalman900.errors import InputError

_LIBRARY = ("linalg", "parallel", "analysis", "filters", "api", "online")
# The starting points in Fortran, and the folders of the library that each gets a copy of.
_FOLDERS = {"fortran": _LIBRARY, "online": _LIBRARY, "classic": (*_LIBRARY, "algorithm900")}
_KINDS = {kind.starter: kind for kind in KINDS.values()}


def init(options: argparse.Namespace) -> None:
    """Write the starting point, and print its README."""
    name, folder = options.kind, options.folder
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists already and is not an empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as stage:
        _write(name, Path(stage))
        for entry in list(Path(stage).iterdir()):
            entry.replace(folder / entry.name)
    print(f"Wrote {folder}.\n\n{(folder / 'README.md').read_text('utf-8')}", end="")


def _write(name: str, folder: Path) -> None:
    package = resources.files("pykalman900")
    if name in _KINDS:
        _copy(package / "applications" / _KINDS[name].name / "starter", folder)
        _KINDS[name].application().write_starter(folder)
        return
    _copy(package / "starters" / name, folder)
    if name == "members":
        from pykalman900.applications.regional_twin import write_members

        write_members(folder)
    if name in _FOLDERS:
        for part in _FOLDERS[name]:
            _copy(package / "fortran" / part, folder / "library" / part)
        for file in (package / "starters/library.mk", package / "fortran/sources.txt"):
            (folder / "library" / file.name).write_bytes(file.read_bytes())


def _copy(source: Any, target: Path) -> None:
    target.mkdir(parents=True, exist_ok=True)
    for entry in source.iterdir():
        if entry.is_dir() and entry.name != "__pycache__":
            _copy(entry, target / entry.name)
        elif entry.is_file() and entry.name not in ("meson.build", "install_module.sh"):
            (target / entry.name).write_bytes(entry.read_bytes())
            if entry.read_bytes().startswith(b"#!"):
                (target / entry.name).chmod(0o755)
