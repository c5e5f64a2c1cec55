import re
import subprocess
import sys
from pathlib import Path

import pytest
from launching import mpirun, needs_mpi

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples/globe/plume.py"


def errors(done):
    return [float(figure) for figure in re.findall(r"RMSE (\S+)", done.stdout)]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder, command = tmp_path_factory.mktemp("plume"), [sys.executable, EXAMPLE]
    return errors(subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True))


def test_the_analysis_beats_the_free_run(serial):
    analysis, free_run = serial
    assert analysis < 0.5 * free_run


@needs_mpi
def test_four_ranks_give_the_serial_result(serial, tmp_path):
    done = mpirun(4, sys.executable, "-m", "mpi4py", EXAMPLE, "--mpi", cwd=tmp_path)
    assert errors(done) == pytest.approx(serial, rel=1e-10)
