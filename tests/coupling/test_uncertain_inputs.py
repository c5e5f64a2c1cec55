"""Compiled and black-box models whose members have parameters of their own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from boxes import EXPERIMENT, city, scores_of, twin_readings, write_twin
from numpy.testing import assert_allclose, assert_array_equal

import pykalman900 as pk
from pykalman900.cli import main
from pykalman900.experiment import journal

pytestmark = pytest.mark.slow

NOTHING = pk.Observations({}, error=1)
READINGS = pk.Observations([[1.5, 2], [2, 3], [2.4, 3.2]], error=0.04)
USUAL = {"loss": 0.3, "emission": [1.0, 1.0], "wind": 0.0}
BOXES = """
module boxes
   double precision :: loss, emission(2), wind
contains
   subroutine set(k, values)
      double precision :: values(k)
      loss = values(1); emission = values(2:3); wind = values(4)
   end subroutine
   subroutine step(l, n, x)
      double precision :: x(n)
      x = (1 - loss)*x + emission + wind
   end subroutine
end module
"""
AWK = """awk 'BEGIN {split("{{emission}}", e, ", ")}
    {printf "%.17g\\n", (1 - {{loss}})*$1 + e[NR] + ({{wind:.17e}})}' x.txt > y; mv y x.txt"""


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_python(l, x, parameters, forcing=None):
    given = USUAL | parameters | (forcing or {})
    return (1 - given["loss"]) * x + given["emission"] + given["wind"]


def compiled(**options):
    Path("boxes.f90").write_text(BOXES)
    return pk.CompiledModel("boxes.f90", "step", parameters=USUAL, set_parameters="set", **options)


def executable(script=AWK, **options):
    Path("template").mkdir(exist_ok=True)
    Path("template/x.txt").write_text("0\n0\n")
    Path("template/run.sh").write_text(script)
    restart = pk.Restart("x.txt", format="text")
    options = {"fill": "run.sh", "parameters": USUAL} | options
    return pk.BlackBoxModel(["sh", "run.sh"], "template", restart, **options)


def dual(model, observations=READINGS, members=6, **options):
    priors = {
        "emission": pk.Parameter(0.2, 5, log=True, positions=[0, 1]),
        "loss": pk.Parameter(0.2, 0.4, estimate=False),
    }
    options = {"parameters": priors, "forcing": {"wind": pk.Forcing([0, 1, 0], 0.1)}} | options
    return pk.DualENKF(model, observations, [1.0, 1], 0.1, members=members, seed=1, **options)


@pytest.mark.parametrize(
    ("route", "how", "options"),
    [
        (compiled, {}, {}),
        (compiled, {"isolate": True}, {"method": "denkf"}),
        (compiled, {"persist": True}, {"joint": True, "method": "etkf"}),
        (executable, {}, {"joint": True}),
        (executable, {"persist": True}, {}),
    ],
)
def test_each_route_equals_the_same_model_in_python(route, how, options):
    model = route(**how)
    ours, theirs = dual(model, **options), dual(pk.Model(in_python), **options)
    assert_allclose(ours.run().mean, theirs.run().mean, atol=1e-12)
    assert_allclose(ours.parameters["emission"], theirs.parameters["emission"], atol=1e-12)
    # Anything else gets the usual values, whatever the last member had.
    assert_allclose(model.step(0, [1.0, 2]), [1.7, 2.4])
    assert_allclose(pk.ENKF(model, NOTHING, ensemble=[[1, 2]] * 2).run(1).mean, [[1.7, 2.4]])


def test_a_parameter_that_is_only_perturbed_stays_and_gives_the_spread():
    priors = {"wind": pk.Parameter(start=0, spread=1, estimate=False)}
    kf = pk.DualENKF(compiled(), NOTHING, [0.0, 0], 0, parameters=priors, members=9, seed=1)
    wind = kf.parameters["wind"]
    kf.run(2)
    assert_allclose(kf.ensemble[:, 0], 1.7 * (1 + wind))
    both = dual(compiled())
    first = both.parameters
    both.run()
    assert_array_equal(both.parameters["loss"], first["loss"])
    assert (both.parameters["emission"] != first["emission"]).all()


def test_forcing_alone_is_enough():
    kf = dual(compiled(), NOTHING, members=400, parameters=None)
    assert kf.run(1).parameters is None
    assert_allclose(kf.variance, 0.49 * 0.1 + 0.01, rtol=0.2)


@pytest.mark.parametrize("rotate", [False, True])
def test_a_joint_etkf_is_the_kalman_filter_of_the_longer_state(rotate):
    priors = {"wind": pk.Parameter(start=0, spread=1)}
    options = {"joint": True, "method": "etkf", "shrinkage": 1, "least_spread": 0}
    kf = dual(compiled(), parameters=priors, forcing=None, rotate=rotate, **options)
    longer = np.c_[kf.ensemble, kf.parameters["wind"]]
    model = pk.Model(lambda l, x: np.r_[0.7 * x[:2] + 1 + x[2], x[2]])
    readings = pk.Observations([[1.5, 2], [2, 3], [2.4, 3.2]], operator=[0, 1], error=0.04)
    exact = pk.EKF(model, readings, longer.mean(axis=0), np.cov(longer.T)).run()
    result = kf.run()
    assert_allclose(np.c_[result.mean, result.parameters["wind"].mean], exact.mean, atol=1e-8)
    assert_allclose(result.parameters["wind"].spread ** 2, exact.variance[:, 2], atol=1e-8)


def test_a_dropped_member_takes_its_parameters_along():
    model = executable(AWK + '; [ "{{member}} {{step}}" != "2 1" ]', on_failure="drop", retries=0)
    priors = {"wind": pk.Parameter(start=0, spread=1, estimate=False)}
    kf = pk.DualENKF(model, NOTHING, [0.0, 0], 0, parameters=priors, members=5, seed=1)
    wind = np.delete(kf.parameters["wind"], 2)
    with pytest.warns(UserWarning, match="goes on without it"):
        kf.run(3)
    assert_array_equal(kf.parameters["wind"], wind)
    assert_allclose(kf.ensemble[:, 0], 2.19 * (1 + wind))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dual(compiled(), parameters={"rain": pk.Parameter(0, 1)}), "no parameter 'rain'"),
        (lambda: dual(executable(), parameters={"rain": pk.Parameter(0, 1)}), "does not reach"),
        (lambda: dual(executable(), parameters={"step": pk.Parameter(0, 1)}), "a value already"),
        (lambda: dual(compiled(), parameters={"emission": pk.Parameter(0, 1)}), r"shape \(2,\)"),
        (lambda: dual(compiled(), parameters={"wind": pk.Parameter(0, 1)}), "and a forcing"),
        (lambda: dual(compiled(persist=True)), "Set joint=True"),
        (lambda: dual(executable(on_failure="drop")), "joint=True"),
        (lambda: executable(fill=()), "in a file that fill lists"),
        (lambda: pk.CompiledModel("x.f90", "step", parameters=USUAL), "go together"),
    ],
)
def test_a_parameter_that_would_not_reach_the_model_is_refused(make, message):
    with pytest.raises(pk.InputError, match=message):
        make()


def test_nine_in_ten_intervals_of_such_twins_hold_the_true_factor():
    model = pk.Model(lambda l, x, given: city(l, x, given["emission"][:, None]), vectorized=True)
    options = {"parameters": {"emission": pk.Parameter(0.2, 5, log=True)}, "joint": True}
    hits = []
    for seed in range(200):
        readings = pk.Observations(twin_readings(seed, 12), error=0.25)
        kf = pk.DualENKF(model, readings, [5.0] * 3, 0, members=12, seed=seed, **options)
        found = kf.run().parameters["emission"]
        hits.append(found.lower[-1] < 1.6 < found.upper[-1])
    assert 0.85 < np.mean(hits) < 0.98


def test_a_black_box_twin_recovers_a_wrong_emission_factor(capsys):
    write_twin()
    scores = scores_of()
    found = scores["variables"]["co"]["parameters"]["emission"]
    assert 1.45 < found["lower"] < 1.6 < found["upper"] < 1.75
    withheld = scores["variables"]["co"]["withheld"]
    assert withheld["analysis"]["rmse"] < 0.25 * withheld["free_run"]["rmse"]

    table = pd.read_csv("output/parameters.csv")
    assert list(table) == ["step", "time", "parameter", "mean", "spread", "lower", "upper"]
    assert_allclose(table.iloc[-1][["lower", "upper"]].tolist(), [found["lower"], found["upper"]])
    assert_allclose(xr.load_dataset("output/analysis.nc")["emission_analysis"], table["mean"])
    assert f"emission is estimated at {found['mean']:.4g}" in capsys.readouterr().out
    assert "co: parameters" in Path("output/report.html").read_text()


def test_without_persist_the_run_warns_of_the_clock():
    write_twin(EXPERIMENT.replace("persist = true", ""), steps=2)
    scores = scores_of()
    assert sum("Set persist to true" in warning for warning in scores["warnings"]) == 1
    assert not any("persist" in note for note in scores["notes"])


def test_a_resumed_run_with_folders_and_a_forecast_equals_an_unbroken_one(monkeypatch):
    write_twin(EXPERIMENT + "[forecast]\nsteps = 2\nstart = [2, 5]\n", steps=6)
    expected, write, calls = scores_of(output="whole"), journal.write_archive, []

    def interrupting(*given):
        calls.append(write(*given))
        if len(calls) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(journal, "write_archive", interrupting)
    assert main(["run", "experiment.toml", "--output", "output"]) == 130
    assert scores_of("--resume") == expected
    for name in ("series.csv", "parameters.csv", "forecast.csv"):
        assert Path("output", name).read_text() == Path("whole", name).read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("low =", "lo =", "lo under [parameters.emission] is not a known key. Did you mean low?"),
        ("low = 0.2", "low = 7", "[parameters.emission]: a parameter needs low < high"),
        ("log = true", "log = 1", "log under [parameters.emission] is 1"),
        ("[parameters.emission]", "[parameters]", "a section, [parameters.low]"),
        ("[parameters.emission]", '[parameters."a b"]', "letters, digits and underscores"),
        ("[parameters.emission]", "[parameters.source]", "'source' does not reach the model"),
        ('"etkf"', '"enks"', "needs one of the methods enkf, etkf, denkf"),
    ],
)
def test_a_wrong_section_of_parameters_is_explained(capsys, old, new, message):
    write_twin(EXPERIMENT.replace(old, new), steps=2)
    assert main(["run", "experiment.toml", "--output", "output"]) == 2
    assert message in " ".join(capsys.readouterr().err.split())


def test_own_members_that_persist_start_from_all_of_their_restart_files():
    text = EXPERIMENT.replace("persist = true", 'persist = true\nensemble = "member*.txt"')
    text = text.replace('name = "co"', 'name = "co", shape = [3]').replace("members = 12", "")
    write_twin(text, steps=2)
    # After the state, each file has a number of its own. The model reports it.
    Path("template/c.txt").write_text("5\n5\n5\n0\n")
    for member in (1, 2):
        Path(f"member{member}.txt").write_text(f"{member}\n5\n5\n{7 * member}\n")
    script = f"touch c.txt; tail -n 1 c.txt >> '{Path('seen').resolve()}' # {{{{emission}}}}"
    Path("template/run.sh").write_text(script)
    scores_of()
    assert sorted(map(int, Path("seen").read_text().split())) == [0, 0, 7, 7, 14, 14]
