"""Folds, forecasts and quality control are the runner's, so every kind of model has them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import surface
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from pykalman900.experiment import records
from pykalman900.experiment.settings import DayForecastSettings
from pykalman900.network.daily import daily_network

ESTIMATES = ["forecast", "analysis", "spread", "free_run"]
QUICK = {
    "blackbox": {
        '"python3"': f'"{sys.executable}", "-S"',
        "members = 20": "members = 4\n[period]\nsteps = 5",
        'withhold = ["C"]': "#WITHHOLD",
    },
    "runoff": {
        '"flow.csv"': '"two.csv"\nstations = "gauges.csv"\n#WITHHOLD\n',
        'kind = "runoff"': 'kind = "runoff"\nraster = "cells.csv"',
        "[filter]": "[period]\ndays = 40\n[filter]\nmembers = 20",
    },
    "rainfall": {'withhold = ["G3"]': "#WITHHOLD", "2022-01-01": "2022-12-01"},
}


class Case:
    """A starting point made quick, with two gauges for the river."""

    def __init__(self, kind):
        self.text = surface.starter(kind, Path(), QUICK[kind]).read_text()
        if kind == "runoff":
            Path("cells.csv").write_text("cell,x,y,downstream\na,0,0,\nb,1,0,a\n")
            Path("gauges.csv").write_text("station,cell\nA,a\nB,b\n")
            flow = pd.read_csv("flow.csv")
            both = [flow.assign(station="A"), flow.assign(station="B", flow=0.9 * flow["flow"])]
            pd.concat(both).to_csv("two.csv", index=False)

    def run(self, *flags, keys="", more="", code=0):
        """``keys`` go under [observations]."""
        Path("run.toml").write_text(self.text.replace("#WITHHOLD", keys) + more)
        assert surface.quietly("run", "run.toml", "--overwrite", *flags) == code
        return None if code else pd.read_csv("output/series.csv", dtype={"time": str})


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "first", "second"),
    [("blackbox", "A", "C"), ("runoff", "A", "B"), ("rainfall", "G1", "G5")],
)
def test_a_fold_is_the_run_that_withholds_its_stations(kind, first, second):
    case = Case(kind)
    alone = [case.run(keys=f'withhold = ["{name}"]') for name in (first, second)]
    case.run("--cross-validate", keys=f'folds = [["{first}"], ["{second}"]]')
    folds = pd.read_csv("output/cross_validation.csv")
    for number, expected in enumerate(alone, 1):
        assert_allclose(folds[folds["fold"] == number][ESTIMATES], expected[ESTIMATES])
    tested = pd.concat(alone).query("withheld")
    (scores,) = json.loads(Path("output/scores.json").read_text())["variables"].values()
    rmse = np.sqrt(np.nanmean((tested["analysis"] - tested["observed"]) ** 2))
    assert scores["cross_validation"]["analysis"]["rmse"] == pytest.approx(rmse)
    assert scores["verdict"].startswith("With each of the given folds withheld in turn")


def test_by_default_every_gauge_is_withheld_once():
    Case("rainfall").run("--cross-validate")
    withheld = pd.read_csv("output/cross_validation.csv").query("withheld")
    assert withheld.groupby("station")["fold"].nunique().to_dict() == {
        f"G{k}": 1 for k in range(1, 9)
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "section", "file", "later"),
    [
        ("blackbox", "steps = 2\nstart = 3", "observations.csv", "step > 3"),
        ("runoff", "days = 2\nstart = 2010-10-20", "two.csv", "time > '2010-10-20'"),
    ],
)
def test_a_forecast_is_what_a_run_with_no_later_readings_gives(kind, section, file, later):
    case = Case(kind)
    plain = case.run()
    pd.testing.assert_frame_equal(case.run(more=f"[forecast]\n{section}\nthreshold = 1"), plain)
    ahead = pd.read_csv("output/forecast.csv", dtype={"time": str})
    table = pd.read_csv(file)
    table.drop(table.query(later).index).to_csv(file, index=False)
    both = ahead.merge(case.run(), on=["time", "station"], suffixes=("", "_blind"))
    assert len(both) == len(ahead) == 2 * plain["station"].nunique()
    assert_allclose(both[["forecast", "spread"]], both[["forecast_blind", "forecast_spread"]])
    expected = norm.sf(1, ahead["forecast"], np.hypot(ahead["spread"], ahead["error"]))
    assert_allclose(ahead["probability"], expected, atol=1e-7)
    assert_array_equal(ahead["observed"], ahead[["time", "station"]].merge(plain)["observed"])


def test_a_river_is_forecast_from_its_last_reading():
    case = Case("runoff")
    pd.read_csv("two.csv").query("time <= '2010-11-09'").to_csv("two.csv", index=False)
    case.run(more="[forecast]\ndays = 3")
    expected = pd.read_csv("output/forecast.csv")
    assert expected["time"].iloc[-1] == "2010-11-12T00:00:00"
    case.text = case.text.replace("days = 40", "")
    case.run(more="[forecast]\ndays = 3")
    pd.testing.assert_frame_equal(pd.read_csv("output/forecast.csv"), expected)


def test_a_river_takes_the_inflation_that_its_warning_advises():
    case = Case("runoff")
    plain = case.run()
    assert case.run(more="\ninflation = 1.5")["spread"].mean() > 1.1 * plain["spread"].mean()


def test_a_daily_temperature_has_no_floor_and_a_forecast_needs_its_rows():
    days = pd.date_range("2020-01-01", periods=3)
    table = pd.DataFrame({"A": [-3.0, 1, 2]}, days)
    cold = daily_network({"temperature": table}, {"temperature": "degC"}, days, [], days_ahead=2)
    wet = daily_network({"flow": table.abs()}, {"flow": "mm/day"}, days, [])
    assert (cold.least, wet.least) == (-np.inf, 0)
    assert DayForecastSettings(days=2).plan(cold).rows == (2,)
    with pytest.raises(ValueError, match="rows for 2 days after its period"):
        DayForecastSettings(days=2).plan(wet)


def test_a_black_box_forecasts_beyond_its_table():
    case = Case("blackbox")
    table = pd.read_csv("observations.csv").query("step <= 5")
    table.to_csv("observations.csv", index=False)
    case.run(more="[forecast]\nsteps = 2\nthreshold = {TRACER = 1}")
    ahead = pd.read_csv("output/forecast.csv")
    assert sorted(set(zip(ahead["time"], ahead["lead_steps"], strict=True))) == [(6, 1), (7, 2)]
    assert ahead["observed"].isna().all()
    assert_allclose(ahead["error"], table["error"].median())
    assert ahead["probability"].between(0, 1).all()


@pytest.mark.parametrize(
    ("kind", "section", "message"),
    [
        (
            "blackbox",
            "steps = 2\nstart = 9",
            "step 9, which is not an analysis time. The nearest is 5",
        ),
        ("blackbox", "steps = 2\nthreshold = {salt = 1}", "'salt', which is not one of variables"),
        ("runoff", "days = 2000", "needs the weather of those days"),
    ],
)
def test_a_forecast_that_cannot_be_made_is_refused(kind, section, message, capsys):
    Case(kind).run(more=f"[forecast]\n{section}", code=2)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kind", "keys", "more", "message"),
    [
        ("runoff", "", "[forecast]\nhours = 2", "[forecast] takes: threshold, days, start.\n"),
        ("rainfall", "", "[forecast]\ndays = 2", "threshold. Did you mean days under [period]?"),
        ("rainfall", "quality_control = true", "", "[observations] takes: "),
        ("rainfall", 'folds = [["G1"]]', "", "the number of its entries should be 2 or more."),
        ("blackbox", "", "[forecast]\nsteps = 1\nstart = 2020-01-01", "is 2020-01-01, but"),
    ],
)
def test_a_key_of_another_kind_or_form_gets_advice(kind, keys, more, message, capsys):
    case = Case(kind)
    case.text = case.text.partition("[forecast]")[0]
    case.run(keys=keys, more=more, code=2)
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_black_box_can_check_its_readings_against_their_forecast():
    case, table = Case("blackbox"), pd.read_csv("observations.csv")
    spike = (table["step"] == 5) & (table["station"] == "B")
    table.assign(value=table["value"].mask(spike)).to_csv("observations.csv", index=False)
    without = case.run(keys="quality_control = true")
    table.assign(value=table["value"].mask(spike, 60)).to_csv("observations.csv", index=False)
    checked, unchecked = case.run(keys="quality_control = true"), case.run()
    assert checked.query("observed == 60")["flag"].tolist() == ["rejected"]
    assert_allclose(checked["analysis"], without["analysis"])
    assert unchecked.query("observed == 60")["flag"].tolist() == ["used"]


def test_a_river_can_too():
    case, table = Case("runoff"), pd.read_csv("two.csv")
    table.loc[30, "flow"] = 150
    table.to_csv("two.csv", index=False)
    checked, unchecked = (
        case.run(keys=keys).query("observed == 150") for keys in ("quality_control = true", "")
    )
    assert (checked["flag"].item(), unchecked["flag"].item()) == ("downweighted", "used")
    assert checked["analysis"].item() < 0.2 * unchecked["analysis"].item()


PRINT_INPUTS = """
import zlib
from pathlib import Path
from pykalman900._runtime.communicator import SERIAL
from pykalman900.applications.loading import load_experiment
experiment = load_experiment(Path("run.toml"))
application = experiment.application(experiment.settings, experiment.path, SERIAL)
system = application.system(application.network, is_fold=False)
print([zlib.crc32(part.tobytes()) for part in system.inputs()])
"""


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["blackbox", "runoff"])
def test_what_identifies_a_runs_data_is_the_same_in_every_process(kind):
    Path("run.toml").write_text(Case(kind).text)
    command = [sys.executable, "-c", PRINT_INPUTS]
    printed = {
        subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "123"
    }
    assert len(printed) == 1


ANY_ARRAY = arrays(st.sampled_from(["f4", "f8", "i8", "?", "U5"]), array_shapes(min_side=0))


@given(ANY_ARRAY, st.dictionaries(st.sampled_from(["PM2.5", "a b", "ñ"]), ANY_ARRAY), st.booleans())
def test_a_record_comes_back_from_the_journal_as_it_was(array, fields, looks_ahead):
    at_sites = [
        "forecast",
        "forecast_spread",
        "free_run",
        "error",
        "flag",
        "reason",
        "analysis",
        "spread",
    ]
    outlook = records.Outlook(array, array, array, fields) if looks_ahead else None
    record = records.StepRecord(
        row=7, **dict.fromkeys(at_sites, array), fields=fields, outlook=outlook, converged=False
    )
    back = records.decoded(records.encoded(record))
    assert (back.row, back.converged, back.outlook is None) == (7, False, not looks_ahead)
    assert_array_equal(back.analysis, array, strict=True)
    for found in [back.fields, *([back.outlook.fields] if looks_ahead else [])]:
        assert found.keys() == fields.keys()
        for name, values in fields.items():
            assert_array_equal(found[name], values, strict=True)
