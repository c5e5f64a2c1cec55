import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from textbook import ALL, ENSEMBLE, EXACT, kalman_update, make, rational_filter, still

import pykalman900 as pk


def linear(M, **options):
    return pk.Model(lambda l, x: x @ M.T, tangent=lambda l, x, dx: dx @ M.T, **options)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("masked", [False, True, "rows"])
def test_missing_observations_are_as_if_never_made(method, masked):
    R = np.array([[1.0, 0.3, 0.2], [0.3, 2.0, 0.1], [0.2, 0.1, 0.5]])
    values = np.array([[1.0, np.nan, 3.0], [np.nan] * 3, [np.nan, 2.0, np.nan]])
    if masked:
        values = np.ma.array(np.nan_to_num(values, nan=-999), mask=np.isnan(values))
    kept = {1: [0, 2], 3: [1]}
    gappy = pk.Observations(list(values) if masked == "rows" else values, error=R)
    packed = pk.Observations(
        {1: [1.0, 3.0], 2: None, 3: 2.0},
        error=lambda l: R[np.ix_(kept[l], kept[l])],
        operator=lambda l, x: x[kept[l]],
    )
    a, b = (make(method, still(error=0.1), o, np.ones(3), 2.0).run() for o in (gappy, packed))
    assert_allclose(a.mean, b.mean, atol=1e-10)
    assert_allclose(a.variance, b.variance, atol=1e-10)


@pytest.mark.parametrize("method", EXACT)
def test_a_missing_observation_needs_no_variance_and_no_prediction(method):
    observations = pk.Observations(
        [[2.0, np.nan]], error=[1.0, np.nan], operator=lambda l, x: [x[0], np.nan]
    )
    assert_allclose(make(method, still(), observations, [0.0], 1.0).run().mean, [[1.0]])


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("values", [{}, np.empty((3, 0)), np.empty((0, 1)), lambda l: None])
def test_without_observations_variance_grows_by_the_model_error(method, values):
    kf = make(method, still(error=0.5), pk.Observations(values, error=1.0), [1.0], 2.0)
    assert_allclose(kf.run(3).variance[:, 0], [2.5, 3.0, 3.5])


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("prior", [1e8, 1e14, 1e20])
@pytest.mark.parametrize(
    ("H", "scales"),
    [
        ([[1, 0], [1, 0], [0, 1]], [1, 1]),  # one variable twice, with unequal errors
        ([[1, 1], [1, 0], [1, -2]], [1, 0]),  # a vague variable mixed with a sharp one
        ([[0, 1], [0, 1], [0, 2]], [1, 0]),  # the vague variable unseen
    ],
)
def test_vague_prior_gives_the_answer_of_exact_arithmetic(method, prior, H, scales):
    P, H = np.diag(prior ** np.array(scales, float)), np.array(H, float)
    variances, values = [1.0, 4.0, 0.25], [[3.0, 5.0, -1.0]]
    x, Pa = rational_filter([0, 0], P, np.eye(2), H, variances, values)
    kf = make(
        method, linear(np.eye(2)), pk.Observations(values, error=variances, operator=H), [0, 0], P
    )
    kf.run()
    assert_allclose(kf.mean, x, rtol=1e-9, atol=1e-9)
    assert_allclose(kf.variance, Pa.diagonal(), rtol=1e-9)


@pytest.mark.parametrize("method", ENSEMBLE)
@pytest.mark.parametrize("prior", [1e8, 1e20])
def test_vague_ensemble_takes_the_weighted_mean_of_the_observations(method, prior):
    observations = pk.Observations([[3.0, 8.0]], error=[1.0, 4.0], operator=[0, 0])
    result = make(method, still(), observations, [0.0, 0.0], prior, members=4000).run()
    assert result.mean[0, 0] == pytest.approx(4.0, abs=1e-3)
    assert result.variance[0, 0] == pytest.approx(0.8, rel=0.1)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("power", range(4, 41, 2))
def test_tracking_from_a_vague_prior_is_right_or_refused(method, power):
    M, H, P = np.array([[1, 1.0], [0, 1]]), np.array([[1.0, 0]]), 10.0**power * np.eye(2)
    values = [[1.0], [3.0], [4.0], [7.0]]
    kf = make(method, linear(M), pk.Observations(values, error=1, operator=H), [0, 0], P)
    if power > {"ekf": 12, "rrsqrtkf": 27}[method]:
        with pytest.raises(pk.NumericalError, match="prior is too vague"):
            kf.run()
        return
    kf.run()
    x, Pa = rational_filter([0, 0], P, M, H, [1], values)
    tolerance = 1e-14 * 10.0 ** (power if method == "ekf" else power / 2)
    assert_allclose(kf.mean, x, rtol=tolerance)
    assert_allclose(kf.covariance, Pa, rtol=tolerance)


@pytest.mark.parametrize("method", EXACT)
@given(seed=st.integers(0, 10**6), n=st.integers(1, 4), p=st.integers(1, 5))
def test_singular_problems_give_the_answer_of_exact_arithmetic(method, seed, n, p):
    """Small integers make repeated rows, zero variances and low ranks common."""
    rng = np.random.default_rng(seed)
    root = rng.integers(-2, 3, (rng.integers(1, n + 1), n)).astype(float)
    M, H = rng.integers(-1, 2, (n, n)).astype(float), rng.integers(-1, 2, (p, n)).astype(float)
    variances, x0 = rng.integers(0, 3, p) / 2, rng.integers(-3, 4, n).astype(float)
    truth, values = x0 + rng.integers(-2, 3, len(root)) @ root, []
    for _ in range(3):
        truth = M @ truth
        values.append(H @ truth + variances * rng.integers(-2, 3, p))
    x, P = rational_filter(x0, root.T @ root, M, H, variances, values)
    observations = pk.Observations(values, error=variances, operator=H)
    kf = make(method, linear(M), observations, x0, root.T @ root)
    assert_allclose(kf.run().mean[-1], x, atol=1e-8)
    assert_allclose(kf.covariance, P, atol=1e-8)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("H", "y"), [([[1, 0, 0]], 2.5), ([[1, 0, 0]], 0.0), ([[1, -1, 0]], 0.0)])
def test_repeating_an_exact_observation_adds_nothing(method, dtype, H, y):
    observations = pk.Observations(np.full((5, 2), y), error=0, operator=np.repeat(H, 2, axis=0))
    P = np.array([[2, 0.7, 0.3], [0.7, 1, 0.1], [0.3, 0.1, 3]])
    kf = make(method, linear(np.eye(3), error=0), observations, np.array([1, 3, 2], dtype), P)
    x, Pa = kalman_update(kf.mean, kf.covariance, np.array([y]), np.array(H), np.zeros((1, 1)))
    result = kf.run()
    tolerance = 200 * np.finfo(dtype).eps
    assert_allclose(result.mean, np.tile(x, (5, 1)), atol=tolerance)
    assert_allclose(kf.covariance, Pa, atol=tolerance)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("R", [np.ones((2, 2)), pk.SquareRoot([[1.0, 1.0]])])
def test_observations_that_share_one_error_count_once(method, R):
    kf = make(method, still(), pk.Observations([[2, 2]], error=R, operator=[0, 0]), [0.0], 1.0)
    kf.run()
    assert_allclose([kf.mean[0], kf.variance[0]], [1.0, 0.5])


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(("operator", "prior"), [([1, 0, 0], 1.0), ([1, 1, 0], [0.0, 1.0])])
def test_contradictory_exact_observations_are_named(method, operator, prior):
    observations = pk.Observations([[np.nan, 1.0, 2.0]], error=0, operator=operator)
    kf = make(method, still(), observations, [0.0, 0.0], prior)
    with pytest.raises(pk.NumericalError, match=r"step 1, observation [12]: .* contradicts"):
        kf.run()
    assert_allclose(kf.mean, 0, atol=1e-12)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("prior", [[0.0, 1.0], 0.0])
def test_a_variable_with_no_spread_keeps_its_value(method, prior):
    observations = pk.Observations([[5.0, 5.0]] * 3, error=1.0)
    result = make(method, still(), observations, [0.1, 0.0], prior).run()
    assert_array_equal(result.mean[:, 0], 0.1)
    assert_array_equal(result.variance[:, 0], 0)


@pytest.mark.parametrize("method", ALL)
def test_more_noise_modes_than_states(rng, method):
    noise = rng.standard_normal((700, 2)) / 20
    model = still(error=pk.SquareRoot(noise), vectorized=True)
    kf = make(method, model, pk.Observations({}, error=1), [0, 0], pk.SquareRoot(noise), 5000)
    kf.run(2)
    assert_allclose(kf.covariance, 3 * noise.T @ noise, atol=1e-10 if method in EXACT else 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("q", [0.0, 1e-6])
def test_long_single_precision_run_stays_symmetric_and_semidefinite(rng, method, q):
    M = np.linalg.qr(rng.standard_normal((4, 4)))[0] * [1.01, 1, 1, 0.97]
    H, values = rng.standard_normal((2, 4)), 1e-3 * rng.standard_normal((5000, 2))
    model = pk.Model(lambda l, x: x @ M.T, error=q, vectorized=True)
    observations = pk.Observations(values, error=1e-6, operator=H)
    kf = make(method, model, observations, np.zeros(4, np.float32), 1e3)
    P = 1e3 * np.eye(4)
    for estimate in kf.iterate():
        P = kalman_update(np.zeros(4), M @ P @ M.T + q * np.eye(4), 0, H, 1e-6 * np.eye(2))[1]
        P = (P + P.T) / 2
        if estimate.step % 250 == 0:
            covariance = kf.covariance
            assert_array_equal(covariance, covariance.T)
            spectrum = np.linalg.eigvalsh(covariance.astype(float))
            assert spectrum[0] >= -3e-7 * spectrum[-1]
    if method in EXACT:
        assert_allclose(kf.covariance, P, atol=1e-3 * P.max())


@pytest.mark.parametrize("method", ALL)
def test_an_unstable_model_ends_in_a_numerical_error(method):
    observations = pk.Observations(lambda l: [0.0] if l % 9 == 0 else None, error=1, operator=[0])
    kf = make(method, linear(np.diag([1.0, 1e30])), observations, [0.0, 0.0], 1.0)
    with np.errstate(all="ignore"), pytest.raises(pk.NumericalError, match=r"step \d+"):
        kf.run(50)
