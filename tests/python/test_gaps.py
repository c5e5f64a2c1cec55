"""Innovations have the fitted value where an observation is missing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import still
from twins import METHODS, Twin, build, with_warnings

import pykalman900 as pk

TWIN = Twin(steps=8, gaps=0.4)
TWIN.values[3] = np.nan


@pytest.mark.parametrize("method", METHODS)
def test_the_fit_is_the_estimate_at_every_sensor(method):
    kf = build(method, *TWIN.problem())
    for values in TWIN.values:
        kf.predict()
        forecast = kf.estimate()
        kf.correct(innovations=True)
        record = kf.innovations
        assert_allclose(record.forecast, forecast.mean[TWIN.seen], atol=1e-12)
        assert_allclose(record.forecast_variance, forecast.variance[TWIN.seen])
        assert_allclose(record.analysis, kf.mean[TWIN.seen], atol=1e-12)
        assert_array_equal(record.flag == "missing", np.isnan(values))
        assert_array_equal(np.isnan(record.normalized), np.isnan(values))


def test_a_step_that_a_mapping_lacks_is_a_gap():
    seen = pk.Observations({2: [4.0]}, error=1, operator=[[2.0]])
    result = pk.EKF(still(), seen, [1.0], 1.0).run(innovations=True)
    assert_allclose(result.innovations.analysis, [[2], [3.6]])


@pytest.mark.parametrize(
    "operator", [lambda l, x: {2: x}[l], lambda l, x: x if l == 2 else np.nan * x]
)
def test_an_operator_that_has_nothing_for_a_gap_still_runs(operator):
    kf = pk.EKF(still(), pk.Observations([np.nan, 4.0], error=1, operator=operator), [0.0], 1.0)
    result, said = with_warnings(lambda: kf.run(innovations=True))
    assert_allclose(result.innovations.analysis, [[np.nan], [2]])
    assert "could not predict the missing" in said[0]
