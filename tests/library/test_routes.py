"""The stand-alone library, and one model coupled by all four routes."""

import io
import re
from pathlib import Path

import numpy as np
import pytest
import surface
from launching import classic_sources, mpirun, needs_mpi, run
from numpy.testing import assert_allclose
from textbook import kalman_update

import pykalman900 as pk

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
OBSERVATIONS = pk.Observations([[l, 2] for l in range(1, 6)], operator=[0, 5], error=0.25)
X0, IDENTITY = np.arange(1.0, 7), pk.SquareRoot(np.eye(6))


def ring(l, x):
    return 0.7 * x + 0.3 * np.sin(np.roll(x, 1)) + 0.01 * l


def textbook_ekf():
    """The last mean, its covariance, and the covariance one step later."""
    x, P = X0, np.eye(6)
    for l in range(6):
        last = x, P
        M = 0.7 * np.eye(6) + 0.3 * np.roll(np.diag(np.cos(x)), 1, axis=0)
        x, P = ring(l, x), M @ P @ M.T + 0.01 * np.eye(6)
        if l < 5:
            x, P = kalman_update(x, P, [l + 1, 2], np.eye(6)[[0, 5]], 0.25 * np.eye(2))
    return *last, P


def final_means(model, ensemble_modes=3):
    problem = model, OBSERVATIONS, X0, IDENTITY
    filters = [pk.EKF(*problem), pk.RRSQRTKF(*problem, modes=6)]
    filters += [pk.ENKF(*problem, members=8, seed=7)]
    filters += [pk.RRSQRTENKF(*problem, members=8, modes=ensemble_modes, seed=7)]
    return np.array([kf.run().mean[-1] for kf in filters])


LOCAL = """
use pykalman900
real(pk_real) :: e(6, 4), history(6, 2) = 1, places(1, 6), y(2) = [1, 2]
integer :: status
e = reshape([(sin(1.0_pk_real*i**2), i=1, 24)], [6, 4])
places(1, :) = [(i, i=1, 6)]
call pk_ensemble_correct(observe, 0, e, pk_denkf, 7, y, status, variances=y/4, history=history, &
   inflation=2.0_pk_real, adaptation=0.5_pk_real, rotate=.true., positions=places, &
   observation_positions=places(:, 1:6:5), radius=3.0_pk_real, period=[6.0_pk_real])
print *, e, history(:, 2)
contains
subroutine observe(l, n, p, x, hx, status)
   integer, intent(in) :: l, n, p
   real(pk_real), intent(in) :: x(n)
   real(pk_real), intent(out) :: hx(p)
   integer, intent(inout) :: status
   hx = x(1:6:5)
end subroutine
end
"""


def test_a_local_analysis_from_fortran_is_that_of_python(package_config, tmp_path):
    (tmp_path / "local.f90").write_text(LOCAL)
    run("gfortran", "local.f90", *package_config("--cflags", "--libs", "pykalman900"), cwd=tmp_path)
    kf = pk.DEnKF(
        pk.Model(ring),
        pk.Observations({0: [1, 2]}, operator=[0, 5], error=[0.25, 0.5]),
        ensemble=np.sin(np.arange(1.0, 25) ** 2).reshape(4, 6),
        seed=7,
        inflation=pk.AdaptiveInflation(0.5),
        rotate=True,
        localization=pk.Localization(range(6), [0, 5], 3, period=6),
    )
    kf.correct()
    printed = np.array(run(tmp_path / "a.out").split(), float)
    assert_allclose(printed, np.r_[kf.ensemble.ravel(), kf.inflation], atol=1e-12)


def built_and_run(folder, compiler, *arguments):
    run(compiler, *arguments, "-o", "program", cwd=folder)
    return run("env", "-i", folder / "program")


def test_fortran_77_gets_the_answer_of_python_with_no_python_linked(package_config, tmp_path):
    flags = package_config("--libs", "pykalman900")
    output = built_and_run(tmp_path, "gfortran", HERE / "program.f", HERE / "ring.f", *flags)
    means = np.loadtxt(io.StringIO(output))
    assert_allclose(means, final_means(pk.Model(ring, error=0.01)), atol=1e-10)
    assert_allclose(means[:2], [textbook_ekf()[0]] * 2, atol=1e-7)
    assert "libpython" not in run("ldd", tmp_path / "program")


def test_c_calls_both_precisions_and_gets_failures_as_a_status(package_config, tmp_path):
    flags = package_config("--cflags", "--libs", "pykalman900", "pykalman900-single")
    output = built_and_run(
        tmp_path, "cc", "-std=c99", "-Wall", "-Werror", HERE / "program.c", *flags
    )
    expected = [
        "11.0000 0.9000 9.0000 1.000 0.750",
        "3 the model returned status 42",
        "1 covariance is not positive semidefinite",
        "1 variances has a negative entry",
        "2 observation ",
        "1 members must have shape (n, m)",
        "11.0000",
    ]
    lines = zip(output.splitlines(), expected, strict=True)
    assert [line[: len(start)] for line, start in lines] == expected


def classic_program(config, name):
    sources = classic_sources(config, name, HERE / "classic_user.f90", HERE / "classic_main.f90")
    return *sources, "-fcheck=all"


def outputs_of_ranks(ranks, folder):
    mpirun(ranks, "--output-filename", folder / f"on{ranks}", folder / "program")
    return [file.read_text() for file in sorted(folder.glob(f"on{ranks}/*/rank.*/stdout"))]


@needs_mpi
def test_every_rank_of_a_classic_program_holds_the_serial_result(
    package_config, mpi_config, tmp_path
):
    built_and_run(tmp_path, "gfortran", *classic_program(package_config, "pykalman900"))
    # In mpirun's environment, since OPENBLAS_CORETYPE there would change the last digits.
    serial = run(tmp_path / "program")
    done = mpirun(3, tmp_path / "program")
    assert (done.stdout, done.stderr.count("this build has no MPI")) == (serial, 2)

    run("mpifort", *classic_program(mpi_config, "pykalman900"), "-o", "program", cwd=tmp_path)
    for ranks in (1, 2, 3, 4):
        for rank, output in zip(range(ranks), outputs_of_ranks(ranks, tmp_path), strict=True):
            expected = np.loadtxt(io.StringIO(serial))
            expected[-1, 4] = rank + ranks
            assert_allclose(np.loadtxt(io.StringIO(output)), expected, 0, 1e-10)


@needs_mpi
def test_the_library_on_a_communicator_gives_the_serial_result(
    mpi_config, package_config, tmp_path
):
    build = "mpifort", "-fcheck=all", HERE / "ranks.f90", "-o", "program"
    run(*build, *mpi_config("--cflags", "--libs", "pykalman900"), cwd=tmp_path)
    for ranks in (3, 4):
        outputs = outputs_of_ranks(ranks, tmp_path)
        assert len(outputs) == ranks
        for difference, hook, seeds, covariance in map(str.splitlines, outputs[1:]):
            assert float(difference) < 1e-10
            assert hook == "column 1: the model returned status 42"
            assert seeds.endswith("must be the same on every rank")
            assert "not positive semidefinite" in covariance
    run(*build, *package_config("--cflags", "--libs", "pykalman900"), cwd=tmp_path)
    assert "meson setup -Dmpi=true" in mpirun(2, tmp_path / "program", code=1).stderr


@pytest.mark.parametrize(
    ("name", "tolerance"), [("pykalman900", 1e-12), ("pykalman900-single", 1e-4)]
)
def test_a_classic_program_gets_the_same_answer(package_config, tmp_path, name, tolerance):
    output = built_and_run(tmp_path, "gfortran", *classic_program(package_config, name))
    rows = np.loadtxt(io.StringIO(output))

    x, P, forecast = textbook_ekf()
    assert_allclose(rows[:4], [x, P.diagonal(), x, forecast.diagonal()], atol=tolerance)
    model = pk.Model(lambda l, x: ring(l - 1, x), error=pk.SquareRoot(0.1 * np.eye(6)))
    kf = pk.ENKF(model, pk.Observations({}, error=1), X0, IDENTITY, members=8, seed=7)
    later = pk.Observations({l + 1: [l, 2] for l in range(1, 6)}, operator=[0, 5], error=0.25)
    start = pk.ENKF(pk.Model(lambda l, x: x), later, ensemble=kf.ensemble, seed=7)
    start.predict()  # the classic clock starts at 1
    start.save(tmp_path / "start")
    kf = pk.ENKF(model, later, ensemble=kf.ensemble, seed=7)
    kf.load(tmp_path / "start")
    kf.run()
    assert_allclose(rows[4:8], [kf.mean, kf.variance] * 2, atol=tolerance)
    assert_allclose(rows[8], [1, -1, 4, 1, 1, 2], atol=0.1)
    assert_allclose(rows[9], [3, 3, 2, 23, 1, 1 / 3], atol=0.01)


@pytest.mark.parametrize("isolate", [False, True])
def test_the_compiled_model_gets_the_same_answer(isolate):
    model = pk.CompiledModel(HERE / "ring.f", "RING", error=0.01, isolate=isolate)
    assert_allclose(final_means(model), final_means(pk.Model(ring, error=0.01)), atol=1e-10)


def test_the_black_box_gets_the_same_answer(tmp_path):
    (tmp_path / "main.f90").write_text("""
        double precision :: x(6); namelist /run/ l
        open(1, file="run.nml"); read(1, run)
        open(2, file="x.unf", form="unformatted"); read(2) x
        call ring(l, 6, x, istat)
        rewind(2); write(2) x
        end
    """)
    (template := tmp_path / "mes modèles").mkdir()
    run("gfortran", tmp_path / "main.f90", HERE / "ring.f", "-o", template / "le modèle")
    (template / "run.nml").write_text("&run l = {{step}} /\n")
    marker = np.int32(48).tobytes()
    (template / "x.unf").write_bytes(marker + X0.tobytes() + marker)
    restart = pk.Restart("x.unf", format="unformatted")
    model = pk.BlackBoxModel(["./le modèle"], template, restart, fill=["run.nml"], error=0.01)
    assert_allclose(final_means(model), final_means(pk.Model(ring, error=0.01)), atol=1e-10)


def test_the_library_exports_every_symbol_that_was_released(package_config):
    folder = next(flag[2:] for flag in package_config("--libs", "pykalman900") if flag[:2] == "-L")
    promised = {}
    for release in surface.RELEASES:
        promised |= surface.released("symbols", release)
    assert "pk_denkf_correct_" in promised
    exported = surface.library_symbols(Path(folder, "libpykalman900.so"))
    assert list(surface.breaks(promised, exported)) == []
    single = surface.library_symbols(Path(folder, "libpykalman900-single.so"))
    assert set(single) == {re.sub("^pk_d", "pk_s", name) for name in exported}


def test_the_list_of_sources_has_every_file_of_the_library():
    folder = HERE.parents[1] / "fortran"
    listed = re.findall(r"^\w+ (\S+)$", (folder / "sources.txt").read_text(), re.MULTILINE)
    files = {str(file.relative_to(folder)) for file in folder.rglob("*.[fF]90")}
    assert {file for file in files - set(listed) if not file.startswith("algorithm900")} == set()
