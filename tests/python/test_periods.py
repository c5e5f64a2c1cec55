"""Variables that wrap give what the same problem gives far from the cut."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from textbook import still
from twins import METHODS, build, with_warnings

import pykalman900 as pk

TURN = np.array([[1.0, 1], [0, 0.9]])  # a heading in degrees, and its rate


def signed(degrees):
    return (degrees + 180) % 360 - 180


def turning(method, start, wraps, operator=None, **options):
    """A heading that drifts by some 15 degrees. The model and the readings keep it in 0 to 360."""

    def step(l, x):
        moved = x @ TURN.T
        if wraps:
            moved[..., 0] %= 360
        return moved

    readings = start + 2.0 * np.arange(1, 9) + np.random.default_rng(0).normal(0, 2, 8)
    model = pk.Model(step, error=[1, 0.1], vectorized=True, period=[360, None] if wraps else None)
    observations = pk.Observations(
        readings % 360 if wraps else readings,
        error=4,
        operator=operator or [0],
        period=360 if wraps and operator else None,
    )
    return build(method, model, observations, [start, 2.0], [9.0, 1], **options)


@settings(max_examples=3)
@given(start=st.sampled_from([172.0, 352.0, -8.0, 178.0, 1258.0]))
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("operator", [None, lambda l, x: signed(x[:1])], ids=["index", "function"])
def test_a_heading_that_crosses_the_cut_is_that_far_from_it(method, operator, start):
    wanted = {"innovations": True, "likelihood": True}
    found = turning(method, start, True, operator).run(**wanted)
    plain = turning(method, 0.0, False).run(**wanted)
    assert (np.abs(found.mean[:, 0]) <= 180).all()
    assert_allclose(signed(found.mean - plain.mean - [start, 0]), 0, atol=1e-4)
    assert_allclose(found.variance, plain.variance, atol=1e-4)
    assert_allclose(found.innovations.normalized, plain.innovations.normalized, atol=1e-4)
    assert found.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("method", ["EKF", "RRSQRTKF", "ETKF", "RTS"])
def test_a_finite_difference_on_the_cut_itself_is_right(method):
    model = pk.Model(lambda l, x: signed(x), period=360)
    seen = pk.Observations([-178.0], error=4, operator=lambda l, x: signed(x), period=360)
    options = {"members": 4000} if method == "ETKF" else {}
    result = build(method, model, seen, [180.0], 4.0, **options).run()
    assert_allclose([result.mean[0, 0], result.variance[0, 0]], [-179, 2], atol=0.05)


@pytest.mark.parametrize("operator", [[0], [[1, 0]]])
def test_matrices_wrap_too(operator):
    readings = signed(170 + 5.0 * np.arange(1, 200))
    model, seen = (
        pk.Model([[1, 1], [0, 1]], period=[360, None]),
        pk.Observations(readings, error=1, operator=operator),
    )
    result = pk.RTS(model, seen, [170.0, 0], 25.0).run()
    assert_allclose(signed(result.mean[:, 0] - readings), 0, atol=0.01)


def test_given_members_on_both_sides_have_their_circular_mean():
    model = pk.Model(lambda l, x: x, period=360)
    kf = pk.ETKF(model, pk.Observations({}, error=1), ensemble=[[358], [1], [-356]])
    assert_allclose([kf.mean, kf.variance], [[1], [9]])
    assert_allclose(kf.ensemble, [[-2], [1], [4]])


def test_the_members_lie_around_the_mean_as_it_is_given():
    model = pk.Model(lambda l, x: x, period=360)
    kf = pk.ETKF(model, pk.Observations([-170.0], error=1), ensemble=[[177], [178], [179]])
    kf.run()
    assert_allclose([kf.mean, kf.ensemble.mean(axis=0)], -176)
    assert kf.forecast(1, threshold=-175.9).probability == pytest.approx(1 / 3)


def test_a_large_state_that_the_model_borrows_wraps_too():
    members = np.tile([[359.0], [0], [1]], 200_000)
    model = pk.Model(lambda l, x: x % 360, period=360)
    assert_allclose(
        pk.ENKF(model, pk.Observations({}, error=1), ensemble=members).run(1).variance, 1
    )


def test_wrappers_and_checks_of_a_model_keep_its_period():
    model = pk.Model(lambda l, x: signed(x), tangent=lambda l, x, dx: dx, period=360)
    assert pk.check_tangent(model, [180.0]) < 1e-7
    longer = pk.add_correlated_noise(
        model, pk.Observations([-178.0], error=4), [180.0], 4, 0, memory=3
    )
    assert pk.EKF(*longer).run().mean[0, 0] == pytest.approx(-179)


def test_an_executable_may_wrap(tmp_path):
    (tmp_path / "x").write_text("0.0")
    command = ["sh", "-c", "awk '{print ($1 + 360) % 360}' x > y; mv y x"]
    model = pk.BlackBoxModel(command, tmp_path, pk.Restart("x", format="text"), period=360)
    result = pk.ETKF(model, pk.Observations({}, error=1), ensemble=[[-1], [0], [1]]).run(1)
    assert_allclose([result.mean, result.variance], [[[0]], [[1]]], atol=1e-9)


def test_what_a_period_cannot_mend_gets_a_warning():
    model, nothing = pk.Model(np.eye(2), period=[360, None]), pk.Observations({}, error=1)
    assert "nearly anywhere" in with_warnings(lambda: pk.EKF(model, nothing, [0, 0], 1e4))[1][0]
    doubled = pk.Observations([1.0], error=1, operator=[[2, 0]])
    assert "has no period" in with_warnings(lambda: pk.EKF(model, doubled, [0, 0], 1))[1][0]
    for period, count in [(None, 1), ([None], 0), (360, 0)]:
        seen = pk.Observations([1.0], error=1, operator=lambda l, x: x[:1], period=period)
        assert len(with_warnings(lambda seen=seen: pk.EKF(model, seen, [0, 0], 1))[1]) == count


ANGLE, READING = pk.Model([[1]], period=360), pk.Observations([1.0], error=1)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: pk.Model([[1]], period=0), "period must be positive"),
        (lambda: pk.Observations([1], error=1, period="360"), "period must be a number"),
        (lambda: pk.EKF(pk.Model([[1]], period=[1, 2]), READING, [0], 1), "but the state has 1"),
        (
            lambda: pk.EKF(still(), pk.Observations([1], error=1, period=[1, 2]), [0], 1).run(),
            "period has 2 entries, but step 1 has 1",
        ),
        (lambda: pk.ENKF(ANGLE, READING, [0], 1, members=3, minimum=0), "cannot have a minimum"),
    ],
)
def test_a_bad_period_is_refused(work, message):
    with pytest.raises(pk.InputError, match=message):
        work()
