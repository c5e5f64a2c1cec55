"""The unscented filter, against filterpy and the Kalman filter."""

import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from textbook import still
from twins import Twin, with_warnings

import pykalman900 as pk

START = np.array([4.0, 3, 0.4, 1])
PRIOR = np.array([[1, 0.3, 0, 0.1], [0.3, 2, 0.1, 0], [0, 0.1, 0.2, 0], [0.1, 0, 0, 0.3]])
NOISE, ERROR = np.diag([0.01, 0.01, 0.004, 0.02]), np.array([[0.1, 0.01], [0.01, 0.003]])


def drive(x):
    east, north, heading, speed = x
    return np.array(
        [east + speed * np.cos(heading), north + speed * np.sin(heading), heading + 0.05, speed]
    )


def radar(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])])


@settings(max_examples=12)
@given(
    seed=st.integers(0, 999),
    points=st.sampled_from([(1.0, 2.0, 0.0), (0.1, 2.0, -1.0), (1.0, 0.0, 2.0), (0.01, 2.0, 0.0)]),
)
def test_it_equals_that_of_filterpy_for_the_same_sigma_points(seed, points):
    rng, truth, values = np.random.default_rng(seed), START, []
    for _ in range(15):
        truth = rng.multivariate_normal(drive(truth), NOISE)
        values.append(rng.multivariate_normal(radar(truth), ERROR))
    model = pk.Model(lambda l, x: drive(x), error=NOISE)
    observations = pk.Observations(values, error=ERROR, operator=lambda l, x: radar(x))
    chosen = dict(zip(("alpha", "beta", "kappa"), points, strict=True))
    ours = pk.UKF(model, observations, START, PRIOR, **chosen).run(likelihood=True, covariance=True)

    sigmas = MerweScaledSigmaPoints(4, *points)
    peer = UnscentedKalmanFilter(4, 2, 1.0, radar, lambda x, dt: drive(x), sigmas)
    peer.x, peer.P, peer.Q, peer.R = START.copy(), PRIOR.copy(), NOISE, ERROR
    for row, y in enumerate(values):
        peer.predict(), peer.update(y)
        assert_allclose(ours.mean[row], peer.x, rtol=0, atol=1e-9)
        assert_allclose(ours.covariance[row], peer.P, rtol=0, atol=1e-9)
        assert ours.step_log_likelihood[row] == pytest.approx(peer.log_likelihood, abs=1e-8)


@pytest.mark.parametrize("errors", ["diagonal", "low rank", "vague", "matrix"])
def test_for_a_linear_model_it_is_the_kalman_filter(errors):
    problem = Twin(steps=20, errors=errors, gaps=0.3).problem()
    ours, exact = (kind(*problem).run(likelihood=True) for kind in (pk.UKF, pk.EKF))
    assert_allclose([ours.mean, ours.variance], [exact.mean, exact.variance], rtol=1e-6, atol=1e-7)
    assert ours.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-6)


def test_its_root_is_the_cholesky_factor_and_may_be_singular():
    kf = pk.UKF(still(), None, START, PRIOR)
    assert_allclose(kf.sqrt_covariance, np.linalg.cholesky(PRIOR).T, atol=1e-14)
    kf.correct([5.0], error=0, operator=[0])
    kf.run(2)
    assert (kf.mean[0], kf.variance[0]) == (pytest.approx(5), 0)


def test_a_sigma_point_that_the_model_cannot_take_loses_nothing():
    kf = pk.UKF(pk.Model(lambda l, x: np.where(x > 0, x, np.nan)), None, [0.5], 1.0)
    with pytest.raises(pk.NumericalError, match="sigma point 2: the model returned NaN"):
        kf.predict()
    assert_array_equal([kf.mean, kf.variance, [kf.step]], [[0.5], [1], [0]])


def test_points_that_are_too_close_for_the_precision_get_a_warning():
    state = np.float32([100.0])
    assert "Raise alpha" in with_warnings(lambda: pk.UKF(still(), None, state, 1, alpha=1e-3))[1][0]


@pytest.mark.parametrize(
    ("size", "options", "message"),
    [
        (4, {"kappa": -4}, "kappa must be above -4"),
        (4, {"alpha": 1, "beta": 0, "kappa": -1}, "beta to at least 0.25"),
        (4, {"alpha": 0}, "alpha must be a number"),
        (10**6, {}, "Use ENKF"),
    ],
)
def test_bad_settings_are_refused(size, options, message):
    with pytest.raises(pk.InputError, match=message):
        pk.UKF(still(), None, np.zeros(size), 1.0, **options)
