"""The EKF and the UKF hold their mean within bounds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from textbook import random_covariance, still
from twins import with_warnings

import pykalman900 as pk


@given(seed=st.integers(0, 10**6), n=st.integers(1, 7), power=st.integers(0, 6))
@pytest.mark.parametrize("kind", [pk.EKF, pk.UKF])
def test_the_mean_is_the_most_probable_state_within_the_bounds(kind, seed, n, power):
    rng = np.random.default_rng(seed)
    covariance, mean = random_covariance(rng, n), rng.normal(0, 3, n)
    least, most = (
        np.where(rng.random(n) < 0.8, -1, -np.inf),
        np.where(rng.random(n) < 0.5, 1, np.inf),
    )
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    expected = lsq_linear(whitener, whitener @ mean, (least, most), method="bvls", tol=1e-14).x
    unit = 10.0 ** rng.integers(-power, power + 1, n)
    bounds = {"minimum": least * unit, "maximum": most * unit}
    kf = kind(still(), None, mean * unit, covariance * np.outer(unit, unit), **bounds)
    assert_allclose(kf.mean / unit, expected, atol=1e-7)
    assert_allclose(kf.covariance / np.outer(unit, unit), covariance, atol=1e-10)
    assert kf.raised[0] == np.count_nonzero((mean < least) | (mean > most))


@pytest.mark.parametrize("kind", [pk.EKF, pk.UKF])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_every_step_of_a_run_is_within_them_and_it_says_so(kind, dtype):
    model, seen = pk.Model([[1]], error=1), pk.Observations([-3, -3, 9, 9, 0.5], error=1e-6)
    result, said = with_warnings(
        lambda: kind(model, seen, np.ones(1, dtype), 1, minimum=0, maximum=2).run()
    )
    assert_allclose(result.mean[:, 0], [0, 0, 2, 2, 0.5], atol=1e-5)
    assert "keeps crossing" in said[0]


@pytest.mark.parametrize("covariance", [0, [[1, -1], [-1, 1]]], ids=["no spread", "a fixed sum"])
def test_bounds_that_the_covariance_cannot_meet_still_hold(covariance):
    assert_allclose(pk.EKF(still(), None, [-1.0, -1], covariance, minimum=0).mean, 0)
