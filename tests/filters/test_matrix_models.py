"""A model that is a matrix, and the routes that take its steps without Python."""

import copy
import pickle
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from textbook import kalman_update, random_covariance, rational_filter

import pykalman900 as pk

STEPS = 14


class Problem:
    """Every size and form of a linear problem, with gaps and steps that have no value at all."""

    def __init__(self, seed, n=4, p=3, noise="matrix", correlated=False, varying=False):
        rng = np.random.default_rng(seed)
        self.F = rng.normal(0, n**-0.5, (STEPS if varying else 1, n, n))
        self.F *= rng.random((n, n)) < 0.7
        self.H, self.x0, self.P0 = rng.normal(size=(p, n)), rng.normal(size=n), np.eye(n) + 0.3
        self.Q = {
            "none": np.zeros((n, n)),
            "diagonal": np.diag(rng.random(n) * (rng.random(n) < 0.7)),
            "matrix": random_covariance(rng, n),
            "low rank": random_covariance(rng, n, 1),
        }[noise]
        self.R = random_covariance(rng, p) + np.eye(p) if correlated else np.diag(rng.random(p) + 1)
        self.y = np.where(rng.random((STEPS, p)) < 0.25, np.nan, rng.normal(size=(STEPS, p)))
        self.y[5] = np.nan

    def at(self, l):
        return self.F[l % len(self.F)]

    def as_matrices(self, form=np.asarray):
        F = [form(own) for own in self.F] if len(self.F) > 1 else form(self.F[0])
        observations = pk.Observations(self.y, operator=form(self.H), error=self.R)
        return pk.Model(F, error=self.Q), observations, self.x0, self.P0

    def as_functions(self):
        model = pk.Model(
            lambda l, x: self.at(l) @ x,
            tangent=lambda l, x, dx: self.at(l) @ dx,
            adjoint=lambda l, x, dx: self.at(l).T @ dx,
            error=self.Q,
        )
        observations = pk.Observations(
            self.y,
            operator=lambda l, x: self.H @ x,
            tangent=lambda l, x, dx: self.H @ dx,
            adjoint=lambda l, x, dy: self.H.T @ dy,
            error=self.R,
        )
        return model, observations, self.x0, self.P0

    def moments(self, lag):
        """The Kalman filter on a state that carries all earlier ones along."""
        n = len(self.x0)
        x, P, found = self.x0, self.P0, np.empty((2, STEPS, n))
        for l, y in enumerate(self.y):
            grown = np.vstack([self.at(l) @ np.eye(n, len(x)), np.eye(len(x))])
            x, P = grown @ x, grown @ P @ grown.T
            P[:n, :n] += self.Q
            seen = ~np.isnan(y)
            H, R = self.H[seen] @ np.eye(n, len(x)), self.R[np.ix_(seen, seen)]
            x, P = kalman_update(x, P, y[seen], H, R)
            for back in range(min(lag, l) + 1):
                found[:, l - back] = x[back * n :][:n], P.diagonal()[back * n :][:n]
        return found


PROBLEMS = st.builds(
    Problem,
    seed=st.integers(0, 10**6),
    n=st.sampled_from([1, 2, 3, 4, 5, 7, 8, 9, 13, 16, 17, 26, 33]),
    p=st.sampled_from([1, 2, 5, 8, 9, 21]),
    noise=st.sampled_from(["none", "diagonal", "matrix", "low rank"]),
    correlated=st.booleans(),
    varying=st.booleans(),
)
FORMS = st.sampled_from([np.asarray, sparse.csr_array, sparse.coo_matrix])


@given(problem=PROBLEMS, form=FORMS, lag=st.sampled_from([None, 0, 1, 3, 50]))
def test_the_filter_and_the_smoother_equal_the_textbook_and_the_plain_route(problem, form, lag):
    expected = problem.moments(STEPS if lag is None else lag)
    for inputs in (problem.as_matrices(form), problem.as_functions()):
        filtered, smoothed = pk.EKF(*inputs).run(), pk.RTS(*inputs, lag=lag).run()
        assert_allclose([filtered.mean, filtered.variance], problem.moments(0), 1e-9, 1e-10)
        assert_allclose([smoothed.mean, smoothed.variance], expected, 1e-9, 1e-10)
        assert_array_equal(smoothed.filtered_variance, filtered.variance)


@given(
    problem=PROBLEMS,
    compiled=st.booleans(),
    dtype=st.sampled_from(["f4", "f8"]),
    kind=st.sampled_from([pk.EKF, pk.ETKF, pk.ENKF, *[pk.RTS] * 3]),
    lag=st.sampled_from([None, 0, 2]),
    most=st.sampled_from([1, 3, 100]),
)
def test_a_loop_over_gaps_gives_the_bits_of_single_steps(problem, compiled, dtype, kind, lag, most):
    model, observations, x0, P0 = problem.as_matrices() if compiled else problem.as_functions()
    options = {pk.EKF: {}, pk.RTS: {"lag": lag}}.get(kind, {"members": 6, "seed": 1})
    looped, single = (kind(model, observations, x0.astype(dtype), P0, **options) for _ in "ab")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pykalman900.filters.base.steps_in_one_call", lambda *_: most)
        result = looped.run()
    steps = list(single.iterate())
    assert_array_equal(result.mean, [step.mean for step in steps])
    assert_array_equal(result.variance, [step.variance for step in steps])
    assert_array_equal(looped.covariance, single.covariance)
    assert looped.final_step == single.final_step
    assert looped.warnings_given.keys() == single.warnings_given.keys()


@pytest.mark.parametrize("n", [128, 129])
def test_the_largest_small_state_and_the_next_are_the_kalman_filter(n):
    problem = Problem(1, n=n)
    result = pk.RTS(*problem.as_matrices(), lag=1).run()
    assert_allclose([result.mean, result.variance], problem.moments(1), 1e-9, 1e-10)


@pytest.mark.parametrize("prior", [1.0, 1e6, 1e9])
@pytest.mark.parametrize("error", [1.0, 1e-3, 0.0])
def test_vague_priors_and_exact_readings_keep_their_digits(prior, error):
    F, H = np.array([[1, 0.5], [0, 1]]), np.array([[1.0, 0]])
    values = np.arange(2 if error == 0 else 9)[:, np.newaxis] ** 1.5
    kf = pk.EKF(pk.Model(F), pk.Observations(values, operator=H, error=error), [0, 0], prior)
    kf.run()
    x, P = rational_filter([0, 0], prior * np.eye(2), F, H, [error], values)
    tolerance = 1e-13 * max(100, prior / max(error, 1e-3))
    assert_allclose(kf.mean, x, tolerance)
    assert_allclose(kf.covariance, P, tolerance, 1e-20)


@pytest.mark.parametrize("kind", [pk.EKF, pk.RTS, pk.ETKF])
def test_the_python_calls_of_a_run_do_not_grow_with_its_steps(kind):
    def calls(steps):
        values = np.where(np.arange(2 * steps).reshape(-1, 2) % 7 == 0, np.nan, 1.0)
        observations = pk.Observations(values, operator=[[1, 0], [1, 1]], error=1.0)
        options = {"members": 30, "seed": 0} if kind is pk.ETKF else {}
        kf = kind(pk.Model([[1, 0.1], [0, 0.9]], error=0.1), observations, [0, 0], 1.0, **options)
        events = []
        sys.setprofile(lambda frame, event, _: events.append(frame.f_globals["__name__"]))
        try:
            kf.run()
        finally:
            sys.setprofile(None)
        return sum(not name.endswith("watch") for name in events)  # which reads the tallies

    calls(20)
    assert calls(900) < calls(100) + 100


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (pk.RRSQRTKF, {"modes": 4}),
        (pk.ENKF, {"members": 9, "seed": 1}),
        (pk.EnKS, {"members": 9, "seed": 1, "lag": 2}),
        (pk.En4DVar, {"members": 9, "seed": 1, "window": 3}),
        (pk.HEnS, {"members": 9, "seed": 1, "window": 3}),
        (pk.Var4D, {"window": 3}),
    ],
)
def test_every_method_takes_a_matrix_for_the_function(form, kind, options):
    problem = Problem(2, noise="diagonal", varying=True)
    found, expected = (
        kind(*inputs, **options).run()
        for inputs in (problem.as_matrices(form), problem.as_functions())
    )
    assert_allclose([found.mean, found.variance], [expected.mean, expected.variance], 1e-6, 1e-8)


def test_a_matrix_can_be_checked_extended_and_given_a_shaped_state(rng):
    F = rng.normal(size=(6, 6))
    model, observations = pk.Model(F), pk.Observations({}, error=1)
    state = rng.normal(size=(2, 3))
    assert pk.check_adjoint(model, state) < 1e-12
    assert_allclose(
        pk.EKF(model, observations, state, 1.0).forecast(1).mean[0].ravel(), F @ state.ravel()
    )
    longer = pk.add_correlated_noise(model, observations, state, 1.0, 0.5, memory=3)
    assert_allclose(pk.EKF(*longer).forecast(1).mean[0, :6], F @ state.ravel())
    assert repr(model) == "Model(step=<6 x 6>)"


def test_a_large_sparse_model_advances_every_member(rng):
    n = 150_000
    F = sparse.diags_array([0.25, 0.5, 0.2], offsets=[-1, 0, 7], shape=(n, n))
    members = rng.normal(size=(31, n)).astype("f4")
    kf = pk.ENKF(pk.Model(F), pk.Observations({}, error=1), ensemble=members)
    kf.predict()
    assert_allclose(kf.ensemble, (F @ members.T).T, atol=1e-6)


def test_the_matrix_is_copied_and_survives_copies_of_the_filter():
    problem = Problem(3)
    kf, expected = pk.RTS(*problem.as_matrices()), problem.moments(STEPS)[0]
    problem.F[:] = 0
    kf.run(4)
    for other in (copy.copy(kf), copy.deepcopy(kf), pickle.loads(pickle.dumps(kf)), kf):
        assert_allclose(other.run().mean, expected[4:], atol=1e-10)


@pytest.mark.parametrize("lag", [None, 3])
def test_a_smoother_goes_on_from_a_checkpoint_made_after_a_loop(tmp_path, lag):
    inputs = Problem(4, noise="low rank").as_matrices()
    whole, first, second = (pk.RTS(*inputs, lag=lag) for _ in range(3))
    first.run(8)
    first.save(tmp_path / "file")
    second.load(tmp_path / "file")
    assert_array_equal(second.run().mean, whole.run().mean[8:])
    assert_array_equal(second.smoothed(11, 11)[0].variance, whole.smoothed(11, 11)[0].variance)


@pytest.mark.parametrize("kind", [pk.EKF, pk.RTS])
def test_a_run_past_the_last_matrix_stops_there_and_says_so(kind):
    kf = kind(pk.Model([np.eye(2)] * 5), pk.Observations(np.ones((9, 2)), error=1), [0, 0], 1.0)
    with pytest.raises(pk.InputError, match=r"step 5: .* end with the one from step 4"):
        kf.run()
    assert kf.step == 5
    assert_allclose(kf.variance, 1 / 6)


def test_an_unstable_matrix_ends_in_an_error_and_not_in_nan():
    observations = pk.Observations(np.full((900, 1), np.nan), error=1)
    kf = pk.EKF(pk.Model([[10.0]]), observations, [1.0], 1.0)
    with pytest.raises(pk.NumericalError, match=r"overflowed. Is the model unstable\?$"):
        kf.run()
    assert np.isfinite(kf.mean).all()


def test_a_message_from_the_loop_counts_the_missing_observations_too():
    values = [[1, 1, 1], [1, 1, 1], [np.nan, 1, 2]]
    observations = pk.Observations(values, operator=[0, 0, 0], error=[1, 1, 0])
    with pytest.raises(pk.NumericalError, match="step 3, observation 2: this exact"):
        pk.EKF(pk.Model([[1]]), observations, [0.0], 1.0).run()
    observations = pk.Observations([[1, np.nan]] * 3 + [[np.nan, 1]] * 2, error=[1, np.nan])
    kf = pk.EKF(pk.Model(np.eye(2)), observations, [0.0, 0.0], 1.0)
    with pytest.raises(pk.InputError, match="NaN or infinite for observation 1 of step 4"):
        kf.run()
    observations = pk.Observations([[1, np.nan]] * 3 + [[np.nan, 1], [1, np.nan]], error=1)
    near = pk.Localization([0, 1], [0, 50], 3)
    kf = pk.ETKF(pk.Model(np.eye(2)), observations, [0, 0], 1.0, members=4, localization=near)
    with pytest.warns(pk.IgnoredInputWarning, match="Observation 1 has no variable"):
        kf.run()


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((2, 3)), r"has shape \(2, 3\). Expected \(n, n\)"),
        ([1.0, 2.0], r"has shape \(2,\)"),
        (np.ones((0, 2, 2)), r"has shape \(0, 2, 2\)"),
        ([[1, np.nan], [0, 1]], "the model's matrix"),
        ([np.eye(2), np.eye(3)], r"from step 1 has shape \(3, 3\). Expected \(2, 2\)"),
        (np.eye(2) * 1j, "real numbers"),
        (sparse.eye(2, 3), r"has shape \(2, 3\)"),
        (sparse.eye(2) * np.inf, r"must be finite, but has NaN or infinity at \[0, 0\]"),
        (sparse.eye(2) * 1j, "real numbers"),
        ([sparse.eye(2), np.eye(3)], r"from step 1 has shape \(3, 3\)"),
        (np.eye(3), r"has shape \(3, 3\), but the state has 2 variables"),
        ("F", "a function .* or a matrix, not str"),
    ],
)
def test_a_bad_matrix_is_named(matrix, message):
    with pytest.raises(pk.InputError, match=message):
        pk.EKF(pk.Model(matrix), pk.Observations({}, error=1), [0, 0], 1.0)


def test_a_hook_beside_a_matrix_is_said_to_have_no_effect():
    with pytest.warns(pk.IgnoredInputWarning, match="tangent has no effect"):
        pk.Model(np.eye(2), tangent=lambda l, x, dx: dx)


def test_a_run_that_fails_still_gives_the_warnings_of_its_steps(rng):
    observations = pk.Observations(np.cumsum(rng.normal(size=400)), operator=[0], error=0.01)
    kf = pk.ETKF(pk.Model(np.diag([1, 30.0])), observations, [0, 0], 1.0, members=30, seed=1)
    with pytest.raises(pk.NumericalError):
        kf.run()
    assert "innovations" in kf.warnings_given
