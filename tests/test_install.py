"""The package as others get it: a portable build, in a new environment, outside the checkout."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from launching import mpirun, needs_mpi

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.timeout(900)


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    run(sys.executable, "-m", "venv", folder)
    return folder / "bin"


def install(programs, source):
    run(programs / "python", "-m", "pip", "uninstall", "--yes", "pykalman900")
    run(programs / "python", "-m", "pip", "install", "--no-compile", source)


@pytest.fixture(scope="module")
def wheel(programs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
    install(programs, next(folder.glob("*.whl")))
    return programs


def test_a_wheel_runs_the_santiago_twin(wheel, programs, tmp_path):
    run(programs / "pykalman900", "run", cwd=tmp_path)

    output = tmp_path / "output"
    truth = json.loads((output / "scores.json").read_text())["variables"]["CO"]["truth"]
    rivals = min(truth[name]["rmse"] for name in ("free_run", "inverse_distance"))
    assert truth["analysis"]["rmse"] < 0.8 * rivals
    assert "This run is a twin" in (output / "report.html").read_text()
    series = pd.read_csv(output / "series.csv")
    assert (series["station"].nunique(), series["time"][0]) == (8, "1999-06-17T00:00:00")
    with xr.open_dataset(output / "analysis.nc") as fields:
        assert fields["CO_analysis"].shape == (13 * 8, 16, 41, 41)

    # In the checkout, its sources hide the wheel: the error must say so.
    shadowed = [programs / "python", "-c", "import pykalman900"]
    assert (
        b"hides any installed copy"
        in subprocess.run(shadowed, cwd=ROOT, capture_output=True).stderr
    )


@needs_mpi
def test_a_serial_build_says_how_to_get_mpi_and_runs_once(wheel, town):
    done = mpirun(3, wheel / "pykalman900", "run", town.write(), cwd=town.folder)
    assert (done.stdout.count("Report:"), done.stderr.count("scripts/setup --mpi")) == (1, 1)
    asking = [wheel / "python", "-c", "import pykalman900 as p; p.EKF(0, 0, 0, 0, comm=1)"]
    assert b"scripts/setup --mpi" in subprocess.run(asking, cwd=wheel, capture_output=True).stderr


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this copy is not a git checkout")
def test_an_install_from_a_git_url_runs_an_experiment(programs, town):
    install(programs, f"git+{ROOT.as_uri()}")
    assert "Report:" in run(programs / "pykalman900", "run", town.write(), cwd=town.folder)
    run(programs / "pykalman900", "init", "fortran", town.folder / "start")
    assert "step 20: error" in run("make", "run", cwd=town.folder / "start")
    assert list(programs.parent.glob("lib/*/site-packages/pykalman900/py.typed"))
