"""Checks that every rank runs: ``mpirun python -m mpi4py on_ranks.py FOLDER [NAME ...]``."""

import os
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

import pykalman900 as pk
from pykalman900._runtime.kernels import Kernels

sys.path.insert(0, str(Path(__file__).parents[1]))
from textbook import ALL, ENSEMBLE, EXACT, LinearProblem, kalman_update, random_covariance

WORLD = MPI.COMM_WORLD
RANK, LAST = WORLD.rank, WORLD.size - 1
FOLDER = Path(sys.argv[1])


def build(method, *problem, modes=5, members=11, **options):
    options |= {"modes": modes} if method.startswith("rrsqrt") else {}
    options |= {"members": members, "seed": 3} if method in ENSEMBLE else {}
    return getattr(pk, method.upper())(*problem, **options)


def same_as_serial(method, *problem, steps=None, tolerance=1e-10, comm=WORLD, **options):
    serial, shared = (build(method, *problem, comm=c, **options) for c in (None, comm))
    expected, result = serial.run(steps), shared.run(steps)
    for name in ("mean", "variance", "variance_kept"):
        assert_allclose(
            getattr(result, name), getattr(expected, name), 0, tolerance, err_msg=method
        )
    assert_allclose(shared.covariance, serial.covariance, 0, tolerance, err_msg=method)
    if method in ENSEMBLE:
        assert_allclose(shared.ensemble, serial.ensemble, 0, tolerance, err_msg=method)
    if method.startswith("rrsqrt"):
        modes = [kf.sqrt_covariance.reshape(-1, kf.mean.size) for kf in (shared, serial)]
        assert_allclose(*(root.T @ root for root in modes), 0, tolerance)


def ring(l, x):
    return 0.7 * x + 0.3 * np.sin(np.roll(x, 1, axis=-1)) + 0.01 * l


def ring_problem(n, steps=3, model=ring, vectorized=True, error=None):
    rng = np.random.default_rng(n)
    error = pk.SquareRoot(0.1 * rng.standard_normal((3, n))) if error is None else error
    values = rng.standard_normal((steps, 4))
    values[1, 2] = np.nan
    return (
        pk.Model(model, error=error, vectorized=vectorized),
        pk.Observations(values, operator=[0, n // 2, -1, 0], error=0.25),
        rng.standard_normal(n),
        pk.SquareRoot(rng.standard_normal((9, n))),
    )


def check_exact_filters_equal_the_kalman_filter():
    for n, tangents, vectorized in [(7, True, False), (5, False, True), (2, True, True)]:
        problem = LinearProblem(n=n, steps=5)
        means, covariances = problem.solve()
        for method in EXACT:
            hooks = problem.hooks(tangents, vectorized)
            kf = build(method, *hooks, problem.x0, problem.P0, modes=n, comm=WORLD)
            assert_allclose(kf.run().mean, means, atol=1e-10)
            assert_allclose(kf.covariance, covariances[-1], atol=1e-10)


def check_every_filter_gives_the_serial_result():
    for method in ALL:
        for n in (1, 3, 37):
            same_as_serial(method, *ring_problem(n, vectorized=n > 3))
        # With 301 variances the RRSQRTKF absorbs them, and with 37 it gives each a mode.
        for n in (37, 301):
            weights = {"weights": np.linspace(1, 2, n)} if "rrsqrt" in method else {}
            variances = np.linspace(0, 0.1, n)
            same_as_serial(method, *ring_problem(n, 2, error=variances), **weights)


def check_local_analyses_inflation_checks_and_forecasts():
    model, _, state, prior = ring_problem(37)
    values = np.random.default_rng(0).standard_normal((4, 6))
    values[2, 1] = 90
    sites, relative = np.arange(0, 36, 6), pk.RelativeError(0.2, floor=0.5)
    seen = pk.Observations(values, operator=sites, error=relative, check=pk.QualityControl())
    ring = pk.Localization(np.arange(37), sites, 9, period=37)
    for kind, options in [
        (pk.ETKF, {"localization": ring, "inflation": pk.AdaptiveInflation(0.3), "rotate": True}),
        (pk.ENKF, {"localization": ring, "inflation": pk.RTPS(0.5), "minimum": -1}),
        (pk.DEnKF, {"inflation": pk.AdaptiveInflation(0.3)}),
        (pk.RRSQRTENKF, {"localization": ring, "inflation": 1.1, "modes": 4}),
    ]:
        serial, shared = (
            kind(model, seen, state, prior, members=9, seed=1, comm=comm, **options)
            for comm in (None, WORLD)
        )
        serial.run(), shared.run(2)
        shared.save(FOLDER / "local")
        shared.load(FOLDER / "local")
        assert shared.run().innovations.flag[0, 1] == "rejected"
        assert_allclose(shared.ensemble, serial.ensemble, 0, 1e-10)
        assert_array_equal(*(kf.forecast(2, threshold=0).probability for kf in (shared, serial)))
    for method in EXACT:
        same_as_serial(method, model, seen, state, prior)


def check_smoothers_and_variational_methods():
    rng = np.random.default_rng(3)
    state, model = rng.normal(2, 3, 11), pk.Lorenz96(error=0.01)
    seen = pk.Observations(
        state[::2] + rng.standard_normal((3, 6)), operator=range(0, 11, 2), error=1
    )
    ring = pk.Localization(range(11), range(0, 11, 2), 4, period=11)
    for kind, options in [
        (pk.RTS, {}),
        (pk.Var4D, {"window": 2}),
        (pk.EnKS, {"lag": 2, "localization": ring}),
        (pk.HEnS, {"window": 2, "inflation": 1.1}),
        (pk.En4DVar, {"window": 2, "update": "transform"}),
        (pk.En4DVar, {"window": 2, "localization": ring}),
    ]:
        options |= {} if kind is pk.RTS else {"members": 7, "seed": 1}
        serial, shared = (kind(model, seen, state, 0.3, comm=c, **options) for c in (None, WORLD))
        serial.predict(), shared.predict(), shared.save(FOLDER / "smoother")
        shared.load(FOLDER / "smoother")
        first, second = serial.run(), shared.run()
        assert_allclose([second.mean, second.variance], [first.mean, first.variance], 0, 1e-8)


def check_the_ring_exchange_of_the_thesis_gives_our_update():
    """Cessna (2010) eq. 2.14: each rank has some members, and their anomalies go round."""
    members = np.random.default_rng(5).standard_normal((12, 9))
    observations = pk.Observations({0: [1.0, -1, 2]}, operator=[0, 4, 8], error=0.5)
    kf = pk.ENKF(pk.Model(ring), observations, ensemble=members, seed=2, comm=WORLD)
    kf.correct()
    noise = Kernels(float).perturbations(seed=2, step=0, members=12, p=3)
    mine = np.array_split(np.arange(12), WORLD.size)[RANK]
    forcing = [1, -1, 2] + 0.5**0.5 * noise[mine] - members[mine, ::4]
    solved = np.linalg.solve(np.cov(members[:, ::4].T) + 0.5 * np.eye(3), forcing.T).T
    own, passing = members[mine], members[mine] - members.mean(axis=0)
    for _ in range(WORLD.size):
        own += solved @ passing[:, ::4].T @ passing / 11
        passing = WORLD.sendrecv(passing, (RANK + 1) % WORLD.size, source=(RANK - 1) % WORLD.size)
    assert_allclose(kf.ensemble[mine], own, 0, 1e-12)


def check_tied_pivots_and_diagonal_priors():
    for method in EXACT:
        model, observations, _, _ = ring_problem(14, error=0.01)
        gap = np.abs(np.subtract.outer(*[np.arange(14)] * 2))
        circulant = np.exp(-np.minimum(gap, 14 - gap) / 3)
        same_as_serial(method, model, observations, np.ones(14), circulant, modes=14)
        same_as_serial(method, model, observations, np.ones(14), 2 + np.sin(np.arange(14)), modes=8)


def check_shaped_states_single_precision_and_given_ensembles():
    rng = np.random.default_rng(1)
    model = pk.Model(lambda l, x: 0.9 * x[::-1], error=0.01)
    observations = pk.Observations(np.ones((2, 3)), operator=lambda l, x: x[:, 1] ** 2, error=1.0)
    state, prior = rng.standard_normal((3, 5)), random_covariance(rng, 15)
    for method in ALL:
        same_as_serial(method, model, observations, state, prior)
        same_as_serial(method, model, observations, state.astype("f4"), prior, tolerance=2e-3)
    members = rng.standard_normal((11, 3, 5))
    same_as_serial("enkf", model, observations, ensemble=members)


def check_exact_observations_and_matrix_operators():
    model, _, state, _ = ring_problem(9, error=0.01)
    matrix = scipy.sparse.random(3, 9, 0.4, rng=np.random.default_rng(2)) + scipy.sparse.eye(3, 9)
    for operator in (matrix, matrix.toarray(), [0, 4, 8]):
        observations = pk.Observations(np.ones((2, 3)), operator=operator, error=[0, 0.1, 0])
        for method in ALL:
            same_as_serial(method, model, observations, state, 1.0, modes=9)


def check_large_observation_space_solves():
    rng = np.random.default_rng(4)
    n, p = 13, 1031
    H, y, P = rng.standard_normal((p, n)), rng.standard_normal(p), random_covariance(rng, n)
    R = np.exp(-np.abs(np.subtract.outer(*[np.arange(p)] * 2)) / 3)
    problem = pk.Model(lambda l, x: x), pk.Observations([y], operator=H, error=R), np.zeros(n), P
    kf = pk.EKF(*problem, comm=WORLD)
    x, P = kalman_update(np.zeros(n), P, y, H, R)
    assert_allclose(kf.run().mean[0], x, atol=1e-10)
    assert_allclose(kf.covariance, P, atol=1e-10)
    same_as_serial("enkf", *problem)
    twice = np.ix_(*[np.arange(520) // 2] * 2)  # singular, so it cannot take the block solver
    observations = pk.Observations([y[twice[1][0]]], operator=H[twice[1][0]], error=R[twice])
    same_as_serial("enkf", problem[0], observations, *problem[2:])


def check_a_split_model_gives_the_result_of_the_whole_one():
    n = 23
    edges = np.r_[0, np.cumsum(np.arange(1, WORLD.size) * 2 - 1), n]
    mine = slice(edges[RANK], edges[RANK + 1])

    def local_ring(l, x):
        halo = WORLD.sendrecv(x[-1], (RANK + 1) % WORLD.size, source=(RANK - 1) % WORLD.size)
        return 0.7 * x + 0.3 * np.sin(np.r_[halo, x[:-1]]) + 0.01 * l

    _, indexed, state, prior = ring_problem(n)
    energy = pk.Observations(np.ones((3, 1)), operator=lambda l, x: [np.sum(x**2) / n], error=0.1)
    variances, weights = np.linspace(0.01, 0.02, n), np.linspace(1, 3, n)
    for method in ALL:
        for observations in (indexed, energy):
            options = {"weights": weights} if "rrsqrt" in method else {}
            model = pk.Model(ring, error=variances)
            serial = build(method, model, observations, state, prior, **options)
            options = {name: value[mine] for name, value in options.items()}
            own = state[mine], pk.SquareRoot(prior.modes[:, mine])
            model = pk.Model(local_ring, error=variances[mine])
            kf = build(method, model, observations, *own, comm=WORLD, split=True, **options)
            expected, result = serial.run(), kf.run()
            assert_allclose(result.mean, expected.mean[:, mine], 0, 1e-10)
            assert_allclose(result.variance, expected.variance[:, mine], 0, 1e-10)
        kf.save(FOLDER / "split")
        serial.load(FOLDER / "split")
        assert_allclose(serial.covariance, kf.covariance, 0, 1e-12)


def check_filters_on_separate_communicators_keep_apart():
    part = WORLD.Split(RANK % 2)
    for method in ALL[RANK % 2 :]:
        same_as_serial(method, *ring_problem(10 + RANK % 2), comm=part)
    part.Free()


def check_checkpoints_resume_on_another_number_of_ranks():
    part = WORLD.Split(RANK > 0)
    for method in ALL:
        problem, path = ring_problem(37, steps=4), FOLDER / method
        expected = build(method, *problem).run().mean[-1]
        kf = build(method, *problem, comm=WORLD)
        kf.run(2)
        kf.save(path)
        for comm in (None, part, WORLD):
            kf = build(method, *problem, comm=comm)
            kf.load(path)
            assert_allclose(kf.run().mean[-1], expected, 0, 1e-10)
        WORLD.Barrier()
    part.Free()


def check_all_ranks_work_and_a_slow_one_gets_less():
    runs = []

    def slow_master(l, x):
        runs.append(1)
        time.sleep(0.02)
        if RANK == 0 and LAST:  # it stays busy until the others have done all the rest
            while len(list(FOLDER.glob("done*"))) < 23:
                time.sleep(0.01)
        (FOLDER / f"done{RANK}-{len(runs)}").touch()
        return x

    problem = ring_problem(6, model=slow_master, vectorized=False)
    build("enkf", *problem, members=24, comm=WORLD).predict()
    counts = WORLD.allgather(len(runs))
    assert (sum(counts), min(counts) > 0, counts[0]) == (24, True, 1 if LAST else 24)


def check_a_tangent_finds_what_the_model_left_behind():
    slope = []

    def step(l, x):
        slope[:] = [np.cos(x)]
        return np.sin(x)

    _, *rest = ring_problem(9)
    for method in EXACT:
        same_as_serial(method, pk.Model(step, tangent=lambda l, x, dx: slope[0] * dx), *rest)


def check_one_rank_alone_may_read_the_moments_and_no_seed_is_needed():
    kf = pk.ENKF(*ring_problem(9), members=5, comm=WORLD)
    kf.predict()
    seen = (kf.mean, kf.variance) if RANK == LAST else None
    mean, variance = WORLD.bcast(seen, LAST)
    assert_allclose([mean, variance], [kf.ensemble.mean(0), kf.ensemble.var(0, ddof=1)])
    assert len(set(WORLD.allgather(kf.seed))) == 1


def check_a_hook_can_read_the_mean_inside_a_smoothers_window():
    def means_seen(kind, options, comm):
        seen = {}

        def step(l, x):
            seen.setdefault(kf.step, []).append(np.array([kf.mean, kf.variance]))
            return ring(l, x)

        _, *rest = ring_problem(9, steps=4)
        kf = kind(pk.Model(step, vectorized=True), *rest, comm=comm, **options)
        kf.run()
        return seen

    ensemble = {"members": 12, "seed": 1}
    for kind, options in [
        (pk.HEnS, ensemble | {"window": 2, "minimum": -9}),
        (pk.En4DVar, ensemble | {"window": 3}),
        (pk.Var4D, {"window": 2}),
        (pk.EnKS, ensemble | {"lag": 2}),
    ]:
        serial, shared = (means_seen(kind, options, comm) for comm in (None, WORLD))
        assert any(WORLD.allgather(bool(shared)))
        for step, found in shared.items():
            for moments in found:
                assert min(np.abs(moments - other).max() for other in serial[step]) < 1e-7


def check_a_hook_that_fails_on_one_rank_ends_the_call_on_all():
    class Unpicklable(KeyError):
        def __init__(self):
            super().__init__("no such tracer")
            self.lock = threading.Lock()

    for method in ALL:
        for error in (ZeroDivisionError("dry cell"), Unpicklable(), KeyboardInterrupt()):
            broken = [True]

            def step(l, x, error=error, broken=broken):
                time.sleep(0.01 * bool(broken))  # so that every rank gets a task
                if broken and RANK == LAST:
                    raise error
                return ring(l, x)

            kf = build(
                method, *ring_problem(9, model=step, vectorized=False), members=24, comm=WORLD
            )
            before = kf.mean
            with pytest.raises(KeyError if isinstance(error, KeyError) else type(error)) as caught:
                kf.predict()
            assert str(caught.value) == str(error)
            assert (caught.value is error) == (RANK == LAST)
            assert_array_equal(kf.mean, before)
        broken.clear()
        expected = build(method, *ring_problem(9), members=24).run().mean
        assert_allclose(kf.run().mean, expected, 0, 1e-10)


def check_other_failures_have_the_serial_message_on_all_ranks():
    def failure(work, comm):
        with pytest.raises((pk.InputError, pk.NumericalError, OSError)) as caught:
            work(comm)
        return type(caught.value), str(caught.value), getattr(caught.value, "member", None)

    model, observations, state, prior = problem = ring_problem(9)
    members = np.arange(90.0).reshape(10, 9)
    nan = pk.Model(lambda l, x: np.where(np.isin(x, [62, 63]), np.nan, x))
    contradiction = pk.Observations([[1, 1, 2]], operator=[8, 8, 8], error=0)
    (FOLDER / f"damaged{RANK}").write_text("no")
    WORLD.Barrier()
    for work in [
        lambda comm: pk.ENKF(nan, observations, ensemble=members, comm=comm).run(),
        lambda comm: pk.EKF(model, contradiction, state, prior, comm=comm).run(),
        lambda comm: pk.EKF(pk.Model(lambda l, x: x[1:]), *problem[1:], comm=comm).run(),
        lambda comm: pk.EKF(*problem, comm=comm).save(FOLDER / "absent" / "file"),
        lambda comm: pk.EKF(*problem, comm=comm).load(FOLDER / "damaged0"),
    ]:
        shared, serial = failure(work, WORLD), failure(work, None)
        assert shared == serial, (shared, serial)

    here = RANK == LAST
    values = pk.Observations(lambda l: [np.inf if here else 1], operator=[0], error=1)
    with pytest.raises(pk.InputError, match="is infinite"):
        pk.EKF(model, values, state, prior, comm=WORLD).run(2)
    with pytest.raises(pk.InputError, match="state must be finite"):
        pk.EKF(model, observations, state + (np.nan if here else 0), prior, comm=WORLD)
    with pytest.raises(pk.InputError, match="mpi4py communicator"):
        pk.EKF(*problem, comm="world")


def check_ranks_that_disagree_are_told_so():
    model, observations, state, prior = problem = ring_problem(9)
    own = pk.Observations([[RANK]], operator=[0], error=1)
    for name, work in {
        "members": lambda: pk.ENKF(*problem, members=5 + RANK, comm=WORLD),
        "seed": lambda: pk.ENKF(*problem, members=5, seed=RANK, comm=WORLD),
        "modes": lambda: pk.RRSQRTKF(*problem, modes=2 + RANK, comm=WORLD),
        "shape": lambda: pk.EKF(model, observations, state[RANK:], prior, comm=WORLD),
        "observations": lambda: pk.EKF(model, own, state, prior, comm=WORLD).run(),
        "steps": lambda: pk.EKF(*problem, comm=WORLD).run(1 + RANK),
    }.items():
        if LAST:
            with pytest.raises(pk.InputError, match=f"must agree on .*{name}"):
                work()


def check_compiled_and_black_box_models():
    ring_file = Path(__file__).parents[1] / "library/ring.f"
    _, *rest = ring_problem(6)
    safe = FOLDER / f"safe{RANK}.f"
    safe.write_text(ring_file.read_text().replace("      COMMON /WORK/ OLD\n", ""))
    for file, options in ((ring_file, {}), (safe, {"thread_safe": True})):
        same_as_serial("enkf", pk.CompiledModel(file, "ring", error=0.01, **options), *rest)

    (template := FOLDER / f"template{RANK}").mkdir()
    (template / "x.txt").write_text("1 2 3 4 5 6\n")
    restart = pk.Restart("x.txt", format="text")
    command = ["sh", "-c", "test {{member}} != 4 && touch x.txt"]
    box = pk.BlackBoxModel(command, template, restart, retries=0, on_failure="drop")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        same_as_serial("enkf", box, *rest, steps=1, members=7)
    box = pk.BlackBoxModel(command, template, restart, retries=0, workdir=FOLDER / "w")
    with pytest.raises(pk.ModelError, match="step 0, member 4"):
        build("enkf", box, *rest, comm=WORLD).predict()
    box = pk.BlackBoxModel(["false"], template, restart, retries=0, on_failure="drop")
    kf = build("enkf", box, *rest, members=4, comm=WORLD)
    with warnings.catch_warnings(), pytest.raises(pk.ModelError, match="under 2 members"):  # noqa: PT012
        warnings.simplefilter("ignore")
        kf.predict()
    assert len(kf.ensemble) == 4


def check_members_that_persist_stay_on_their_ranks_and_in_a_checkpoint():
    folder = Path(sys.argv[1], "persistent")
    if RANK == 0:
        (folder / "template").mkdir(parents=True)
        (folder / "template/x.txt").write_text("0\n")
        head = "subroutine step(l, n, x)\nreal(8) :: x(n), total = 0\n"
        (folder / "sum.f90").write_text(head + "total = total + x(1)\nx = total\nend")
    WORLD.Barrier()
    # Both models give the sum of all their inputs so far, which doubles from the second step on.
    text = "cat x.txt >> inputs; awk '{s += $1} END {print s}' inputs > x.txt"
    restart = pk.Restart("x.txt", format="text")
    box = pk.BlackBoxModel(["sh", "-c", text], folder / "template", restart, persist=True)
    first, nothing = np.arange(1.0, 6)[:, None], pk.Observations({}, error=1)
    for model in (pk.CompiledModel(folder / "sum.f90", "step", persist=True), box):
        kf = pk.ENKF(model, nothing, ensemble=first, seed=1, comm=WORLD)
        kf.run(2)
        assert kf.forecast(1).mean[0] == 12
        kf.run(1)
        assert_allclose(kf.ensemble, 4 * first)
    kf.save(folder / "saved")
    for comm in (WORLD, None):
        again = pk.ENKF(box, nothing, ensemble=first, seed=1, comm=comm)
        again.load(folder / "saved")
        again.run(1)
        assert_allclose(again.ensemble, 8 * first)


warnings.simplefilter("error")
for expected in (pk.ApproximationWarning, pk.IgnoredInputWarning):  # as in pyproject.toml
    warnings.simplefilter("ignore", expected)
for name in sys.argv[2:] or [name for name in list(globals()) if name.startswith("check_")]:
    started = time.monotonic()
    globals()[name]()
    WORLD.Barrier()
    if RANK == 0:
        os.write(1, f"{name} {time.monotonic() - started:.1f} s\n".encode())
