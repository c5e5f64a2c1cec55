"""The starting points with another MPI, with strict checks, and with another compiler."""

import re
import shutil

import pytest
from launching import needs_mpi, run, sharing_one_core

from pykalman900.cli import main

pytestmark = pytest.mark.slow

STRICT = "FFLAGS=-std=f2018 -fcheck=all"
needs_mpich = pytest.mark.skipif(not shutil.which("mpirun.mpich"), reason="no MPICH")
FLANG = next(filter(shutil.which, ["flang", "flang-new", "flang-new-19"]), None)


def last_error(kind, folder, *settings):
    if not folder.exists():
        main(["init", kind, str(folder)])
    is_crowded = kind == "online" and "RANKS=2" not in settings
    make = [*sharing_one_core(), "make"] if is_crowded else ["make"]
    return float(re.findall(r"error +(\S+)", run(*make, "run", *settings, cwd=folder))[-1])


@needs_mpi
@needs_mpich
def test_the_online_starter_runs_with_either_mpi_and_a_copy_that_stops_ends_the_job(tmp_path):
    model = tmp_path / "mon départ/model.f90"
    assert last_error("online", model.parent, STRICT) < 0.15
    # MPICH's ranks spin while they wait, so it gets no more than there are cores.
    settings = "FC=mpifort.mpich", STRICT, "RANKS=2"
    with_open_mpi = last_error("online", model.parent, STRICT, "RANKS=2")
    assert last_error("online", model.parent, *settings) == with_open_mpi

    model.write_text(model.read_text().replace("   c = 1\n", "if (member == 2) stop 'no wind'\n"))
    said = run("make", "run", *settings, cwd=model.parent, code=2)
    assert "no wind" in said
    assert "member 2 has ended, while" in said
    # MPICH's launcher would take the code 0 of a STOP for that of the job.
    own_start = "call mpi_init(i)\ncall pk_online_start("
    model.write_text(model.read_text().replace("call pk_online_start(", own_start))
    assert "without MPI_Finalize" in run("make", "run", *settings, cwd=model.parent, code=2)


@needs_mpich
def test_the_classic_starter_gives_the_same_with_mpich_and_again_with_open_mpi(tmp_path):
    folder, settings = tmp_path / "start", ("MPI=yes", STRICT)
    with_mpich = last_error("classic", folder, "FC=mpifort.mpich", *settings)
    assert with_mpich == last_error("classic", folder, *settings) < 0.3


@pytest.mark.skipif(FLANG is None, reason="no flang")
def test_a_starter_builds_with_flang(tmp_path):
    assert last_error("fortran", tmp_path / "start", f"FC={FLANG}", "FFLAGS=-O0") < 0.1


def test_a_compiler_that_refuses_openmp_builds_without_it(tmp_path):
    compiler = tmp_path / "fc"
    compiler.write_text('#!/bin/sh\ncase "$*" in *openmp* | *-mp*) exit 1;; esac\ngfortran "$@"\n')
    compiler.chmod(0o755)
    assert last_error("fortran", tmp_path / "start", f"FC={compiler}", STRICT) < 0.1
