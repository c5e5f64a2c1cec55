"""Smoothers and variational methods, against the batch least-squares solution."""

import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from textbook import kalman_update, random_covariance, still

import pykalman900 as pk

EVERY = [
    (pk.RTS, {"lag": 2}),
    (pk.EnKS, {"lag": 2}),
    (pk.Var3D, {}),
    (pk.Var4D, {"window": 3}),
    (pk.En3DVar, {}),
    (pk.HEnF, {}),
    (pk.En4DVar, {"window": 3}),
    (pk.HEnS, {"window": 3}),
]


@dataclass
class Linear:
    seed: int = 0
    noise: float = 0.0
    steps: int = 5
    n: int = 3

    def __post_init__(self):
        rng, n = np.random.default_rng(self.seed), self.n
        self.M = 0.95 * np.linalg.qr(rng.standard_normal((n, n)))[0] + 0.1 * rng.random((n, n))
        self.H, self.x0 = rng.standard_normal((2, n)), rng.standard_normal(n)
        self.P0, self.R = random_covariance(rng, n), random_covariance(rng, 2) + 0.3 * np.eye(2)
        self.Q, self.y = (
            self.noise * random_covariance(rng, n),
            rng.standard_normal((self.steps, 2)),
        )
        self.y[1], self.y[2, 0] = np.nan, np.nan

    def problem(self, adjoint=True, function=False):
        model = pk.Model(
            lambda l, x: x @ self.M.T + 0.1 * l,
            adjoint=(lambda l, x, dx: dx @ self.M) if adjoint else None,
            error=self.Q if self.noise else None,
            vectorized=True,
            paired=self.steps == 5,
        )
        operator = {"operator": self.H}
        if function:
            operator = {
                "operator": lambda l, x: self.H @ x,
                "adjoint": lambda l, x, dy: dy @ self.H,
            }
        return model, pk.Observations(self.y, error=self.R, **operator), self.x0, self.P0

    def solve(self, until=None):
        """All steps as one vector, with the observations up to a step."""
        n, steps, means = self.n, self.steps, [self.x0]
        rows = [np.eye(n, n * (steps + 1))]
        for l in range(steps):
            rows.append(self.M @ rows[-1] + np.eye(n, n * (steps + 1), n * (l + 1)))
            means.append(self.M @ means[-1] + 0.1 * l)
        P = (
            np.vstack(rows[1:])
            @ scipy.linalg.block_diag(self.P0, *[self.Q] * steps)
            @ np.vstack(rows[1:]).T
        )
        seen = ~np.isnan(self.y.ravel()) & (np.arange(2 * steps) < 2 * (until or steps))
        H, R = (
            np.kron(np.eye(steps), self.H)[seen],
            np.kron(np.eye(steps), self.R)[np.ix_(seen, seen)],
        )
        x, P = kalman_update(np.ravel(means[1:]), P, self.y.ravel()[seen], H, R)
        return x.reshape(steps, n), P.diagonal().reshape(steps, n)

    def exact_ensemble(self):
        draws = np.random.default_rng(1).standard_normal((8, self.n))
        white = np.linalg.qr(draws - draws.mean(0))[0] * 7**0.5
        return self.x0 + white @ np.linalg.cholesky(self.P0).T


def build(kind, *problem, members=12, **options):
    return kind(*problem, **options | ({} if kind is pk.RTS else {"members": members, "seed": 1}))


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), noise=st.sampled_from([0, 0.3]))
def test_rts_equals_the_batch_solution(seed, noise):
    case = Linear(seed, noise)
    whole, lagged = pk.RTS(*case.problem()).run(), pk.RTS(*case.problem(), lag=1).run()
    assert_allclose([whole.mean, whole.variance], case.solve(), atol=1e-8)
    for k in range(5):
        assert_allclose(whole.filtered_mean[k], case.solve(k + 1)[0][k], atol=1e-8)
        assert_allclose(lagged.variance[k], case.solve(k + 2)[1][k], atol=1e-8)


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), adjoint=st.booleans(), function=st.booleans())
def test_4dvar_over_one_window_equals_the_batch_solution(seed, adjoint, function):
    case = Linear(seed, steps=6)
    result = pk.Var4D(*case.problem(adjoint, function), window=6).run()
    assert_allclose([result.mean, result.variance], case.solve(), 0, 1e-8)
    assert [(w.start, w.end, w.converged, w.adjoint) for w in result.windows] == [
        (0, 6, True, adjoint)
    ]


@pytest.mark.parametrize(
    ("kind", "size"), [(pk.EnKS, "lag"), (pk.En4DVar, "window"), (pk.HEnS, "window")]
)
def test_a_transform_with_exact_moments_is_exact(kind, size):
    case = Linear()
    result = kind(
        *case.problem()[:2], ensemble=case.exact_ensemble(), update="transform", **{size: 9}
    ).run()
    assert_allclose([result.mean, result.variance], case.solve(), atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "size"), [(pk.EnKS, "lag"), (pk.En4DVar, "window"), (pk.HEnS, "window")]
)
@pytest.mark.parametrize(("adjoint", "noise"), [(True, 0), (True, 0.3), (False, 0.3)])
def test_ensemble_smoothers_converge_with_their_size(kind, size, adjoint, noise):
    case = Linear(noise=noise)

    def error(members):
        runs = [
            kind(*case.problem(adjoint), members=members, seed=s, **{size: 5}).run()
            for s in range(4)
        ]
        return np.sqrt(
            np.mean(np.square([np.subtract([r.mean, r.variance], case.solve()) for r in runs]))
        )

    assert error(6400) < min(error(100) / 4, 0.03)


def test_3dvar_takes_the_same_covariance_at_every_step():
    case = Linear()
    x, result = case.x0, pk.Var3D(*case.problem()).run()
    for l, y in enumerate(case.y):
        x, seen = case.M @ x + 0.1 * l, ~np.isnan(y)
        x, P = kalman_update(x, case.P0, y[seen], case.H[seen], case.R[np.ix_(seen, seen)])
        assert_allclose([result.mean[l], result.variance[l]], [x, P.diagonal()], atol=1e-8)


def test_4dvar_with_an_adjoint_needs_no_mode_for_each_variable():
    model = pk.Model(lambda l, x: np.roll(x, 1), adjoint=lambda l, x, dx: np.roll(dx, -1))
    observations = pk.Observations([[3.0], [6.0]], operator=[0], error=1)
    mean = pk.Var4D(model, observations, np.zeros(20_000), 2.0, window=2, members=4).run().mean[1]
    assert_allclose(mean, np.r_[4, 2, np.zeros(19_998)], atol=1e-3)


@pytest.mark.parametrize("kind", [pk.En3DVar, pk.HEnF])
def test_with_a_linear_operator_the_3d_methods_are_the_enkf(kind):
    problem = list(Linear(noise=0.2).problem())
    problem[1] = pk.Observations(Linear().y, operator=[0, 2], error=0.5)
    assert_allclose(
        build(kind, *problem).run().mean, build(pk.ENKF, *problem).run().mean, atol=1e-8
    )


@pytest.mark.parametrize("adjoint", [False, True])
def test_a_nonlinear_window_finds_scipys_minimum(adjoint):
    exact = pk.Lorenz63(0.1)
    x0, y = np.array([-5.0, -7, 20]), np.array([[-9.0], [-11], [-7]])

    def misfits(x):
        states = [x := exact.step(0, x) for _ in y]
        return (np.array(states)[:, 0] - y[:, 0]) / 0.5

    best = scipy.optimize.least_squares(
        lambda x: np.r_[x - x0, misfits(x)], x0, xtol=1e-14, ftol=1e-14
    )
    model = exact if adjoint else pk.Model(exact.step)
    result = pk.Var4D(
        model, pk.Observations(y, operator=[0], error=0.25), x0, 1, window=3, tolerance=1e-5
    ).run()
    assert_allclose(result.mean[0], exact.step(0, best.x), atol=1e-4)
    assert result.windows[0].cost == pytest.approx(best.cost)


@pytest.mark.parametrize("kind", [pk.Var4D, pk.En4DVar, pk.HEnS])
def test_a_window_that_does_not_converge_says_so_and_is_never_worse(kind):
    observations = pk.Observations([[9.0], [-11], [7], [0]], operator=[0], error=0.1)
    costs = []
    for iterations in (1, 2, 4):
        method = build(
            kind, pk.Lorenz63(), observations, [-5.0, -7, 20], 4, window=4, iterations=iterations
        )
        with pytest.warns(pk.ConvergenceWarning, match="1 of 1 windows did not converge"):
            costs.append(method.run().windows[0].cost)
    assert costs == sorted(costs, reverse=True)


@pytest.mark.parametrize(("kind", "options"), EVERY)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_smoother_streams_resumes_and_survives_a_failed_hook(kind, options, dtype, tmp_path):
    case, broken = Linear(noise=0.1, steps=7), []
    model, observations, x0, P0 = case.problem()
    hooks = model.as_hooks()
    model = pk.Model(**vars(hooks) | {"step": lambda l, x: 1 / 0 if broken else hooks.step(l, x)})
    first, second, third = (
        build(kind, model, observations, x0.astype(dtype), P0, **options) for _ in range(3)
    )
    expected = first.run()
    assert_array_equal(expected.mean[-1], expected.filtered_mean[-1])
    assert_array_equal([estimate.mean for estimate in second.iterate()], expected.mean)
    for _ in range(4):
        third.predict(), third.correct()
    third.forecast(4), third.save(tmp_path / "file")
    second.load(tmp_path / "file")
    broken.append(1)
    with pytest.raises(ZeroDivisionError):
        second.run()
    broken.clear()
    assert_array_equal(second.run().mean, expected.mean[4:])


def test_the_memory_of_the_enks_does_not_grow_with_the_run():
    def peak(steps):
        observations = pk.Observations(lambda l: [0.0], operator=[0], error=1)
        tracemalloc.start()
        for _ in pk.EnKS(
            still(error=0.1), observations, np.zeros(2000), 1, members=10, lag=3
        ).iterate(steps):
            pass
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    assert peak(200)[0] < 1.1 * peak(10)[0]


@pytest.mark.parametrize(
    ("kind", "size"), [(pk.EnKS, "lag"), (pk.En4DVar, "window"), (pk.HEnS, "window")]
)
def test_localized_smoothers_treat_far_variables_apart(kind, size, rng):
    y, members = rng.standard_normal((4, 30)), rng.standard_normal((5, 30))
    apart = pk.Localization(range(30), range(30), 0.5)
    options = {size: 4, "update": "transform", "localization": apart}
    result = kind(still(), pk.Observations(y, error=2), ensemble=members, **options).run()
    precision = 1 / members.var(0, ddof=1) + 4 / 2
    assert_allclose(result.variance[0], 1 / precision)
    assert_allclose(
        result.mean[0], (members.mean(0) / members.var(0, ddof=1) + y.sum(0) / 2) / precision
    )


@pytest.mark.parametrize(
    ("model", "interval"),
    [(pk.Lorenz63(), 0.25), (pk.Lorenz63(0.1, rho=0, phi=48), 0.1), (pk.Lorenz96(0.2), 0.2)],
)
def test_the_lorenz_models_and_their_derivatives(model, interval, rng):
    def rate(t, x):
        if len(x) > 3:
            return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8
        rho, phi = (28, 0) if interval > 0.2 else (0, 48)
        return [10 * (x[1] - x[0]), (rho - x[2]) * x[0] - x[1], x[0] * x[1] - 8 / 3 * (x[2] + phi)]

    x = rng.normal(0, 3, 9 if isinstance(model, pk.Lorenz96) else 3)
    expected = scipy.integrate.solve_ivp(rate, (0, interval), x, rtol=1e-10, atol=1e-10).y[:, -1]
    assert_allclose(model.step(0, x), expected, atol=5e-3)
    assert (pk.check_tangent(model, x) < 1e-8, pk.check_adjoint(model, x) < 1e-12) == (True, True)


def test_the_checks_find_a_wrong_tangent_and_a_wrong_adjoint():
    M, x = np.arange(9.0).reshape(3, 3), np.ones(3)
    wrong = pk.Model(
        lambda l, x: M @ x**2, tangent=lambda l, x, d: M @ d, adjoint=lambda l, x, d: M @ d
    )
    assert min(pk.check_tangent(wrong, x), pk.check_adjoint(wrong, x)) > 0.1
    right = pk.Observations(
        [], error=1, operator=lambda l, x: M[:2] @ x, adjoint=lambda l, x, d: d @ M[:2]
    )
    assert pk.check_adjoint(right, x) < 1e-8
    with pytest.raises(pk.InputError, match="as its tangent"):
        pk.check_tangent(right, x)


@pytest.mark.parametrize(
    ("kind", "options", "error", "message"),
    [
        (pk.En4DVar, {"window": 0}, 1, "window must be a whole number of at least 1"),
        (pk.EnKS, {"lag": 1, "update": "sqrt"}, 1, "update must be"),
        (pk.En4DVar, {"window": 2}, 0, "none may be exact"),
        (pk.Var3D, {"localization": 1}, 1, "no ensemble to localize"),
    ],
)
def test_bad_arguments_are_named(kind, options, error, message):
    with pytest.raises(pk.InputError, match=message):
        build(kind, still(), pk.Observations([1, 2], error=error), [0.0], 1, **options).run()


@pytest.mark.parametrize("kind", [pk.En4DVar, pk.HEnS])
def test_inflation_widens_the_members_at_the_end_of_a_window(kind):
    problem = pk.Lorenz63(), pk.Observations([[-1, -2, 13]], error=2), [1.5, -1.5, 25], 2.0
    plain, wide = (kind(*problem, members=9, seed=0, window=1, inflation=f) for f in (1, 1.1))
    plain.run(), wide.run()
    assert_allclose(wide.ensemble - plain.mean, 1.1 * (plain.ensemble - plain.mean), atol=1e-12)
