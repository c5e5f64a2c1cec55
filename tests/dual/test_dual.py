"""The dual filter, against the Kalman filter of a longer state and against known parameters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from textbook import kalman_update

import pykalman900 as pk


def pushed(l, x, parameters):
    return 0.7 * x + parameters["push"][..., np.newaxis]


def pushed_problem(pushes, seed=0, vectorized=True, error=1e-3):
    rng, x, values = np.random.default_rng(seed), 0.0, []
    for push in pushes:
        x = 0.7 * x + push + rng.normal(0, error**0.5)
        values.append(x + rng.normal(0, 0.2))
    model = pk.Model(pushed, error=error, vectorized=vectorized)
    return model, pk.Observations(values, error=0.04), [0.0], 0.5


FREE = {"push": pk.Parameter(start=-1, spread=2)}


def test_joint_estimation_is_the_kalman_filter_of_the_longer_state():
    model, _, *prior = pushed_problem([0])
    values = np.array([[1.4], [2.7], [3.2], [3.9], [4.0], [4.6]])
    problem = model, pk.Observations(values, error=0.04), *prior
    options = {"joint": True, "shrinkage": 1, "least_spread": 0, "members": 20_000, "seed": 1}
    found = pk.DualENKF(*problem, parameters=FREE, **options).run()
    x, P, M = np.array([0.0, -1]), np.diag([0.5, 4]), np.array([[0.7, 1], [0, 1]])
    for y in values:
        x, P = kalman_update(
            M @ x, M @ P @ M.T + np.diag([1e-3, 0]), y, np.eye(1, 2), 0.04 * np.eye(1)
        )
    push = found.parameters["push"]
    assert [found.mean[-1, 0], push.mean[-1]] == pytest.approx(x, abs=0.005)
    assert [found.variance[-1, 0], push.spread[-1] ** 2] == pytest.approx(np.diag(P), rel=0.05)


def test_the_dual_step_corrects_the_parameter_and_runs_the_model_again():
    seen = []

    def step(l, x, parameters):
        seen.append((l, x.copy(), parameters["push"]))
        return pushed(l, x, parameters)

    observations = pk.Observations([1.0], error=0.04)
    kf = pk.DualENKF(
        pk.Model(step, vectorized=True),
        observations,
        [0.0],
        0.5,
        parameters=FREE,
        members=5000,
        seed=2,
    )
    kf.run()
    (l0, x0, before), (l1, x1, after) = seen
    assert l0 == l1 == 0
    assert np.array_equal(x0, x1)
    assert np.array_equal(after, kf.parameters["push"])
    gain = 4 / (0.49 * 0.5 + 4 + 0.04)
    assert [before.mean(), after.mean()] == pytest.approx([-1, -1 + 2 * gain], abs=0.03)


@pytest.mark.parametrize("evolution", ["plain", "window"])
def test_kernel_smoothing_keeps_the_mean_and_the_variance(evolution):
    model, _, *prior = pushed_problem([0])
    nothing = pk.Observations({}, error=1)
    options = {"shrinkage": 0.8, "evolution": evolution, "members": 4000, "seed": 3}
    kf = pk.DualENKF(model, nothing, *prior, parameters=FREE, **options)
    first, found = kf.parameters["push"], kf.run(20).parameters["push"]
    assert found.mean == pytest.approx(-1, abs=1e-9)
    assert found.spread == pytest.approx(2, rel=0.12)
    assert abs(np.corrcoef(first, kf.parameters["push"])[0, 1]) < 0.1


@pytest.mark.parametrize("joint", [False, True])
def test_a_drifting_parameter_is_tracked_only_with_the_guard_which_reports(joint):
    truth = np.linspace(1, 3, 400)

    def run(least):
        options = {"least_spread": least, "joint": joint, "members": 60, "seed": 1}
        return (
            pk.DualENKF(*pushed_problem(truth), parameters=FREE, **options).run().parameters["push"]
        )

    guarded, collapsed = run(0.03), run(0)
    assert np.abs(guarded.mean - truth)[20:].mean() < 0.06
    assert ((guarded.lower < truth) & (truth < guarded.upper))[20:].mean() > 0.7
    assert abs(collapsed.mean[-1] - 3) > 0.5
    assert (guarded.held[-1] > 300, collapsed.held[-1]) == (True, 0)


@given(st.floats(0.01, 50), st.floats(0.01, 50), st.floats(-1e3, 1e3), st.sampled_from("lbho"))
def test_bounds_hold_whatever_the_observations_say(low, width, value, kind):
    prior = {
        "l": lambda: pk.Parameter(low, low + width, log=True),
        "b": lambda: pk.Parameter(low, low + width),
        "h": lambda: pk.Parameter(high=low, start=low - width, spread=width / 2),
        "o": lambda: pk.Parameter(low, start=low + width, spread=width / 2),
    }[kind]()
    model, observations = pk.Model(pushed, vectorized=True), pk.Observations([value] * 2, error=1e3)
    kf = pk.DualENKF(model, observations, [0.0], 1, parameters={"push": prior}, members=9, seed=0)
    kf.run()
    assert ((prior.low <= kf.parameters["push"]) & (kf.parameters["push"] <= prior.high)).all()


def test_each_member_gets_its_own_forcing_with_the_stated_error():
    def step(l, x, parameters, forcing):
        return np.column_stack([forcing["rain"], forcing["heat"]])

    forcing = {"rain": pk.Forcing([2, 8], 0.5, relative=True), "heat": pk.Forcing([1, -5], 3)}
    problem = pk.Model(step, vectorized=True), pk.Observations({}, error=1), np.zeros(2), 0
    kf = pk.DualENKF(*problem, parameters=FREE, forcing=forcing, members=20_000, seed=0)
    found = kf.run(2)
    assert found.mean == pytest.approx(np.array([[2, 1], [8, -5]]), rel=0.01)
    assert found.variance == pytest.approx(np.array([[1, 9], [16, 9]]), rel=0.08)
    assert kf.ensemble[:, 0].min() > 0
    with pytest.raises(pk.InputError, match="2 rows, and none for step 2"):
        kf.predict()


@pytest.mark.parametrize("evolution", ["plain", "window", "hierarchical"])
def test_a_raster_learns_near_the_observations_alone(evolution):
    places = np.arange(12.0)
    model = pk.Model(lambda l, x, p: p["level"], vectorized=True)
    observations = pk.Observations(np.full((30, 3), 2.0), operator=[0, 1, 2], error=0.01)
    prior = {"level": pk.Parameter(start=0, spread=1, positions=places)}
    options = {"localization": pk.Localization(places, places[:3], 2), "evolution": evolution}
    kf = pk.DualENKF(
        model, observations, np.zeros(12), 1, parameters=prior, members=40, seed=1, **options
    )
    level = kf.run().parameters["level"].mean[-1]
    assert level[:3] == pytest.approx(2, abs=0.15)
    if evolution == "hierarchical":  # the far cells borrow from the mean of all
        assert 0.05 < level[5:].min() < level[5:].max() < 1
    else:
        assert level[5:] == pytest.approx(0, abs=1e-9)


def test_it_resumes_survives_a_failed_second_run_and_needs_no_vectorized_model(tmp_path):
    def build(model=None, vectorized=True):
        own, *rest = pushed_problem([1.0] * 6, vectorized=vectorized)
        return pk.DualENKF(
            model or own, *rest, parameters=FREE, members=8, seed=4, evolution="window"
        )

    expected, calls = build().run(), iter(range(100))
    assert build(vectorized=False).run().mean == pytest.approx(expected.mean, abs=1e-12)

    def failing(l, x, parameters):
        return 1 / (next(calls) != 5) * pushed(l, x, parameters)

    kf = build(pk.Model(failing, error=1e-3, vectorized=True))
    with pytest.raises(ZeroDivisionError):
        kf.run()
    kf.save(tmp_path / "halfway")
    (later := build()).load(tmp_path / "halfway")
    assert np.array_equal(
        later.run().parameters["push"].mean[-1], expected.parameters["push"].mean[-1]
    )


def test_a_loaded_filter_perturbs_the_forcing_with_the_checkpoints_seed(tmp_path):
    def rained_on(l, x, parameters, forcing):
        return pushed(l, x, parameters) + forcing["rain"][..., np.newaxis]

    def build(seed):
        _, *rest = pushed_problem([1.0] * 3)
        model = pk.Model(rained_on, vectorized=True)
        forcing = {"rain": pk.Forcing(np.ones(3), 0.5)}
        return pk.DualENKF(model, *rest, parameters=FREE, forcing=forcing, members=8, seed=seed)

    saved, other = build(seed=1), build(seed=None)
    saved.save(tmp_path / "start")
    other.predict()
    other.load(tmp_path / "start")
    saved.predict()
    other.predict()
    assert other.variance == pytest.approx(saved.variance, rel=1e-12)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pk.Parameter(2, 1), "low < high"),
        (lambda: pk.Parameter(0, 1, log=True), "low > 0"),
        (lambda: pk.Parameter(0), "needs start and spread"),
        (lambda: pk.Parameter(0, 1, start=1), "inside the bounds"),
        (lambda: pk.Forcing([1, np.nan]), "finite"),
        (lambda: pk.DualENKF(*pushed_problem([1]), parameters={}, members=5), "use ENKF"),
        (lambda: pk.DualENKF(*pushed_problem([1]), parameters={"a": (0, 1)}), "to a Parameter"),
        (lambda: pk.DualENKF(*pushed_problem([1]), parameters=FREE, evolution="x"), "evolution"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(pk.InputError, match=message):
        make()
