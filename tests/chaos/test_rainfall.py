import numpy as np
import pytest
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from textbook import kalman_update

import pykalman900 as pk
from pykalman900.chaos import penkf


def showers(seed, days=60, gauges=3):
    rng = np.random.default_rng(seed)
    rain = rng.exponential(12, (days, gauges)) * (rng.random((days, gauges)) < 0.3)
    return np.where(rng.random(rain.shape) < 0.1, np.nan, rain), rng.uniform(0, 100, (gauges, 2))


@pytest.mark.parametrize("members", [5, 100])
def test_a_gauge_follows_the_kalman_filter_of_its_wetness_and_rain(members):
    rain = showers(1)[0]
    found = penkf(rain, members=members, wetness=0.3, memory=4, error=2)
    noise = penkf(rain, members=members, wetness=0).forecast_spread[:, 0] ** 2
    wetness, variance, keep = 1.0, 0.09, np.exp(-1 / 4)
    for day, (y, rate) in enumerate(zip(rain[:, 0], found.climate[:, 0], strict=True)):
        variance, link = keep**2 * variance + 0.09 * (1 - keep**2), np.array([1, rate])
        x, P = (
            link * (1 + keep * (wetness - 1)),
            variance * np.outer(link, link) + np.diag([0, noise[day]]),
        )
        assert [found.forecast[day, 0], found.forecast_spread[day, 0] ** 2] == pytest.approx(
            [x[1], P[1, 1]]
        )
        if not np.isnan(y):
            x, P = kalman_update(x, P, [y], np.array([[0.0, 1]]), 4 * np.eye(1))
        assert [found.analysis[day, 0], found.spread[day, 0] ** 2] == pytest.approx([x[1], P[1, 1]])
        wetness, variance = x[0], P[0, 0]


@given(st.integers(0, 10**6), st.integers(0, 59), st.booleans())
def test_a_forecast_is_not_negative_and_knows_nothing_of_its_day_or_later(seed, day, joint):
    rain, places = showers(seed)
    found, before = penkf(rain, places, joint=joint, members=12), rain.copy()
    other = penkf(
        np.where(np.arange(60)[:, None] < day, rain, 80.0), places, joint=joint, members=12
    )
    assert found.forecast[: day + 1] == pytest.approx(other.forecast[: day + 1], rel=1e-6)
    assert np.array_equal(rain, before, equal_nan=True)
    assert found.analysis.min() >= 0
    assert ((found.quantile(0.05) >= 0) & (found.quantile(0.05) <= found.quantile(0.95))).all()
    assert ((found.probability(10) >= 0) & (found.probability(10) <= found.probability(1))).all()


def test_a_joint_analysis_fills_a_gap_from_the_neighbours():
    rain, places = showers(2)[0], [[0, 0], [5, 0], [3000, 0]]
    rain[40] = [60, np.nan, np.nan]
    apart, joint = (penkf(rain, places, joint=joint) for joint in (False, True))
    assert apart.analysis[40, 1:] == pytest.approx(apart.forecast[40, 1:])
    assert joint.analysis[40, 1] > 20
    assert joint.analysis[40, 2] == pytest.approx(joint.forecast[40, 2], abs=0.01)


def test_threads_do_not_change_the_result():
    rain = showers(3, gauges=9)[0]
    with threadpoolctl.threadpool_limits(1):
        alone = penkf(rain)
    assert np.array_equal(penkf(rain).analysis, alone.analysis)


@pytest.mark.parametrize(
    ("rain", "options", "message"),
    [
        ([[1.0, -999]], {}, "negative"),
        ([1.0, 2], {}, "days, gauges"),
        ([[1.0, 2]], {"joint": True}, "needs positions"),
        ([[1.0, 2]], {"positions": [[0, 0]]}, "positions must be"),
    ],
)
def test_bad_arguments_are_named(rain, options, message):
    with pytest.raises(pk.InputError, match=message):
        penkf(rain, **options)
