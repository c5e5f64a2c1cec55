"""Starts programs, also on several ranks of this machine, with a time limit."""

import contextlib
import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pykalman900._runtime.native import HAS_MPI

needs_mpi = pytest.mark.skipif(not HAS_MPI, reason="this build is serial: scripts/setup --mpi")
needs_browser = pytest.mark.skipif(not shutil.which("chromium"), reason="no chromium on the PATH")
ON_THIS_MACHINE = {
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "UCX_TLS": "self,sm",
    "HYDRA_IFACE": "lo",
}
# The order in which programs of version 0.2.0 compile the classic modules.
BEFORE_THE_USERS = "precision", "tools", "parallel", "failure", "random"
AFTER_THE_USERS = "hooks", "ekf", "enkf", "rrsqrtkf", "rrsqrtenkf"


def run(*command, code=0, env=None, cwd=None):
    """What the program printed: its output or, if it is meant to fail, its errors too."""
    path = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(
        command,
        env=os.environ | ON_THIS_MACHINE | path | (env or {}),
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout + done.stderr * bool(code)


@contextlib.contextmanager
def shared_folder(tmp_path_factory, name):
    """A path that all test processes share, so that only the first builds. The others wait."""
    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / name
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield folder


def classic_sources(config, name, modules, program):
    """The files and the flags that build a program for Algorithm 900 with an installed library."""
    folder = Path(" ".join(config("--variable=classic", name)))
    before, after = (
        [folder / f"{part}.f90" for part in parts] for parts in (BEFORE_THE_USERS, AFTER_THE_USERS)
    )
    return *before, modules, *after, program, *config("--cflags", "--libs", name)


def sharing_one_core():
    """The start of a command that keeps all its processes on one core, this test process's own.

    A rank that waits gives its core away. Beside a busy test process it gets that back only after
    a whole time slice, which makes many ranks five times as slow as they are among themselves.
    """
    if not shutil.which("taskset"):
        return []
    cores = sorted(os.sched_getaffinity(0))
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    return ["taskset", "--cpu-list", str(cores[worker % len(cores)])]


def mpirun(ranks, *command, code=0, env=None, cwd=None, seconds=200):
    launch = ["mpirun", "--bind-to", "none", "--timeout", seconds, "-n", ranks, *command]
    if ranks > 2:  # two ranks do run side by side
        launch = [*sharing_one_core(), *launch]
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


def page_in_browser(address, scratch, *more_flags):
    """The page's HTML once its scripts have run."""
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    options = [f"--{flag}" for flag in [*flags.split(), *more_flags]]
    command = ["chromium", *options, f"--user-data-dir={scratch}/new", address]
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
