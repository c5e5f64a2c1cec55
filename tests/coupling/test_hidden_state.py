"""Models that keep a clock, an open file or an older time level, and members that persist."""

import copy
import gc
import os
import pickle
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pykalman900 as pk
from pykalman900.coupling.backups import mirror

pytestmark = pytest.mark.slow

NOTHING = pk.Observations({}, error=1)
READINGS = pk.Observations(np.cos(np.arange(1, 7) / 3), operator=[0], error=0.04)
FIRST = np.random.default_rng(0).normal([1, 0], 0.3, (5, 2))
FORCING = np.sin(np.arange(3000.0))  # longer than Fortran's buffer
# A forced oscillator. Its first step is Euler's, and the others are leapfrog steps.
LEAPFROG = """
module oscillator
   double precision :: older(2), clock = 0
contains
   subroutine start()
      open (10, file="data/forcing.txt", status="old")
   end subroutine
   subroutine leap(l, n, x)
      double precision :: x(n), slope(2), newer(2), push
      read (10, *) push
      slope = [x(2), push + clock - x(1)]
      newer = merge(x + 0.1d0*slope, older + 0.2d0*slope, clock == 0)
      older = x
      x = newer
      clock = clock + 0.1d0
   end subroutine
end module
"""
# The same as an executable. Its restart also has the clock, and a second file the older level.
MAIN = """
use oscillator
double precision :: x(2)
open (1, file="in.txt"); read (1, *) clock; read (1, *) x
open (2, file="older.txt"); if (clock > 0) read (2, *) older
call start()
do i = 1, nint(clock/0.1d0); read (10, *); end do
call leap(0, 2, x)
rewind (2); write (2, *) older
open (3, file="out.txt"); write (3, *) clock; write (3, *) x
end
"""


class Reference:
    """The oscillator in NumPy, for all members at once."""

    older = None

    def __call__(self, l, x):
        slope = np.c_[x[:, 1], FORCING[l] + 0.1 * l - x[:, 0]]
        newer = x + 0.1 * slope if l == 0 else self.older + 0.2 * slope
        self.older = x.copy()
        return newer


def reference(method=pk.ETKF, **options):
    model = pk.Model(Reference(), error=1e-4, vectorized=True)
    return method(model, READINGS, ensemble=FIRST, seed=1, **options)


@pytest.fixture
def here(tmp_path, monkeypatch):
    (folder := tmp_path / "mon modèle" / "data").mkdir(parents=True)
    (folder / "forcing.txt").write_text("".join(f"{push:60.17f}\n" for push in FORCING))
    (folder.parent / "leap.f90").write_text(LEAPFROG)
    monkeypatch.chdir(folder.parent)
    return folder.parent


def compiled(here, **options):
    return pk.CompiledModel("leap.f90", "leap", setup="start", error=1e-4, **options)


def executable(here, **options):
    if not Path("model").exists():
        Path("main.f90").write_text(MAIN)
        subprocess.run(["gfortran", "leap.f90", "main.f90", "-o", "model"], check=True)
        Path("in.txt").write_text("0\n1 0\n")
    restart = pk.Restart("in.txt", format="text", offset=1, output="out.txt")
    return pk.BlackBoxModel(["./model"], here, restart, error=1e-4, **options)


ROUTES = pytest.mark.parametrize("route", [compiled, executable])


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    ours = [warning for warning in caught if "check_hidden" in str(warning.message)]
    assert {warning.filename for warning in ours} <= {__file__}
    return [str(warning.message) for warning in ours]


@pytest.mark.parametrize(
    ("route", "options"), [(compiled, {}), (compiled, {"isolate": True}), (executable, {})]
)
def test_a_leapfrog_model_gets_one_warning_that_names_the_remedy(here, route, options):
    kf = pk.ETKF(route(here, **options), READINGS, ensemble=FIRST, seed=1)
    (warning,) = warnings_of(kf.run)
    assert re.search("same state at step 0.*Set persist", warning)
    assert abs(kf.mean - reference().run().mean[-1]).max() > 0.05  # so the warning is deserved

    model = route(here, check_hidden_state=False, **options)
    assert warnings_of(pk.ETKF(model, READINGS, ensemble=FIRST).run) == []


@ROUTES
@pytest.mark.parametrize("method", [pk.ETKF, pk.ENKF, pk.EnKS])
def test_it_is_right_with_members_that_persist(here, route, method):
    options = {"lag": 2} if method is pk.EnKS else {}
    kf = method(route(here, persist=True), READINGS, ensemble=FIRST, seed=1, **options)
    expected = reference(method, **options)
    assert_allclose(kf.run().mean, expected.run().mean, atol=1e-12)
    assert_allclose(kf.ensemble, expected.ensemble, atol=1e-12)


@ROUTES
def test_a_forecast_and_a_copy_leave_the_members_where_they_are(here, route):
    kf, expected = pk.ETKF(route(here, persist=True), READINGS, ensemble=FIRST, seed=1), reference()
    kf.run(2)
    expected.run(2)
    ahead = 400 if route is compiled else 3  # so far that an open file is read again
    assert_allclose(
        kf.forecast(ahead).mean, copy.deepcopy(expected).forecast(ahead).mean, atol=1e-9
    )
    copies = [copy.copy(kf), copy.deepcopy(kf)]
    means = expected.run().mean
    assert_allclose(kf.run().mean, means, atol=1e-12)
    del kf
    gc.collect()
    for other in copies:
        assert_allclose(other.run().mean, means, atol=1e-12)
    with pytest.raises(pk.InputError, match="Use save and load"):
        pickle.dumps(other)


@ROUTES
def test_successive_calls_of_step_share_what_the_model_keeps(here, route):
    model = route(here, persist=True)
    for _ in range(2):
        ours, theirs, oscillator = FIRST[0], FIRST[:1], Reference()
        for l in range(4):
            ours, theirs = model.step(l, ours), oscillator(l, theirs)
        assert_allclose(ours, theirs[0], atol=1e-14)
    with pytest.warns(pk.ApproximationWarning, match="step 9 does not follow"):
        model.step(9, ours)


def test_a_checkpoint_holds_the_members_folders(here, tmp_path):
    def new():
        return pk.ETKF(executable(here, persist=True), READINGS, ensemble=FIRST, seed=1)

    first, second = new(), new()
    first.run(3)
    first.save(tmp_path / "saved")
    del first
    second.run(1)
    second.load(tmp_path / "saved")
    assert_allclose(second.run().mean[-1], reference().run().mean[-1], atol=1e-12)
    assert (tmp_path / "saved").stat().st_size < 15_000  # with no copy of the template's files


def test_a_checkpoint_cannot_hold_processes_and_says_so(here, tmp_path):
    kf = pk.ETKF(compiled(here, persist=True), READINGS, ensemble=FIRST)
    kf.run(2)
    kf.save(tmp_path / "saved")
    with pytest.warns(pk.ApproximationWarning, match="each model starts anew at step 2"):
        kf.load(tmp_path / "saved")


@ROUTES
def test_a_method_that_would_mix_up_the_members_is_refused_or_warned_of(here, route):
    model = route(here, persist=True)
    with pytest.raises(pk.InputError, match="EKF runs the model from states that are no members"):
        pk.EKF(model, READINGS, FIRST[0], 1.0)
    with pytest.raises(pk.InputError, match="cannot have members that persist"):
        pk.En4DVar(model, READINGS, ensemble=FIRST, window=2)
    with pytest.warns(pk.ApproximationWarning, match="rotate mixes"):
        pk.ETKF(model, READINGS, ensemble=FIRST, rotate=True)


def routine(here, body, **options):
    head = "subroutine step(l, n, x)\ndouble precision :: x(n)\n"
    Path("step.f90").write_text(f"{head}{body}\nend")
    return pk.CompiledModel("step.f90", "step", **options)


def test_the_check_does_not_disturb_a_model_that_passes(here):
    Path("calls.txt").write_text("earlier\n")
    log = 'open (11, file="calls.txt", position="append"); write (11, "(i0)") calls; close (11)'
    model = routine(here, f"integer, save :: calls = 0\ncalls = calls + 1\n{log}\nx = x/2")
    assert warnings_of(lambda: pk.ENKF(model, NOTHING, ensemble=FIRST[:3]).run(1)) == []
    assert Path("calls.txt").read_text().split() == ["earlier", "1", "2", "3"]


@pytest.mark.parametrize(
    ("body", "is_found"),
    [
        # It adds its last input, which at first is the present one.
        ("real(8), save :: y = -9\nif (y == -9) y = x(1)\nx(2) = y\ny = x(1)", True),
        ("integer, save :: k = 0\nk = k + 1\nif (k > 1) stop\nx = 1", True),
        ("call random_number(x)", True),
        ("real(8), save :: t\nif (l == 0) t = 0\nt = t + 1\nx = x + t", True),
        ("real(8), save :: old(2)\nif (l == 0) old = x\nx = x + old\nold = x", True),
        ("integer, save :: hour = 0\nhour = hour + 1\nx = x + merge(0, 1, hour < 7)", True),
        # It reads each step's forcing once, for all members.
        ("integer, save :: last = -1, k = 0\nif (l /= last) k = k + 1\nlast = l\nx = k", False),
        ("integer, save :: k = 0\nk = k + 1\nx = [1d5, 1d-5*k]", True),
        ("integer, save :: k = 0\nk = k + 1\nx = x*(1 + k*epsilon(x))", False),
        ("real(8), save :: scratch(2)\nscratch = 2*x\nx = scratch", False),
    ],
)
def test_the_check_tells_what_is_kept_from_rounding_and_scratch_space(here, body, is_found):
    kf = pk.ENKF(routine(here, body, isolate=True), NOTHING, ensemble=FIRST)
    assert len(warnings_of(kf.predict)) == is_found


def test_a_model_that_cannot_be_checked_says_so(here):
    body = "character(300) :: at\ncall getcwd(at)\n"
    body += f'if (len_trim(at) /= {len(bytes(here))}) stop "lost"'
    (warning,) = warnings_of(lambda: pk.ENKF(routine(here, body), NOTHING, ensemble=FIRST).run(3))
    assert re.search("(?s)could not be checked.*STOP lost", warning)


def test_each_process_has_its_own_scratch_files_which_stay_in_a_workdir(here):
    Path("sum.txt").write_text("0\n")
    body = 'open (11, file="sum.txt"); read (11, *) s; s = s + x(1); x(2) = s\n'
    body += "rewind (11); write (11, *) s; close (11)"
    model = routine(here, body, persist=True, workdir="members")
    kf = pk.ENKF(model, NOTHING, ensemble=[[1, 0], [2, 0]])
    kf.run(3)
    assert_array_equal(kf.ensemble, [[1, 3], [2, 6]])
    del kf
    gc.collect()
    kept = sorted(Path("members").glob("*/member?/sum.txt"))
    assert [float(file.read_text()) for file in (Path("sum.txt"), *kept)] == [0, 3, 6]


def test_a_process_that_stops_names_its_member_and_cannot_go_back(here):
    model = routine(here, 'if (l == 1 .and. x(1) == 2) stop "dry river"', persist=True)
    kf = pk.ENKF(model, NOTHING, ensemble=[[1], [2], [3]])
    with pytest.raises(pk.ModelError, match=r"(?s)step 1, member 1: .*exit code 0.*dry river"):
        kf.run(2)
    with pytest.raises(pk.UnusableFilterError, match="cannot be undone"):
        kf.predict()


def script(here, text, **more):
    """It gets the member as $1, a folder outside the template as $2, and the step as $3."""
    Path("x.txt").write_text("0\n")
    Path("run.sh").write_text(text)
    restart = pk.Restart("x.txt", format="text")
    return pk.BlackBoxModel(
        ["sh", "run.sh", "{{member}}", here.parent, "{{step}}"], here, restart, **more
    )


COUNTING = 'echo . >> count; awk -v k=$(wc -l < count) "{print \\$1 + k}" x.txt > y; mv y x.txt\n'


def test_a_failed_run_is_tried_again_from_the_folder_as_it_was(here):
    fault = 'if [ $1 = 1 ] && [ $(wc -l < count) = 2 ] && mkdir "$2/seen"; then exit 3; fi'
    kf = pk.ENKF(script(here, COUNTING + fault, persist=True), NOTHING, ensemble=[[0], [10]])
    kf.run(3)
    assert (here.parent / "seen").exists()
    assert_array_equal(kf.ensemble[:, 0], [6, 16])


def test_a_step_that_failed_can_be_taken_again(here):
    fault = 'if [ $1 = 1 ] && [ -e "$2/broken" ]; then exit 3; fi'
    kf = pk.ENKF(script(here, COUNTING + fault, persist=True), NOTHING, ensemble=[[0], [10], [20]])
    kf.predict()
    (here.parent / "broken").touch()
    with pytest.raises(pk.ModelError, match="member 1") as caught:
        kf.predict()
    assert Path(str(caught.value).rpartition("kept: ")[2], "count").read_text() == ".\n.\n"
    (here.parent / "broken").unlink()
    kf.run(2)
    assert_array_equal(kf.ensemble[:, 0], [6, 16, 26])


def test_the_others_keep_their_folders_when_a_member_is_dropped(here):
    text = '[ -e own ] || cp x.txt own; cp own x.txt; [ "$1 {{step}}" != "1 1" ]'
    model = script(here, text, persist=True, on_failure="drop", fill="run.sh")
    kf = pk.ENKF(model, NOTHING, ensemble=[[0], [10], [20], [30]])
    with pytest.warns(UserWarning, match="goes on without it"):
        kf.run(3)
    assert_array_equal(kf.ensemble[:, 0], [0, 20, 30])


def test_dated_restarts_and_inputs_follow_the_steps_in_a_folder_that_persists(here):
    Path("rst0").write_text("0\n0\n")
    Path("wind{{step}}").write_text("2\n")
    text = "awk -v w=$(cat wind$1) '{print $1 + w}' rst$1 > rst$2; ls rst* > ../../listed"
    restart = pk.Restart("rst{{step}}", format="text", offset=1, output="rst{{next_step}}")
    command = ["sh", "-c", text, "sh", "{{step}}", "{{next_step}}"]
    model = pk.BlackBoxModel(command, here, restart, persist=True, workdir=here.parent / "work")
    state = [5.0]
    for l in range(3):
        state = model.step(l, state)
    assert state == 11
    assert (here.parent / "work/listed").read_text().split() == ["rst2", "rst3"]
    assert next(here.parent.glob("work/*/member0/rst3")).read_text().split() == ["6", "11"]


@pytest.mark.parametrize(
    ("text", "finding"),
    [
        ('echo . >> "$2/calls"; wc -l < "$2/calls" > x.txt', "outside its folder"),
        ("[ $3 = 0 ] && : > t; echo . >> t; wc -l < t > x.txt", "twice in one folder"),
        ("mkdir results && echo 1 > x.txt", None),
        ("date >> history; echo 1 > x.txt", None),
    ],
)
def test_the_check_of_an_executable_tells_why_its_results_differ(here, text, finding):
    said = warnings_of(lambda: pk.ENKF(script(here, text), NOTHING, ensemble=[[0], [1]]).run(3))
    assert [finding in warning for warning in said] == ([True] if finding else [])


def test_a_program_that_is_killed_leaves_no_folder_of_its_members(here, tmp_path):
    script(here, COUNTING)
    code = """if True:
        import os, pykalman900 as pk
        restart = pk.Restart("x.txt", format="text")
        box = pk.BlackBoxModel(["sh", "run.sh"], ".", restart, persist=True)
        box.step(0, [1.0])
        model = pk.CompiledModel("leap.f90", "leap", setup="start", persist=True)
        model.step(0, [1.0, 0.0])
        print(len(os.listdir(os.environ["TMPDIR"])), flush=True)
        os.kill(os.getpid(), 9)
    """
    (scratch := tmp_path / "scratch").mkdir()
    environment = os.environ | {"TMPDIR": str(scratch)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert (done.returncode, done.stdout) == (-9, b"2\n")
    deadline = time.monotonic() + 20
    while any(scratch.iterdir()) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert list(scratch.iterdir()) == []


NAMES = st.sampled_from(["a", "b", "c"])
LEAVES = st.binary(max_size=2) | NAMES  # a file's bytes, or a link's target
TREES = st.dictionaries(NAMES, st.recursive(LEAVES, lambda inner: st.dictionaries(NAMES, inner)))


def planted(folder, tree):
    folder.mkdir()
    for name, content in tree.items():
        if isinstance(content, dict):
            planted(folder / name, content)
        elif isinstance(content, str):
            (folder / name).symlink_to(content)
        else:
            (folder / name).write_bytes(content)
    return folder


def tree_of(path):
    if path.is_symlink():
        return str(path.readlink())
    return (
        {own.name: tree_of(own) for own in path.iterdir()} if path.is_dir() else path.read_bytes()
    )


@given(TREES, TREES)
def test_a_backup_equals_its_folder_whatever_it_held_before(tmp_path_factory, ours, earlier):
    root = tmp_path_factory.mktemp("trees")
    mirror(planted(root / "folder", ours), planted(root / "backup", earlier))
    assert tree_of(root / "backup") == ours
