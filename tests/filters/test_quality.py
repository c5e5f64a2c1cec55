"""Quality control, relative errors, innovations and forecasts."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from textbook import ALL, EXACT, LinearProblem, make, still

import pykalman900 as pk

SHARED = 0.9 + 0.1 * np.eye(6)


def network(values, method="ekf", correlation=SHARED, **options):
    options.setdefault("check", pk.QualityControl())
    observations = pk.Observations(values, error=options.pop("error", 1.0), **options)
    return make(method, still(error=0.5 * correlation), observations, np.full(6, 10.0), correlation)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("error", [1.0, 0.8 * np.eye(6) + 0.2])
def test_a_spike_is_rejected_as_if_it_were_missing(method, error, rng):
    values = rng.normal(10, 1, (6, 6))
    values[1, 0], values[3:, 2] = np.nan, 999
    result = network(values, method, error=error).run()
    values[3:, 2] = np.nan
    assert_allclose(result.mean, network(values, method, error=error, check=None).run().mean)
    flag, reason = result.innovations.flag, result.innovations.reason
    assert (flag[1, 0], list(flag[2:, 2])) == ("missing", ["used"] + ["rejected"] * 3)
    assert "above the forecast, and no other observation agrees" in reason[3, 2]
    assert "stuck" in reason[4, 2]
    assert (flag == "used").sum() == 32


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(("stations", "correlation"), [(6, np.eye(6)), (6, SHARED), (2, SHARED)])
def test_the_onset_of_an_episode_is_used_in_full(method, stations, correlation, rng):
    values = rng.normal(10, 1, (6, 6))
    values[3:, :stations] += 60
    result = network(values, method, correlation).run()
    assert set(result.innovations.flag[3, :stations]) == {"confirmed"}
    assert_allclose(result.mean[3], network(values, method, correlation, check=None).run().mean[3])


def test_a_lone_stations_episode_is_followed(rng):
    values = np.full((40, 6), np.nan)
    values[:, 0] = rng.normal(10, 1, 40) + 30 * (np.arange(40) > 4)
    result = network(values).run()
    assert "rejected" not in result.innovations.flag
    assert result.innovations.flag[5, 0] == "downweighted"
    assert result.mean[20, 0] == pytest.approx(40, abs=3)


def test_an_error_relative_to_the_value_is_biased_low_and_one_to_the_forecast_is_not(rng):
    values = 100 * rng.lognormal(-0.045, 0.3, (600, 5))

    def final(of):
        observations = pk.Observations(values, operator=[0] * 5, error=pk.RelativeError(0.3, of))
        return pk.EKF(still(), observations, [90.0], 50.0**2).run().mean[-1, 0]

    assert final("value") == pytest.approx((1 / values).sum() / (values**-2.0).sum(), rel=1e-3)
    assert final("value") < 86
    assert final("forecast") == pytest.approx(100, abs=1.5)
    with pytest.raises(pk.InputError, match=r"observation 1: its value is 0.*floor"):
        network([[1, 0, 1, 1, 1, 1]], error=pk.RelativeError(0.1, "value")).run()


@pytest.mark.parametrize("method", ALL)
def test_the_record_holds_what_the_filter_held(method):
    problem = LinearProblem(n=4, steps=2)
    H = np.arange(12.0).reshape(3, 4) % 5
    observations = pk.Observations([[1, np.nan, 2]], operator=lambda l, x: H @ x, error=[1, 2, 3])
    kf = make(method, problem.hooks()[0], observations, problem.x0, problem.P0)
    kf.predict()
    x, P, H2 = kf.mean, kf.covariance, H[::2]
    kf.correct(innovations=True)
    seen = kf.innovations
    assert_allclose([seen.forecast[::2], seen.analysis[::2]], [H2 @ x, H2 @ kf.mean], atol=1e-9)
    assert_allclose(
        seen.normalized[::2], ([1, 2] - H2 @ x) / np.sqrt(np.diag(H2 @ P @ H2.T) + np.r_[1, 3])
    )


def walk(rng, error, noise=1.0, steps=1500):
    values = np.cumsum(rng.standard_normal((steps, 3)), axis=0) + rng.normal(0, 2, (steps, 3))
    kf = pk.EKF(still(error=noise), pk.Observations(values, error=error), np.zeros(3), 1.0)
    return kf.run(innovations=True)


def test_desroziers_estimates_lead_to_the_true_error(rng):
    right = walk(rng, 4.0)
    found, forecast = pk.desroziers(right), (1 + 17**0.5) / 2
    expected = [4, forecast, forecast - 1]
    assert_allclose([found[key].mean() for key in found], expected, rtol=0.07)
    error = 0.5
    for _ in range(4):
        error = pk.desroziers(walk(rng, error, steps=500))["observation"]
    assert error.mean() == pytest.approx(4, rel=0.15)
    honest, sure = (pk.innovation_statistics(run) for run in (right, walk(rng, 4.0, 1e-6, 300)))
    assert_allclose([honest[key] for key in ("bias", "size", "persistence")], [0, 1, 0], atol=0.05)
    assert (honest["diverged"], sure["diverged"]) == (False, True)


@pytest.mark.parametrize("method", ALL)
def test_a_forecast_is_prediction_alone_and_leaves_the_filter(method):
    problem = LinearProblem(n=4, steps=5)
    kf, twin = (make(method, *problem.hooks(), problem.x0, problem.P0) for _ in range(2))
    kf.run(2), twin.run(2)
    ahead, before = kf.forecast(3, threshold=0.2), twin.mean
    assert (kf.step, list(ahead.steps)) == (2, [3, 4, 5])
    assert_array_equal(kf.mean, before)
    for _ in range(3):
        twin.predict(), kf.predict()
    assert_array_equal([kf.mean, ahead.mean[-1]], [twin.mean] * 2)
    if method in EXACT:
        expected = scipy.stats.norm.sf(0.2, twin.mean, np.sqrt(twin.variance))
    else:
        expected = (twin.ensemble > 0.2).mean(axis=0)
    assert_allclose(ahead.to_xarray()["probability"][-1], expected)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize(
    ("operator", "jumping"),
    [([0], 1), ([0, 0], 2), ([0] * 5, 5), ([0, 1, 2, 3], 1), ([0, 0, 1], 2)],
)
def test_a_jump_of_sensors_that_round_is_followed(method, operator, jumping):
    values = np.zeros((120, len(operator)))
    values[10:, :jumping] = 3.0
    observations = pk.Observations(values, operator=operator, error=0.1, check=pk.QualityControl())
    result = make(method, still(error=0.003), observations, np.zeros(4), 1.0, members=300).run()
    assert result.mean[-1, 0] == pytest.approx(3, abs=0.1)
