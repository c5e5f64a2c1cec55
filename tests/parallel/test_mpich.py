"""MPICH, as Debian installs it beside Open MPI."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
from launching import ON_THIS_MACHINE, needs_mpi

from pykalman900.cli import main

pytestmark = [
    needs_mpi,
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("mpirun.mpich"), reason="no MPICH"),
]
ROOT = Path(__file__).parents[2]


def run(*command, env=None, **options):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = os.environ | ON_THIS_MACHINE | {"PATH": path} | (env or {})
    return subprocess.run(command, capture_output=True, text=True, env=environment, **options)


def test_an_mpi4py_on_another_library_is_refused_with_both_names(tmp_path):
    library = Path("/usr/lib", sysconfig.get_config_var("MULTIARCH"), "libmpich.so.12")
    (tmp_path / "libmpi.so.12").symlink_to(library)
    main(["init", "air-quality", str(tmp_path / "town")])
    command = "mpirun.mpich", "-n", "2", "pykalman900", "run", "experiment.toml"
    foreign = {"MPI4PY_MPIABI": "mpich", "LD_LIBRARY_PATH": str(tmp_path)}
    done = run(*command, env=foreign, cwd=tmp_path / "town")
    assert done.returncode == 2
    assert "mpi4py has loaded MPICH" in done.stderr
    assert "built with Open MPI" in done.stderr


def test_the_library_builds_with_mpich_and_its_ranks_give_the_serial_result(tmp_path):
    options = "-Dmpi=true", "-Dbuildtype=plain", "-Dfortran_args=-std=f2018 -fcheck=all"
    done = run("meson", "setup", tmp_path, ROOT, *options, env={"MPIFC": "mpifort.mpich"})
    assert done.returncode == 0, done.stdout
    folder = tmp_path / "fortran/api"
    done = run("ninja", "-C", tmp_path, "fortran/api/libpykalman900.so.0")
    assert done.returncode == 0, done.stdout
    linked = [f"-I{folder}/libpykalman900.so.0.p", folder / "libpykalman900.so.0"]
    linked.append(f"-Wl,-rpath,{folder}")
    run("mpifort.mpich", ROOT / "tests/library/ranks.f90", *linked, cwd=tmp_path, check=True)
    run("mpirun.mpich", "-n", "2", "-outfile-pattern", "rank%r", "./a.out", cwd=tmp_path)
    difference, hook, *_ = (tmp_path / "rank1").read_text().splitlines()
    assert float(difference) < 1e-10
    assert hook == "column 1: the model returned status 42"
