"""On linear Gaussian twins a 90% interval covers 85 to 95%, or there was a warning."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import METHODS, STATIC, WITH_MEMBERS, Twin, build, smooth_root, with_warnings

import pykalman900 as pk

SEQUENTIAL = [method for method in METHODS if method not in STATIC]
LARGE_STATES = [
    method for method in METHODS if method not in ("EKF", "UKF", "RTS", "ParticleFilter")
]


def assert_honest(twin, method, **options):
    result, said = twin.run(method, **options)
    assert 0.85 <= twin.coverage(result) <= 0.95 or said, twin.coverage(result)
    return said


@pytest.mark.slow
@pytest.mark.parametrize("method", SEQUENTIAL)
@pytest.mark.parametrize("errors", ["diagonal", "low rank", "vague", "matrix"])
def test_a_method_that_loses_nothing_is_honest_and_quiet(method, errors):
    options = {"members": 200} if method in WITH_MEMBERS else {}
    said = assert_honest(Twin(errors=errors, gaps=0.2), method, **options)
    # Half a gain of 1 is too little, and no particle of a vague prior comes near the truth.
    assert bool(said) == (errors == "vague" and method in ("DEnKF", "ParticleFilter"))


@pytest.mark.slow
@pytest.mark.parametrize("method", STATIC)
@pytest.mark.parametrize("errors", ["diagonal", "low rank", "vague"])
@pytest.mark.parametrize("model_error", [0, 0.4])
def test_a_fixed_covariance_is_honest_or_warns(method, errors, model_error):
    assert_honest(Twin(errors=errors, gaps=0.2), method, model_error=model_error)


@pytest.mark.slow
@pytest.mark.parametrize("method", WITH_MEMBERS)
@pytest.mark.parametrize("members", [6, 12, 20, 40])
def test_a_small_ensemble_is_honest_or_warns(method, members):
    assert_honest(Twin(steps=200), method, members=members)


@pytest.mark.parametrize("members", [6, 20, 40, 80, 150, 300, 1000])
@pytest.mark.parametrize("regularization", [0, 1.5])
@pytest.mark.parametrize(("n", "every"), [(2, 1), (6, 2), (12, 2)])
def test_few_particles_are_honest_or_warn(members, regularization, n, every):
    twin = Twin(n, every=every)
    assert_honest(twin, "ParticleFilter", members=members, regularization=regularization)


@pytest.mark.parametrize("method", ["ENKF", "ETKF", "DEnKF", "EnKS", "En3DVar"])
@pytest.mark.parametrize("inflation", [1.001, 1.05, pk.RTPS(0.2)], ids=str)
def test_a_little_inflation_does_not_hide_that_members_are_too_few(method, inflation):
    said = assert_honest(Twin(n=40, steps=9, every=1), method, members=15, inflation=inflation)
    assert "15 members are too few" in " ".join(said)


@pytest.mark.slow
@pytest.mark.parametrize("method", LARGE_STATES)
@pytest.mark.parametrize("errors", ["diagonal", "low rank"])
@pytest.mark.parametrize(
    ("n", "every"),
    [
        (256, 64),  # the most variances that get a mode each in the RRSQRTKF
        (257, 64),
        (200, 2),  # more observations than members
        (1001, 100),  # past the most that get one in Var3D
    ],
)
def test_a_large_state_is_honest_or_warns(method, errors, n, every):
    options = {"modes": 20} if method.startswith("RRSQRT") else {}
    assert_honest(Twin(n, 3 if errors == "diagonal" else 80, errors, every), method, **options)


@pytest.mark.parametrize("method", ["ETKF", "EnKS", "En4DVar"])
@pytest.mark.parametrize("radius", [3, 8, 30])
def test_a_localized_method_is_honest_or_warns(method, radius):
    twin = Twin(n=60, steps=40)
    near = pk.Localization(range(60), twin.seen, radius, period=60)
    assert_honest(twin, method, members=40, localization=near)


@pytest.mark.slow
@pytest.mark.parametrize("method", WITH_MEMBERS)
@pytest.mark.parametrize(
    "options",
    [
        {"inflation": 1.05},
        {"inflation": 1.5},
        {"inflation": pk.RTPS(0.4)},
        {"inflation": pk.RTPS(0.9)},
        {"minimum": 0},
        {"minimum": 1},
    ],
    ids=str,
)
def test_inflation_and_bounds_are_honest_or_warn(method, options):
    steps = 600 if isinstance(options.get("inflation"), pk.RTPS) else 200
    assert_honest(Twin(steps=steps, level=1.5, every=1), method, members=150, **options)


@pytest.mark.parametrize("inflation", [1.3, pk.RTPS(0.9), pk.AdaptiveInflation(0.2)], ids=str)
@pytest.mark.parametrize("localized", [False, True])
def test_the_enks_is_not_made_too_sure_by_inflation(inflation, localized):
    twin = Twin(every=1)
    near = pk.Localization(range(6), range(6), 4, period=6) if localized else None
    options = {"members": 300, "lag": 8, "inflation": inflation, "localization": near}
    assert twin.coverage(twin.run("EnKS", model_error=0.3, **options)[0]) > 0.83


@pytest.mark.slow
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), errors=st.sampled_from(["diagonal", "low rank", "vague"]))
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("RTS", {}),
        ("RTS", {"lag": 1}),
        ("EnKS", {"members": 400}),
        ("EnKS", {"members": 400, "inflation": 1.2}),
        ("EnKS", {"members": 400, "inflation": pk.RTPS(0.9)}),
        ("EnKS", {"members": 80, "damping": 0.6}),
        ("En4DVar", {"members": 400, "minimum": -2}),
        ("HEnS", {"members": 400}),
    ],
    ids=str,
)
def test_a_smoother_is_no_worse_than_its_filter(method, options, seed, errors):
    twin = Twin(steps=120, errors=errors, gaps=0.2, seed=seed)
    result, said = twin.run(method, **options)
    if errors == "vague" and isinstance(options.get("inflation"), pk.RTPS):
        # Relaxation keeps a vague spread for most of the run, so the filter's own gains are wrong.
        assert "the spread is too large" in said[0]
    else:
        assert twin.rmse(result.mean) <= twin.rmse(result.filtered_mean)


def test_4dvar_is_no_worse_than_its_filter_under_a_perfect_model():
    rng, model = np.random.default_rng(0), pk.Model(lambda l, x: np.roll(x, 1))
    start = rng.standard_normal(30)
    truth = np.array([np.roll(start, step) for step in range(1, 11)])
    seen = pk.Observations(rng.normal(truth[:, ::10], 0.3), operator=[0, 10, 20], error=0.09)
    result = pk.Var4D(model, seen, np.zeros(30), 1.0, window=10).run()
    assert np.std(result.mean - truth) < 0.6 * np.std(result.filtered_mean - truth)


def test_a_reduction_warns_once_and_says_how_much_it_drops():
    n, prior = 400, pk.SquareRoot(smooth_root(400, 20))
    problem = pk.Model(lambda l, x: x, error=0.1), pk.Observations({}, error=1), np.zeros(n), prior
    _, said = with_warnings(lambda: pk.RRSQRTKF(*problem, modes=20).run(5))
    assert len(said) == 1
    assert "20 modes has dropped 95% as much variance as the model's error has added" in said[0]


@pytest.mark.parametrize("method", ["RRSQRTKF", "RRSQRTENKF", "ChaosFilter"])
def test_a_variable_in_a_small_unit_is_not_dropped_in_silence(method):
    problem = pk.Model(lambda l, x: x), pk.Observations({}, error=1), np.zeros(3), [1, 1, 1e-10]
    size = {"inputs": 2} if method == "ChaosFilter" else {"modes": 2}
    _, said = with_warnings(lambda: build(method, *problem, **size).run(1))
    assert "of some variable's own variance" in said[0]


def test_a_warning_points_at_the_users_line_and_is_not_repeated_after_a_checkpoint(tmp_path):
    problem = Twin(n=40, steps=6).problem()
    with pytest.warns(pk.ApproximationWarning, match="10 members are too few") as caught:
        (kf := build("ETKF", *problem, members=10)).run(3)
    assert caught[0].filename == __file__
    kf.save(tmp_path / "kf")
    (later := build("ETKF", *problem, members=10)).load(tmp_path / "kf")
    assert with_warnings(later.run)[1] == []


def test_a_covariance_that_its_modes_cannot_hold_warns():
    with pytest.warns(pk.ApproximationWarning, match="Raise modes or length"):
        pk.correlated_root(np.arange(200), 1.0, 3, modes=10, kernel="exponential")


@pytest.mark.parametrize(("method", "inflation"), [("ENKF", 1.06), ("DEnKF", 1.01), ("ETKF", 1.02)])
def test_a_well_tuned_filter_of_lorenz_96_is_not_told_to_raise_its_members(method, inflation):
    rng, model = np.random.default_rng(0), pk.Lorenz96()
    states = [8 + rng.standard_normal(40)]
    for step in range(500):
        states.append(model.step(step, states[-1]))
    start, truth = states[200], np.array(states[201:])
    observations = pk.Observations(rng.normal(truth), error=1.0)
    kf = build(method, model, observations, start, 0.01, members=40, inflation=inflation)
    result, said = with_warnings(kf.run)
    assert np.mean(np.abs(result.mean - truth) < 1.645 * np.sqrt(result.variance)) > 0.85
    assert not any("too few" in message for message in said)
