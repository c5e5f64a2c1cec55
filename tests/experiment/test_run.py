import base64
import html
import json
import re
import xml.etree.ElementTree as ET

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pykalman900 as pk
from pykalman900.cli import main

ESTIMATES = ["forecast", "analysis", "spread", "free_run"]


def rmse(rows, column):
    return np.sqrt(((rows[column] - rows["observed"]) ** 2).mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["ekf", "rrsqrtkf", "enkf", "rrsqrtenkf", "etkf", "denkf", "ukf", "enoi", "particle"]
)
@pytest.mark.parametrize("precision", ["single", "double"])
def test_every_method_beats_the_free_run_at_a_withheld_station(town, method, precision):
    sizes = {"particle": {"members": 300}}.get(method, {})
    chosen = {"method": method, "precision": precision} | sizes
    withheld = town.run(filter=chosen).query("withheld")
    assert rmse(withheld, "analysis") < 0.3 * rmse(withheld, "free_run")


@pytest.mark.slow
def test_the_outputs_agree_with_the_input_and_with_each_other(town, capsys, monkeypatch):
    monkeypatch.setattr("pykalman900.cli.progress.FIRST_PAUSE", 3600)
    town.readings = town.readings.drop(
        town.readings.query("time == '2021-05-02T06:00:00'").index[0]
    )
    series = town.run(draw=True, filter={"interval_hours": 3, "seed": 11})
    assert list(series)[:9] == ["time", "station", "variable", "observed", *ESTIMATES, "withheld"]
    assert list(series["time"].unique()) == [f"2021-05-02T{h:02}:00:00" for h in range(0, 24, 3)]
    given = series.merge(town.readings, "left", on=["time", "station", "variable"])
    assert (len(series), series["observed"].isna().sum()) == (32, 1)
    assert_allclose(given["observed"], given["value"])

    scores, mid = town.scores["variables"]["CO"], series.query("withheld")
    for name in ("analysis", "forecast", "free_run"):
        assert scores["used"][name]["rmse"] == pytest.approx(rmse(series.query("~withheld"), name))
        expected = [(mid[name] - mid["observed"]).mean(), mid[name].corr(mid["observed"])]
        assert_allclose([scores["withheld"][name][k] for k in ("bias", "correlation")], expected)
    wide = town.readings.query("variable == 'CO'").pivot(index="time", columns="station")["value"]
    persistence = np.sqrt(((wide["Mid"] - wide["Mid"].shift(3))[mid["time"]] ** 2).mean())
    assert scores["withheld"]["persistence"]["rmse"] == pytest.approx(persistence)
    weights = pd.Series({"North": 6.714, "East": 5.519, "South": 6.714}) ** -2  # km from Mid
    others = wide.loc[mid["time"], weights.index]
    misfit = others.fillna(0) @ weights / (others.notna() @ weights) - wide["Mid"]
    expected = np.sqrt((misfit**2).mean())
    assert scores["withheld"]["inverse_distance"]["rmse"] == pytest.approx(expected, rel=1e-3)

    with xr.open_dataset(town.output / "analysis.nc") as fields:
        assert (fields.Conventions, fields.seed, fields.format_version) == ("CF-1.8", 11, 1)
        assert json.loads(fields.settings)["filter"]["interval_hours"] == 3
        assert list(fields["time"].to_index()) == list(pd.to_datetime(mid["time"]))
        assert fields["CO_spread"].shape == (8, 3, 7, 6)
        assert fields["CO_analysis"].units == "ug m-3"
        x = np.interp(7.01, fields["longitude"][3], fields["x"])
        at_mid = fields["CO_analysis"].isel(z=0).interp(x=x, y=0.0)
        assert_allclose(at_mid, mid["analysis"], rtol=1e-3)
    page, printed = (town.output / "report.html").read_text(), capsys.readouterr()
    assert page.index(scores["verdict"]) < page.index("<table")
    assert scores["verdict"] in printed.out
    assert printed.err == ""
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.*?)"', page))


@pytest.mark.parametrize("start", ["2021-05-01T00:00:00", "2021-05-02T00:00:00"])
def test_a_withheld_stations_concentrations_reach_only_the_scores(town, start):
    before = town.run(period={"start": start})
    mid = town.readings.query("station == 'Mid' and variable == 'CO'").index
    town.readings.loc[mid, "value"] = np.resize([1e6, np.nan, 0], len(mid))
    assert_frame_equal(town.run(period={"start": start})[ESTIMATES], before[ESTIMATES], atol=0)


def test_a_forecast_has_seen_no_reading_from_its_own_time_on(town):
    before = town.run()
    later = town.readings.query("time >= '2021-05-02T12' and variable == 'CO'").index
    town.readings.loc[later, "value"] *= 3
    after, known = town.run(), before["time"] <= "2021-05-02T12:00:00"
    assert after["forecast"][known].equals(before["forecast"][known])
    assert after["free_run"].equals(before["free_run"])
    assert (after["forecast"] > before["forecast"])[~known].all()


@pytest.mark.slow
def test_the_settings_in_the_report_repeat_the_run(town):
    series = town.run(filter={"method": "enkf"}, period={"start": None, "days": None})
    assert series["time"].nunique() == 72
    assert "not independent" in " ".join(town.scores["notes"])
    shown = re.search("<pre>(.*)</pre>", (town.output / "report.html").read_text(), re.DOTALL)
    (file := town.folder / "again.toml").write_text(html.unescape(shown[1]))
    assert main(["run", str(file), "--output", str(town.folder / "again")]) == 0
    assert_frame_equal(pd.read_csv(town.folder / "again/series.csv"), series)


def test_another_unit_only_scales_the_result(town):
    before = town.run()
    town.readings.loc[town.readings["variable"] == "CO", "value"] *= 1e-9
    assert_allclose(town.run()[ESTIMATES], 1e-9 * before[ESTIMATES], rtol=1e-6)


def test_wind_from_the_settings_acts_like_measured_wind_and_blows_downwind(town):
    measured = town.run()
    town.readings = town.readings.query("variable == 'CO'")
    set_by_hand = town.run(model={"wind_speed": 2, "wind_direction": 270})
    assert_allclose(set_by_hand[ESTIMATES], measured[ESTIMATES], rtol=1e-6)
    town.run()
    assert "no wind" in town.scores["notes"][0]

    def east_less_mid(direction):
        run = town.run(model={"wind_speed": 2, "wind_direction": direction, "upwind_km": 0})
        means = run.groupby("station")["free_run"].mean()
        return means["East"] - means["Mid"]

    assert east_less_mid(270) > 0 > east_less_mid(90)


@pytest.mark.slow
def test_one_gappy_station_with_two_variables_and_a_time_zone(town):
    co = town.readings.query("station == 'East' and variable == 'CO'").iloc[::5]
    town.readings = pd.concat([co, co.assign(variable="PM2.5", value=co["value"] / 10)])
    town.readings["time"] += "+02:00"
    town.readings.iloc[6, 3] = -999
    series = town.run(draw=True, observations={"withhold": [], "variables": ["CO", "PM2.5"]})
    assert series["time"][0] == "2021-05-02T00:00:00+02:00"
    assert series[ESTIMATES].notna().all(axis=None)
    assert series["observed"].min() > 0
    assert "1 impossible readings of CO" in " ".join(town.scores["notes"])
    assert "not tested independently" in town.scores["variables"]["PM2.5"]["verdict"]
    with xr.open_dataset(town.output / "analysis.nc") as fields:
        assert fields["time"][0] == np.datetime64("2021-05-01T22:00")
        assert fields["PM2_5_analysis"].mean() < fields["CO_analysis"].mean() / 5


def test_users_text_stays_text(town, capsys):
    names = {"Mid": "<script>$\\x$[/b]", "East": "=1+1", "North": "东四"}
    town.stations, town.readings = town.stations.replace(names), town.readings.replace(names)
    series = town.run(draw=True, observations={"withhold": [names["Mid"]], "unit": "[/red]"})
    assert set(series["station"]) == {names["Mid"], "'=1+1", "东四", "South"}
    assert "[/red]" in capsys.readouterr().out
    page = (town.output / "report.html").read_text()
    assert names["Mid"] not in page
    drawing = ET.fromstring(base64.b64decode(re.findall('base64,(.*?)"', page)[1]))
    assert {f"{names['Mid']} (withheld)", "东四"} <= set(drawing.itertext())


SMOOTHERS = ["rts", "enks", "var3d", "var4d", "en3dvar", "en4dvar", "henf", "hens"]


@pytest.mark.parametrize("method", SMOOTHERS)
def test_a_smoother_gives_a_reanalysis_in_the_same_outputs(town, method):
    chosen = {"method": method, "members": 30, "lag": 4, "window": 5, "iterations": 5}
    before = town.run(filter=chosen, period={"days": 0.5})
    withheld = before.query("withheld")
    assert rmse(withheld, "analysis") < 0.3 * rmse(withheld, "free_run")
    if method in ("enks", "var4d"):
        later = town.readings.query("time == '2021-05-02T08:00:00' and variable == 'CO'").index
        town.readings.loc[later, "value"] *= 1.3
        changed = town.run(filter=chosen, period={"days": 0.5})[ESTIMATES] != before[ESTIMATES]
        first = [before["time"][changed[name]].min()[11:13] for name in ("analysis", "forecast")]
        assert first == (["04", "09"] if method == "enks" else ["05", "09"])


def test_the_tracers_tangent_follows_the_model(town):
    application = town.application(model={"nx": 20, "ny": 22})
    tracer = application.system(application.network, is_fold=False).tracer
    state = tracer.spun_up(6)
    modes = tracer.initial_error(state).modes
    change = tracer.step(0, state + 1e-6 * modes) - tracer.step(0, state - 1e-6 * modes)
    misfit = np.linalg.norm(tracer.tangent(0, state, modes.copy()) - change / 2e-6, axis=1)
    hooks = pk.Model(tracer.step, tangent=tracer.tangent, adjoint=tracer.adjoint, vectorized=True)
    assert pk.check_adjoint(hooks, state + 0.3, step=3) < 1e-12
    assert (misfit < 0.05 * np.linalg.norm(change / 2e-6, axis=1)).all()
