"""Whole steps of filters beside filterpy, statsmodels and DAPPER. Each pair must agree."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from timing import Work, best, race, report

import pykalman900 as pk


def ekf_run(
    matrix: np.ndarray, see: Callable, jacobian: Callable, start: np.ndarray, values: np.ndarray
) -> Work:
    """A linear model with this matrix, through hooks in Python."""
    transposed, made = matrix.T.copy(), {}
    model = pk.Model(
        lambda l, x: x.dot(transposed),
        tangent=lambda l, x, dx: dx.dot(transposed),
        error=0.01,
        vectorized=True,
    )
    observations = pk.Observations(
        values,
        operator=lambda l, x: see(x[0])[np.newaxis],
        tangent=lambda l, x, dx: dx.dot(jacobian(x).T),
        error=0.1,
        vectorized=True,
    )

    def prepare() -> None:
        made["ours"] = pk.EKF(model, observations, start, np.eye(len(matrix)) + 0.5)

    return Work(lambda: made["ours"].run(), prepare)


def ekf_pair(
    matrix: np.ndarray, see: Callable, jacobian: Callable, start: np.ndarray, values: np.ndarray
) -> tuple[Work, Work]:
    """That run, and filterpy's with the same Python functions for H."""
    from peers import ExtendedKalmanFilter

    n, p, made = len(matrix), values.shape[1], {}

    def prepare() -> None:
        kf = made["theirs"] = ExtendedKalmanFilter(n, p)
        kf.x, kf.P, kf.F = start.copy(), np.eye(n) + 0.5, matrix
        kf.Q, kf.R = 0.01 * np.eye(n), 0.1 * np.eye(p)

    def theirs() -> np.ndarray:
        kf, moments = made["theirs"], np.empty((2, len(values), n))
        for step, y in enumerate(values):
            kf.predict()
            kf.update(y, jacobian, see)
            moments[0, step], moments[1, step] = kf.x, kf.P.diagonal()
        return moments

    ours = ekf_run(matrix, see, jacobian, start, values)
    prepare()
    ours.prepare()
    result = ours.run()
    np.testing.assert_allclose([result.mean, result.variance], theirs(), 1e-7, 1e-9)
    return ours, Work(theirs, prepare)


def small_ekf() -> None:
    """A target in the plane, seen by its range and bearing."""

    def see(x: np.ndarray) -> np.ndarray:
        return np.array([math.hypot(x[0], x[1]), math.atan2(x[1], x[0])])

    def jacobian(x: np.ndarray) -> np.ndarray:
        east, north = x[:2].tolist()
        r = math.hypot(east, north)
        return np.array([[east / r, north / r, 0, 0], [-north / r**2, east / r**2, 0, 0]])

    start = np.array([10.0, 10, 0, 0])
    values = np.random.default_rng(0).normal(see(start), 0.1, (5000, 2))
    problem = np.eye(4) + 0.1 * np.eye(4, k=2), see, jacobian, start
    with_gaps = ekf_run(*problem, with_missing(values, 0.1))
    ours, theirs, gappy = race(*ekf_pair(*problem, values), with_gaps)
    report("EKF, 4 states and 2 observations: speed over filterpy", theirs / ours, least=2)
    report("  microseconds a step", ours / 5000 * 1e6)
    report("  with 10% missing, over the time with none", gappy / ours, most=1.3)


def with_missing(values: np.ndarray, share: float) -> np.ndarray:
    return np.where(np.random.default_rng(1).random(values.shape) < share, np.nan, values)


def state_space_works(n: int, p: int, steps: int, missing: float, smooths: bool) -> list[Work]:
    """Ours, and then statsmodels in each of its forms, with no steady-state shortcut.

    Both start from the arrays, and end with each step's mean and variance.
    """
    from peers import kalman_filter, kalman_smoother

    rng = np.random.default_rng(0)
    matrix, operator = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(p, n))
    values, noise = with_missing(rng.normal(size=(steps, p)), missing), 0.1 * np.eye(n)

    def ours() -> list[np.ndarray]:
        observations = pk.Observations(values, operator=operator, error=1.0)
        kind = pk.RTS if smooths else pk.EKF
        result = kind(pk.Model(matrix, error=noise), observations, np.zeros(n), 1.0).run()
        return [result.mean, result.variance]

    def theirs(method: int) -> list[np.ndarray]:
        kf = kalman_smoother.KalmanSmoother(p, n, tolerance=0, filter_method=method)
        kf.bind(values)
        kf["design"], kf["obs_cov"] = operator, np.eye(p)
        kf["transition"], kf["selection"], kf["state_cov"] = matrix, np.eye(n), noise
        kf.initialize_known(np.zeros(n), matrix @ matrix.T + noise)  # its first is a forecast
        if smooths:
            kf.set_smoother_output(0, smoother_state=True, smoother_state_cov=True)
            result = kf.smooth()
            return [result.smoothed_state.T, result.smoothed_state_cov.diagonal()]
        kf.set_conserve_memory(kalman_filter.MEMORY_CONSERVE & ~kalman_filter.MEMORY_NO_FILTERED)
        result = kf.filter()
        return [result.filtered_state.T, result.filtered_state_cov.diagonal()]

    methods = kalman_filter.FILTER_CONVENTIONAL, kalman_filter.FILTER_UNIVARIATE
    works = [Work(partial(theirs, method)) for method in methods]
    for work in works:
        np.testing.assert_allclose(ours(), work.run(), 1e-7, 1e-9)
    return [Work(ours), *works]


def matrix_models() -> None:
    for n, p, steps in ((1, 1, 100_000), (4, 2, 100_000), (10, 5, 100_000), (40, 10, 10_000)):
        for smooths, missing in itertools.product((False, True), (0, 0.1)):
            ours, *theirs = race(*state_space_works(n, p, steps, missing, smooths), rounds=5)
            name = f"{'RTS' if smooths else 'EKF'}, matrix of {n} states, {missing:.0%} missing"
            report(f"{name}: time over statsmodels", ours / best(*theirs), most=1)


def large_ekf_pair() -> tuple[Work, Work]:
    """A dense model, which is filterpy's best case."""
    rng = np.random.default_rng(0)
    matrix, operator = (rng.normal(0, 2000**-0.5, (rows, 2000)) for rows in (2000, 100))
    values = rng.standard_normal((2, 100))
    return ekf_pair(matrix, operator.dot, lambda x: operator, np.zeros(2000), values)


def large_ekf() -> None:
    ours, theirs = race(*large_ekf_pair(), rounds=5)
    report("EKF, 2,000 states and 100 observations: speed over filterpy", theirs / ours, least=2)


def lorenz() -> None:
    """DAPPER's own model and analysis, without its statistics, on one thread or two."""
    import peers

    rng, model, noise = np.random.default_rng(0), pk.Lorenz96(), peers.GaussRV(C=1.0, M=40)
    truth = [rng.normal(2, 3, 40)]
    for step in range(1100):
        truth.append(model.step(step, truth[-1]))
    first, values = rng.normal(truth[100], 1, (40, 40)), rng.normal(truth[101:], 1)
    observations = pk.Observations(values, error=1.0)

    def ours() -> np.ndarray:
        return pk.ETKF(model, observations, ensemble=first).run().mean

    def theirs(form: str) -> np.ndarray:
        members, moments = first, np.empty((2, *values.shape))
        for step, y in enumerate(values):
            members = peers.Lorenz96.step(members, 0.0, 0.05)
            members = peers.EnKF_analysis(members, members, noise, y, form)
            moments[:, step] = members.mean(axis=0), members.var(axis=0, ddof=1)
        return moments[0]

    np.testing.assert_allclose(ours()[:100], theirs("Sqrt")[:100], atol=1e-8)
    works = [Work(lambda form=form: theirs(form)) for form in ("Sqrt", "Sqrt svd")]
    own, *others = race(Work(ours), *works, *(work.on(1) for work in works), rounds=5)
    report("Lorenz-96 cycle, ETKF: speed over DAPPER", best(*others) / own, least=5)
    report("  microseconds a cycle", own * 1000)
