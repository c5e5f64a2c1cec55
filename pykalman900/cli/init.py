"""``pykalman900 init``: a starting point that runs as it is."""

import argparse
import tempfile
from importlib import import_module, resources
from pathlib import Path
from typing import Any

from pykalman900.errors import InputError

_LIBRARY = ("linalg", "parallel", "analysis", "filters", "api")


def init(options: argparse.Namespace) -> None:
    kind, folder = options.kind, options.folder
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists already and is not an empty folder.")
    package = resources.files("pykalman900")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as name:
        stage = Path(name)
        own = package / "applications" / kind.replace("air-quality", "transport") / "starter"
        _copy(own if own.is_dir() else package / "starters" / kind, stage)
        if kind in ("fortran", "classic"):
            for part in (*_LIBRARY, *["algorithm900"] * (kind == "classic")):
                _copy(package / "fortran" / part, stage / "library" / part)
            for file in (package / "starters/library.mk", package / "fortran/sources.txt"):
                (stage / "library" / file.name).write_bytes(file.read_bytes())
        if kind in ("runoff", "rainfall"):
            getattr(import_module("pykalman900.applications.synthetic"), f"write_{kind}")(stage)
        for entry in list(stage.iterdir()):
            entry.replace(folder / entry.name)
    print(f"Wrote {folder}.\n\n{(folder / 'README.md').read_text('utf-8')}", end="")


def _copy(source: Any, target: Path) -> None:
    target.mkdir(parents=True, exist_ok=True)
    for entry in source.iterdir():
        if entry.is_dir() and entry.name != "__pycache__":
            _copy(entry, target / entry.name)
        elif entry.is_file() and entry.name not in ("meson.build", "install_module.sh"):
            (target / entry.name).write_bytes(entry.read_bytes())
            if entry.read_bytes().startswith(b"#!"):
                (target / entry.name).chmod(0o755)
