import tracemalloc

import numpy as np
import pytest
import scipy.integrate
import scipy.sparse
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from textbook import kalman_update, random_covariance

import pykalman900 as pk


@pytest.mark.parametrize(
    ("kernel", "formula", "tolerance"),
    [
        ("gaussian", lambda r: np.exp(-(r**2) / 2), 1e-5),
        ("matern", lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r), 0.01),
        ("exponential", lambda r: np.exp(-r), 0.15),
    ],
)
def test_a_correlated_root_has_its_kernel_and_its_variance(rng, kernel, formula, tolerance):
    points, deviation = rng.random((900, 2)) * [10, 100], rng.uniform(1, 2, 900)
    root = pk.correlated_root(points, deviation, [4, 40], modes=100, kernel=kernel)
    correlation = root.modes.T @ root.modes / np.outer(deviation, deviation)
    assert_allclose(correlation.diagonal(), 1)
    assert_allclose(correlation, formula(cdist(*[points / [4, 40]] * 2)), atol=tolerance)
    assert 1 - 2 * tolerance < root.variance_kept <= 1


def test_correlations_wrap_around_a_ring_and_the_globe():
    S = pk.correlated_root(np.arange(100), 1, 5, period=100).modes
    assert_allclose(S[:, 0] @ S[:, [1, 99]], np.exp(-1 / 50), atol=1e-4)
    S = pk.correlated_root([[0, 179.5], [0, -179.5], [90, 0]], 1, 111.2, great_circle=True).modes
    assert_allclose(S[:, 0] @ S, [1, np.exp(-0.5), 0], atol=1e-4)


@pytest.mark.slow
def test_a_million_variables_take_little_more_than_their_modes():
    cells = np.moveaxis(np.indices((1000, 1000), float), 0, -1)
    tracemalloc.start()
    S = pk.correlated_root(cells, 2.0, 400, modes=30).modes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * S.nbytes
    assert S[:, 0] @ S[:, 400] == pytest.approx(4 * np.exp(-0.5), abs=0.02)


@pytest.mark.parametrize(
    "operator", [None, [0, 1, -1], np.eye(3), scipy.sparse.eye(3), lambda l, x: x]
)
@pytest.mark.parametrize("diagonal", [False, True])
def test_noise_that_is_correlated_in_time_gives_the_batch_solution(rng, operator, diagonal):
    Q, y = (
        np.diag([1.0, 2, 3]) if diagonal else random_covariance(rng, 3),
        rng.standard_normal((5, 3)),
    )
    model = pk.Model(lambda l, x: x, error=0.1, tangent=lambda l, x, dx: dx)
    observations = pk.Observations(y, operator=operator, error=0.5)
    problem = pk.add_correlated_noise(model, observations, np.zeros(3), 2.0, Q, memory=3)
    steps, sums = np.arange(5), np.tri(5)
    in_time = sums @ np.exp(-np.abs(steps[:, None] - steps) / 3) @ sums.T
    P = np.kron(in_time, Q) + np.kron(2 + 0.1 * sums @ sums.T, np.eye(3))
    x, P = kalman_update(np.zeros(15), P, y.ravel(), np.eye(15), 0.5 * np.eye(15))
    kf = pk.EKF(*problem)
    assert_allclose(kf.run().mean[-1, :3], x[-3:], atol=1e-9)
    assert_allclose(kf.covariance[:3, :3], P[-3:, -3:], atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 0}, "length must be a positive"),
        ({"deviation": [1, 2]}, "deviation must be a number or 1,000"),
        ({"kernel": "cubic"}, "kernel must be one of"),
        ({"length": 0.01}, "do not reach all positions"),
    ],
)
def test_a_bad_root_is_refused(options, message):
    with pytest.raises(pk.InputError, match=message):
        pk.correlated_root(np.arange(1000), **{"deviation": 1, "length": 100} | options)


@given(y=st.floats(-4, 4), spread=st.floats(0.1, 3))
def test_the_crps_is_its_integral(y, spread):
    below = scipy.integrate.quad(lambda x: (scipy.special.ndtr((x - 1) / spread)) ** 2, -30, y)[0]
    above = scipy.integrate.quad(lambda x: (scipy.special.ndtr((1 - x) / spread)) ** 2, y, 30)[0]
    assert pk.crps([y, np.nan], [1, 1], spread) == pytest.approx(below + above, rel=1e-5)
    members = np.array([0, spread, -1, 2])
    pairs = np.abs(members - y).mean() - np.abs(members[:, None] - members).mean() / 2
    assert pk.crps([y], members[:, None]) == pytest.approx(pairs)
    assert pk.crps([y], [1], 0) == abs(y - 1)


def test_an_honest_prediction_has_flat_ranks_and_its_coverage(rng):
    y, members = rng.standard_normal(20_000), rng.standard_normal((39, 20_000))
    for prediction in ((members,), (np.zeros_like(y), 1.0)):
        assert scipy.stats.chisquare(pk.rank_histogram(y, *prediction)).pvalue > 0.01
        assert scipy.stats.chisquare(pk.rank_histogram(1.2 * y, *prediction)).pvalue < 1e-9
        assert pk.coverage(y, *prediction) == pytest.approx(0.9, abs=0.01)
    assert list(pk.rank_histogram([0, 5], [[0, 1], [1, 2]])) == [0.5, 0.5, 1]
