import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal
from textbook import ALL, ENSEMBLE, LinearProblem, make, run_python, still

import pykalman900 as pk
from pykalman900.filters import base

VALUES = np.arange(6.0).reshape(3, 2)


class Flaky:
    """The identity, except on its third call."""

    def __init__(self, fault):
        self.fault, self.calls = fault, 0

    def __call__(self, l, x):
        self.calls += 1
        return self.fault(x) if self.calls == 3 else x


def with_hook(method, hook, place):
    model = pk.Model(hook if place == "model" else lambda l, x: x, error=0.1)
    operator = hook if place == "operator" else None
    return make(method, model, pk.Observations(VALUES, error=1, operator=operator), [1, 2], 1.0)


def throw(error):
    def fault(x):
        x[:] = 99
        raise error

    return fault


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("place", ["model", "operator"])
@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt, SystemExit, StopIteration])
def test_a_hooks_exception_arrives_unchanged_and_the_run_can_go_on(capfd, method, place, kind):
    error = kind("mine")
    kf = with_hook(method, Flaky(throw(error)), place)
    with pytest.raises(kind) as caught:
        kf.run()
    assert caught.value is error
    assert caught.traceback[-1].name == "fault"
    assert_array_equal(kf.run().mean[-1], with_hook(method, lambda l, x: x, place).run().mean[-1])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("place", ["model", "operator"])
@pytest.mark.parametrize(
    ("fault", "kind", "message"),
    [
        (lambda x: x * np.nan, pk.NumericalError, r"step \d, (member 2|mode 1): .* NaN"),
        (lambda x: np.ma.masked_all(2), pk.NumericalError, "NaN"),
        (lambda x: x[:1], pk.InputError, r"returned shape \(1,\) at step \d, but \(2,\)"),
        (lambda x: 1.0, pk.InputError, r"returned shape \(\)"),
        (lambda x: None, pk.InputError, "returned None"),
        (lambda x: x * 1j, pk.InputError, "must be real numbers"),
        (lambda x: "ab", pk.InputError, "must be real numbers"),
    ],
)
def test_a_bad_result_is_named_and_changes_nothing(capfd, method, place, fault, kind, message):
    kf = with_hook(method, Flaky(fault), place)
    if place == "operator":
        kf.predict()
    before = kf.step, kf.mean, kf.covariance
    with pytest.raises(kind, match=message):
        kf.predict() if place == "model" else kf.correct()
    np.testing.assert_equal((kf.step, kf.mean, kf.covariance), before)
    assert capfd.readouterr() == ("", "")


def test_a_numerical_error_carries_its_step_and_member():
    model = pk.Model(lambda l, x: np.where((l == 2) & (x == 3), 1e300, x.astype(float)))
    kf = pk.ENKF(model, pk.Observations({}, error=1), ensemble=np.arange(5, dtype="f4")[:, None])
    with pytest.raises(pk.NumericalError) as caught:
        kf.run(5)
    assert (caught.value.step, caught.value.member) == (2, 3)


@pytest.mark.parametrize("method", ["rrsqrtkf", *ENSEMBLE])
def test_a_filter_too_large_to_copy_works_in_place_and_refuses_use_after_a_failure(
    monkeypatch, method
):
    expected = with_hook(method, lambda l, x: x, "model").run().mean
    monkeypatch.setattr(base, "COPY_LIMIT", 0)
    assert_array_equal(with_hook(method, lambda l, x: x, "model").run().mean, expected)
    kf = with_hook(method, Flaky(throw(KeyError())), "model")
    with pytest.raises(KeyError):
        kf.predict()
    for use in (kf.predict, kf.correct, kf.run, lambda: kf.mean):
        with pytest.raises(pk.UnusableFilterError, match="overwritten"):
            use()


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("vectorized", [True, False])
def test_a_hook_may_keep_and_spoil_its_arguments(method, vectorized):
    kept = []

    def hook(l, x):
        for old, _ in kept:
            old *= 0
        result = 2 * x
        x += 1
        kept.append((x, x.base))
        return result

    def run(function):
        model = pk.Model(function, vectorized=vectorized)
        observations = pk.Observations(VALUES, error=1, operator=function, vectorized=vectorized)
        return make(method, model, observations, [1.0, 2.0], 1.0, members=6).run().mean

    assert_array_equal(run(hook), run(lambda l, x: 2 * x))
    assert all(owner is None for _, owner in kept)


@pytest.mark.parametrize("method", ALL)
def test_a_hook_may_work_in_place_or_reuse_one_buffer(method):
    buffer = np.empty(2)
    hooks = [
        lambda l, x: 2 * x,
        lambda l, x: np.multiply(x, 2, out=x),
        lambda l, x: np.multiply(x, 2, out=buffer),
    ]
    plain, *others = (with_hook(method, hook, "model").run().mean for hook in hooks)
    assert_array_equal(others, [plain, plain])


def test_a_traceback_holds_no_view_of_fortrans_memory():
    kf = with_hook("ekf", Flaky(throw(KeyError())), "model")
    with pytest.raises(KeyError) as caught:
        kf.predict()
    callbacks = [entry for entry in caught.traceback if entry.name == "apply"]
    assert [dict(entry.locals) for entry in callbacks] == [{}]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_failing_hooks_leak_no_memory():
    grown = run_python("""
        import numpy as np, pykalman900 as pk
        def resident():
            return int(open("/proc/self/statm").read().split()[1]) * 4096
        def step(l, x):
            if len(x) > 1:
                raise KeyError
            return x
        root = pk.SquareRoot(np.random.default_rng(0).random((20, 100_000)))
        kf = pk.RRSQRTKF(pk.Model(step, vectorized=True), pk.Observations({}, error=1),
                         np.ones(100_000), root, modes=20)
        for attempt in range(40):
            if attempt == 5:
                before = resident()
            try:
                kf.predict()
            except KeyError:
                pass
        print(resident() - before)
    """)
    assert int(grown) < 50e6  # each call allocates 32 MB in Fortran


def test_real_interrupts_at_any_moment_leave_the_result_as_it_would_be():
    output = run_python("""
        import signal, warnings, numpy as np, pykalman900 as pk
        warnings.simplefilter("ignore", pk.ApproximationWarning)
        def build():
            root = pk.SquareRoot(np.random.default_rng(0).random((8, 3000)))
            observations = pk.Observations(np.ones((400, 2)), error=1, operator=lambda l, x: x[:2])
            return pk.RRSQRTKF(pk.Model(lambda l, x: 0.9 * x, error=root), observations,
                               np.ones(3000), root, modes=6)
        expected = build().run().mean[-1]
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        kf, interrupts, delays = build(), 0, np.random.default_rng(1)
        while True:
            try:
                signal.setitimer(signal.ITIMER_REAL, delays.uniform(1e-4, 5e-3))
                kf.run()
                signal.setitimer(signal.ITIMER_REAL, 0)
                break
            except KeyboardInterrupt:
                interrupts += 1
        print(interrupts > 10, np.array_equal(kf.mean, expected))
    """)
    assert output == "True True\n"


def test_filters_in_several_threads_match_their_serial_runs_and_restore_blas():
    def run(job):
        method, dtype = job
        problem = LinearProblem(seed=len(method), steps=60)
        return make(method, *problem.hooks(False), problem.x0.astype(dtype), problem.P0).run().mean

    jobs = [(method, dtype) for method in ALL for dtype in ("f4", "f8")]
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(run, jobs))
        assert threadpoolctl.threadpool_info() == before
    np.testing.assert_equal(together, [run(job) for job in jobs])


@pytest.mark.parametrize("method", ALL)
def test_a_filter_runs_inside_anothers_hook(method):
    def halfway_to_two(l, x):
        inner = make("rrsqrtkf", still(), pk.Observations([[2.0, 2.0]], error=1), x, 1.0)
        return inner.run().mean[0]

    expected = with_hook(method, lambda l, x: x / 2 + 1, "model").run().mean
    assert_allclose(with_hook(method, halfway_to_two, "model").run().mean, expected, atol=1e-7)


def test_a_filter_refuses_to_run_inside_its_own_hook():
    kf = with_hook("enkf", lambda l, x: kf.correct(), "model")
    with pytest.raises(pk.UnusableFilterError, match="middle of another call"):
        kf.predict()
    assert kf.step == 0


def test_a_forked_process_can_use_threads_after_its_parent_has():
    output = run_python("""
        import os, signal, warnings, numpy as np, pykalman900 as pk
        warnings.simplefilter("ignore", DeprecationWarning)  # about forking with threads
        X = np.random.default_rng(0).random((20, 50_000))
        expected = pk.analyse(X, X[:, :3], [1, 2, 3], 1)
        if os.fork() == 0:
            signal.alarm(10)
            os._exit(0 if np.array_equal(pk.analyse(X, X[:, :3], [1, 2, 3], 1), expected) else 1)
        print(os.wait()[1])
    """)
    assert output == "0\n"
