"""The package as others get it: by a wheel, a source archive or git, outside the checkout."""

import json
import platform
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from launching import mpirun, needs_mpi, run, shared_folder

ROOT = Path(__file__).parents[1]
pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
# The main job, and then the libraries that its process has loaded.
RUN_AND_LIST = """
from pykalman900.cli import main
assert main(["run"]) == 0
print(open("/proc/self/maps").read())
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """The programs of a new environment that has it. All test processes share one build.

    pip builds it from the source archive, so these tests show that the archive is whole too.
    """
    with shared_folder(tmp_path_factory, "installed") as folder:
        if not (folder / "bin/pykalman900").exists():
            run(ROOT / "scripts/wheel", "--output", folder / "dist")
            run(sys.executable, "-m", "venv", "--without-pip", folder)
            pip_for(folder / "bin", "--no-compile", *folder.glob("dist/*manylinux*.whl"))
    return folder / "bin"


def pip_for(programs, *arguments):
    run(sys.executable, "-m", "pip", "--python", programs / "python", "install", *arguments)


def test_a_wheel_runs_the_santiago_twin_with_no_runtime_of_the_system(wheel, tmp_path):
    loaded = run(wheel / "python", "-c", RUN_AND_LIST, cwd=tmp_path)
    runtimes = set(map(Path, re.findall(r"/.*/lib(?:gfortran|g?omp|quadmath)[^/\n]*", loaded)))
    ours = [file.name for file in runtimes if file.parent.name == "pykalman900.libs"]
    assert {name.partition("-")[0] for name in ours} >= {"libgfortran", "libgomp"}
    assert [file for file in runtimes if wheel.parent not in file.parents] == []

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
    assert "step 20: error" in run("make", "run", "FFLAGS=-O0", cwd=tmp_path / "start")
    assert list(wheel.parent.glob("lib/*/site-packages/pykalman900/py.typed"))


def test_a_wheel_calls_a_compiled_model_and_survives_its_stop(wheel, tmp_path):
    """The model has the system's Fortran runtime, beside the wheel's own."""
    (tmp_path / "halve.f90").write_text(
        "subroutine halve(l, n, x)\ndouble precision x(n)\nif (l == 3) stop 'dry'\nx = x/2\nend\n"
    )
    code = """
import pykalman900 as pk
kf = pk.EKF(pk.CompiledModel("halve.f90", "halve"), pk.Observations({}, error=1), [8.0], 1.0)
print(kf.run(3).mean[-1])
try:
    kf.predict()
except pk.ModelError as error:
    print(error)
"""
    value, failure = run(wheel / "python", "-c", code, cwd=tmp_path).splitlines()
    assert (value, "dry" in failure) == ("[1.]", True)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this folder is no git repository")
def test_a_git_address_installs_and_runs_the_main_job(wheel, town, tmp_path):
    """It borrows the wheel's dependencies, and compiles one plain build, to save minutes."""
    address = f"git+{ROOT.as_uri()}"
    quickly = "-Csetup-args=-Ddispatch=", "-Csetup-args=-Doptimization=0", "--no-cache-dir"
    pip_for(wheel, "--no-deps", "--no-compile", "--target", tmp_path / "own", *quickly, address)

    there = {"env": {"PYTHONPATH": str(tmp_path / "own")}, "cwd": town.folder}
    found = run(wheel / "python", "-c", "import pykalman900 as pk; print(pk.__file__)", **there)
    assert found.startswith(str(tmp_path / "own"))
    run(tmp_path / "own/bin/pykalman900", "run", town.write(), **there)
    scores = json.loads((town.folder / "output/scores.json").read_text())["variables"]["CO"]["used"]
    assert scores["analysis"]["rmse"] < scores["free_run"]["rmse"]
