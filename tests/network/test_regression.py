"""The forecast by regression, on series whose best forecast is known."""

import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

from pykalman900.network.regression import predict

HOURS, LEADS, KEPT = 28 * 24, 30, 0.9
WEEKDAYS = np.arange(HOURS + LEADS) // 24 % 7
CYCLE = 3 + np.sin(np.arange(HOURS + LEADS) * np.pi / 12)[:, None] * np.linspace(0.3, 1, 20)


def anomalies(seed):
    noise = 0.1 * np.random.default_rng(seed).standard_normal(CYCLE.shape)
    return scipy.signal.lfilter([1], [1, -KEPT], noise, axis=0)


@pytest.mark.parametrize("is_ozone", [False, True])
def test_it_nears_the_best_forecast_of_a_cycle_and_an_ar1_process_with_true_intervals(is_ozone):
    ours, best, inside = [], [], []
    for seed in range(6):
        own = anomalies(seed)
        truth = (CYCLE + own) ** 2
        readings = np.where(np.random.default_rng(seed).random(truth.shape) < 0.05, np.nan, truth)
        readings[HOURS - 1] = truth[HOURS - 1]
        found = predict(
            readings[:HOURS], np.ones_like(truth), WEEKDAYS, np.ones(LEADS, bool), is_ozone
        )
        fading = KEPT ** np.arange(1, LEADS + 1)[:, None]
        best.append((CYCLE[HOURS:] + fading * own[HOURS - 1]) ** 2 - truth[HOURS:])
        ours.append(found.values - truth[HOURS:])
        inside.append(np.abs(ours[-1]) < 1.645 * found.errors(found.values) * found.station_factors)
    assert np.sqrt(np.mean(np.square(ours)) / np.mean(np.square(best))) < 1.05
    assert np.mean(inside, axis=(0, 2))[[0, 5, 23, 29]] == pytest.approx(0.9, abs=0.06)


def test_it_leans_on_a_good_model_only_where_that_knows_the_weather():
    truth = (CYCLE + anomalies(0)) ** 2
    knows = np.arange(LEADS) < 20
    misses = predict(truth[:HOURS], 2 * truth, WEEKDAYS, knows).values - truth[HOURS:]
    assert misses[10:20].std() < 0.1 * misses[20:].std()


def test_it_learns_a_day_off():
    truth = (CYCLE * np.where(WEEKDAYS == 6, 0.7, 1)[:, None] + 0.2 * anomalies(0)) ** 2
    hours = HOURS - 24  # a Saturday's last
    found = predict(truth[:hours], np.ones_like(truth[:HOURS]), WEEKDAYS[:HOURS], np.ones(24, bool))
    assert found.values.mean() == pytest.approx(truth[hours:HOURS].mean(), rel=0.15)


def test_another_unit_only_scales_it_and_too_few_days_give_nothing():
    truth, knows = (CYCLE + anomalies(0)) ** 2, np.ones(LEADS, bool)
    first, second = (predict(own[:HOURS], own, WEEKDAYS, knows) for own in (truth, 1e3 * truth))
    assert_allclose(second.values, 1e3 * first.values, rtol=1e-8)
    truth[: HOURS - 3 * 24] = np.nan
    assert np.isnan(predict(truth[:HOURS], np.ones_like(truth), WEEKDAYS, knows).values).all()
