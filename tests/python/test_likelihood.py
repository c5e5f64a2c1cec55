"""The log-likelihood, against statsmodels and against densities written out."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from textbook import still
from twins import METHODS, STATIC, WITH_MEMBERS, Twin, build, with_warnings

import pykalman900 as pk


def random_covariance(rng, size):
    root = rng.normal(size=(size + 2, size))
    return root.T @ root / size


class Linear:
    """A stable model with correlated errors, single gaps and steps with no value at all."""

    def __init__(self, seed, n, p, steps=25):
        rng = np.random.default_rng(seed)
        self.F = 0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0]
        self.H, self.x0 = rng.normal(size=(p, n)), rng.normal(size=n)
        self.Q, self.P0, self.R = (random_covariance(rng, size) for size in (n, n, p))
        self.y = rng.normal(0, 2, (steps, p))
        self.y[rng.random(self.y.shape) < 0.25] = np.nan
        self.y[5] = np.nan

    def of_statsmodels(self):
        p, n = self.H.shape
        matrices = {"design": self.H, "obs_cov": self.R, "transition": self.F, "state_cov": self.Q}
        peer = KalmanFilter(p, n, selection=np.eye(n), tolerance=0, **matrices)
        peer.bind(self.y.copy())
        peer.initialize_known(self.F @ self.x0, self.F @ self.P0 @ self.F.T + self.Q)
        return peer.loglikeobs()

    def problem(self, as_functions):
        F, H = self.F, self.H
        if not as_functions:
            observations = pk.Observations(self.y, error=self.R, operator=H)
            return pk.Model(F, error=self.Q), observations, self.x0, self.P0
        model = pk.Model(lambda l, x: F @ x, error=self.Q, tangent=lambda l, x, dx: F @ dx)
        hooks = {"operator": lambda l, x: H @ x, "tangent": lambda l, x, dx: H @ dx}
        return model, pk.Observations(self.y, error=self.R, **hooks), self.x0, self.P0


@settings(max_examples=8)
@given(seed=st.integers(0, 999), n=st.sampled_from([1, 3, 30]), p=st.sampled_from([1, 2, 11]))
@pytest.mark.parametrize("method", ["EKF", "RTS", "RRSQRTKF"])
@pytest.mark.parametrize("as_functions", [False, True])
@pytest.mark.parametrize("innovations", [False, True])
def test_it_equals_that_of_statsmodels(method, as_functions, innovations, seed, n, p):
    linear = Linear(seed, n, p)
    kf = build(method, *linear.problem(as_functions))
    result, expected = kf.run(likelihood=True, innovations=innovations), linear.of_statsmodels()
    assert_allclose(result.step_log_likelihood, expected, rtol=0, atol=1e-9)
    assert result.log_likelihood == pytest.approx(expected.sum(), abs=1e-9)
    assert kf.log_likelihood == result.step_log_likelihood[-1]


@pytest.mark.parametrize("method", ["ENKF", "ETKF", "DEnKF", "RRSQRTENKF"])
@pytest.mark.parametrize(("p", "correlated"), [(3, False), (40, False), (40, True), (520, True)])
def test_an_ensemble_has_the_density_of_its_inflated_covariance(method, p, correlated, rng):
    members, y = rng.normal(size=(12, p)), rng.normal(size=p)
    error = random_covariance(rng, p) + np.eye(p) if correlated else np.diag(rng.uniform(1, 2, p))
    observations = pk.Observations([y], error=error)
    kf = getattr(pk, method)(still(), observations, ensemble=members, inflation=1.2)
    expected = multivariate_normal(members.mean(axis=0), 1.44 * np.cov(members.T) + error)
    assert kf.run(likelihood=True).log_likelihood == pytest.approx(expected.logpdf(y), abs=1e-9)


@pytest.mark.parametrize("method", [method for method in METHODS if method not in STATIC])
def test_every_method_comes_close_on_a_twin_and_changes_nothing_for_it(method):
    problem, options = Twin(steps=12, gaps=0.2).problem(), {}
    if method in WITH_MEMBERS:
        options = {"members": 500}
    expected = pk.EKF(*problem).run(likelihood=True).log_likelihood
    scored = build(method, *problem, **options).run(likelihood=True)
    plain = build(method, *problem, **options).run()
    assert scored.log_likelihood == pytest.approx(expected, abs=0.7)
    assert_array_equal(scored.mean, plain.mean)
    assert plain.log_likelihood is None


def test_3dvar_has_the_density_of_its_fixed_covariance():
    result = pk.Var3D(still(), pk.Observations([2.0, 5.0], error=1), [0.0], 3.0).run(
        likelihood=True
    )
    assert_allclose(result.step_log_likelihood, multivariate_normal(0, 4).logpdf([2, 5 - 1.5]))


@pytest.mark.parametrize("method", ["EKF", "RRSQRTKF"])
@pytest.mark.parametrize("error", [[0, 1, 0], [[1, 1, 0], [1, 1, 0], [0, 0, 2]]])
@pytest.mark.parametrize("rows", [[0, 1, 2], [0, 1, 0]])
def test_exact_observations_have_the_density_of_their_forecast(method, error, rows, rng):
    prior, y = random_covariance(rng, 3), np.array([0.3, -1.0, 0.8])[rows]
    observations = pk.Observations([y], operator=rows, error=error)
    result = build(method, still(), observations, np.zeros(3), prior).run(likelihood=True)
    total = prior[np.ix_(rows, rows)] + (np.diag(error) if np.ndim(error) == 1 else error)
    expected = multivariate_normal(np.zeros(3), total, allow_singular=True).logpdf(y)
    assert result.log_likelihood == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("prior", [0.0, 1e-30, 1e20])
@pytest.mark.parametrize("method", ["EKF", "RRSQRTKF"])
def test_a_certain_or_a_vague_prior_keeps_the_digits(method, prior):
    kf = build(method, pk.Model([[1.0]]), pk.Observations([3.0], error=2), [0.0], prior)
    expected = -(np.log(2 * np.pi * (prior + 2)) + 9 / (prior + 2)) / 2
    assert kf.run(likelihood=True).log_likelihood == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("values", [{0: [2.0]}, {0: [2.0], 1: [np.nan]}])
def test_the_total_counts_the_observations_of_the_first_step(values):
    result = pk.EKF(still(), pk.Observations(values, error=1), [0.0], 1.0).run(likelihood=True)
    assert result.log_likelihood == pytest.approx(multivariate_normal(0, 2).logpdf(2))


def test_a_check_or_a_localization_that_bends_it_gets_a_warning():
    spike = pk.Observations([[0, 0, 50, 0]], operator=[0] * 4, error=1, check=pk.QualityControl())
    _, said = with_warnings(lambda: pk.EKF(still(), spike, [0.0], 1.0).run(likelihood=True))
    assert "leave the check out" in said[0]
    near = pk.Localization(range(6), [0, 2, 4], 3)
    kf = build("ETKF", *Twin(steps=2).problem(), localization=near)
    assert "no one forecast density" in with_warnings(lambda: kf.run(likelihood=True))[1][0]
