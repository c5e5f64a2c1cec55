"""A model's processes are not ranks of our job, and do not outlive it."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from launching import mpirun, needs_mpi

from pykalman900.cli import main

pytestmark = pytest.mark.slow

COMMAND = Path(sys.executable).with_name("pykalman900")
SCRIPT = """
import sys, pykalman900 as pk
model = pk.BlackBoxModel(["sh", "run.sh"], "template", pk.Restart("x.txt", format="text"),
                         timeout=float(sys.argv[1]), retries=0, workdir="work")
pk.ENKF(model, pk.Observations([[1.0]], error=1), model.state, 1.0, members=2).run()
"""
# As mpirun does with its ranks, this puts a process into a group of its own.
HANGING = """
'{python}' -S -c 'import os, time; os.setpgrp(); print(os.getpid(), flush=True); time.sleep(90)' \\
    >> '{folder}/pids'
"""


def hanging_members(folder, timeout):
    (folder / "template").mkdir()
    (folder / "template/x.txt").write_text("1.0")
    (folder / "template/run.sh").write_text(HANGING.format(python=sys.executable, folder=folder))
    (folder / "pids").touch()
    command = [sys.executable, "-c", SCRIPT, str(timeout)]
    return subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)


def is_running(pid):
    try:
        return "zombie" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


def comes_true(condition):
    deadline = time.monotonic() + 40
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


@pytest.mark.parametrize("ending", [signal.SIGHUP, signal.SIGTERM, signal.SIGKILL, "timeout"])
def test_members_end_with_their_parent_or_their_time(tmp_path, ending):
    with hanging_members(tmp_path, 3 if ending == "timeout" else 80) as parent:
        assert comes_true((tmp_path / "pids").read_text)
        if ending != "timeout":
            parent.send_signal(ending)
    assert comes_true(lambda: not any(map(is_running, (tmp_path / "pids").read_text().split())))


@needs_mpi
@pytest.mark.parametrize("launcher", ["", "mpirun --allow-run-as-root --oversubscribe -n 2"])
def test_a_model_that_uses_mpi_itself_runs_under_mpirun(tmp_path, launcher):
    main(["init", "blackbox", str(tmp_path)])
    (tmp_path / "template/run.sh").write_text(
        f"set -e; env >> '{tmp_path}/environments'\n"
        "export OMPI_MCA_btl=self,vader OMPI_MCA_oob_tcp_if_include=lo OMPI_MCA_pml=ob1\n"
        f"{launcher} '{sys.executable}' -c 'from mpi4py import MPI'\n"
        f"'{sys.executable}' -S model.py"
    )
    text = (file := tmp_path / "experiment.toml").read_text()
    text = text.replace('"python3", "model.py"', '"sh", "run.sh"')
    file.write_text(text.replace("members = 20", "members = 2") + "[period]\nsteps = 1\n")
    mpirun(2, COMMAND, "run", file, cwd=tmp_path)
    assert not re.search("^(OMPI|PMIX|PMI)_", (tmp_path / "environments").read_text(), re.M)


@pytest.mark.parametrize(
    ("slurm", "runs"),
    [
        ({"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "2"}, False),
        ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "2"}, True),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "32"}, True),  # the batch script itself
        ({"SLURM_PROCID": "1", "PYKALMAN900_MPI": "0"}, True),
    ],
)
def test_of_sruns_tasks_with_no_pmi_only_the_first_runs(tmp_path, slurm, runs):
    command = [COMMAND, "run", tmp_path / "absent.toml"]
    done = subprocess.run(command, env=os.environ | slurm, capture_output=True, text=True)
    assert ("absent.toml" in done.stderr, "no PMI" in done.stderr) == (runs, not runs)
