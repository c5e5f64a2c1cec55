"""The record of innovations, the bounds and the filtered estimate are what they say."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from twins import SPANS, WITH_MEMBERS, Twin, build, with_warnings

import pykalman900 as pk

STILL = pk.Model(lambda l, x: x, vectorized=True)
WINDOWED = ["Var4D", "En4DVar", "HEnS"]


@pytest.mark.parametrize("inflation", [1.0, 1.4, pk.AdaptiveInflation(1.0)], ids=str)
@pytest.mark.parametrize("localized", [False, True])
def test_the_recorded_variance_gives_the_gain_that_was_used(inflation, localized, rng):
    apart = pk.Localization(range(2), range(2), 0.5) if localized else None
    members = np.linalg.qr(np.c_[np.ones(9), rng.standard_normal((9, 2))])[0][:, 1:] * 3
    observations = pk.Observations([[4.0, 2.0], [-3.0, 2.0]], error=1.0)
    kf = pk.ETKF(STILL, observations, ensemble=members, inflation=inflation, localization=apart)
    seen = kf.run(innovations=True).innovations
    gain = (seen.analysis - seen.forecast) / (seen.observed - seen.forecast)
    assert_allclose(gain, seen.forecast_variance / (seen.forecast_variance + 1))


@pytest.mark.parametrize("method", WITH_MEMBERS)
def test_an_observation_out_of_reach_is_flagged_and_warned_of(method):
    near = pk.Localization(range(5), [0, 2, 400], radius=2)
    observations = pk.Observations([[np.nan, 1.0, 5.0]], operator=[0, 2, 4], error=0.1)
    kf = build(method, STILL, observations, np.zeros(5), 1.0, localization=near)
    result, said = with_warnings(lambda: kf.run(innovations=True))
    assert list(result.innovations.flag[0]) == ["missing", "used", "unused"]
    assert any("Observation 2 has no variable within" in message for message in said)


def test_one_analysis_warns_of_an_observation_out_of_reach(rng):
    members, far = rng.standard_normal((5, 3)), pk.Localization(range(3), [400], radius=2)
    with pytest.warns(pk.IgnoredInputWarning, match="Observation 0 has no variable within"):
        pk.analyse(members, members[:, :1], [1.0], 1.0, localization=far)


def test_an_observation_of_a_variable_with_no_spread_is_unused():
    kf = pk.RRSQRTKF(STILL, pk.Observations([[1.0, 1.0]], error=1), [0, 0], [2, 1], modes=1)
    assert list(kf.run(innovations=True).innovations.flag[0]) == ["used", "unused"]


@pytest.mark.parametrize("method", WINDOWED)
def test_within_a_window_the_estimate_is_the_kalman_filters(method, rng):
    twin = Twin(n=4, steps=4, gaps=0.2)
    model, observations, start, _ = twin.problem(model_error=0)
    members = np.linalg.qr(np.c_[np.ones(9), rng.standard_normal((9, 4))])[0][:, 1:] * 8**0.5
    options = {} if method == "Var4D" else {"update": "transform"}
    kf = getattr(pk, method)(model, observations, ensemble=members, window=4, **options)
    exact = pk.EKF(model, observations, start, 1.0)
    for _ in range(4):
        for each in (kf, exact):
            each.predict(), each.correct(innovations=True)
        assert_allclose([kf.mean, kf.variance], [exact.mean, exact.variance], atol=1e-8)
        assert_allclose(kf.innovations.analysis, exact.innovations.analysis, atol=1e-8)
        if kf.step < 4:
            assert_allclose(kf.forecast(1).variance, exact.forecast(1).variance, atol=1e-8)


@pytest.mark.parametrize("method", ["RTS", "EnKS", "En4DVar", "HEnS"])
def test_desroziers_finds_the_true_error_after_a_smoother(method):
    kf = build(method, *Twin(steps=500).problem())
    assert pk.desroziers(kf.run(innovations=True))["observation"].mean() == pytest.approx(
        0.25, 0.12
    )


@pytest.mark.parametrize("method", WITH_MEMBERS)
@pytest.mark.parametrize("inflation", [1.0, 1.2])
@pytest.mark.filterwarnings("ignore::pykalman900.ConvergenceWarning")
def test_no_hook_and_no_result_is_below_the_minimum(method, inflation, rng):
    def root(l, x):
        assert x.min() >= 0
        return x

    values = np.maximum(np.sin(np.arange(40) / 3), 0) + rng.normal(0, 0.5, 40)
    observations = pk.Observations(values, error=0.25, operator=root)
    model = pk.Model(root, error=0.1, vectorized=True)
    kf = build(method, model, observations, [0.5], 0.1, minimum=0, inflation=inflation)
    assert kf.run().mean.min() >= 0


@pytest.mark.parametrize("method", [method for method in SPANS if method != "Var4D"])
@pytest.mark.filterwarnings("ignore::pykalman900.ConvergenceWarning")
def test_a_minimum_that_the_truth_keeps_improves_a_smoother(method, rng):
    truth = np.maximum(3 * np.sin(np.arange(300) / 8), 0)
    problem = (
        pk.Model(lambda l, x: x, error=0.1),
        pk.Observations(rng.normal(truth, 0.5), error=0.25),
    )
    bounded, free = (build(method, *problem, [0.5], 0.1, minimum=m).run() for m in (0, None))
    assert np.abs(bounded.mean[:, 0] - truth).mean() < np.abs(free.mean[:, 0] - truth).mean()
