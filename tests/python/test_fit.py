"""Maximum likelihood, against known maxima."""

import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from twins import with_warnings

import pykalman900 as pk

NILE = sm.datasets.nile.load_pandas().data.set_index("year")["volume"]
NOISE = np.random.default_rng(0).normal(3, 2, 200)


def local_level(q, r):
    return pk.EKF(pk.Model([[1]], error=q), pk.Observations(NILE, error=r), [0.0], 1e10)


def constant(mean, r):
    return pk.EKF(pk.Model([[1]]), pk.Observations(NOISE, error=r), [mean], 0.0)


@settings(max_examples=6)
@given(powers=st.tuples(st.integers(-3, 8), st.integers(-3, 8)))
def test_the_nile_has_its_known_variances_from_any_start(powers):
    found = pk.fit(local_level, dict(zip("qr", 10.0 ** np.array(powers), strict=True)))
    assert found.parameters == pytest.approx({"q": 1469.1, "r": 15099}, rel=1e-3)
    assert found.converged


@pytest.mark.filterwarnings("ignore:Passing several requirements")  # by statsmodels, to NumPy
def test_the_standard_errors_are_those_of_statsmodels():
    peer = sm.tsa.UnobservedComponents(NILE.to_numpy(), "local level", use_exact_diffuse=True)
    found = pk.fit(local_level, {"r": 1e4, "q": 1e3}, skip=1)
    at_ours = peer.smooth(list(found.parameters.values()), cov_type="approx")
    assert_allclose(list(found.standard_errors.values()), at_ours.bse, rtol=0.005)
    assert_allclose(found.covariance, at_ours.cov_params(), rtol=0.01)
    assert found.log_likelihood == pytest.approx(at_ours.llf_obs[1:].sum(), abs=1e-3)


@pytest.mark.parametrize("method", ["BFGS", "Nelder-Mead", "Powell", "L-BFGS-B"])
@pytest.mark.parametrize("mean", [-1e-3, 0.0, 4e3])
def test_a_mean_may_change_its_sign_and_has_the_textbook_error(method, mean):
    found = pk.fit(constant, {"mean": mean, "r": 1.0}, method=method)
    variance = NOISE.var()
    assert found.parameters == pytest.approx({"mean": NOISE.mean(), "r": variance}, rel=1e-3)
    expected = {"mean": math.sqrt(variance / 200), "r": variance * math.sqrt(2 / 200)}
    assert found.standard_errors == pytest.approx(expected, rel=0.005)


def test_a_bounded_coefficient_and_an_array_of_variances_are_found(rng):
    states = [0.0]
    for _ in range(2000):
        states.append(-0.7 * states[-1] + rng.normal())
    values = rng.normal(np.array(states[1:])[:, np.newaxis], [0.5, 2])

    def build(a, r):
        assert -1 <= a <= 1
        return pk.EKF(
            pk.Model([[a]], error=1), pk.Observations(values, error=r, operator=[0, 0]), [0.0], 1
        )

    found = pk.fit(build, {"a": 0.5, "r": [1, 1]}, bounds={"a": (-1, 1)})
    for name, truth in {"a": -0.7, "r": [0.25, 4]}.items():
        assert np.all(np.abs(found.parameters[name] - truth) < 3 * found.standard_errors[name])
    assert found.standard_errors["a"] < 0.03


@pytest.mark.parametrize(
    ("build", "unsettled"),
    [
        (lambda a, b: constant(3.0, a), ["b"]),
        (lambda a, b: constant(a + b, 4.0), ["a", "b"]),
        (
            lambda a, b: pk.EKF(
                pk.Model([[1]], error=b), pk.Observations([1, -1] * 30, error=a), [0], 0
            ),
            ["b"],
        ),
    ],
    ids=["no effect", "traded", "at a bound"],
)
def test_what_the_data_do_not_settle_gets_no_error_and_a_warning(build, unsettled):
    found, said = with_warnings(lambda: pk.fit(build, {"a": 1.0, "b": 1.0}))
    assert [name for name, error in found.standard_errors.items() if np.isnan(error)] == unsettled
    assert len(said) == 1
    assert f"do not settle {str(unsettled)[1:-1]}:" in said[0]


def test_an_optimizer_that_is_cut_short_says_so():
    options = {"maxiter": 1}
    found, said = with_warnings(lambda: pk.fit(constant, {"mean": 2, "r": 9}, options=options))
    assert not found.converged
    assert "has not reached the maximum" in said[-1]


def ensemble(r, seed=None):
    seen = pk.Observations(NOISE[:40], error=r)
    return pk.ENKF(pk.Model([[1]]), seen, [3.0], 1.0, members=300, seed=seed)


def test_an_ensemble_with_a_seed_can_be_fitted():
    found = pk.fit(lambda r: ensemble(r, seed=1), {"r": 1.0})
    assert found.parameters["r"] == pytest.approx(NOISE[:40].var(ddof=1), rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"build": ensemble, "start": {"r": 1}}, "a seed"),
        ({"build": lambda q, r: 3}, "must return a filter, not int"),
        ({"start": [1, 1]}, "must map each name"),
        ({"start": {"q": -1, "r": 1}}, "negative variance"),
        ({"start": {"q": 0, "r": 1}}, "must start above 0"),
        ({"bounds": {"s": (0, 1)}}, "which start lacks"),
        ({"bounds": {"q": (2, None)}}, "must start inside"),
        ({"skip": 100}, "no observation counts"),
        ({"method": "best"}, "not 'best'"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(pk.InputError, match=message):
        pk.fit(**{"build": local_level, "start": {"q": 1, "r": 1}} | arguments)


def of_constant(values):
    """The state is known to be zero, so the likelihood is that of independent normal draws."""
    model, zeros = pk.Model(np.eye(2)), np.zeros(2)
    return lambda r: pk.EKF(model, pk.Observations(values, error=r), zeros, 0.0)


def test_a_whole_covariance_is_the_samples_with_wisharts_errors(rng):
    values = rng.multivariate_normal([0, 0], [[400, -1.5], [-1.5, 0.01]], 500)
    found, sample = pk.fit(of_constant(values), {"r": np.eye(2)}), values.T @ values / 500
    np.testing.assert_allclose(found.parameters["r"], sample, rtol=1e-3)
    variances = (sample**2 + np.outer(sample.diagonal(), sample.diagonal())) / 500
    np.testing.assert_allclose(found.standard_errors["r"], np.sqrt(variances), rtol=0.02)
    assert f"[[{found.parameters['r'][0, 0]:.6g}, " in repr(found)


def test_each_value_may_have_its_own_bounds(rng):
    build, bounds = of_constant(rng.normal(0, 3, (200, 2))), {"r": (0, [2, None])}
    found, _ = with_warnings(lambda: pk.fit(build, {"r": [1, 1]}, bounds=bounds))
    np.testing.assert_allclose(found.parameters["r"], [2, 9], rtol=0.25)


def test_a_correlation_may_start_at_zero_in_a_series(rng):
    build = of_constant(rng.multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]], 500))
    found = pk.fit(lambda c: build([[1, 2 * c], [2 * c, 1]]), pd.Series({"c": 0.0}))
    assert found.parameters["c"] == pytest.approx(-0.3, abs=0.04)


def test_what_needs_a_smooth_likelihood_says_so():
    def build(r):
        observations = pk.Observations([1.0, -1, 2], error=r)
        return pk.ParticleFilter(pk.Model([[1]], error=1), observations, [0.0], 1, seed=1)

    found, said = with_warnings(lambda: pk.fit(build, {"r": 1}, options={"maxiter": 2}))
    assert (found.converged, any("jumps" in own for own in said)) == (False, True)
    with pytest.raises(pk.InputError, match="needs exact derivatives"):
        pk.fit(build, {"r": 1}, method="dogleg")
