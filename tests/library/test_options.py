"""The options of Fortran 77 and C, and the bounds of Fortran 90, against the Python route."""

import re
from pathlib import Path

import numpy as np
import pytest
from launching import mpirun, needs_mpi, run
from numpy.testing import assert_allclose
from textbook import kalman_update

import pykalman900 as pk

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
HEADER = HERE.parents[1] / "fortran/api/pykalman900.h"
STRICT = "-std=c99", "-Wall", "-Werror", "-pedantic"


def check_the_c_program(output):
    members, reported, states, *refusals = output.splitlines()
    y, errors, sites = [0.2, 1.5, 1], [0.1, 0.2, 0.3], [0, 3, 5]
    cells = np.c_[range(6), np.arange(6) % 2]
    localization = pk.Localization(cells, [[0, 0], [3, 1], [5, 40]], 3, vertical_radius=4, period=6)
    kf = pk.DEnKF(
        pk.Model(lambda l, x: 0.9 * np.roll(x, 1), error=1.0),
        pk.Observations([y, y], operator=sites, error=errors),
        np.ones(6),
        1.0,
        members=5,
        seed=7,
        rotate=True,
        inflation=pk.AdaptiveInflation(0.5),
        localization=localization,
        minimum=0,
        maximum=1.5 + np.arange(6),
    )
    kf.run()
    assert_allclose(np.array(members.split(), float), kf.ensemble.ravel(), atol=1e-10)
    assert reported == "1 1"
    exact, _ = kalman_update(
        np.full(6, 0.9), 0.81 * np.eye(6), y, np.eye(6)[sites], np.diag(errors)
    )
    assert_allclose(np.array(states.split(), float), np.r_[exact, exact], atol=1e-8)
    reasons = "The others are for ensembles", "must not be NULL", "pk_doptions_init"
    assert all(reason in line for reason, line in zip(reasons, refusals, strict=True))


def test_c_with_every_option_and_user_data_equals_python(package_config, tmp_path):
    flags = package_config("--cflags", "--libs", "pykalman900")
    run("cc", *STRICT, HERE / "options.c", *flags, cwd=tmp_path)
    check_the_c_program(run(tmp_path / "a.out"))


@needs_mpi
def test_c_on_a_communicator_equals_python(mpi_config, tmp_path):
    flags = mpi_config("--cflags", "--libs", "pykalman900")
    run("mpicc", "-DWITH_MPI", HERE / "options.c", *flags, cwd=tmp_path)
    check_the_c_program(mpirun(4, tmp_path / "a.out").stdout)


def test_fortran_77_sets_its_options_by_name(package_config, tmp_path):
    flags = package_config("--libs", "pykalman900-single")
    run("gfortran", HERE / "options.f", *flags, cwd=tmp_path)
    members, reported, refusal = run(tmp_path / "a.out").splitlines()
    cells = np.c_[np.full(6, 60), range(1, 7)]
    kf = pk.ETKF(
        pk.Model(lambda l, x: 0.9 * x),
        pk.Observations([[0.2, 1.5]], operator=[0, 5], error=[0.1, 0.2]),
        np.ones(6),
        1.0,
        members=5,
        seed=7,
        inflation=pk.RTPS(0.5),
        localization=pk.Localization(cells, cells[[0, 5]], 200, great_circle=True),
        minimum=0,
    )
    assert reported.split() == ["0", str(kf.raised[0])] != ["0", "0"]
    kf.run()
    assert_allclose(np.array(members.split(), float), kf.ensemble.ravel(), atol=1e-5)
    assert "there is no option 'RADUIS'" in refusal


def test_fortran_90_bounds_keep_the_mean_and_count_what_they_move(package_config, tmp_path):
    (tmp_path / "main.f90").write_text("""
        use pykalman900
        real(pk_real) :: e(3, 3) = reshape([-1, -4, 1, 1, -1, 2, 3, 2, 9], [3, 3])
        integer :: status, moved(2)
        character(len=80) :: why
        call pk_bound(e, status, minimum=[0d0], maximum=[9d0, 9d0, 6d0], moved=moved)
        print *, e, moved, status
        call pk_bound(e, status, why, minimum=[1d0], maximum=[0d0])
        print *, why
        end
    """)
    run("gfortran", "main.f90", *package_config("--cflags", "--libs", "pykalman900"), cwd=tmp_path)
    printed, refusal = run(tmp_path / "a.out").splitlines()
    *members, values, means, status = map(float, printed.split())
    expected = [[0, 0.75, 2.25], [0, 0, 0], [6 - 10 / 3, 6 - 8 / 3, 6]]
    assert_allclose(np.reshape(members, (3, 3)).T, expected)
    assert (values, means, status) == (4, 1, 0)
    assert "minimum is above maximum" in refusal


def test_the_header_declares_the_same_in_both_precisions():
    code = " ".join(re.sub(r"(?s)/\*.*?\*/", "", HEADER.read_text()).split())
    double, single = re.findall(r"typedef void pk_[ds]step\(.*?rrsqrtenkf_correct\(.*?\);", code)
    assert single == double.replace("pk_d", "pk_s").replace("double", "float")
    run("cc", "-fsyntax-only", *STRICT, HEADER)


@needs_mpi
def test_the_library_has_every_function_of_the_header(mpi_config):
    folder = next(flag[2:] for flag in mpi_config("--libs", "pykalman900") if flag[:2] == "-L")
    symbols = run("nm", "-D", "--defined-only", *Path(folder).glob("libpykalman900*.so")).split()
    declared = re.findall(r"^(?:int|void) (pk_\w+)\(", HEADER.read_text(), re.MULTILINE)
    assert len(declared) == 50
    assert set(declared) <= set(symbols)
