"""What a program that drives a filter step by step can ask of it."""

import copy

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from twins import METHODS, Twin, build

import pykalman900 as pk


def stepped(method, steps):
    kf = build(method, *Twin(steps=9, errors="matrix").problem())
    for _ in range(steps):
        kf.predict(), kf.correct()
    return kf


@pytest.mark.parametrize("method", METHODS)
def test_the_variance_of_sums_is_that_of_the_whole_covariance(method, rng):
    kf, operator = stepped(method, 3), rng.normal(size=(4, 6)) * [1, 0, 1, 1, 0, 1]
    expected = np.diag(operator @ kf.covariance @ operator.T)
    assert_allclose(kf.variance_of(operator), expected)
    assert_allclose(kf.variance_of(scipy.sparse.coo_matrix(operator)), expected)
    with pytest.raises(pk.InputError, match=r"shape \(p, 6\)"):
        kf.variance_of(np.ones(6))


@pytest.mark.parametrize("method", METHODS)
def test_stepping_by_hand_gives_the_estimates_of_a_run(method):
    kf, estimates = stepped(method, 0), []
    for step in range(1, 10):
        kf.predict(), kf.correct()
        if step == 9:
            kf.finish()
        if kf.final_step > len(estimates):
            estimates += kf.smoothed(len(estimates) + 1, kf.final_step)
    result = stepped(method, 0).run()
    assert [estimate.step for estimate in estimates] == list(range(1, 10))
    assert_allclose([estimate.mean for estimate in estimates], result.mean, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_only_a_correction_makes_a_step_final(method):
    kf = stepped(method, 0)
    assert kf.final_step == -1
    kf.predict(), kf.correct()
    for _ in range(8):
        before = kf.final_step
        kf.predict()
        assert kf.final_step == before
        kf.correct()
    kf.finish()
    assert kf.final_step == 9
    kf.predict()
    assert kf.final_step <= 9


@pytest.mark.parametrize(
    ("method", "held"),
    [
        ("EKF", "steps 9 to 9"),
        ("EnKS", "steps 5 to 9"),
        ("HEnS", "steps 5 to 8"),
        ("RTS", "steps 0 to 9"),
    ],
)
def test_a_step_that_is_not_held_is_refused(method, held):
    with pytest.raises(pk.InputError, match=f"holds {held}"):
        stepped(method, 9).smoothed(1, 10 if method == "RTS" else 8)


@pytest.mark.parametrize("method", METHODS)
def test_a_free_forecast_is_the_forecast_and_leaves_no_trace(method):
    kf = stepped(method, 3)
    with kf.free_forecast():
        kf.predict(), kf.predict()
        ahead = kf.estimate()
    assert (ahead.step, kf.step) == (5, 3)
    assert_array_equal(ahead.variance, kf.forecast(2).variance[-1])
    assert_array_equal(kf.run().mean, stepped(method, 3).run().mean)


@pytest.mark.parametrize("method", METHODS)
def test_what_a_free_forecast_could_not_undo_is_refused(method, tmp_path):
    kf = stepped(method, 3)
    kf.save(tmp_path / "before")
    attempts = [
        kf.correct,
        lambda: kf.run(1),
        lambda: kf.smoothed(4, 4),
        lambda: copy.copy(kf),
        lambda: kf.save(tmp_path / "inside"),
        lambda: kf.load(tmp_path / "before"),
    ]
    with kf.free_forecast():
        kf.predict()
        for attempt in attempts:
            with pytest.raises(pk.UnusableFilterError, match="inside free_forecast"):
                attempt()
    assert_array_equal(kf.run().mean, stepped(method, 3).run().mean)


@pytest.mark.parametrize("check", [None, pk.QualityControl()])
@pytest.mark.parametrize(
    ("method", "options", "of_forecast", "of_analysis"),
    [
        ("ETKF", {"members": 5}, 5, 5),
        ("RRSQRTENKF", {"members": 5}, 5, 5),
        ("RRSQRTKF", {}, 1 + 2 * 6, 1),  # the mean, and a central difference for each mode
        ("ChaosFilter", {}, 2**6, 2**6),
        ("DualENKF", {"members": 5, "joint": True}, 5, 5),
    ],
)
def test_observations_are_predicted_once_for_each_estimate(
    method, options, of_forecast, of_analysis, check
):
    calls = []

    def operator(l, x):
        calls.append(l)
        return x[:4]

    model, _, *prior = Twin().problem(model_error=0)
    observations = pk.Observations([[0.1, 99, 0, 0]], operator=operator, error=1, check=check)
    result = build(method, model, observations, *prior, **options).run(innovations=True)
    assert ("rejected" in result.innovations.flag) == bool(check)
    assert len(calls) == of_forecast + of_analysis
