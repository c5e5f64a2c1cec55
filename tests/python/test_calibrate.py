"""ES-MDA, against iterative_ensemble_smoother and the exact linear posterior."""

import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from iterative_ensemble_smoother import ESMDA
from numpy.testing import assert_allclose, assert_array_equal
from twins import with_warnings

import pykalman900 as pk
from pykalman900._runtime.kernels import Kernels

TIMES = np.arange(1.0, 9)
PRIORS = {"start": pk.Parameter(1, 100, log=True), "rate": pk.Parameter(0, 1)}


def decay(parameters):
    return parameters["start"] * np.exp(-parameters["rate"] * TIMES)


MEASURED = np.random.default_rng(0).normal(decay({"start": 10, "rate": 0.3}), 0.1)


def calibrated(simulate=decay, **options):
    return pk.calibrate(simulate, PRIORS, MEASURED, 0.01, **{"iterations": 8, "seed": 1} | options)


@settings(max_examples=10)
@given(
    seed=st.integers(0, 999), p=st.sampled_from([3, 50]), alpha=st.sampled_from([4, [9, 3, 1.8]])
)
def test_it_equals_iterative_ensemble_smoother_with_the_same_perturbations(seed, p, alpha):
    rng = np.random.default_rng(seed)
    prior, G = rng.normal(size=(30, 6)), rng.normal(size=(6, p))
    y, variances = rng.normal(size=p), rng.uniform(0.5, 2, p)

    def simulate(x):
        return np.tanh(x) @ G

    ours = pk.calibrate(simulate, prior, y, variances, iterations=alpha, seed=seed)
    peer, X = (
        ESMDA(variances, y, alpha=np.array(alpha, float) if np.ndim(alpha) else alpha),
        prior.T,
    )
    for step in range(1, peer.num_assimilations() + 1):
        draws = Kernels(float).perturbations(seed, step, 30, p) * np.sqrt(variances)
        peer.prepare_assimilation(
            Y=simulate(X.T).T, truncation=1.0, observation_perturbations=draws.T
        )
        X = peer.assimilate_batch(X=X)
    assert_allclose(ours.ensemble, X.T, atol=1e-9)


def posterior(mean, covariance, G, y, error):
    gain = covariance @ G.T @ np.linalg.inv(G @ covariance @ G.T + error)
    return mean + gain @ (y - G @ mean), covariance - gain @ G @ covariance


def test_it_converges_to_the_exact_linear_posterior_as_the_members_grow(rng):
    G, y, error = rng.normal(size=(4, 3)), rng.normal(size=4), 0.3 * (np.eye(4) + 1)
    mean, covariance = posterior(np.zeros(3), np.eye(3), G, y, error)
    for members in (100, 10_000, 400_000):
        prior = rng.normal(size=(members, 3))
        found = pk.calibrate(lambda x: x @ G.T, prior, y, error, vectorized=True, seed=1).ensemble
        assert_allclose(found.mean(axis=0), mean, atol=3 / math.sqrt(members))
        assert_allclose(np.cov(found.T), covariance, atol=2 / math.sqrt(members))


def test_with_no_perturbations_it_is_exact_for_the_members_own_prior(rng):
    G, y, prior = rng.normal(size=(4, 3)), rng.normal(size=4), rng.normal(size=(9, 3))
    y[2] = np.nan
    found = pk.calibrate(lambda x: G @ x, prior, y, 0.5, method="etkf", iterations=[5, 1, 2])
    kept = [0, 1, 3]
    exact = posterior(prior.mean(axis=0), np.cov(prior.T), G[kept], y[kept], 0.5 * np.eye(3))
    assert_allclose(found.parameters.mean, exact[0])
    assert_allclose(np.cov(found.ensemble.T), exact[1], atol=1e-12)
    assert_allclose(found.predicted, found.ensemble @ G.T)


@pytest.mark.parametrize(("n", "p"), [(2, 30), (10, 30), (40, 10)])
@pytest.mark.parametrize("members", [10, 20, 50, 100, 400])
def test_its_intervals_are_honest_or_it_warns(n, p, members):
    hits, said = [], []
    for seed in range(1000 // n):
        rng = np.random.default_rng(seed)
        G, truth, prior = rng.normal(size=(n, p)), rng.normal(size=n), rng.normal(size=(members, n))
        problem = lambda x, G=G: x @ G, prior, rng.normal(truth @ G), 1.0
        found, said = with_warnings(lambda a=problem: pk.calibrate(*a, vectorized=True, seed=1))
        hits.append(
            np.abs(found.ensemble.mean(axis=0) - truth) < 1.645 * found.ensemble.std(axis=0, ddof=1)
        )
    assert 0.85 <= np.mean(hits) <= 0.95 or "members are too few" in said[0]
    assert members < 400 or not said


@settings(max_examples=5)
@given(
    powers=st.lists(st.integers(-8, 8), min_size=2, max_size=2), origin=st.sampled_from([0, 1e6])
)
def test_another_origin_or_unit_only_shifts_or_scales_it(powers, origin):
    prior, unit = (
        np.random.default_rng(0).normal([10, 0.3], [2, 0.1], (40, 2)),
        10.0 ** np.array(powers),
    )

    def found(origin, unit):
        def simulate(x):
            return decay(dict(zip(PRIORS, x / unit - origin, strict=True)))

        members = pk.calibrate(simulate, (prior + origin) * unit, MEASURED, 0.01, seed=1).ensemble
        return members / unit - origin

    assert_allclose(found(origin, unit), found(0, 1), atol=1e-6)


def test_bounded_parameters_stay_inside_and_find_the_truth():
    seen = []
    found, said = with_warnings(lambda: calibrated(lambda own: seen.append(own) or decay(own)))
    assert all(1 <= own["start"] <= 100 and 0 <= own["rate"] <= 1 for own in seen)
    for name, truth in {"start": 10, "rate": 0.3}.items():
        assert (
            abs(found.parameters[name].mean - truth) < 3 * found.parameters[name].spread < truth / 5
        )
    assert (len(seen), said, found.misfit[-1] < 1.2 < found.misfit[0]) == (900, [], True)


def test_an_array_keeps_its_shape_precision_and_bounds_and_the_callers_is_left_alone(rng):
    prior = rng.uniform(0, 1, (50, 2, 3)).astype(np.float32)
    before = prior.copy()

    def simulate(x):
        x -= 1  # which is its own
        return x[0, 0] + 1

    found, said = with_warnings(lambda: pk.calibrate(simulate, prior, 0.0, 0.01, minimum=0, seed=1))
    assert (found.ensemble.shape, found.ensemble.dtype) == ((50, 2, 3), np.float32)
    assert 0 == found.ensemble.min() <= found.parameters.mean[0, 0] < 0.15
    assert "brought within the bounds" in said[0]
    assert_array_equal(prior, before)


def test_a_raster_is_localized_and_a_perturbed_parameter_keeps_its_draw():
    priors = {
        "field": pk.Parameter(start=0, spread=1, positions=range(10)),
        "offset": pk.Parameter(0, 1, estimate=False),
    }
    near = pk.Localization([*range(10), np.nan], [0], radius=2)
    problem = lambda own: own["field"][0] + own["offset"], priors, [3.0]
    found = pk.calibrate(*problem, 0.01, localization=near, seed=1).ensemble
    untouched = pk.calibrate(*problem, 1e300, seed=1).ensemble
    assert_array_equal(found["offset"], untouched["offset"])
    assert_allclose(found["field"][:, 2:], untouched["field"][:, 2:], atol=1e-12)
    assert found["field"][:, 0].mean() == pytest.approx(2.5, abs=0.2)


@pytest.mark.parametrize(
    "pool",
    [
        lambda: ThreadPoolExecutor(3),
        pytest.param(lambda: ProcessPoolExecutor(1, get_context("spawn")), marks=pytest.mark.slow),
    ],
)
def test_any_executor_gives_the_same_bits(pool, rng):
    problem = np.tanh, rng.normal(size=(20, 2)), [0.3, -0.2], 0.1
    with pool() as executor:
        found = pk.calibrate(*problem, seed=1, executor=executor)
    assert_array_equal(found.ensemble, pk.calibrate(*problem, seed=1).ensemble)
    assert_array_equal(found.ensemble, pk.calibrate(*problem, seed=1, vectorized=True).ensemble)


def crashing(parameters):
    if parameters["rate"] > 0.9:
        raise RuntimeError("no convergence")
    return decay(parameters) * (np.nan if parameters["rate"] < 0.05 else 1)


@pytest.mark.parametrize("workers", [0, 2])
def test_failed_members_are_dropped_with_a_warning_or_stop_it(workers):
    with ThreadPoolExecutor(2) as pool:
        executor = pool if workers else None
        found, said = with_warnings(lambda: calibrated(crashing, executor=executor))
        with pytest.raises(pk.ModelError, match="after 0 iterations, simulate failed") as caught:
            calibrated(crashing, executor=executor, on_failure="stop")
    assert 5 < len(found.failed) == 100 - len(found.predicted) == 100 - len(found.numbers) < 30
    assert f"{len(found.failed)} of 100 members failed" in said[0]
    assert found.parameters["rate"].mean == pytest.approx(0.3, abs=0.02)
    assert caught.value.member in found.failed
    assert isinstance(caught.value.__cause__, RuntimeError)


def test_a_fit_that_stays_far_off_gets_a_warning():
    _, said = with_warnings(lambda: calibrated(lambda own: np.full(8, own["start"])))
    assert "still miss the observations" in said[-1]


def test_it_goes_on_from_its_checkpoint_bit_for_bit_and_refuses_another(tmp_path):
    calls, path = [], tmp_path / "state"

    def interrupted(parameters):
        calls.append(1)
        if len(calls) == 350:
            raise KeyboardInterrupt
        return decay(parameters)

    with pytest.raises(KeyboardInterrupt):
        calibrated(interrupted, checkpoint=path, seed=None)
    found = calibrated(interrupted, checkpoint=path, seed=None)
    whole = calibrated(seed=found.seed)
    assert len(calls) == 350 + 600
    assert_array_equal(found.ensemble["rate"], whole.ensemble["rate"])
    assert_array_equal(found.misfit, whole.misfit)
    with pytest.raises(pk.InputError, match="the checksum of y and error"):
        pk.calibrate(decay, PRIORS, MEASURED + 1, 0.01, iterations=8, checkpoint=path)


def test_a_result_is_saved_whole_and_is_no_checkpoint(tmp_path):
    found = calibrated(crashing, final_run=False)
    found.save(path := tmp_path / "found")
    np.testing.assert_equal(vars(pk.Calibration.load(path)), vars(found))
    with pytest.raises(pk.InputError, match="is no checkpoint of calibrate"):
        calibrated(checkpoint=path)


def test_labelled_errors_are_matched_by_name():
    y, error = pd.Series({"a": 1.0, "b": pd.NA, "c": 3}), pd.Series({"c": 1e-9, "b": 1, "a": 1e9})
    found = pk.calibrate(lambda x: x[[0, 0, 0]], [[0.0], [1], [2]], y, error, method="etkf")
    assert found.parameters.mean == pytest.approx(3)


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        ({"simulate": lambda own: [1, 2]}, pk.InputError, r"returned shape \(2,\), but y has 8"),
        ({"simulate": lambda own: own["rat"]}, pk.ModelError, "KeyError.*100 of 100 members"),
        ({"parameters": {"rate": (0, 1)}}, pk.InputError, "each name to a Parameter"),
        ({"parameters": [1.0, 2]}, pk.InputError, "draws from the prior"),
        ({"error": 0}, pk.InputError, "every error must be above 0"),
        ({"y": [np.nan] * 8}, pk.InputError, "no observation"),
        ({"iterations": [1, -1]}, pk.InputError, "positive factors"),
        ({"minimum": 0}, pk.InputError, "Give each Parameter low and high"),
        ({"executor": 4}, pk.InputError, "must have submit"),
        ({"members": 10**9 + 1}, pk.InputError, "Use fewer members"),
    ],
)
def test_bad_input_is_refused(changes, kind, message):
    with pytest.raises(kind, match=message):
        pk.calibrate(
            **{"simulate": decay, "parameters": PRIORS, "y": MEASURED, "error": 1} | changes
        )


def test_named_predictions_meet_their_observations_and_a_transposed_table_is_refused():
    y, prior = pd.Series({"once": 1.0, "twice": 2.0}), np.linspace(-3, 3, 50)[:, np.newaxis]
    found = pk.calibrate(lambda x: pd.Series({"twice": 2 * x[0], "once": x[0]}), prior, y, 1e-4)
    assert found.ensemble.mean() == pytest.approx(1, abs=0.01)
    with pytest.raises(pk.InputError, match=r"returned shape \(2, 4\), but y has \(4, 2\)"):
        pk.calibrate(lambda x: np.zeros((2, 4)), prior, np.zeros((4, 2)), 1)


def test_an_executor_that_has_broken_down_is_not_taken_for_failed_members():
    with (
        ThreadPoolExecutor(1, initializer=lambda: 1 / 0) as broken,
        pytest.raises(pk.ModelError, match="executor has broken down"),
    ):
        pk.calibrate(abs, [[0.0], [1.0]], [1.0], 1, executor=broken)
