"""A model that owns its time loop, with a copy for each member."""

import re
from pathlib import Path

import numpy as np
import pytest
from launching import mpirun, needs_mpi, run
from numpy.testing import assert_allclose

import pykalman900 as pk

pytestmark = [needs_mpi, pytest.mark.slow]

HERE = Path(__file__).parent
ROOT = HERE.parents[1]


def built(config, folder, source, compiler="mpifort"):
    run(compiler, source, *config("--cflags", "--libs", "pykalman900"), cwd=folder)
    return folder / "a.out"


@pytest.fixture(scope="module")
def comparison(mpi_config, tmp_path_factory):
    return built(mpi_config, tmp_path_factory.mktemp("online"), HERE / "online.f90")


# With 8 members, one rank has none of the 7 rows to analyse.
@pytest.mark.parametrize(("members", "ranks"), [(4, 1), (2, 2), (8, 1), (3, 2)])
def test_the_online_route_equals_the_library_route(comparison, members, ranks):
    lines = np.loadtxt(mpirun(members * ranks, comparison, ranks).stdout.splitlines())
    places = {(member + 1, rank) for member in range(members) for rank in range(ranks)}
    assert set(map(tuple, lines[:, :2])) == places
    assert lines[:, 2].max() < 1e-12


FAULTY = """
use mpi
use pykalman900_online
double precision :: x(4) = 1, y(1) = 2
character(len=20) :: fault, owner
character(len=99) :: why
call get_command_argument(1, fault)
call get_command_argument(2, owner)
if (owner == "model") call mpi_init(i)
if (fault == "no start") call pk_online_draw(4, x, [1d0])
call pk_online_start(member, comm=icomm, ranks=merge(2, 1, fault == "split"))
if (fault /= "alike") call pk_online_draw(4, x, [1d0])
do l = 1, 3
   k = l
   if (member == 2 .and. l == 2) then
      if (fault == "stop") stop "CFL violated"
      if (fault == "error stop") error stop "CFL violated"
      if (fault == "early") exit
      if (fault == "nan" .or. fault == "status") x(3) = sqrt(-y(1))
      if (fault == "other y") y = 3
      if (fault == "other step") k = 7
      if (fault == "noise") call pk_online_perturb(l, 4, x, [-1d0])
   end if
   if (fault == "status") then
      call pk_online_correct(k, 4, x, x(:1), y, [1d0], status=i, message=why)
      if (i /= 0) print *, trim(why)
      if (i /= 0) exit
   else
      call pk_online_correct(k, 4, x, x(:1), y, [1d0])
   end if
end do
if (owner == "model") call mpi_finalize(i)
end
"""


@pytest.fixture(scope="module")
def faulty(mpi_config, tmp_path_factory):
    (source := tmp_path_factory.mktemp("faulty") / "main.f90").write_text(FAULTY)
    return built(mpi_config, source.parent, source)


@pytest.mark.parametrize(
    ("fault", "owner", "message"),
    [
        ("stop", "library", "(?s)CFL violated.*member 2 has ended, while .* for step 2"),
        ("error stop", "library", "(?s)CFL violated.*member 2 has ended"),
        ("stop", "model", "(?s)CFL violated.*member 2 has ended without MPI_Finalize"),
        ("early", "library", "member 2 has ended, while others wait"),
        ("early", "model", "member 2 has ended, while others wait"),
        ("nan", "library", "pk_online_correct: member 2 has NaN or infinity in its state"),
        ("other y", "model", "y must be the same on every rank"),
        ("other step", "library", "member 2 in pk_online_correct for step 7"),
        ("noise", "library", "pk_online_perturb: variances has a negative entry"),
        ("split", "model", "the job has 3 rank.*use mpirun -n 20"),
        ("no start", "library", "call pk_online_start first"),
    ],
)
def test_a_copy_that_fails_ends_the_job_with_its_message(faulty, fault, owner, message):
    done = mpirun(3, faulty, fault, owner, code=1, seconds=30)
    assert re.search(message, "".join(sorted(done.stderr.splitlines(True), key=is_ours)))


def is_ours(line):
    """The lines of several ranks come in any order."""
    return line.startswith("pykalman900")


def test_a_caller_that_takes_the_status_gets_it_on_every_rank(faulty):
    printed = mpirun(3, faulty, "status", "library").stdout.splitlines()
    assert printed == [" member 2 has NaN or infinity in its state"] * 3


def test_copies_with_no_spread_get_one_warning(faulty):
    said = mpirun(3, faulty, "alike", "library").stderr
    assert said.count("warning: at step 1, 3 members have the same hx") == said.count("\n") == 1


def test_fields_drawn_or_perturbed_one_by_one_get_independent_numbers(mpi_config, tmp_path):
    (tmp_path / "main.f90").write_text("""
        use pykalman900_online
        double precision :: fields(2000, 5) = 0
        call pk_online_start(member)
        do k = 1, 2
           call pk_online_draw(2000, fields(:, k), [1d0])
        end do
        do k = 3, 5
           call pk_online_perturb(k/5, 2000, fields(:, k), [1d0])
        end do
        if (member == 1) write (7, *) fields
        end
    """)
    mpirun(2, built(mpi_config, tmp_path, "main.f90"), cwd=tmp_path)
    fields = np.loadtxt(tmp_path / "fort.7").reshape(5, -1)
    assert_allclose(np.cov(fields), np.diag([0.5, 0.5, 1, 1, 1]), atol=0.1)


def test_the_online_route_from_c_equals_python(mpi_config, tmp_path):
    (tmp_path / "main.c").write_text("""
        #include <pykalman900.h>
        #include <stdio.h>
        int main(void) {
            double x[2] = {1, 2}, variances[2] = {1, 4}, y = 3, error = 0.5, mean[2], variance[2];
            int member, members, comm;
            pk_doptions options;
            pk_doptions_init(&options);
            options.method = PK_ETKF;
            if (pk_donline_start(&options, 1, 7, &member, &members, &comm, NULL)
                || pk_donline_draw(2, x, PK_VARIANCES, variances, NULL)
                || pk_donline_perturb(0, 2, x, PK_VARIANCES, variances, NULL)
                || pk_donline_correct(&options, 1, 2, x, 1, x + 1, &y, 1, &error, NULL)
                || pk_donline_moments(2, x, mean, variance, NULL)) return 1;
            printf("%d %.16g %.16g %.16g\\n", member, x[0], x[1], variance[0]);
            return 0;
        }
    """)
    printed = mpirun(3, built(mpi_config, tmp_path, "main.c", "cc")).stdout
    model = pk.Model(lambda l, x: x, error=[1, 4])
    observations = pk.Observations([3], operator=[1], error=0.5)
    kf = pk.ETKF(model, observations, [1.0, 2], [1, 4], members=3, seed=7)
    kf.run()
    expected = np.c_[[1, 2, 3], kf.ensemble, np.full(3, kf.variance[0])]
    assert_allclose(np.loadtxt(sorted(printed.splitlines())), expected, atol=1e-12)


def test_the_manual_adds_at_most_15_lines_to_a_plain_model_and_gets_the_starter(tmp_path):
    (diff,) = re.findall(r"(?s)```diff\n(.*?)```", (ROOT / "docs/online.md").read_text())
    lines = diff.splitlines()
    assert sum(line.startswith("+") for line in lines) <= 15
    before, after = ([line[1:] for line in lines if line[:1] != gone] for gone in "+-")
    assert after == (ROOT / "pykalman900/starters/online/model.f90").read_text().splitlines()
    (tmp_path / "plain.f90").write_text("\n".join(before))
    run("gfortran", "plain.f90", cwd=tmp_path)
    run(tmp_path / "a.out")
