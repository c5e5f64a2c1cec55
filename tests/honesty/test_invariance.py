"""Another origin or another unit shifts or scales the result, and does nothing else."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from twins import METHODS, build, with_warnings

import pykalman900 as pk

BEACONS = np.array([[4.0, 1, 0], [-2, 3, 1], [1, -4, 2]])
MIXING = np.array([[0.9, 0.2, 0], [-0.1, 0.8, 0.1], [0, 0.1, 0.7]])
PRIOR = np.array([[1, 0.3, 0.1], [0.3, 0.8, -0.2], [0.1, -0.2, 0.6]])


def located(method, origin=0.0, unit=1.0, dtype=float, matrix=False, **options):
    """The moments of a position that is found from its ranges, back in the plain coordinates."""
    unit = np.broadcast_to(unit, 3)

    def plain(x):
        return (np.asarray(x, float) - origin) / unit

    def step(l, x):
        return origin + unit * (plain(x) @ MIXING.T + 0.1 * np.sin(plain(x)))

    def ranges(l, x):
        return np.linalg.norm(plain(x)[..., np.newaxis, :] - BEACONS, axis=-1)

    values = ranges(0, origin + 0.5 * unit) + np.random.default_rng(0).normal(0, 0.3, (6, 3))
    prior = PRIOR * np.outer(unit, unit) if matrix else 0.8 * unit**2
    model = pk.Model(step, error=0.05 * unit**2, vectorized=True)
    observations = pk.Observations(values, operator=ranges, error=0.09, vectorized=True)
    start = (origin + 0 * unit).astype(dtype)
    result = build(method, model, observations, start, prior, **options).run()
    return plain(result.mean), result.variance / unit**2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("origin", [1e6, np.array([1e6, 0, -3e5])], ids=["all", "some"])
def test_an_origin_a_million_spreads_away_only_shifts_the_result(method, origin):
    assert_allclose(located(method, origin), located(method), atol=1e-4)


@settings(max_examples=4)
@given(powers=st.lists(st.integers(-8, 8), min_size=3, max_size=3), matrix=st.booleans())
@pytest.mark.parametrize("method", METHODS)
def test_other_units_only_scale_the_result(method, powers, matrix):
    scaled = located(method, unit=10.0 ** np.array(powers), matrix=matrix)
    assert_allclose(scaled, located(method, matrix=matrix), atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_single_precision_keeps_its_variances_at_290_kelvin(method):
    # Rounding changes which particles are drawn, so their sampling error must be as small.
    options = {"members": 200_000} if method == "ParticleFilter" else {}
    mean, variance = located(method, origin=290.0, unit=0.1, dtype=np.float32, **options)
    expected_mean, expected_variance = located(method, **options)
    assert_allclose(variance, expected_variance, rtol=0.02)
    assert_allclose(mean, expected_mean, atol=0.01)


def test_the_checks_of_derivatives_do_not_depend_on_the_origin():
    origin = np.array([4e5, 6e6])
    hooks = pk.Model(
        lambda l, x: np.sin(x - origin),
        adjoint=lambda l, x, dx: np.cos(x - origin) * dx,
    )
    assert pk.check_adjoint(hooks, origin + 0.3) < 1e-5
    hooks = pk.Model(hooks.as_hooks().step, tangent=hooks.as_hooks().adjoint)
    assert pk.check_tangent(hooks, origin + 0.3) < 1e-5


def test_differences_allow_for_a_restart_file_in_single_precision(tmp_path):
    np.float32([290.0]).tofile(tmp_path / "x.bin")
    restart = pk.Restart("x.bin", format="binary", dtype="f4")
    model = pk.BlackBoxModel(["touch", "x.bin"], tmp_path, restart)
    kf = pk.EKF(model, pk.Observations({}, error=1), [290.0], 1e-4)
    assert kf.run(1).variance[0, 0] == pytest.approx(1e-4, rel=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("origin", "unit", "words"),
    [(1e3, 1.0, None), (1e6, 1.0, "standard deviations from zero"), (0.0, 1e-24, "below 1e-38")],
)
def test_single_precision_says_when_it_cannot_hold_the_spread(method, origin, unit, words):
    model = pk.Model(lambda l, x: x, error=0.1 * unit**2, vectorized=True)
    observations = pk.Observations(np.full((6, 2), origin + unit), error=unit**2)
    state = np.full(2, origin + unit, np.float32)
    said = with_warnings(lambda: build(method, model, observations, state, unit**2).run())[1]
    about_digits = [message for message in said if "Use float64" in message]
    assert [words in message for message in about_digits] == ([True] if words else [])
