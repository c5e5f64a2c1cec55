"""Whole covariances of a run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from textbook import still
from twins import METHODS, STATIC, WITH_MEMBERS, Twin, build

import pykalman900 as pk

TWIN = Twin(steps=8, errors="matrix", gaps=0.2)


def of_statsmodels():
    F, Q = TWIN.tangent(0, None, np.eye(6)).T, TWIN.covariance(0.4)
    matrices = {"design": np.eye(6)[TWIN.seen], "obs_cov": 0.25 * np.eye(3), "transition": F}
    peer = KalmanSmoother(3, 6, selection=np.eye(6), state_cov=Q, **matrices)
    peer.bind(TWIN.values.copy())
    peer.initialize_known(np.zeros(6), F @ TWIN.covariance(1.0) @ F.T + Q)
    found = peer.smooth()
    return found.filtered_state_cov.T, found.smoothed_state_cov.T


def test_those_of_the_ekf_and_of_rts_are_those_of_statsmodels():
    filtered, smoothed = of_statsmodels()
    assert_allclose(pk.EKF(*TWIN.problem()).run(covariance=True).covariance, filtered, atol=1e-12)
    assert_allclose(pk.RTS(*TWIN.problem()).run(covariance=True).covariance, smoothed, atol=1e-12)
    lagged = [
        estimate.covariance for estimate in pk.RTS(*TWIN.problem(), lag=3).iterate(covariance=True)
    ]
    assert_allclose(lagged[4:], smoothed[4:], atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_its_variances_on_the_diagonal(method):
    options = {"members": 500} if method in WITH_MEMBERS else {}
    kf = build(method, *TWIN.problem(), **options)
    result, ahead = kf.run(covariance=True), kf.forecast(2, covariance=True)
    for found in (result, ahead):
        assert_allclose(np.einsum("kii->ki", found.covariance), found.variance)
    if method not in STATIC:
        assert_allclose(result.covariance[-1], of_statsmodels()[0][-1], atol=0.07)


def test_those_of_a_large_state_are_refused_at_once():
    kf = pk.ENKF(still(), pk.Observations({}, error=1), np.zeros(10**6), 1.0, members=2)
    with pytest.raises(pk.InputError, match=r"16\.0 TB for its covariances"):
        kf.run(2, covariance=True)
