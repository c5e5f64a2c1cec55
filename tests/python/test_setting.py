"""A state that the user sets between steps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import still
from twins import SEQUENTIAL_FILTERS, WITH_MEMBERS, Twin, build, with_warnings

import pykalman900 as pk

TWIN = Twin(steps=6, errors="matrix")


def started(method):
    options = {"members": 2000} if method in [*WITH_MEMBERS, "EnOI"] else {}
    kf = build(method, *TWIN.problem(), **options)
    kf.run(2), kf.predict()
    return kf


@pytest.mark.parametrize("method", SEQUENTIAL_FILTERS)
def test_a_new_mean_keeps_the_covariance_and_the_callers_array(method):
    kf, moved = started(method), np.arange(6.0)
    covariance = kf.covariance
    kf.mean = moved
    assert_allclose([kf.mean], [moved], atol=1e-12)
    assert_allclose(kf.covariance, covariance, atol=1e-12)
    kf.run()
    assert_array_equal(moved, np.arange(6))


@pytest.mark.parametrize("method", SEQUENTIAL_FILTERS)
def test_a_filter_that_is_set_goes_on_as_a_new_one_would(method):
    kf, covariance = started(method), TWIN.covariance(0.5)
    kf.mean, kf.covariance = np.full(6, 0.5), covariance
    fresh = pk.EKF(still(), None, np.full(6, 0.5), covariance)
    kf.correct(), fresh.correct(TWIN.values[2], error=0.25, operator=TWIN.seen)
    tolerance = 0.25 if method in [*WITH_MEMBERS, "ParticleFilter", "EnOI"] else 1e-10
    assert_allclose(kf.mean, fresh.mean, atol=tolerance)
    assert_allclose(kf.covariance, fresh.covariance, atol=tolerance / 5)


def test_new_members_are_copied_converted_and_bounded():
    kf = pk.ETKF(still(), None, np.float32([1]), 1.0, members=3, minimum=0)
    kf.ensemble = members = np.array([[-1.0], [1], [3]])
    assert_allclose(kf.ensemble, [[0], [0.75], [2.25]])
    assert (kf.ensemble.dtype, members[0, 0]) == (np.float32, -1)


def test_a_change_within_a_free_forecast_is_undone():
    kf = pk.EKF(still(), None, [1.0], 1.0)
    with kf.free_forecast():
        kf.mean += 4
        assert kf.mean == 5
    assert kf.mean == 1


@pytest.mark.parametrize(
    ("method", "name", "value", "message"),
    [
        ("EKF", "mean", [1.0], r"shape \(1,\), but the filter's has \(6,\)"),
        ("EKF", "mean", [np.nan] * 6, "must be finite"),
        ("RRSQRTKF", "covariance", -1, "negative variance"),
        ("ETKF", "ensemble", np.zeros((3, 6)), r"the filter's is \(2000, 6\)"),
        ("RTS", "mean", np.zeros(6), "Put the change into the model's step"),
        ("HEnS", "covariance", 1, "Put the change into the model's step"),
    ],
)
def test_what_cannot_be_set_is_refused(method, name, value, message):
    kf = started(method)
    before = kf.mean
    with pytest.raises(pk.InputError, match=message):
        setattr(kf, name, value)
    assert_array_equal(kf.mean, before)


@pytest.mark.parametrize("name", ["x", "P", "Q", "R", "model", "observations", "ensemble"])
def test_a_name_of_another_package_is_kept_but_gets_a_warning(name):
    class Own(pk.EKF):
        pass

    for kind, count in [(pk.EKF, 1), (Own, 0)]:
        kf = kind(still(), None, [1.0], 1)
        assert not hasattr(kf, name)
        assert len(with_warnings(lambda kf=kf: setattr(kf, name, 5))[1]) == count
        assert (getattr(kf, name), kf.mean) == (5, 1)


def test_the_error_of_a_model_or_of_observations_cannot_be_assigned_in_silence():
    for owner in (still(), pk.Observations({}, error=1)):
        assert "does not use" in with_warnings(lambda own=owner: setattr(own, "error", 2))[1][0]


def test_a_new_fixed_ensemble_leaves_the_state_of_enoi():
    kf = pk.EnOI(still(), None, [10.0], ensemble=[[-1], [0], [1]])
    kf.ensemble = [[1], [3], [5]]
    assert (kf.mean, kf.variance) == (10, 4)
