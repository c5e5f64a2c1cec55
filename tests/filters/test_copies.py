"""Copies of a filter, and values that change after it was made."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from textbook import run_python, still
from twins import METHODS, Twin, build, with_warnings

import pykalman900 as pk


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def driven(l, x, parameters):
    return 0.9 * x


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, pickled])
def test_a_copy_goes_on_by_itself_as_the_original_would(method, clone):
    def started():
        model, *rest = Twin(steps=7).problem()
        if method == "DualENKF":
            parameters = {"a": pk.Parameter(0, 1)}
            kf = pk.DualENKF(pk.Model(driven), *rest, members=9, seed=1, parameters=parameters)
        else:
            kf = build(method, model, *rest, **{"inflation": 1.1} if method == "EnKS" else {})
        kf.predict(), kf.correct(), kf.predict()
        return kf

    expected, kf = started().run(), started()
    other = clone(kf)
    for result in (kf.run(), other.run()):
        assert_array_equal([result.mean, result.variance], [expected.mean, expected.variance])


def test_a_compiled_model_is_loaded_again_in_another_process(tmp_path):
    model = pk.CompiledModel(Path(__file__).parents[1] / "library/ring.f", "ring")
    kf = pk.EKF(model, pk.Observations({}, error=1), np.ones(6), 1.0)
    (tmp_path / "kf").write_bytes(pickle.dumps(kf))
    code = "import pickle; print(pickle.load(open('kf', 'rb')).run(2).mean.sum())"
    assert float(run_python(code, cwd=tmp_path)) == copy.deepcopy(kf).run(2).mean.sum()


def test_a_black_box_is_copied_with_its_executor_and_pickled_without(tmp_path):
    (tmp_path / "x").write_text("1.0")
    with ThreadPoolExecutor(1) as pool:
        restart = pk.Restart("x", format="text")
        model = pk.BlackBoxModel(["touch", "x"], tmp_path, restart, executor=pool)
        kf = pk.ENKF(model, pk.Observations([2.0], error=1), [1.0], 1.0, members=2, seed=1)
        with pytest.warns(pk.IgnoredInputWarning, match="executor cannot be pickled"):
            other = pickled(kf)
        assert_array_equal(other.run().mean, copy.deepcopy(kf).run().mean)


@pytest.mark.parametrize("method", METHODS)
def test_a_mapping_that_is_filled_step_by_step_equals_one_given_whole(method):
    twin, arrived = Twin(steps=5), {2: None}
    model, observations, *prior = twin.problem()
    live = build(method, model, pk.Observations(arrived, operator=twin.seen, error=0.25), *prior)
    whole, buffer = build(method, model, observations, *prior), np.empty(3)
    for step, values in enumerate(twin.values, 1):
        buffer[:] = values
        arrived[step] = buffer
        for kf in (live, whole):
            kf.predict(), kf.correct()
    assert_array_equal(live.mean, whole.mean)


def test_run_goes_on_to_the_values_that_have_arrived():
    arrived = {1: [3.0]}
    kf = pk.EKF(still(), pk.Observations(arrived, error=1), [0.0], 1.0)
    kf.run()
    arrived[3] = [6.0]
    assert_allclose(kf.run().mean[:, 0], [1.5, 3.0])


@pytest.mark.parametrize(
    ("values", "change", "message"),
    [
        ({1: [2.0], 3: [2.0]}, lambda values: values.update({2: [9.0]}), "after the filter had"),
        ({1: [2.0], 3: [2.0]}, dict.clear, "was removed or changed"),
        (np.array([2, np.nan, 2, np.nan]), lambda values: values.fill(9), "has changed since"),
        ([2.0, np.nan, 2.0], lambda values: values.append(9.0), "has changed since"),
    ],
)
def test_a_change_that_comes_too_late_is_not_ignored_in_silence(values, change, message):
    kf = pk.EKF(still(), pk.Observations(values, error=1), [0.0], 1.0)
    kf.run(2)
    change(values)
    result, said = with_warnings(kf.run)
    assert result.mean[-1, 0] == pytest.approx(4 / 3)
    assert message in said[0]
