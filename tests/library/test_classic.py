"""The classic modules: programs in the original's habits, and the wrappers against LAPACK."""

import io
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from launching import classic_sources, mpirun, needs_mpi, run
from numpy.testing import assert_allclose, assert_array_equal

from pykalman900.cli import main

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent
LIBRARIES = {"f8": "pykalman900", "f4": "pykalman900-single"}


def build(config, compiler, folder, program, *flags, name="pykalman900"):
    sources = classic_sources(config, name, HERE / "classic_user.f90", program)
    options = "-fcheck=all", "-fallow-argument-mismatch", *flags
    run(compiler, *sources, *options, "-o", "program", cwd=folder)
    return folder / "program"


def numbers(text):
    return np.loadtxt(io.StringIO(text))


@needs_mpi
def test_a_program_in_the_old_habits_gives_the_same_serially_and_on_1_and_3_ranks(
    package_config, mpi_config, tmp_path
):
    serial = numbers(run(build(package_config, "gfortran", tmp_path, HERE / "habits.f90")))
    # test_routes.py compares the means of that program with Python's.
    means = numbers(run(build(package_config, "gfortran", tmp_path, HERE / "classic_main.f90")))
    assert_allclose(serial[:6], means[6], atol=1e-12)
    program = build(mpi_config, "mpifort", tmp_path, HERE / "habits.f90")
    for ranks in (1, 3):
        assert_allclose(numbers(mpirun(ranks, program).stdout), serial, atol=1e-10)


def test_the_starter_builds_such_a_program_unchanged(tmp_path):
    main(["init", "classic", str(tmp_path / "old")])
    (tmp_path / "old/main.f90").write_text((HERE / "habits.f90").read_text())
    (tmp_path / "old/initialize.f90").write_text((HERE / "classic_user.f90").read_text())
    for name in ("model.f90", "observations.f90"):
        (tmp_path / "old" / name).write_text("")
    output = run("make", "--silent", "run", "FFLAGS=-O0", "PRECISION=single", cwd=tmp_path / "old")
    assert numbers(output.removeprefix("Compiling the library\n")).shape == (35,)


@needs_mpi
@pytest.mark.parametrize(
    "uses",
    [
        "use mpi; use ekf",
        "use parallel, only: mpi_bcast, mpi_comm_world, mpi_integer, parallel_init, ierror",
    ],
)
def test_a_program_may_take_mpi_from_its_own_module_or_by_name(mpi_config, tmp_path, uses):
    call = "call mpi_bcast(i, 1, mpi_integer, 0, mpi_comm_world, ierror)"
    text = (
        f"{uses}\ni = 5\ncall parallel_init()\n{call}\nprint *, i\ncall mpi_finalize(ierror)\nend"
    )
    (tmp_path / "main.f90").write_text(text)
    program = build(mpi_config, "mpifort", tmp_path, tmp_path / "main.f90")
    assert mpirun(2, program).stdout.split() == ["5", "5"]


def check_wrappers(folder, launch, ranks, sizes, dtype):
    m, n, k = sizes
    rng = np.random.default_rng(m)
    shapes = (m, n), (n, k), (m, k), (n, n), (6, 3)
    a, b, c, square, states = (rng.standard_normal(shape).astype(dtype) for shape in shapes)
    a[:, 0] = np.sign(a[:, 0])  # so that the first pivot is tied
    a[0, 0] = 0
    content = [x.tobytes("F") for x in (np.int32(sizes), a, b, c, square, states)]
    (folder / "input.bin").write_bytes(b"".join(content))
    launch()
    outputs = [np.fromfile(folder / f"output{rank}", dtype) for rank in range(ranks)]
    a, b, c, square = (x.astype(float) for x in (a, b, c, square))
    tolerance = 300 * max(m, n) * np.finfo(dtype).eps

    cells = 0
    for rank, output in enumerate(outputs):
        left = [output]

        def take(*shape, left=left):
            taken, left[0] = np.split(left[0], [np.prod(shape)])
            return taken.reshape(shape, order="F")

        assert_allclose(take(m, k), 2 * a @ b - c / 2, atol=tolerance)
        assert_allclose(take(m, k), a @ b, atol=tolerance)
        factors, pivots, _ = scipy.linalg.lapack.dgetrf(a)
        assert_allclose(take(m, n), factors, atol=tolerance)
        assert_array_equal(take(m)[: len(pivots)], pivots + 1)
        factors, _, solution, _ = scipy.linalg.lapack.dgesv(square, b)
        assert_allclose(take(n, n), factors, atol=tolerance)
        assert_allclose(take(n, k), solution, tolerance, tolerance)

        rank_of_a = min(m, n)
        u, values, vt = take(m, m), take(rank_of_a), take(n, n)
        their_u, their_values, _ = scipy.linalg.svd(a, False, lapack_driver="gesvd")
        assert_allclose(values, their_values, atol=tolerance)
        assert_allclose(u[:, :rank_of_a] * values @ vt[:rank_of_a], a, atol=tolerance)
        assert_allclose(u.T @ u, np.eye(m), atol=tolerance)
        assert_allclose(vt @ vt.T, np.eye(n), atol=tolerance)
        assert_allclose(abs(take(m, rank_of_a)), abs(their_u), atol=tolerance)
        cut, theirs = take(m, k), (their_u * their_values)[:, :k]
        assert_allclose(cut @ cut.T, theirs @ theirs.T, atol=tolerance)

        assert_allclose(take(m, n), 3 * a, atol=tolerance)
        rows, columns, row, column, *own = take(6)
        assert (rows * columns, row * columns + column) == (ranks, rank)
        cells += own[0] * own[1]
        assert_allclose(take(1), 3 * np.linalg.norm(a), tolerance)

        tangent = 0.7 * states + 0.3 * np.roll(states, 1, axis=0)
        assert_allclose([take(6, 3), take(6, 3)], [tangent] * 2, atol=tolerance)
        model = 0.7 * states + 0.3 * np.sin(np.roll(states, 1, axis=0)) + 0.02
        assert_allclose(take(6, 3), model, atol=tolerance)
        for factor in (1, 2, 3):
            assert_allclose(take(2, 3), factor * states[[0, 5]], atol=tolerance)
        assert not left[0].size
    assert cells == m * n
    return np.c_[u, cut]


@pytest.mark.parametrize("dtype", LIBRARIES)
def test_each_wrapper_of_a_serial_build_equals_lapack(package_config, tmp_path, dtype):
    source = HERE / "wrappers.F90"
    program = build(package_config, "gfortran", tmp_path, source, name=LIBRARIES[dtype])
    for sizes in [(7, 5, 3), (4, 9, 6), (2, 1, 1)]:
        check_wrappers(tmp_path, lambda: run(program, cwd=tmp_path), 1, sizes, dtype)


@needs_mpi
@pytest.mark.parametrize("dtype", LIBRARIES)
def test_each_wrapper_equals_lapack_on_every_rank(mpi_config, tmp_path, dtype):
    norm = "pdlange" if dtype == "f8" else "pslange"
    flags = "-DWITH_SCALAPACK", f"-DNORM={norm}", "-lscalapack-openmpi"
    source = HERE / "wrappers.F90"
    program = build(mpi_config, "mpifort", tmp_path, source, *flags, name=LIBRARIES[dtype])

    def on(ranks, sizes):
        launch = lambda: mpirun(ranks, program, cwd=tmp_path)  # noqa: E731
        return check_wrappers(tmp_path, launch, ranks, sizes, dtype)

    long = 1030, 6, 2  # whose decomposition is ScaLAPACK's
    assert_allclose(on(3, long), on(1, long), atol=1e-10 if dtype == "f8" else 1e-5)
    for ranks, sizes in [(3, (2, 1, 1)), (4, (41, 70, 9)), (3, (70, 41, 50))]:
        on(ranks, sizes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("parallel_gesv(2, a, 1, b)", "parallel_gesv: the matrix is singular"),
        ('parallel_gemm("N", "T", 2, 2, a, 2, 1, b, 2, 1, b, one, one)', "the sizes do not fit"),
        ('parallel_operator(1, x, x, "adjointN")', "option must be modelN"),
        ('parallel_operator(1, x, x, "obsopN")', "matrixout must have"),
        ('parallel_operator(1, x, x, "tangmodelT")', "matrixin must have"),
        ("mpi_send(a, 4, mpi_real, 1, 0, mpi_comm_world, ierror)", "there is no other rank"),
    ],
)
def test_a_wrong_call_stops_with_its_reason(package_config, tmp_path, call, message):
    declarations = "real(pre) :: a(2, 2) = 1, b(2) = 1, x(6, 3) = 0, one = 1"
    (tmp_path / "main.f90").write_text(f"use ekf\n{declarations}\ncall {call}\nend")
    program = build(package_config, "gfortran", tmp_path, tmp_path / "main.f90")
    assert message in run(program, code=1)
