import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.stats
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal
from textbook import ALL, make, run_python, still

import pykalman900 as pk

NOTHING = pk.Observations({}, error=1.0)


def test_hooks_get_the_steps_that_the_manual_promises():
    log = []

    def logged(name, value):
        return lambda l, *x: log.append((name, l)) or value

    model = pk.Model(logged("step", 0), error=logged("Q", 1), tangent=logged("tangent", 1))
    observations = pk.Observations(logged("y", 1), error=logged("R", 1))
    result = pk.EKF(model, observations, [0], 1).run(1)
    assert log == [("Q", 0), ("step", 0), ("tangent", 0), ("y", 1), ("R", 1)]
    assert_array_equal(result.to_xarray()["step"], [1])


def test_each_observation_counts_exactly_once():
    def build():
        return pk.EKF(still(), pk.Observations({0: 3, 1: 3, 2: 3}, error=1), [0], 1)

    whole, by_hand = build(), build()
    assert_allclose(whole.run().variance[:, 0], [1 / 3, 1 / 4])
    by_hand.correct(), by_hand.correct(), by_hand.predict()
    assert_array_equal(by_hand.run().steps, [2])
    assert_allclose(by_hand.variance, 1 / 4)
    assert by_hand.run().mean.shape == (0, 1)


@pytest.mark.parametrize("method", ALL)
def test_iterate_yields_the_rows_of_run(method):
    def build():
        return make(method, still(error=1), pk.Observations(lambda l: l, error=1), [0], 1)

    estimates = list(itertools.islice(build().iterate(), 4))
    assert [estimate.step for estimate in estimates] == [1, 2, 3, 4]
    assert_array_equal([estimate.mean for estimate in estimates], build().run(4).mean)


@pytest.mark.parametrize("method", ALL)
def test_lists_integers_and_odd_arrays_give_the_same_run_and_are_left_alone(method):
    def run(convert):
        arrays = [convert(a) for a in ([1, 2], [[2, 1], [1, 2]], [[1, 2], [3, 4]], [1, 2])]
        state, covariance, values, error = arrays
        before = [np.array(a) for a in arrays]
        model = pk.Model(lambda l, x: convert(np.ones(2, int)) + x, error=error)
        kf = make(method, model, pk.Observations(values, error=error), state, covariance)
        kf.mean[:] = kf.covariance[:] = 99
        mean = kf.run().mean
        np.testing.assert_equal([np.array(a) for a in arrays], before)
        return mean

    expected = run(lambda a: np.array(a, float))
    for convert in (
        lambda a: np.asarray(a).tolist(),
        np.array,
        lambda a: np.repeat(np.array(a, float), 2, axis=-1)[..., ::2],
        lambda a: np.broadcast_to(np.array(a, float), np.shape(a)),
        lambda a: np.array(a, ">f8", order="F"),
    ):
        assert_array_equal(run(convert), expected)


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("place", ["covariance", "Q", "R"])
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([[1, 2], [2, 1]], "not positive semidefinite"),
        ([[0, 1e-9], [1e-9, 1]], "not positive semidefinite"),
        ([[1e20, 2e10], [2e10, 1]], "not positive semidefinite"),
        ([1, -1], "negative variance -1"),
        ([[1, 0.5], [0, 1]], "must be symmetric"),
        ([1, np.nan], "NaN"),
        (np.inf, "infinit"),
        ([1, 1, 1], "has 3 variances, but .* has 2"),
        (np.ones((2, 3)), r"shape \(2, 3\)"),
        (pk.SquareRoot(np.ones((2, 3))), r"shape \(\d, 3\)"),
        ("1", "real numbers"),
    ],
)
def test_a_bad_covariance_is_named(method, place, bad, message):
    given = {"covariance": 1.0, "Q": 1.0, "R": 1.0, place: bad}
    name = {"covariance": "covariance", "Q": "the model's error", "R": "error"}[place]
    with pytest.raises(pk.InputError, match=f"^{name} .*{message}"):
        make(
            method,
            still(error=given["Q"]),
            pk.Observations([[1, 2]], error=given["R"]),
            [0, 0],
            given["covariance"],
        ).run()


def observing(values=((1, 2),), **options):
    return pk.EKF(still(), pk.Observations(values, error=1, **options), [0, 0], 1).run()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: observing([[1, 2, 3]]), "identity, gives 2 values, but step 1 has 3"),
        (lambda: observing([[1, 2], [3]]), "values must be a rectangular array"),
        (lambda: observing([[1, np.inf]]), r"values is infinite at \[0, 1\]"),
        (lambda: observing({-1: [1, 2]}), "a step in values must be a whole number"),
        (lambda: observing(lambda l: None), "run needs steps"),
        (lambda: observing(operator=[0, 2]), "index 2, but the state has 2"),
        (lambda: observing(operator=[0.0, 1.0]), "operator must be integer indices"),
        (lambda: observing(operator=np.ones((2, 3))), r"operator has shape \(2, 3\)"),
        (lambda: observing(tangent=abs), "tangent is only for"),
        (lambda: pk.Model(0.9), "step must be a function"),
        (lambda: pk.EKF(abs, NOTHING, [0], 1), "model must be a Model"),
        (lambda: pk.EKF(still(), NOTHING, [], 1), "state must have 1 to"),
        (lambda: pk.EKF(still(), NOTHING, [0, np.nan], 1), r"state must be finite.*\[1\]"),
        (lambda: pk.EKF(still(), NOTHING, [0], None), "covariance must be"),
        (lambda: pk.EKF(still(), NOTHING, [0], 1).run(-1), "steps must be"),
        (lambda: pk.RRSQRTKF(still(), NOTHING, [0], 1, modes=0), "modes must be"),
        (lambda: pk.RRSQRTKF(still(), NOTHING, [0], 1, modes=1, weights=[0]), "must be positive"),
        (lambda: pk.ENKF(still(), NOTHING, [0], 1, members=1), "members must be .* at least 2"),
        (lambda: pk.ENKF(still(), NOTHING, [0], 1, members=2, seed=0.5), "seed must be"),
        (lambda: pk.ENKF(still(), NOTHING, [0]), "needs state and covariance"),
        (lambda: pk.ENKF(still(), NOTHING, [0], ensemble=[[0], [1]]), "not both"),
        (lambda: pk.ENKF(still(), NOTHING, ensemble=[[0], [np.nan]]), "member 1 has NaN"),
        (lambda: pk.RRSQRTENKF(still(), NOTHING, [0], 1, members=2, modes=3), "at most 2"),
        (lambda: pk.ENKF(still(), NOTHING, np.zeros(10**6), 1, members=10**8), "800.0 TB"),
        (lambda: pk.EKF(still(), NOTHING, np.zeros(999), 1).run(10**9), "Use iterate"),
        (
            lambda: pk.EKF(still(), NOTHING, np.zeros(10**6), 1),
            "an EKF with 1,000,000 states needs 8.0 TB for its covariance. Use RRSQRTKF or ENKF.",
        ),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(pk.InputError, match=message):
        attempt()


@pytest.mark.parametrize("method", ["rrsqrtkf", "enkf", "rrsqrtenkf"])
def test_large_filters_hold_nothing_square(rng, method):
    n = 200_000  # an n x n or p x p array would take 320 GB
    options = {"modes": 4} if method != "enkf" else {}
    options |= {"members": 6, "seed": 0} if method != "rrsqrtkf" else {}
    observations = pk.Observations(np.ones((2, n)), error=np.ones(n))
    prior = pk.SquareRoot(rng.standard_normal((5, n)))
    tracemalloc.start()
    kf = getattr(pk, method.upper())(still(error=0.1), observations, np.zeros(n), prior, **options)
    assert kf.run().variance.mean() < 0.1
    assert tracemalloc.get_traced_memory()[1] < 100 * 8 * n
    tracemalloc.stop()
    with pytest.raises(pk.InputError, match=r"320\.0 GB for its covariance"):
        _ = kf.covariance


@pytest.mark.parametrize("method", ALL)
def test_a_seed_gives_the_same_run_on_one_or_two_threads(rng, method):
    n = 700 if method == "ekf" else 9001
    prior, noise = (pk.SquareRoot(rng.standard_normal((modes, n))) for modes in (20, 5))
    model = pk.Model(lambda l, x: np.roll(x, 1), error=lambda l: noise if l else 0.1)
    observations = pk.Observations(rng.standard_normal((3, 30)), error=1, operator=range(30))
    options = {"modes": 12} if method.startswith("rrsqrt") else {}
    options |= {"members": 20, "seed": 7} if method.endswith("enkf") else {}
    runs = []
    for threads in (1, 2):
        with threadpoolctl.threadpool_limits(threads):
            assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {threads}
            kind = getattr(pk, method.upper())
            runs.append(kind(model, observations, np.zeros(n), prior, **options).run())
    assert_allclose(runs[0].mean, runs[1].mean, atol=1e-11)
    assert_allclose(runs[0].variance, runs[1].variance, atol=1e-11)


def noise_of(seed, members=3, n=2000, steps=1):
    """The draws themselves: a model that forgets leaves only its noise."""
    model = pk.Model(lambda l, x: 0 * x, error=1.0)
    kf = pk.ENKF(model, NOTHING, ensemble=np.zeros((members, n)), seed=seed)
    kf.run(steps)
    return kf


def philox(counter, key):
    for _ in range(10):
        a, b = 0xD2511F53 * counter[0], 0xCD9E8D57 * counter[2]
        counter = [
            b >> 32 ^ counter[1] ^ key[0],
            b % 2**32,
            a >> 32 ^ counter[3] ^ key[1],
            a % 2**32,
        ]
        key = [(key[0] + 0x9E3779B9) % 2**32, (key[1] + 0xBB67AE85) % 2**32]
    return counter


def test_draws_are_philox_keyed_by_seed_step_member_and_purpose():
    assert philox([0] * 4, [0, 0]) == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
    words = philox([1500 // 4, 2, 3, 1], [0xFEDCBA98, 0x76543210])
    u = (np.array(words) + 0.5) / 2**32
    pairs = np.sqrt(-2 * np.log(u[::2])) * np.exp(2j * np.pi * u[1::2])
    drawn = noise_of(0x76543210FEDCBA98, steps=4).ensemble[2, 1500:1504]
    assert_allclose(drawn, pairs.view(float), atol=1e-13)


def test_draws_are_normal_and_independent():
    draws = np.vstack([noise_of(seed, steps=steps).ensemble for seed in (0, 1) for steps in (1, 2)])
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef(draws) - np.eye(12)).max() < 4 / np.sqrt(2000)


def test_an_unseeded_run_is_new_and_can_be_repeated():
    first, second = noise_of(None), noise_of(None)
    assert not np.allclose(first.ensemble, second.ensemble)
    assert_array_equal(noise_of(first.seed).ensemble, first.ensemble)


def test_import_leaves_the_heavy_libraries_alone():
    code = "import sys, pykalman900; print({'pandas', 'xarray', 'matplotlib'} & set(sys.modules))"
    assert run_python(code) == "set()\n"
