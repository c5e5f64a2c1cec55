"""Filters and commands on several ranks."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from launching import mpirun, needs_mpi

from pykalman900.cli import main

pytestmark = [needs_mpi, pytest.mark.slow]
CHECKS = Path(__file__).with_name("on_ranks.py")
PYTHON = [sys.executable, "-m", "mpi4py"]
COMMAND = Path(sys.executable).with_name("pykalman900")


@pytest.mark.parametrize("ranks", [1, 3, 4])  # a single process, a row and a square of them
def test_the_checks_hold_on_every_rank(ranks, tmp_path):
    passed = mpirun(ranks, *PYTHON, CHECKS, tmp_path).stdout
    assert re.findall(r"check_\w+", passed) == re.findall(r"def (check_\w+)", CHECKS.read_text())


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_method_has_its_features_on_several_ranks(ranks, tmp_path):
    done = mpirun(ranks, *PYTHON, CHECKS.with_name("features_on_ranks.py"), tmp_path)
    assert done.stdout.count("agreed") == ranks


def test_an_mpi_without_threads_gives_the_same(tmp_path):
    names = "check_every_filter_gives_the_serial_result"
    names = names, "check_a_hook_that_fails_on_one_rank_ends_the_call_on_all"
    done = mpirun(3, *PYTHON, CHECKS, tmp_path, *names, env={"MPI4PY_RC_THREAD_LEVEL": "single"})
    assert done.stdout.count("check_") == 2


def test_the_examples_of_the_manual_run(tmp_path):
    page = (Path(__file__).parents[2] / "docs/parallel.md").read_text()
    (tmp_path / "example.py").write_text("".join(re.findall(r"```py\n(.*?)```", page, re.DOTALL)))
    assert "(1000,)" in mpirun(3, *PYTHON, "example.py", cwd=tmp_path).stdout


def assert_same_outputs(first, second):
    tables = (pd.read_csv(folder / "series.csv") for folder in (first, second))
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)
    xr.testing.assert_allclose(*(xr.load_dataset(f / "analysis.nc") for f in (first, second)))
    assert sorted(os.listdir(first)) == sorted(os.listdir(second))  # noqa: PTH208


@pytest.mark.parametrize(("method", "ranks"), [("rrsqrtkf", 3), ("ekf", 2), ("rrsqrtenkf", 2)])
def test_run_needs_no_change_but_mpirun(town, method, ranks):
    chosen = {"method": method, "precision": "double"}
    town.run(filter=chosen, period={"days": 0.5}, forecast={"hours": 2})
    done = mpirun(ranks, COMMAND, "run", "experiment.toml", "--timings", cwd=town.folder)
    assert (done.stdout.count("Report:"), done.stdout.count("Timings")) == (1, 1)
    forecasts = (pd.read_csv(f / "forecast.csv") for f in (town.output, town.folder / "output"))
    pd.testing.assert_frame_equal(*forecasts, rtol=1e-6)
    assert_same_outputs(town.output, town.folder / "output")


def test_a_failed_black_box_run_says_so_once_and_resumes_on_other_ranks(tmp_path):
    main(["init", "blackbox", str(tmp_path)])
    file, model = tmp_path / "experiment.toml", tmp_path / "template/model.py"
    text = re.sub(r"members = \d+", "members = 5\ncheckpoint_seconds = 0", file.read_text())
    file.write_text(text + "\n[period]\nsteps = 4\n")
    assert main(["run", str(file), "--output", str(tmp_path / "serial")]) == 0
    sound = model.read_text()
    model.write_text(sound + "\nassert 'first_step = 2' not in open('model.nml').read()\n")
    errors = mpirun(2, COMMAND, "run", file, cwd=tmp_path, code=1).stderr
    assert (errors.count("the run failed: step 2"), errors.count("Add --resume")) == (1, 1)
    model.write_text(sound)
    mpirun(3, COMMAND, "run", file, "--resume", cwd=tmp_path)
    assert_same_outputs(tmp_path / "serial", tmp_path / "output")


def test_a_refusal_of_the_first_rank_ends_all(town):
    (town.folder / "output").mkdir()
    (town.folder / "output/scores.json").write_text("{}")
    errors = mpirun(3, COMMAND, "run", town.write(), cwd=town.folder, code=2).stderr
    assert errors.count("holds an earlier run") == 1
    assert json.loads((town.folder / "output/scores.json").read_text()) == {}


def test_other_commands_are_left_to_the_first_rank(tmp_path):
    done = mpirun(3, COMMAND, "init", "python", tmp_path / "a")
    assert (done.stdout.count("Wrote"), done.stderr.count("rank 0 does it alone")) == (1, 1)
    alone = os.environ | {"PMI_RANK": "2", "PYKALMAN900_MPI": "0"}
    subprocess.run([COMMAND, "init", "python", tmp_path / "b"], env=alone, check=True)
    assert (tmp_path / "b/assimilate.py").exists()


FAILING_SPLIT_MODEL = """
import numpy as np, pykalman900 as pk
from mpi4py import MPI
comm = MPI.COMM_WORLD

def exchange(result):
    if comm.rank == 1:
        raise KeyError("no boundary file")
    comm.sendrecv(0, 1, source=1)
    return result

model = pk.Model({hooks})
observations = pk.Observations({{}}, error=1)
kf = pk.ENKF(model, observations, np.zeros(3), 1, members=3, comm=comm, split=True)
kf.predict()
"""


@pytest.mark.parametrize(
    "hooks", ["lambda l, x: exchange(x)", "lambda l, x: x, error=lambda l: exchange(1.0)"]
)
def test_a_split_hook_that_fails_before_its_exchange_ends_the_job(hooks):
    program = FAILING_SPLIT_MODEL.format(hooks=hooks)
    waiting = {"PYKALMAN900_MPI_WAIT": "1"}
    errors = mpirun(2, sys.executable, "-c", program, code=1, env=waiting, seconds=60).stderr
    assert "a hook failed on rank 1" in errors
    assert "KeyError: 'no boundary file'" in errors


def test_a_run_of_two_ranks_is_continued_by_three(town):
    chosen = {"method": "etkf", "members": 12}
    unbroken = town.run(filter=chosen)
    for ranks, days in ((2, 0.4), (3, 1)):
        file = town.write(filter=chosen, period={"days": days})
        done = mpirun(ranks, COMMAND, "run", file, "--continue", cwd=town.folder)
    assert "computed again" not in done.stdout
    pieces = pd.read_csv(town.folder / "output/series.csv")
    pd.testing.assert_frame_equal(pieces, unbroken, rtol=1e-6)
