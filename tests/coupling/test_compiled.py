import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pykalman900 as pk

NOTHING = pk.Observations({}, error=1)
HEAD = "subroutine step(l, n, x, status)\ninteger :: status\ndouble precision :: x(n)\n"
COUNTER = HEAD + "integer, save :: calls = 0\ncalls = calls + 1\nx = calls\nend\n"


@pytest.fixture
def source(tmp_path):
    def write(text, name="model.f90"):
        (path := tmp_path / "mon modèle" / name).parent.mkdir(exist_ok=True)
        path.write_text(text)
        return path

    return write


def advanced(model, members=4, dtype=float, steps=1):
    kf = pk.ENKF(model, NOTHING, ensemble=np.arange(members, dtype=dtype)[:, None])
    kf.run(steps)
    return kf.ensemble[:, 0]


def test_no_python_runs_for_a_member(source):
    model, counts = pk.CompiledModel(source(HEAD + "x = x + 1\nend"), "step"), []
    advanced(model)  # its first use, with the check for hidden state
    for members in (4, 400):
        kf, calls = pk.ENKF(model, NOTHING, [0], 1, members=members), []
        sys.setprofile(lambda frame, event, _, calls=calls: calls.append(frame.f_code.co_name))
        kf.predict()
        sys.setprofile(None)
        counts.append(len(calls))
        assert "apply" not in calls
    assert counts[0] == counts[1]


def test_saved_state_is_shared_in_order_by_default_and_not_at_all_when_isolated(source):
    assert_array_equal(advanced(pk.CompiledModel(source(COUNTER), "step")), [1, 2, 3, 4])
    assert_array_equal(advanced(pk.CompiledModel(source(COUNTER), "step")), [1, 2, 3, 4])
    assert_array_equal(advanced(pk.CompiledModel(source(COUNTER), "step", isolate=True)), [1] * 4)


def test_filters_in_two_threads_take_turns_in_a_common_block(source):
    body = "double precision, volatile :: w\ncommon /c/ w\nw = x(1)\n"
    body += "do i = 1, 20000\nw = w + 1\nend do\nx = w\nend"
    model = pk.CompiledModel(source(HEAD + body), "step")
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(lambda _: advanced(model, 50, steps=5), range(4)))
    assert_array_equal(runs, [np.arange(50) + 100_000] * 4)


@pytest.mark.parametrize("options", [{"thread_safe": True}, {"isolate": True}, {}])
def test_a_single_precision_module_with_a_tangent_and_a_setup(source, options):
    file = source("""
        module m
        real :: rate = 0
        contains
        subroutine start(); rate = 2; end subroutine
        subroutine time(l, n, x); real :: x(n); x = rate*x + l; end subroutine
        subroutine slope(l, n, x, dx); real :: x(n), dx(n); dx = x*dx; end subroutine
        end module
    """)
    model = pk.CompiledModel(file, "time", tangent="slope", setup="start", dtype="f4", **options)
    result = pk.EKF(model, NOTHING, np.float32([3, 1]), 1).run(2)
    assert_allclose(result.mean[-1], [13, 5])
    assert_allclose(result.variance[-1], [(3 * 6) ** 2, (1 * 2) ** 2])
    with pytest.raises(pk.InputError, match="the state is float64, but the compiled model"):
        pk.EKF(model, NOTHING, [3.0, 1.0], 1)


def test_a_ready_library_is_loaded(source):
    file = source("void go(int *l, int *n, double *x) { x[0] += 5; }", "model.c")
    subprocess.run(["cc", "-shared", "-fPIC", file, "-o", file.with_suffix(".so")], check=True)
    assert_array_equal(advanced(pk.CompiledModel(file.with_suffix(".so"), "go")), [5, 6, 7, 8])


def test_the_build_is_cached_until_an_included_file_changes(source, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    file, builds = source(HEAD + "include 'body.inc'\nend"), []
    for value in (1, 1, 2):
        source(f"x = {value}\n", "body.inc")
        assert_array_equal(advanced(pk.CompiledModel(file, "step")), [value] * 4)
        builds.append({path.stat().st_mtime_ns for path in tmp_path.glob("cache/*/*/model.so")})
    assert builds[0] == builds[1] < builds[2]


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (HEAD + "x = = 1\nend", "step", r"(?s)model.f90 did not compile:.*model.f90:4.*Error"),
        (HEAD + "call gone(x)\nend", "step", "(?s)did not compile.*gone_"),
        (HEAD + "end", "exit", "model.f90 has no public routine 'exit'"),
        ("subroutine step(l, n, x)\nreal x(n)\nend", "step", r"but takes \(int, int, float\)"),
        ("subroutine step(x)\nreal(8) x(3)\nend", "step", r"step must take \(l, n, x\)"),
    ],
)
def test_a_bad_source_is_explained(source, text, name, message):
    with pytest.raises(pk.InputError, match=message):
        pk.CompiledModel(source(text), name)


@pytest.mark.parametrize(
    ("fault", "isolate", "message"),
    [
        ("status = 7", False, "returned status 7"),
        ("status = 7", True, "returned status 7"),
        ("stop 'CFL violated'", True, "(?s)ended with exit code 0.*CFL violated"),
        ("stop 'CFL violated'", False, "the model ended at STOP CFL violated"),
        ("stop", False, r"the model ended at STOP\.$"),
        ("error stop 3", False, "the model ended at ERROR STOP 3"),
        ("call exit(0)", False, "the model ended at EXIT 0"),
        ("call abort()", True, "ended by signal 6"),
    ],
)
def test_a_failure_names_its_member_and_changes_nothing(source, capfd, fault, isolate, message):
    file = source(HEAD + f"if (x(1) == 2) {fault}\nx = x + 10\nend")
    kf = pk.ENKF(pk.CompiledModel(file, "step", isolate=isolate), NOTHING, ensemble=[[0], [2], [4]])
    with pytest.raises(pk.ModelError, match=message) as caught:
        kf.predict()
    assert (caught.value.step, caught.value.member, kf.mean[0]) == (0, 1, 2)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("declared", "takes"),
    [
        ("step(x)\nreal(8) x(3)", "double"),
        ("step(l, n, x)\nreal x(n)", "int, int, float"),
        ("step(n, l, x)\nreal(8) x(n)", "int, int, double sized by the first argument"),
        ("step(n, x, l)\nreal(8) x(n)", "int, double, int"),
        ("step(l, n, x)\nreal(8) x(:)", "int, int, double assumed-shape array"),
        ("step(l, n, x)\nreal(8), allocatable :: x(:)", "int, int, double allocatable"),
        ("step(l, n, x, dt)\nreal(8) x(n), dt", "int, int, double, double"),
        ("step(l, n, x)\ninteger(8) n\nreal(8) x(n)", "int, long, double"),
        ("step(l, n, x) bind(c)\nvalue l\nreal(8) x(n)", "int by value, int, double"),
    ],
)
def test_a_module_routine_with_other_arguments_is_refused(source, declared, takes):
    file = source(f"module m\ncontains\nsubroutine {declared}\nend subroutine\nend module")
    with pytest.raises(pk.InputError, match=rf"step must take \(l, n, x\).* but takes \({takes}\)"):
        pk.CompiledModel(file, "step")


def test_the_other_routines_are_checked_too_and_an_unusual_right_one_passes(source):
    file = source("""
        module m
        integer, parameter :: rk = selected_real_kind(12)
        contains
        subroutine step(l, n, x, status) bind(c, name="Step")
        real(rk) :: x(n, *)
        integer, optional :: status
        call inner(2)
        contains
        subroutine inner(k); x(:, 1) = k*x(:, 1); end subroutine
        end subroutine
        subroutine other(a); end subroutine
        end module
    """)
    assert_array_equal(pk.CompiledModel(file, "Step").step(0, [[1, 2]]), [[2, 4]])
    for role, message in [("setup", "no arguments"), ("tangent", r"\(l, n, x, dx\)")]:
        with pytest.raises(pk.InputError, match=f"other must take {message}"):
            pk.CompiledModel(file, "Step", **{role: "other"})


def test_step_spins_a_model_up_and_leaves_the_callers_state_alone(source):
    file = source(HEAD + "x = x + l\nif (l == 9) status = 4\nend")
    model, state = pk.CompiledModel(file, "step"), np.zeros(2)
    assert_array_equal(model.step(3, state), [3, 3])
    assert_array_equal(state, [0, 0])
    with pytest.raises(pk.ModelError, match=r"step 9.*returned status 4"):
        model.step(9, state)


def test_a_stop_in_the_setup_or_the_tangent_is_an_error_too(source):
    others = "subroutine start()\nstop 'no grid'\nend\n"
    others += "subroutine slope(l, n, x, dx)\nreal(8) x(n), dx(n)\nstop 5\nend"
    file = source(HEAD + "end\n" + others)
    with pytest.raises(pk.ModelError, match="the model's setup ended at STOP no grid"):
        pk.CompiledModel(file, "step", setup="start")
    with pytest.raises(pk.ModelError, match="the model ended at STOP 5"):
        pk.EKF(pk.CompiledModel(file, "step", tangent="slope"), NOTHING, [0.0], 1).predict()


@pytest.mark.slow
def test_a_stop_that_cannot_be_caught_ends_python_with_a_message_and_code_1(source):
    file = source(HEAD + "write (7, *) 'last words'\nstop\nend")
    subprocess.run(
        ["gfortran", "-shared", "-fPIC", file, "-o", "m.so"], check=True, cwd=file.parent
    )
    code = "import pykalman900 as pk; pk.CompiledModel('m.so', 'step').step(0, [1.0])"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=file.parent)
    assert done.returncode == 1
    assert b"the compiled model has ended Python" in done.stderr
    assert "last words" in (file.parent / "fort.7").read_text()


def test_isolated_members_each_read_an_open_file_from_where_setup_left_it(source, tmp_path):
    (data := tmp_path / "data").write_text("5\n6\n7\n8\n")
    start = f"subroutine start()\nopen (10, &\nfile='{data}')\nend"
    file = source(HEAD + "read (10, *) x\nend\n" + start)
    model = pk.CompiledModel(file, "step", setup="start", isolate=True)
    assert_array_equal(advanced(model), [5] * 4)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("flang-new-19"), reason="no flang")
def test_flang_builds_a_module_routine(source, monkeypatch):
    monkeypatch.setenv("FC", "flang-new-19")
    file = source(f"module m\ncontains\n{HEAD}x = x + 1\nend subroutine\nend module")
    with pytest.warns(pk.IgnoredInputWarning, match="arguments .* are not checked"):
        model = pk.CompiledModel(file, "step", thread_safe=True)
    assert_array_equal(advanced(model), [1, 2, 3, 4])
