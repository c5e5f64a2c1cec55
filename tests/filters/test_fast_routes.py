"""Each shortcut gives what the long way gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from textbook import kalman_update, random_covariance, still

import pykalman900 as pk
from pykalman900._runtime.kernels import Kernels

RING = pk.Localization(np.arange(6.0), np.arange(6.0), 2.5, period=6)
KINDS = [
    (pk.EKF, {}),
    (pk.ENKF, {}),
    (pk.DEnKF, {"inflation": pk.RTPS(0.5)}),
    (pk.ETKF, {"inflation": pk.AdaptiveInflation(), "rotate": True}),
    (pk.ETKF, {"inflation": 1.05, "localization": RING}),
]


def ring_filter(kind, options, dtype=float, watch=lambda place, l: None):
    """Its observations have runs of steps that are whole, partly missing and all missing."""
    values = np.random.default_rng(0).normal(size=(30, 6))
    values[8:12, 1], values[15:19], values[22, 3:] = np.nan, np.nan, np.nan

    def hook(place, function):
        return lambda l, x: watch(place, l) or function(x)

    model = pk.Model(hook("model", lambda x: np.sin(np.roll(x, 1))), error=0.1)
    observations = pk.Observations(values, operator=hook("operator", np.tanh), error=0.2)
    sizes = {} if kind is pk.EKF else {"members": 5, "seed": 3}
    return kind(model, observations, np.ones(6, dtype), 1.0, **sizes, **options)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("kind", "options"), KINDS)
def test_the_compiled_loop_gives_the_bits_of_single_steps(monkeypatch, kind, options, dtype):
    routine = "ekf_loop" if kind is pk.EKF else "ensemble_loop"
    lengths, compiled = [], getattr(Kernels, routine)

    def counted(kernels, call, loop, *arguments):
        lengths.append(len(loop.values))
        compiled(kernels, call, loop, *arguments)

    monkeypatch.setattr(Kernels, routine, counted)
    result = ring_filter(kind, options, dtype).run(33)
    steps = list(ring_filter(kind, options, dtype).iterate(33))
    assert_array_equal(result.mean, [step.mean for step in steps])
    assert_array_equal(result.variance, [step.variance for step in steps])
    assert lengths == [29]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
@pytest.mark.parametrize("place", ["model", "operator"])
@pytest.mark.parametrize(("kind", "options"), KINDS)
def test_the_compiled_loop_goes_on_from_where_a_hook_failed(kind, options, place, error):
    faults = {(place, 5): error("once")}

    def watch(*moment):
        if moment in faults:
            raise faults.pop(moment)

    kf = ring_filter(kind, options, watch=watch)
    with pytest.raises(error, match="once"):
        kf.run()
    assert kf.step == 5
    assert_array_equal(kf.run().mean, ring_filter(kind, options).run().mean[5:])


@given(
    seed=st.integers(0, 10**6),
    m=st.integers(2, 60),
    p=st.sampled_from([60, 255, 256, 257, 2100]),
    error=st.sampled_from([10.0, 0.1, 1e-4]),
    dtype=st.sampled_from(["f4", "f8"]),
)
def test_many_observations_give_the_textbook_transform(seed, m, p, error, dtype):
    rng = np.random.default_rng(seed)
    X = rng.normal(3, 1, (m, rng.integers(1, 600))).astype(dtype)
    predicted, y, variances = rng.normal(size=(m, p)), rng.normal(size=p), rng.uniform(1, 2, p)
    predicted, deviations = predicted.astype(dtype).astype(float), np.sqrt(error * variances)
    U, s, Vt = np.linalg.svd((predicted - predicted.mean(0)) / deviations, full_matrices=False)
    A, total = X - (mean := X.mean(0, float)), s**2 + m - 1
    mean += Vt @ ((y - predicted.mean(0)) / deviations) * s / total @ U.T @ A
    expected = {"etkf": np.sqrt((m - 1) / total), "denkf": 1 - s**2 / total / 2}
    tolerance = {"rtol": 0, "atol": 1e-10 if dtype == "f8" else 2e-5}
    for method in ("etkf", "denkf", "enkf"):
        result = pk.analyse(X, predicted, y, deviations**2, method=method, seed=seed)
        assert_allclose(result.mean(0, float), mean, **tolerance)
        if method in expected:
            assert_allclose(result, mean + (U * expected[method]) @ U.T @ A, **tolerance)


def test_many_perturbed_observations_leave_the_kalman_variance(rng):
    X, H = rng.standard_normal((40, 3)), rng.standard_normal((50, 3))
    problem = X, X @ H.T, np.ones(50), 30.0
    found = [np.cov(pk.analyse(*problem, method="enkf", seed=seed).T) for seed in range(400)]
    expected = kalman_update(X.mean(0), np.cov(X.T), np.ones(50), H, 30 * np.eye(50))[1]
    assert_allclose(np.mean(found, axis=0), expected, atol=0.04 * expected.max())


@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([2, 17, 40, 70]),
    p=st.integers(1, 4),
    singular=st.booleans(),
    error=st.sampled_from([3.0, 0.01, 1e-9]),
)
def test_an_ekf_with_few_observations_gives_the_joseph_form(seed, n, p, singular, error):
    rng = np.random.default_rng(seed)
    P, H = random_covariance(rng, n, n // 2 if singular else None), rng.normal(size=(p, n))
    H = H[: n // 2]
    y, R = rng.normal(size=len(H)), error * np.eye(len(H))
    kf = pk.EKF(still(), pk.Observations({0: y}, operator=H, error=error), np.zeros(n), P)
    kf.correct()
    K = np.linalg.solve(H @ P @ H.T + R, H @ P).T
    rest = np.eye(n) - K @ H
    assert_allclose(kf.mean, K @ y, atol=1e-9)
    assert_allclose(kf.covariance, rest @ P @ rest.T + K @ R @ K.T, atol=1e-11)
    assert_array_equal(kf.covariance, kf.covariance.T)


def test_an_ekf_large_enough_for_threaded_products_is_the_kalman_filter(rng):
    n, values = 900, rng.normal(size=(2, 30))
    M, H = rng.normal(0, n**-0.5, (n, n)), rng.normal(0, n**-0.5, (30, n))
    model = pk.Model(
        lambda l, x: x @ M.T, tangent=lambda l, x, dx: dx @ M.T, error=0.1, vectorized=True
    )
    x, P = np.zeros(n), np.eye(n) + 0.5
    kf = pk.EKF(model, pk.Observations(values, operator=H, error=1.0), x, P)
    kf.run()
    for y in values:
        x, P = kalman_update(M @ x, M @ P @ M.T + 0.1 * np.eye(n), y, H, np.eye(30))
    assert_allclose(kf.mean, x, atol=1e-11)
    assert_allclose(kf.covariance, P, atol=1e-11)
