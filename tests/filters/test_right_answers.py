import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from textbook import (
    ALL,
    ENSEMBLE,
    EXACT,
    LinearProblem,
    kalman_update,
    leading_part,
    make,
    random_covariance,
    still,
)

import pykalman900 as pk


@pytest.mark.parametrize("method", EXACT)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 8),
    tangents=st.booleans(),
    vectorized=st.booleans(),
)
def test_ekf_and_full_rank_rrsqrt_equal_kalman_filter(method, seed, n, tangents, vectorized):
    problem = LinearProblem(seed, n)
    means, covariances = problem.solve()
    kf = make(method, *problem.hooks(tangents, vectorized), problem.x0, problem.P0)
    result = kf.run()
    assert_allclose(result.mean, means, rtol=0, atol=1e-10)
    assert_allclose(result.variance, covariances.diagonal(axis1=1, axis2=2), rtol=0, atol=1e-10)
    assert_allclose(kf.covariance, covariances[-1], rtol=0, atol=1e-10)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("tangents", [True, False])
def test_single_precision_follows_the_kalman_filter(method, tangents):
    problem = LinearProblem()
    kf = make(method, *problem.hooks(tangents), problem.x0.astype(np.float32), problem.P0)
    result = kf.run()
    assert {result.mean.dtype, result.variance.dtype, kf.covariance.dtype} == {np.dtype("f4")}
    assert_allclose(result.mean, problem.solve()[0], atol=2e-5 if tangents else 5e-4)


@pytest.mark.parametrize("method", ENSEMBLE)
def test_ensemble_error_falls_as_one_over_root_members(method):
    problem = LinearProblem(n=3, steps=8)
    means, covariances = problem.solve()
    variances = covariances.diagonal(axis1=1, axis2=2)
    sizes, errors = [50, 400, 3200], []
    for members in sizes:
        hooks = problem.hooks(vectorized=True)
        runs = [make(method, *hooks, problem.x0, problem.P0, members, s).run() for s in range(24)]
        errors.append(
            [
                np.sqrt(np.mean([(run.mean - means) ** 2 for run in runs])),
                np.sqrt(np.mean([(run.variance - variances) ** 2 for run in runs])),
            ]
        )
    assert_allclose(np.polyfit(np.log(sizes), np.log(errors), 1)[0], -0.5, atol=0.06)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_finite_differences_match_a_nonlinear_textbook_ekf_in_any_unit(method, unit):
    values = np.linspace(1.0, 2.0, 10)[:, None]
    x, P = np.array([1.0, 0.5]), np.diag([0.3, 0.2])
    kf = make(
        method,
        pk.Model(lambda l, x: x + 0.1 * unit * np.sin(x[::-1] / unit), error=0.01 * unit**2),
        pk.Observations(values, operator=lambda l, x: np.sum((x / unit) ** 2), error=0.1),
        x * unit,
        P * unit**2,
    )
    for y in values:
        M = np.eye(2) + 0.1 * np.fliplr(np.diag(np.cos(x[::-1])))
        x, P = x + 0.1 * np.sin(x[::-1]), M @ P @ M.T + 0.01 * np.eye(2)
        H = 2 * x[None]
        x, P = kalman_update(x, P, y - x @ x + H @ x, H, 0.1 * np.eye(1))
    assert_allclose(kf.run().mean[-1] / unit, x, rtol=1e-7)
    assert_allclose(kf.covariance / unit**2, P, rtol=1e-7)


@given(seed=st.integers(0, 10**6), modes=st.integers(1, 6))
def test_rrsqrt_equals_a_kalman_filter_cut_to_its_leading_eigenvectors(seed, modes):
    problem = LinearProblem(seed, n=7)
    kf = pk.RRSQRTKF(*problem.hooks(), problem.x0, problem.P0, modes=modes)
    problem.P0 = leading_part(problem.P0, modes)
    means, covariances = problem.solve(lambda P: leading_part(P, modes))
    assert_allclose(kf.run().mean, means, atol=1e-8)
    assert kf.sqrt_covariance.shape == (modes, 7)
    assert_allclose(kf.sqrt_covariance.T @ kf.sqrt_covariance, covariances[-1], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("p", [0, 3, 40])
@pytest.mark.parametrize("noise_modes", [0, 4])
def test_tall_correction_with_weights_equals_dense_algebra(rng, p, noise_modes):
    n, modes = 1100, 50
    S, noise = rng.standard_normal((modes, n)), rng.standard_normal((noise_modes, n))
    x, y, weights = rng.standard_normal(n), rng.standard_normal(p), rng.uniform(0.1, 10, n)
    H = scipy.sparse.random(p, n, density=0.01, random_state=rng)
    observations = pk.Observations({1: y}, operator=H, error=2.0)
    model = still(error=pk.SquareRoot(noise), tangent=lambda l, x, dx: dx)
    kf = pk.RRSQRTKF(model, observations, x, pk.SquareRoot(S), modes=modes, weights=weights)
    kf.predict()
    assert len(kf.sqrt_covariance) == modes + noise_modes
    kf.correct()

    mean, P = kalman_update(x, S.T @ S + noise.T @ noise, y, H.toarray(), 2 * np.eye(p))
    weighted = P * np.outer(weights, weights)
    cut = leading_part(weighted, modes)
    assert_allclose(kf.mean, mean, atol=1e-10)
    assert_allclose(kf.covariance, cut / np.outer(weights, weights), atol=1e-8)
    assert kf.variance_kept == pytest.approx(np.trace(cut) / np.trace(weighted), abs=1e-10)


@pytest.mark.parametrize(("n", "members", "modes"), [(600, 12, 4), (600, 12, 9), (6, 30, 2)])
@pytest.mark.parametrize("observed", [True, False])
def test_rrsqrtenkf_is_the_enkf_projected_on_its_leading_modes(rng, n, members, modes, observed):
    ensemble, weights = 5 + rng.standard_normal((members, n)), rng.uniform(0.5, 2, n)
    values = [[4.0, 6.0, 5.5]] if observed else [[np.nan] * 3]
    hooks = still(error=0.1), pk.Observations(values, operator=[0, 2, 5], error=0.5)
    full = pk.ENKF(*hooks, ensemble=ensemble, seed=3)
    reduced = pk.RRSQRTENKF(*hooks, ensemble=ensemble, seed=3, modes=modes, weights=weights)
    full.run(), reduced.run()

    u, s, vt = np.linalg.svd((full.ensemble - full.mean) * weights, full_matrices=False)
    expected = full.mean + (u[:, :modes] * s[:modes]) @ vt[:modes] / weights
    assert_allclose(reduced.ensemble, expected, atol=1e-10)
    assert reduced.variance_kept == pytest.approx(np.sum(s[:modes] ** 2) / np.sum(s**2))
    root = reduced.sqrt_covariance
    assert root.shape == (modes, n)
    assert_allclose(root.T @ root, np.cov(expected.T), atol=1e-10)


@pytest.mark.parametrize(
    ("kind", "options"), [(pk.RRSQRTKF, {}), (pk.RRSQRTENKF, {"members": 9, "seed": 2})]
)
def test_steps_without_a_correct_call_are_reduced_too(kind, options):
    problem = LinearProblem()
    hooks = problem.hooks()[0], pk.Observations({}, error=1.0)
    called, skipped = (kind(*hooks, problem.x0, problem.P0, modes=2, **options) for _ in range(2))
    called.run(4)
    for _ in range(4):
        skipped.predict()
    skipped.correct()
    assert_allclose(skipped.covariance, called.covariance, atol=1e-12)
    assert np.linalg.matrix_rank(called.covariance, tol=1e-10) == 2


@pytest.mark.parametrize("uniform", [True, False])
def test_large_diagonal_model_error_is_projected_on_the_modes(rng, uniform):
    n = 400
    S, q = rng.standard_normal((5, n)), np.full(n, 0.2) if uniform else rng.uniform(0, 1, n)
    observations = pk.Observations({}, error=1.0)
    kf = pk.RRSQRTKF(still(error=q), observations, np.ones(n), pk.SquareRoot(S), modes=5)
    kf.run(1)
    full, projector = S.T @ S + np.diag(q), np.linalg.pinv(S) @ S
    expected = leading_part(full, 5) if uniform else projector @ full @ projector
    assert_allclose(kf.covariance, expected, atol=1e-9)
    assert kf.variance_kept == pytest.approx(np.trace(expected) / np.trace(full))


def test_diagonal_prior_that_the_modes_cannot_hold_is_reported():
    with pytest.warns(UserWarning, match="2 modes hold only 0.35"):
        kf = pk.RRSQRTKF(
            still(), pk.Observations({}, error=1), np.zeros(10), np.arange(1.0, 11), modes=2
        )
    assert_allclose(kf.variance, [0] * 8 + [9, 10])
    assert kf.variance_kept == pytest.approx(19 / 55)


@pytest.mark.parametrize("method", EXACT)
def test_every_form_of_covariance_and_operator_means_the_same(method):
    variances, values = np.array([0.5, 0.5, 0.5]), [[1.0, 2.0, 0.0], [0.5, 1.0, 2.0]]
    x, P = np.zeros(3), np.diag(variances)
    for y in values:
        x, P = kalman_update(x, P + np.diag(variances), np.array(y), np.eye(3), np.diag(variances))
    rotation = np.linalg.qr(np.arange(9.0).reshape(3, 3) ** 2)[0]
    forms = [0.5, variances, np.diag(variances), scipy.sparse.diags(variances)]
    forms += [pk.SquareRoot(np.sqrt(0.5) * rotation)]
    operators = [None, [0, 1, -1], np.eye(3, dtype=int), scipy.sparse.eye(3), lambda l, x: x]
    for form in forms:
        for operator in operators:
            for error in (form, lambda l, form=form: form):
                observations = pk.Observations(values, error=error, operator=operator)
                kf = make(method, still(error=error), observations, [0, 0, 0], form)
                assert_allclose(kf.run().mean[-1], x, atol=1e-11)
                assert_allclose(kf.covariance, P, atol=1e-11)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("vectorized", [True, False])
def test_hooks_see_the_shape_of_a_field(rng, method, vectorized):
    field, variances = rng.standard_normal((2, 3)), rng.uniform(1, 2, (2, 3))
    values = rng.standard_normal((3, 2))
    shaped = make(
        method,
        pk.Model(lambda l, x: np.roll(x, 1, axis=-2), error=variances, vectorized=vectorized),
        pk.Observations(values, operator=lambda l, x: x[..., 2], error=1, vectorized=vectorized),
        np.asfortranarray(field),
        variances,
    ).run()
    flat = make(
        method,
        pk.Model(lambda l, x: np.roll(x, 3), error=variances.ravel()),
        pk.Observations(values, operator=[2, 5], error=1),
        field.ravel(),
        variances.ravel(),
    ).run()
    assert_allclose(shaped.mean, flat.mean.reshape(3, 2, 3), atol=1e-10)
    assert shaped.to_xarray(["y", "x"])["variance"].dims == ("step", "y", "x")


def test_draws_have_the_given_covariance_and_exactly_the_given_mean(rng):
    P = random_covariance(rng, 3, rank=2)
    kf = pk.ENKF(still(), pk.Observations({}, error=1), [1, 2, 3], P, members=40_000, seed=0)
    assert_allclose(kf.mean, [1, 2, 3], atol=1e-12)
    assert_allclose(np.cov(kf.ensemble.T), P, atol=0.03 * P.max())
    assert_allclose(kf.covariance, np.cov(kf.ensemble.T), atol=1e-12)


def test_rrsqrtenkf_with_all_modes_equals_enkf():
    problem = LinearProblem()
    runs = [make(m, *problem.hooks(), problem.x0, problem.P0).run().mean for m in ENSEMBLE]
    assert_array_equal(*runs)
