"""Compiles a user's Fortran into a shared library, once for each version of its sources."""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path

from pykalman900._runtime.warnings import warn
from pykalman900.coupling.routines.signatures import LISTING_FLAGS, Signatures, signatures_in
from pykalman900.errors import IgnoredInputWarning, InputError

_INCLUDE = re.compile(rb"""^[ \t#]*include[ \t]*["']([^"'\n]+)""", re.IGNORECASE | re.MULTILINE)
# A routine must not bind to a C function of the same name, and a missing one must fail here.
_LINK = ["-Wl,-Bsymbolic", "-Wl,--no-undefined"] if sys.platform == "linux" else []


def build(
    sources: Sequence[Path], flags: Sequence[str], is_reentrant: bool
) -> tuple[Path, Signatures]:
    """Return the library, and the arguments of its routines if the compiler can list them."""
    compiler = shutil.which(os.environ.get("FC", "gfortran"))
    if compiler is None:
        raise InputError("there is no Fortran compiler. Install gfortran, or name one in FC.")
    version = _run([compiler, "--version"]).stdout
    is_gfortran = "GNU Fortran" in version
    if not is_gfortran:
        warn(
            f"with {Path(compiler).name}, the arguments of the model's routines are not checked, "
            "and wrong ones give wrong results. Build it once with FC=gfortran to check them.",
            IgnoredInputWarning,
        )
    flags = [_anchored(flag) for flag in flags] + ["-frecursive"] * (is_reentrant and is_gfortran)
    inputs = [*map(str, sources), *(f"-I{source.parent}" for source in sources), *flags]

    stops = resources.files(__package__).joinpath("stops.c").read_text("utf-8")
    digest = hashlib.sha256(repr([version, inputs, stops]).encode())
    for content in _contents(sources, flags):
        digest.update(content)

    entry = _cache() / digest.hexdigest()[:32]
    if not (entry / "model.so").exists():
        entry.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=entry) as work:
            guard = _stop_guard(compiler, stops, work) if is_gfortran else []
            shared = ["-shared", "-fPIC", "-O2", *guard, *inputs, *_LINK, "-omodel.so"]
            done = _run([compiler, *shared], work)
            if done.returncode:
                names_given = ", ".join(source.name for source in sources)
                raise InputError(f"{names_given} did not compile:\n{done.stderr.strip()}")
            listing = _run([compiler, *LISTING_FLAGS, *inputs], work).stdout if is_gfortran else ""
            Path(work, "arguments.json").write_text(json.dumps(signatures_in(listing)), "utf-8")
            for name in ("arguments.json", "model.so"):
                Path(work, name).replace(entry / name)
    return entry / "model.so", json.loads((entry / "arguments.json").read_text("utf-8"))


def _contents(sources: Sequence[Path], flags: Sequence[str]) -> Iterator[bytes]:
    """The bytes of the sources, of any files among the flags, and of all that they include."""
    folders = [source.parent for source in sources]
    folders += [Path(flag[2:]) for flag in flags if flag.startswith("-I")]
    pending = [*sources, *(Path(flag) for flag in flags if flag[:1] == "/")]
    seen = set()
    while pending:
        file = pending.pop()
        if file not in seen and file.is_file():
            seen.add(file)
            content = file.read_bytes()
            yield content
            names = [os.fsdecode(name) for name in _INCLUDE.findall(content)]
            pending += [(d / name).resolve() for name in names for d in [file.parent, *folders]]


def _stop_guard(compiler: str, source: str, work: str) -> list[str]:
    """The arguments that link stops.c in. Without them, a STOP ends Python with a message."""
    Path(work, "stops.c").write_text(source, "utf-8")
    if sys.platform != "linux" or _run([compiler, "-c", "-fPIC", "stops.c"], work).returncode:
        return []
    wrapped = re.findall(r"^void __wrap_(\w+)", source, re.MULTILINE)
    return ["stops.o", *(f"-Wl,--wrap={name}" for name in wrapped)]


def _anchored(flag: str) -> str:
    """The compiler runs in another folder, so paths in flags are made absolute."""
    if flag[:2] in ("-I", "-L") and flag[2:]:
        return flag[:2] + str(Path(flag[2:]).resolve())
    return str(Path(flag).resolve()) if flag[:1] != "-" and Path(flag).exists() else flag


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "pykalman900")


def _run(command: list[str], folder: str | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
