"""Readings that are handed to correct as they arrive."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from textbook import still
from twins import METHODS, SEQUENTIAL_FILTERS, Twin, build, with_warnings

import pykalman900 as pk

TWIN = Twin(steps=6, gaps=0.2)


def without_observations(method, **options):
    model, _, *prior = TWIN.problem()
    return build(method, model, None, *prior, **options)


@pytest.mark.parametrize("method", SEQUENTIAL_FILTERS)
@pytest.mark.parametrize("has_defaults", [False, True])
def test_a_steps_readings_at_once_give_the_bits_of_a_table(method, has_defaults):
    model, observations, *prior = TWIN.problem()
    sensor = {"error": 0.25, "operator": TWIN.seen}
    defaults = pk.Observations({}, **sensor) if has_defaults else None
    live, whole = build(method, model, defaults, *prior), build(method, model, observations, *prior)
    for values in TWIN.values:
        live.predict(), live.correct(values, **{} if has_defaults else sensor, likelihood=True)
        whole.predict(), whole.correct(likelihood=True)
        assert live.log_likelihood == whole.log_likelihood
    assert_array_equal([live.mean, live.variance], [whole.mean, whole.variance])


@settings(max_examples=6)
@given(order=st.permutations(range(3)))
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("EKF", {}),
        ("RRSQRTKF", {}),
        ("ChaosFilter", {}),
        ("ETKF", {"inflation": 1.1}),
        ("EnKS", {"inflation": 1.1, "update": "transform"}),
    ],
)
def test_one_by_one_in_any_order_they_give_the_joint_analysis(method, options, order):
    single, joint = (without_observations(method, **options) for _ in range(2))
    values = [0.3, -1.0, 2.0]
    single.predict(), joint.predict()
    joint.correct(values, error=0.25, operator=TWIN.seen, likelihood=True)
    for k in order:
        single.correct(values[k], error=0.25, operator=[TWIN.seen[k]], likelihood=True)
    assert_allclose(single.mean, joint.mean, atol=1e-12)
    assert_allclose(single.covariance, joint.covariance, atol=1e-12)
    assert single.log_likelihood == pytest.approx(joint.log_likelihood)
    if method == "EnKS":
        assert_allclose(single.smoothed(0, 0)[0].variance, joint.smoothed(0, 0)[0].variance)


@pytest.mark.parametrize("method", ["ENKF", "RRSQRTENKF", "DualENKF"])
def test_each_analysis_of_a_step_perturbs_afresh(method):
    model = pk.Model(lambda l, x: x, vectorized=True)
    kf = build(method, model, None, [0.0], 1.0, members=3000)
    kf.predict()
    for _ in range(4):
        kf.correct([1.0], error=1)
    assert_allclose([kf.mean, kf.variance], [[0.8], [0.2]], rtol=0.06)


def test_a_checkpoint_between_two_readings_changes_nothing(tmp_path):
    first, second = (without_observations("ENKF", inflation=1.2) for _ in range(2))
    first.predict(), first.correct([1.0], error=1, operator=[0], likelihood=True)
    first.save(tmp_path / "kf"), second.load(tmp_path / "kf")
    for kf in (first, second):
        kf.correct([2.0], error=1, operator=[1], likelihood=True)
    assert_array_equal(first.ensemble, second.ensemble)
    assert first.log_likelihood == second.log_likelihood


def test_readings_add_to_the_filters_own_which_still_count_once():
    kf = pk.EKF(still(), pk.Observations([3.0], error=1), [0.0], 1.0)
    kf.predict(), kf.correct([6.0]), kf.correct(), kf.correct(), kf.correct([7.0])
    assert_allclose([kf.mean, kf.variance], [[4], [0.25]])


def test_a_reading_may_be_missing_nonlinear_or_an_angle():
    kf = pk.EKF(still(), None, [179.0, 2.0], 1.0)
    kf.correct([np.nan], error=1, operator=[0]), kf.correct(None, error=1)
    kf.correct(-179.0, error=1, operator=[0], period=360, innovations=True)
    assert_allclose(kf.innovations.normalized, 2 / np.sqrt(2))
    kf.correct(9.0, error=16, operator=lambda l, x: x[1] ** 2)
    assert_allclose(kf.mean, [180, 2 + 5 * 4 / 32])
    assert kf.innovations is None


def test_the_filters_check_applies_to_them():
    kf = pk.EKF(still(), pk.Observations({}, error=1, check=pk.QualityControl()), [0.0], 1.0)
    kf.correct([0.1, 50, -0.2, 0], operator=[0] * 4)
    assert kf.innovations.flag.tolist() == ["used", "rejected", "used", "used"]


@pytest.mark.parametrize(
    "sensor", [{"operator": [4]}, {"operator": lambda l, x: x[4:5], "positions": [4]}]
)
@pytest.mark.parametrize("method", ["ETKF", "DualENKF"])
def test_with_localization_a_reading_acts_where_it_lies(method, sensor):
    kf = without_observations(method, localization=pk.Localization(range(6), [0, 1], 1.5))
    kf.predict()
    before = kf.mean
    kf.correct([3.0], error=1, innovations=True, **sensor)
    assert (np.abs(kf.mean - before) > 1e-9).tolist() == [False] * 3 + [True] * 3


@pytest.mark.parametrize("method", sorted(set(METHODS) - set(SEQUENTIAL_FILTERS)))
def test_a_method_that_goes_over_its_steps_again_says_what_to_do(method):
    with pytest.raises(pk.InputError, match="Give Observations a mapping"):
        without_observations(method).correct([1.0], error=1, operator=[0])


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda kf: kf.correct([1.0], operator=[0]), "needs the error variance"),
        (lambda kf: kf.correct([1.0], error=1), "gives 6 values, but step 0 has 1"),
        (lambda kf: kf.correct([np.inf], error=1, operator=[0]), "y is infinite"),
        (lambda kf: kf.correct({1: [2.0]}, error=1), "not a dict"),
        (lambda kf: kf.correct([1.0], error=1, operator=[9]), "the index 9"),
        (lambda kf: kf.correct([1.0], error=1, operator=np.ones((1, 6))), "needs the positions"),
        (lambda kf: kf.run(), "give steps"),
    ],
)
def test_a_bad_reading_is_refused_and_changes_nothing(work, message):
    kf = without_observations("ETKF", localization=pk.Localization(range(6), range(6), 2))
    before = kf.ensemble
    with pytest.raises(pk.InputError, match=message):
        work(kf)
    assert_array_equal(kf.ensemble, before)


def test_an_error_with_no_reading_is_not_left_aside_in_silence():
    kf = pk.EKF(still(), pk.Observations([3.0], error=1), [0.0], 1.0)
    kf.predict()
    assert "got no y" in with_warnings(lambda: kf.correct(error=9))[1][0]
