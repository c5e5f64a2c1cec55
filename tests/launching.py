"""Starts programs on several ranks of this machine, with a time limit."""

import os
import subprocess

import pytest

from pykalman900._runtime.native import HAS_MPI

needs_mpi = pytest.mark.skipif(not HAS_MPI, reason="this build is serial: scripts/setup --mpi")
ON_THIS_MACHINE = {
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def mpirun(ranks, *command, code=0, env=None, cwd=None, seconds=200):
    launch = ["mpirun", "--bind-to", "none", "--timeout", seconds, "-n", ranks, *command]
    done = subprocess.run(
        list(map(str, launch)),
        env=os.environ | ON_THIS_MACHINE | (env or {}),
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=seconds + 20,
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done
