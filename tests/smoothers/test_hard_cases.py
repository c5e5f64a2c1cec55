"""Singular and vague covariances, large diagonal ones, inflation, and old checkpoints."""

import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from textbook import still
from twins import with_warnings

import pykalman900 as pk

FIXTURES = Path(__file__).parents[1] / "fixtures"


def rational_smoother(P, M, Q, H, variances, values):
    """Means and variances in exact arithmetic, by a filter on all steps' states together."""
    exact = np.vectorize(lambda number: Fraction(float(number)), otypes=[object])
    P, M, Q, H, variances, values = map(exact, (P, M, Q, H, variances, values))
    n, x = len(M), 0 * P[0]
    for y in values:
        x = np.r_[x, M @ x[-n:]]
        P = np.block([[P, P[:, -n:] @ M.T], [M @ P[-n:], M @ P[-n:, -n:] @ M.T + Q]])
        for h, r, value in zip(H, variances, y, strict=True):
            if total := h @ P[-n:, -n:] @ h + r:
                gain = P[:, -n:] @ h / total
                x, P = x + gain * (value - h @ x[-n:]), P - np.outer(gain, h @ P[-n:])
    return np.array([x[n:], P.diagonal()[n:]], float).reshape(2, -1, n)


def linear(M, error):
    return pk.Model(lambda l, x: M @ x, tangent=lambda l, x, dx: M @ dx, error=error)


@given(seed=st.integers(0, 10**6), n=st.integers(1, 4), p=st.integers(1, 3))
def test_rts_on_singular_problems_gives_the_answer_of_exact_arithmetic(seed, n, p):
    rng = np.random.default_rng(seed)
    prior, noise = (rng.integers(-2, 3, (rng.integers(1, n + 1), n)) / 2 for _ in range(2))
    M, H = rng.integers(-1, 2, (n, n)) / 2, rng.integers(-1, 2, (p, n)).astype(float)
    variances, truth, values = rng.integers(0, 3, p) / 2, prior.sum(axis=0), []
    for _ in range(4):
        truth = M @ truth + noise[0]
        values.append(H @ truth + variances * rng.integers(-2, 3, p))
    observations = pk.Observations(values, error=variances, operator=H)
    result = pk.RTS(
        linear(M, noise[:1].T @ noise[:1]), observations, [0] * n, prior.T @ prior
    ).run()
    expected = rational_smoother(prior.T @ prior, M, noise[:1].T @ noise[:1], H, variances, values)
    assert_allclose([result.mean, result.variance], expected, atol=1e-8)


@pytest.mark.parametrize("prior", [1e4, 1e8, 1e10])
@pytest.mark.parametrize("decay", [1, 0.125])
def test_rts_under_a_vague_prior_gives_the_answer_of_exact_arithmetic(prior, decay):
    M, Q = np.array([[1, 1, 0], [0, 1, 1], [0, 0, decay]]), np.diag([0, 0.25, 0])
    values, H = np.arange(12.0)[:, np.newaxis] % 5, np.eye(3)[:1]
    result = pk.RTS(
        linear(M, Q), pk.Observations(values, error=1, operator=H), [0] * 3, prior
    ).run()
    expected = rational_smoother(prior * np.eye(3), M, Q, H, [1], values)
    assert_allclose([result.mean, result.variance], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "make", [pk.RTS, lambda *problem: pk.EnKS(*problem, lag=3, members=5, inflation=1.1)]
)
def test_a_smoothers_work_is_linear_in_the_steps(make):
    def lines_run(steps):
        count = 0

        def trace(frame, event, argument):
            nonlocal count
            count += 1
            return trace

        kf = make(still(error=1), pk.Observations(np.zeros(steps), error=1), [0.0], 1.0)
        earlier = sys.gettrace()
        sys.settrace(trace)
        kf.run()
        sys.settrace(earlier)
        return count

    lines_run(2)
    assert lines_run(400) < 4.1 * lines_run(100)


@pytest.mark.parametrize(
    "make", [pk.RTS, lambda *problem: pk.EnKS(*problem, lag=10**6, members=1000)]
)
def test_a_history_that_cannot_fit_is_refused_before_the_first_step(make):
    kf = make(still(), pk.Observations({}, error=1), np.zeros(1000), 1.0)
    with pytest.raises(pk.InputError, match="lag"):
        kf.run(100_000)
    assert kf.step == 0


@settings(max_examples=10)
@given(factor=st.floats(1, 1.4), lag=st.integers(1, 6))
@pytest.mark.parametrize("localized", [False, True])
def test_the_inflated_enks_is_the_smoother_with_that_model_error(factor, lag, localized):
    values, members = np.sin(np.arange(10.0)), np.array([[-1.0], [0], [1]])
    observations = pk.Observations(values, error=1.0)
    near = pk.Localization([0], [0], 1) if localized else None
    options = {"update": "transform", "inflation": factor, "localization": near}
    result = pk.EnKS(still(), observations, ensemble=members, lag=lag, **options).run()
    before = np.r_[1, result.filtered_variance[:, 0]]
    model = still(error=lambda l: (factor**2 - 1) * before[l])
    exact = pk.RTS(model, observations, [0.0], 1.0, lag=lag).run()
    assert_allclose([result.mean, result.variance], [exact.mean, exact.variance], atol=1e-9)


def test_damping_scales_what_each_later_observation_adds():
    values, members = [[np.nan], [np.nan], [6.0]], np.array([[-1.0], [0], [1]])
    options = {"lag": 2, "update": "transform", "damping": 0.5}
    result = pk.EnKS(still(), pk.Observations(values, error=1), ensemble=members, **options).run()
    assert_allclose(result.mean[:, 0], [3 / 4, 3 / 2, 3])
    assert_allclose(result.variance[:, 0], 1 - 0.5 * np.array([1 / 16, 1 / 4, 1]))


@pytest.mark.parametrize("n", [1000, 1001, 20_000])
def test_3dvar_is_exact_for_any_number_of_variances(n, rng):
    variances, H = rng.uniform(0.5, 2, n), np.zeros((3, n))
    H[:, :5], y = rng.standard_normal((3, 5)), rng.standard_normal(3)
    observations = pk.Observations([y], operator=H, error=0.3)
    result, said = with_warnings(pk.Var3D(still(), observations, np.zeros(n), variances).run)
    gain = np.linalg.solve(H * variances @ H.T + 0.3 * np.eye(3), H * variances).T
    assert_allclose(result.mean[0], gain @ y, atol=1e-9)
    assert_allclose(result.variance[0], variances - np.sum(gain * (H * variances).T, 1), atol=1e-9)
    assert said == []


def test_4dvar_on_many_variances_is_exact_for_a_drift_and_says_that_it_samples():
    model = pk.Model(lambda l, x: np.roll(x, 1), adjoint=lambda l, x, dx: np.roll(dx, -1))
    observations = pk.Observations([[3.0], [6.0]], operator=[0], error=1)
    result, said = with_warnings(pk.Var4D(model, observations, np.zeros(1500), 2.0, window=2).run)
    assert_allclose(result.variance[1], np.r_[2 / 3, 2 / 3, np.full(1498, 2)])
    assert_allclose(result.filtered_mean[0], np.r_[2, np.zeros(1499)], atol=1e-9)
    assert "come from a sample of 50 modes" in said[0]


def test_3dvar_with_many_observations_is_exact_for_points_and_says_what_it_assumes(rng):
    y = rng.standard_normal(3000)
    kf = pk.Var3D(still(), pk.Observations([y], error=1.0), np.zeros(3000), 3.0)
    result, said = with_warnings(kf.run)
    assert_allclose([result.mean[0], result.variance[0]], [0.75 * y, 0.75 + 0 * y], atol=1e-3)
    assert "too many for an exact variance" in said[0]


def test_3dvar_on_many_variances_with_no_adjoint_warns():
    observations = pk.Observations([1.0], operator=lambda l, x: x[:1], error=1)
    with pytest.warns(pk.ApproximationWarning, match="50 modes stands in for 1,500"):
        pk.Var3D(still(), observations, np.zeros(1500), 1.0).run()


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (pk.RTS, {"lag": 3}),
        (pk.EnKS, {"lag": 3, "members": 6, "seed": 1}),
        (pk.Var4D, {"window": 3}),
        (pk.En4DVar, {"window": 3, "members": 6, "seed": 1}),
    ],
)
def test_a_checkpoint_of_format_1_goes_on_with_its_history(kind, options):
    M, values = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.sin(np.arange(16.0)).reshape(8, 2)
    model = pk.Model(lambda l, x: x @ M.T, error=0.1, vectorized=True)
    old, new = (kind(model, pk.Observations(values, error=0.5), [0, 0], 1, **options) for _ in "ab")
    old.load(FIXTURES / f"{kind.__name__.lower()}_format1.checkpoint")
    for _ in range(4):
        new.predict(), new.correct()
    for kf in (old, new):
        for _ in range(2):
            kf.predict(), kf.correct()
    # An experiment asks for steps from before its checkpoint in this way.
    first = 4 - ("lag" in options)
    for found, expected in zip(old.smoothed(first, 6), new.smoothed(first, 6), strict=True):
        assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], atol=1e-8)


def test_a_trial_at_which_the_adjoint_overflows_is_only_too_long():
    calls = []

    def adjoint(l, x, dx):
        calls.append(l)
        return np.full_like(dx, np.inf) if len(calls) == failing else 0.9 * dx

    def smoothed():
        calls.clear()
        hooks = {"tangent": lambda l, x, dx: 0.9 * dx, "adjoint": adjoint, "paired": True}
        model = pk.Model(lambda l, x: 0.9 * x + 0.2 * np.sin(x), vectorized=True, **hooks)
        observations = pk.Observations(np.array([[1.0], [2.0]]), error=0.1)
        return pk.En4DVar(model, observations, np.zeros(1), 1.0, members=40, window=2, seed=0).run()

    failing = None
    expected = smoothed().mean
    failing = 3  # the first call for the first trial
    np.testing.assert_allclose(smoothed().mean, expected, atol=0.05)
    assert len(calls) > failing
    failing = 1
    with pytest.raises(pk.NumericalError, match="adjoint returned values that are not finite"):
        smoothed()
