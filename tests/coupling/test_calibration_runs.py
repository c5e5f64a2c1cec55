"""The methods for a costly executable, from an experiment file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from boxes import EXPERIMENT, city, scores_of, twin_readings, write_twin
from numpy.testing import assert_allclose

import pykalman900 as pk
from pykalman900.cli import main
from pykalman900.dual import calibration
from pykalman900.experiment import journal

pytestmark = pytest.mark.slow

ESMDA = EXPERIMENT.replace('"etkf"', '"esmda"\niterations = 3').replace("minimum = 0\n", "")
OUTPUTS = ("series.csv", "parameters.csv")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def courses(given, steps):
    states = [np.full(3, 5.0)]
    for l in range(steps):
        states.append(city(l, states[-1], given["emission"]))
    return np.array(states[1:])


def test_the_experiment_is_calibrate_on_the_stations_that_are_not_withheld():
    write_twin(ESMDA + "[forecast]\nsteps = 2\n", steps=5)
    scores = scores_of()
    y = twin_readings(0, 5)
    y[:, 1] = np.nan
    priors = {"emission": pk.Parameter(0.2, 5, log=True)}
    expected = pk.calibrate(lambda own: courses(own, 5), priors, y, 0.25, 12, 3, seed=900)
    found = scores["variables"]["co"]["parameters"]["emission"]
    assert found["mean"] == pytest.approx(expected.parameters["emission"].mean)
    assert found["lower"] < 1.6 < found["upper"]
    series = pd.read_csv("output/series.csv").sort_values(["time", "station"])
    assert_allclose(series["analysis"], expected.predicted.mean(axis=0), rtol=1e-4)
    assert_allclose(series["forecast"], expected.prior_predicted.mean(axis=0), rtol=1e-4)
    ahead = pd.read_csv("output/forecast.csv").sort_values(["time", "station"])
    assert_allclose(
        ahead["forecast"], courses({"emission": found["mean"]}, 7)[5:].ravel(), rtol=1e-4
    )
    assert any("reanalysis" in note for note in scores["notes"])


@pytest.mark.parametrize("module", [calibration, journal], ids=["calibrating", "afterwards"])
def test_a_resumed_calibration_repeats_no_iteration_and_changes_nothing(module, monkeypatch):
    write_twin(ESMDA, steps=4)
    expected, write, calls = scores_of(output="whole"), module.write_archive, []

    def interrupting(*given):
        calls.append(write(*given))
        if len(calls) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(module, "write_archive", interrupting)
    assert main(["run", "experiment.toml", "--output", "output"]) == 130
    assert scores_of("--resume") == expected
    assert module is journal or len(calls) == 4  # the start, and each iteration
    for name in OUTPUTS:
        assert Path("output", name).read_text() == Path("whole", name).read_text()


def test_further_readings_have_the_whole_period_calibrated_again():
    write_twin(ESMDA, steps=3)
    scores_of()
    write_twin(ESMDA, steps=4)
    scores_of("--continue"), scores_of(output="whole")
    for name in OUTPUTS:
        assert Path("output", name).read_text() == Path("whole", name).read_text()
    fields = [
        xr.load_dataset(f"{folder}/analysis.nc")["co_analysis"] for folder in ("output", "whole")
    ]
    assert_allclose(*fields)


def test_a_member_that_fails_is_dropped_and_a_poor_fit_is_reported():
    text = ESMDA.replace("persist = true", 'persist = true\non_failure = "drop"\nretries = 0')
    write_twin(text.replace("high = 5", "high = 0.5"), steps=3)
    script = Path("template/run.sh")
    script.write_text("test {{member}}{{step}} != 111 || exit 1\n" + script.read_text())
    said = " ".join(scores_of()["warnings"])
    assert "1 of 12 members failed" in said
    assert "still miss the observations" in said


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("log = true", "estimate = false", "needs a section [parameters.NAME]"),
        ("synthetic", "quality_control", "Leave quality_control out"),
        ("[filter]", "[forecast]\nsteps = 1\nstart = 1\n[filter]", "only from the end"),
        ("members = 12", "inflation = 1.1", "needs another ensemble method"),
    ],
)
def test_what_a_calibration_cannot_do_is_explained(capsys, old, new, message):
    write_twin(ESMDA.replace(old, new), steps=2)
    assert main(["run", "experiment.toml", "--output", "output"]) == 2
    assert message in " ".join(capsys.readouterr().err.split())


def test_enoi_runs_the_template_once_a_step_with_member_files_for_its_error():
    before, _, after = EXPERIMENT.partition("[parameters.emission]")
    text = before + 'ensemble = "past*.txt"\n' + after[after.index("[observations]") :]
    write_twin(text.replace('"etkf"\nmembers = 12', '"enoi"\ninflation = 0.5'), steps=4)
    script = Path("template/run.sh")
    script.write_text(
        f"echo >> {Path.cwd()}/runs\n" + script.read_text().replace("{{emission}}", "1")
    )
    fixed = np.random.default_rng(0).normal(40, 1, (5, 3))
    for number, member in enumerate(fixed):
        np.savetxt(f"past{number}.txt", member)
    scores_of()
    assert len(Path("runs").read_text()) == 2 * 4  # with the free run
    seen = pk.Observations(twin_readings(0, 4)[:, ::2], operator=[0, 2], error=0.25)
    kf = pk.EnOI(
        pk.Model(lambda l, x: city(l, x, 1)), seen, [5.0] * 3, ensemble=fixed, inflation=0.5
    )
    assert_allclose(xr.load_dataset("output/analysis.nc")["co_analysis"], kf.run().mean, rtol=1e-6)
