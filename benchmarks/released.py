"""Whole jobs beside version 0.2.0, which is built from the repository's history.

The Beijing example needs beijing/ in $PYKALMAN900_DATA.
"""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import Work, race, report

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "8c82f2b"
COMMAND = "import sys; from pykalman900.cli import main; sys.exit(main())"
VERTICAL = "import columns; print(columns.on_columns(100, 20, vertical_radius=4).seconds())"


def installed(sources: Path, folder: Path) -> dict[str, str]:
    """Install a version into the folder, and return the environment in which Python imports it.

    Both versions go this way. An editable install would compile its Python at every start.
    """
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]
    tools = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    command = [*pip, "-Csetup-args=-Dnative=true", "--target", folder, sources]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | tools)
    editable = os.pathsep.join(map(str, ROOT.glob("build/cp3*")))
    return {"PYTHONPATH": str(folder), "MESONPY_EDITABLE_SKIP": editable}


def both_versions(folder: Path) -> list[dict[str, str]]:
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder / "sources", filter="data")
    return [installed(folder / "sources", folder / "before"), installed(ROOT, folder / "now")]


def python(environment: dict[str, str], *arguments: str | Path) -> str:
    command = [sys.executable, "-c", *arguments]
    options = {"cwd": Path(__file__).parent, "env": os.environ | environment, "text": True}
    return subprocess.run(command, check=True, capture_output=True, **options).stdout


def race_vertical_localization(versions: list[dict[str, str]]) -> None:
    rounds = [[float(python(own, VERTICAL)) for own in versions] for _ in range(3)]
    before, now = np.transpose(rounds)
    report("LETKF with a vertical radius of 4: speed over 0.2.0", before / now, least=1.5)
    report("  seconds", now)


def race_commands(
    name: str, versions: list[dict[str, str]], output: Path, *experiment: Path, rounds: int
) -> None:
    works = [
        Work(
            partial(python, own, COMMAND, "run", *experiment, "--output", output),
            partial(shutil.rmtree, output, ignore_errors=True),
        )
        for own in versions
    ]
    before, now = race(*works, rounds=rounds)
    report(f"{name}, from command to report: time over 0.2.0", now / before, most=0.5)
    report("  seconds", now)


def whole_jobs() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        versions, output = both_versions(folder), folder / "output"
        race_vertical_localization(versions)
        race_commands("The built-in twin", versions, output, rounds=3)
        if "PYKALMAN900_DATA" not in os.environ:
            print("Set PYKALMAN900_DATA to time the Beijing example too.")
            return
        (folder / "data").symlink_to(Path(os.environ["PYKALMAN900_DATA"], "beijing").resolve())
        experiment = Path(shutil.copy(ROOT / "examples/beijing/experiment.toml", folder))
        race_commands("Beijing CO", versions, output, experiment, rounds=7)
