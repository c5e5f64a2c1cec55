"""The package as others get it: a portable build, in a new environment, outside the checkout."""

import fcntl
import json
import platform
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from launching import mpirun, needs_mpi

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory, worker_id):
    """The programs of an environment that has it. All test processes share one build.

    A clean checkout is built from its git URL, which shows that no source is left out of git.
    """
    own = tmp_path_factory.getbasetemp()
    folder = (own if worker_id == "master" else own.parent) / "installed"
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "bin/pykalman900").exists():
            clean = (ROOT / ".git").exists() and not run("git", "status", "--porcelain", cwd=ROOT)
            source = f"git+{ROOT.as_uri()}" if clean else ROOT
            run(sys.executable, "-m", "venv", folder)
            run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, source)
            run(folder / "bin/pip", "install", "--no-compile", next(folder.glob("*.whl")))
    return folder / "bin"


def test_a_wheel_runs_the_santiago_twin(wheel, tmp_path):
    run(wheel / "pykalman900", "run", cwd=tmp_path)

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
    shadowed = [wheel / "python", "-c", "import pykalman900"]
    assert (
        b"hides any installed copy"
        in subprocess.run(shadowed, cwd=ROOT, capture_output=True).stderr
    )


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only x86-64 has several builds")
def test_a_wheel_picks_the_widest_instructions_and_all_builds_agree(wheel):
    flags = Path("/proc/cpuinfo").read_text().split()
    suffixes = ["", "_avx2", "_avx512"][: 1 + ("avx2" in flags) + ("avx512vl" in flags)]
    code = """
import numpy as np, pykalman900 as pk
from pykalman900._runtime import native
X, results = np.random.default_rng(0).normal(size=(20, 3001)), []
for level in range(native._guard.level + 1):
    native._guard.level = level
    native.extension.cache_clear()
    print(native.extension(8, False).__name__.rpartition(".")[2])
    results.append([pk.analyse(X, X[:, :p], X[0, :p], 1, method="enkf", seed=1) for p in (3, 90)])
    np.testing.assert_allclose(results[-1], results[0], atol=1e-12)
"""
    names = run(wheel / "python", "-c", code, cwd=wheel).split()
    assert names == [f"_core_double{suffix}" for suffix in suffixes]


@needs_mpi
def test_a_serial_build_says_how_to_get_mpi_and_runs_once(wheel, town):
    done = mpirun(3, wheel / "pykalman900", "run", town.write(), cwd=town.folder)
    assert (done.stdout.count("Report:"), done.stderr.count("scripts/setup --mpi")) == (1, 1)
    asking = [wheel / "python", "-c", "import pykalman900 as p; p.EKF(0, 0, 0, 0, comm=1)"]
    assert b"scripts/setup --mpi" in subprocess.run(asking, cwd=wheel, capture_output=True).stderr


def test_a_wheel_holds_the_fortran_library_and_its_types(wheel, tmp_path):
    run(wheel / "pykalman900", "init", "fortran", tmp_path / "start")
    assert "step 20: error" in run("make", "run", cwd=tmp_path / "start")
    assert list(wheel.parent.glob("lib/*/site-packages/pykalman900/py.typed"))
