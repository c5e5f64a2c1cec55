"""Large arrays are lent to hooks, which must not be able to tell them from copies."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from textbook import ENSEMBLE, make

import pykalman900 as pk
from pykalman900._runtime.callbacks import function
from pykalman900.filters import base

VALUES = np.arange(18.0).reshape(3, 6)
METHODS = ["ekf", "rrsqrtkf", *ENSEMBLE]


def in_place(x):
    x *= 2
    return x


class Keeping:
    """Doubles, and from some call on keeps an array. It spoils all those at every later call."""

    def __init__(self, double, kept_of, first_call):
        self.double, self.kept_of, self.calls_to_wait = double, kept_of, first_call
        self.kept = []

    def __call__(self, l, *arrays):
        for old, mark in self.kept:
            assert mark is None or (old == mark).all()  # so the filter has not written there
        self.kept = [(old, number) for number, (old, _) in enumerate(self.kept)]
        for old, mark in self.kept:
            old[...] = mark
        result = self.double(arrays[-1])
        self.calls_to_wait -= 1
        if self.calls_to_wait < 0:
            self.kept += [(self.kept_of(array), None) for array in arrays]
        return result


def run(method, hook, vectorized, tangent):
    options = {"vectorized": vectorized, "tangent": hook if tangent else None}
    model = pk.Model(hook, error=0.1, **options)
    observations = pk.Observations(VALUES, error=1, operator=hook, **options)
    result = make(method, model, observations, np.ones((2, 3)), 1.0, members=5).run()
    return [result.mean, result.variance]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("double", [in_place, lambda x: 2 * x, lambda x: in_place(x)[...]])
@pytest.mark.parametrize("kept_of", [lambda x: x, lambda x: x.reshape(-1)[1:][::2]])
@pytest.mark.parametrize("first_call", [0, 2, 10**6])
@pytest.mark.parametrize("tangent", [False, True])
def test_a_hook_may_keep_and_spoil_what_it_is_lent(
    monkeypatch, method, vectorized, double, kept_of, first_call, tangent
):
    expected = run(method, lambda l, *arrays: 2 * arrays[-1], vectorized, tangent)
    monkeypatch.setattr(function, "LEAST_BYTES", 0)
    monkeypatch.setattr(base, "COPY_LIMIT", 0)
    hook = Keeping(double, kept_of, first_call)
    assert_array_equal(run(method, hook, vectorized, tangent), expected)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_model_that_works_in_place_needs_no_second_ensemble(monkeypatch, rng, vectorized):
    monkeypatch.setattr(base, "COPY_LIMIT", 0)
    members = rng.normal(size=(8, 2**17))
    model = pk.Model(lambda l, x: in_place(x), vectorized=vectorized)
    kf = pk.ENKF(model, pk.Observations({}, error=1), ensemble=members)
    tracemalloc.start()
    kf.predict()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < members[0].nbytes / 4
    assert_array_equal(kf.ensemble, 2 * members)


def halve(l, x):
    return x / 2


@pytest.mark.parametrize("method", ["rrsqrtkf", "enkf"])
def test_buffers_are_no_part_of_a_pickle_or_a_copy(rng, method):
    root = pk.SquareRoot(rng.normal(size=(2, 2**17)))
    options = {"modes": 2} if method == "rrsqrtkf" else {"members": 2, "seed": 0}
    problem = pk.Model(halve, vectorized=True), pk.Observations({}, error=1), np.ones(2**17), root
    kf = getattr(pk, method.upper())(*problem, **options)
    kf.run(2)
    stored = len(pickle.dumps(kf))
    assert stored < 4.1 * root.modes[0].nbytes  # mean, modes and the noise's variances
    assert_array_equal(copy.copy(kf).run(1).variance, kf.run(1).variance)


@pytest.mark.parametrize("place", ["model", "operator"])
@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [
        (lambda x: x * np.nan, pk.NumericalError, "member 0: .* NaN"),
        (lambda x: x[:1], pk.InputError, r"returned shape \(1,\)"),
        (lambda x: x.fill(9), pk.InputError, "returned None"),
        (lambda x: in_place(x)[7], IndexError, "out of bounds"),
    ],
)
def test_a_failure_on_lent_memory_changes_nothing(monkeypatch, place, fault, kind, message):
    monkeypatch.setattr(function, "LEAST_BYTES", 0)
    hooks = {"model": halve, "operator": halve, place: lambda l, x: fault(x)}
    observations = pk.Observations({0: [1, 1]}, error=1, operator=hooks["operator"])
    kf = make("enkf", pk.Model(hooks["model"]), observations, [1.0, 2.0], 1.0)
    before = kf.ensemble
    with pytest.raises(kind, match=message) as caught:
        kf.predict() if place == "model" else kf.correct()
    assert_array_equal(kf.ensemble, before)
    ours = [entry for entry in caught.traceback if "callbacks" in str(entry.path)]
    assert place == "model" or not any(entry.locals for entry in ours)
