"""Ensemble optimal interpolation on every route, against the textbook's gain."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from textbook import still
from twins import Twin, with_warnings

import pykalman900 as pk


def textbook(fixed, state, seen, y, error, factor=1.0):
    B = factor**2 * np.cov(fixed.T)
    gain = B[:, seen] @ np.linalg.inv(B[np.ix_(seen, seen)] + np.diag(error))
    return state + gain @ (y - state[seen]), np.diag(B - gain @ B[seen])


@given(seed=st.integers(0, 999), members=st.integers(3, 20), p=st.integers(1, 12))
def test_the_state_gets_the_kalman_update_of_the_fixed_covariance(seed, members, p):
    rng = np.random.default_rng(seed)
    fixed, state, seen = rng.normal(5, 2, (members, 12)), rng.normal(size=12), np.arange(p)
    values, error = rng.normal(size=(3, p)), rng.uniform(0.5, 2, p)
    runs = []
    model = pk.Model(lambda l, x: runs.append(l) or np.roll(x, 1))
    observations = pk.Observations(values, operator=seen, error=error)
    result = pk.EnOI(model, observations, state, ensemble=fixed, inflation=0.5).run()
    assert runs == [0, 1, 2]
    for row, y in enumerate(values):
        forecast = np.roll(state, 1)
        state, variance = textbook(fixed, forecast, seen, y, error, 0.5)
        assert_allclose([result.mean[row], result.variance[row]], [state, variance], atol=1e-10)
        own = {
            "method": "enoi",
            "inflation": 0.5,
            "state": forecast,
            "predicted_state": forecast[seen],
        }
        assert_allclose(pk.analyse(fixed, fixed[:, seen], y, error, **own), state, atol=1e-10)


@pytest.mark.parametrize("error", [0.5, 1e-9])
@pytest.mark.parametrize("radius", [None, 3])
@pytest.mark.parametrize("p", [2, 30])
def test_with_no_state_the_members_move_as_the_etkfs_mean_does(rng, error, radius, p):
    members, y = rng.normal(size=(8, 30)), rng.normal(size=p)
    near = radius and pk.Localization(range(30), range(p), radius)
    problem = members, members[:, :p], y, error
    moved = pk.analyse(*problem, method="enoi", localization=near) - members
    expected = pk.analyse(*problem, localization=near).mean(axis=0) - members.mean(axis=0)
    assert_allclose(moved, np.tile(expected, (8, 1)), atol=1e-9)


def test_with_localization_and_a_bound_the_routes_agree(rng):
    fixed, state = rng.normal(size=(10, 20)), np.full(20, 5.0)
    options = {"localization": pk.Localization(range(20), [3], 4), "minimum": -9}
    seen = pk.Observations([-30.0], operator=[3], error=0.1)
    found = pk.EnOI(still(), seen, state, ensemble=fixed, **options).run().mean[0]
    options |= {"method": "enoi", "state": state, "predicted_state": [5]}
    assert_allclose(pk.analyse(fixed, fixed[:, [3]], [-30.0], 0.1, **options), found)
    assert_allclose([found[3], *found[7:]], [-9, *state[7:]])


def test_with_the_forecasts_own_covariance_it_is_honest_and_quiet():
    twin = Twin()
    settled = pk.EKF(*twin.problem())
    settled.run(30), settled.predict()
    model, observations, state, _ = twin.problem(model_error=0)
    kf = pk.EnOI(model, observations, state, settled.covariance, members=300, seed=1)
    result, said = with_warnings(kf.run)
    assert (0.87 < twin.coverage(result) < 0.93, said) == (True, [])


@pytest.mark.parametrize(("inflation", "advice"), [(0.1, "Raise"), (10, "Lower")])
def test_an_ensemble_of_the_wrong_size_gets_a_warning(inflation, advice):
    _, said = Twin().run("EnOI", model_error=0, inflation=inflation, members=300)
    assert f"{advice} inflation" in said[0]


def test_a_checkpoint_holds_the_fixed_ensemble(tmp_path):
    problem = Twin(steps=6).problem(model_error=0)
    first, second = pk.EnOI(*problem), pk.EnOI(*problem)
    first.run(2), first.save(tmp_path / "kf"), second.load(tmp_path / "kf")
    assert_array_equal(second.run().mean, first.run().mean)
    with pytest.raises(pk.InputError, match="inflation is 1"):
        pk.EnOI(*problem, inflation=0.5).load(tmp_path / "kf")


THREE = np.array([[-1.0], [0], [1]])
ONE = THREE, THREE, [1.0], 1.0


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: pk.analyse(*ONE, state=[0], predicted_state=[0]), 'is for method="enoi"'),
        (lambda: pk.analyse(*ONE, method="enoi", state=[0]), "go together"),
        (lambda: pk.analyse(*ONE, method="enoi", state=[0, 0], predicted_state=[0]), "has shape"),
        (lambda: pk.EnOI(still(), None, [0, 0], ensemble=THREE), r"state has shape \(2,\)"),
        (lambda: pk.EnOI(still(), None, [0], 1, inflation=pk.RTPS(0.5)), "must be a number"),
    ],
)
def test_bad_input_is_refused(work, message):
    with pytest.raises(pk.InputError, match=message):
        work()
