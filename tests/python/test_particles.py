"""The particle filter, against Bayes' rule on a grid and the Kalman filter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from textbook import still
from twins import Twin, with_warnings

import pykalman900 as pk

STILL = pk.Model([[1]])


def test_two_peaks_have_the_weights_that_bayes_rule_gives_them():
    kf = pk.ParticleFilter(STILL, None, [0.5], 4.0, members=100_000, seed=1)
    square = pk.Observations([4.0], error=0.5, operator=lambda l, x: x**2, vectorized=True)
    kf = pk.ParticleFilter(STILL, square, ensemble=kf.ensemble, seed=1, resample_below=0)
    result = kf.run(likelihood=True)
    grid = np.linspace(-10, 10, 20_001)
    joint = norm(0.5, 2).pdf(grid) * norm(grid**2, 0.5**0.5).pdf(4) * (grid[1] - grid[0])
    mean = joint @ grid / joint.sum()
    assert result.mean[0, 0] == pytest.approx(mean, abs=0.04)
    assert result.variance[0, 0] == pytest.approx(
        joint @ (grid - mean) ** 2 / joint.sum(), rel=0.02
    )
    assert result.log_likelihood == pytest.approx(np.log(joint.sum()), abs=0.02)
    above = kf.forecast(1, threshold=0).probability[0, 0]
    assert above == pytest.approx(joint[grid > 0].sum() / joint.sum(), abs=0.01)


@pytest.mark.parametrize("errors", ["diagonal", "matrix"])
def test_on_a_linear_twin_it_comes_to_the_kalman_filter(errors):
    problem = Twin(steps=15, errors=errors, gaps=0.2).problem()
    exact = pk.EKF(*problem).run()
    found = pk.ParticleFilter(*problem, members=40_000, seed=1).run()
    assert_allclose(found.mean, exact.mean, atol=0.08)
    assert_allclose(found.variance, exact.variance, rtol=0.12)


@given(seed=st.integers(0, 10**6), size=st.integers(2, 60), error=st.floats(1e-3, 10))
def test_systematic_resampling_draws_each_particle_within_one_of_its_due(seed, size, error):
    particles = np.linspace(-2, 2, size)[:, np.newaxis]
    options = {"seed": seed, "resample_below": 1, "regularization": 0}
    kf = pk.ParticleFilter(STILL, None, ensemble=particles, **options)
    kf.correct([0.3], error=error)
    due = norm(particles[:, 0], error**0.5).logpdf(0.3)
    due = np.exp(due - due.max()) / np.exp(due - due.max()).sum()
    assert_allclose(kf.weights, due, atol=1e-12)
    assert kf.effective_size == pytest.approx(1 / (due @ due))
    kf.predict()
    assert (np.abs((particles == kf.ensemble.T).sum(axis=1) - size * due) < 1 + 1e-9).all()
    assert_allclose(kf.weights, 1 / size)


@pytest.mark.parametrize(("error", "is_jittered"), [(None, True), (1e-12, True), (1.0, False)])
def test_copies_get_a_jitter_unless_the_models_error_parts_them(error, is_jittered):
    def resampled(regularization):
        model, options = pk.Model([[1]], error=error), {"regularization": regularization}
        kf = pk.ParticleFilter(model, None, [0.0], 9.0, members=20_000, seed=1, **options)
        kf.correct([0.0], error=0.01), kf.predict()
        return kf.ensemble[:, 0]

    jitter = resampled(1.5) - resampled(0)
    expected = 1.5 * 20_000**-0.2 * 0.1 if is_jittered else 0
    assert (jitter[jitter != 0].std() if jitter.any() else 0) == pytest.approx(expected, rel=0.05)


def test_a_collapse_is_reported_and_the_particles_part_again():
    kf = pk.ParticleFilter(STILL, pk.Observations([30.0, np.nan], error=1e-4), [0.0], 1.0, seed=1)
    result, said = with_warnings(kf.run)
    assert "the effective sample size is 1.0 of 1,000" in said[0]
    assert_allclose(result.effective_size, [1, 1000])
    assert result.variance[1, 0] > 1e-4


def test_an_angle_may_lie_anywhere():
    anywhere = np.linspace(0, 360, 3600, endpoint=False)[:, np.newaxis]
    model, seen = pk.Model([[1]], period=360), pk.Observations([179.0], error=100)
    result, said = with_warnings(lambda: pk.ParticleFilter(model, seen, ensemble=anywhere).run())
    assert_allclose([result.mean[0, 0], result.variance[0, 0]], [179, 100], rtol=0.005)
    assert said == []


def test_bounds_hold_for_every_state_that_the_model_gets():
    lowest = []
    model = pk.Model(lambda l, x: lowest.append(x.min()) or x, vectorized=True)
    seen = pk.Observations([0.0] * 5, error=0.01)
    pk.ParticleFilter(model, seen, [1.0], 1.0, seed=1, minimum=0).run()
    assert min(lowest) == 0


def test_a_model_that_fails_after_the_resampling_loses_nothing():
    kf = pk.ParticleFilter(pk.Model(lambda l, x: 1 / 0), None, [0.0], 1.0, seed=1)
    kf.correct([1.0], error=0.01)
    before = kf.ensemble, kf.weights
    with pytest.raises(ZeroDivisionError):
        kf.predict()
    assert_array_equal([kf.ensemble[:, 0], kf.weights], [before[0][:, 0], before[1]])


def test_a_particle_whose_run_fails_takes_its_weight_along(tmp_path):
    (tmp_path / "x").write_text("0.0")
    command, restart = ["sh", "-c", "touch x; test {{member}} != 1"], pk.Restart("x", format="text")
    model = pk.BlackBoxModel(command, tmp_path, restart, on_failure="drop", retries=0)
    kf = pk.ParticleFilter(model, None, ensemble=[[0], [1], [2], [3]], resample_below=0)
    kf.correct([0.0], error=4)
    left = np.delete(kf.weights, 1)
    with pytest.warns(UserWarning, match="goes on without it"):
        kf.predict()
    assert_allclose(kf.weights, left / left.sum())


def test_an_exact_observation_is_refused():
    with pytest.raises(pk.InputError, match="observation 1: no particle can meet"):
        pk.ParticleFilter(still(), None, [0.0, 0], 1.0).correct([1.0, 1], error=[1, 0])


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_jitter_does_not_smear_two_narrow_peaks(seed):
    grid = np.linspace(-3, 3, 1501)
    step = grid[1] - grid[0]
    density, expected = norm.pdf(grid, 0, 2), 0.0
    moves = step * norm.pdf(grid[:, np.newaxis] - grid, 0, 1e-3**0.5)
    for _ in range(30):
        density = norm.pdf(4, grid**2, 0.1**0.5) * (moves @ density)
        expected += np.log(step * density.sum())
        density /= step * density.sum()
    seen = pk.Observations([4.0] * 30, error=0.1, operator=lambda l, x: x**2, vectorized=True)
    kf = pk.ParticleFilter(pk.Model([[1]], error=1e-3), seen, [0.0], 4.0, members=4000, seed=seed)
    assert kf.run(likelihood=True).log_likelihood == pytest.approx(expected, abs=0.4)
