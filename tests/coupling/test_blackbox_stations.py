"""Black-box experiments with stations, on a grid of latitude and longitude."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids.model_files import kilometres
from numpy.testing import assert_allclose, assert_array_equal

import pykalman900 as pk
from pykalman900.cli import main
from pykalman900.experiment import run as runner
from pykalman900.experiment.report import figures

NORTH, EAST = np.arange(40, 44, 0.25), np.arange(-75, -70, 0.25)
STATIONS = {"A": (41, -74), "B": (41.5, -73.5), "C": (42, -74), "Paris": (48.9, 2.3)}
EXPERIMENT = """
[model]
kind = "blackbox"
command = ["touch", "r.nc"]
template = "template"
restart = [{path = "r.nc", variables = ["o3", "no2"]}]
[period]
start = 2019-07-01T12:00:00
step_seconds = 10800
[observations]
files = "readings.csv"
stations = "stations.csv"
#OBSERVATIONS
[errors]
initial = 0.01
#ERRORS
[filter]
method = "etkf"
members = 4
"""


@pytest.fixture(autouse=True)
def _a_model_that_stands_still(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner, "write_report", lambda path, *_: path.touch())
    monkeypatch.setattr(figures, "embedded", lambda draw: "")
    Path("template").mkdir()
    field = ("time", "lat", "lon"), np.full((1, 16, 20), 0.03), {"units": "ppmv"}
    axes = {"time": [np.datetime64("2019-07-01T12:00", "ns")], "lat": NORTH, "lon": EAST}
    xr.Dataset({"o3": field, "no2": field}, axes).to_netcdf("template/r.nc")
    rows = [f"{name},{north},{east}" for name, (north, east) in STATIONS.items()]
    Path("stations.csv").write_text("\n".join(["station,latitude,longitude", *rows]))
    readings(*(f"15:00Z,{name},{35 + 2 * at}" for at, name in enumerate(STATIONS)))


def readings(*rows):
    lines = [f"2019-07-01T{row},O3,ppb" for row in rows]
    Path("readings.csv").write_text("\n".join(["time,station,value,variable,unit", *lines]))


def run(more="", *flags, keys="", errors="", code=0, text=EXPERIMENT):
    text = text.replace("#OBSERVATIONS", keys).replace("#ERRORS", errors)
    Path("run.toml").write_text(text + more)
    assert main(["run", "run.toml", "--overwrite", *flags]) == code
    return None if code else pd.read_csv("output/series.csv")


def said():
    summary = json.loads(Path("output/scores.json").read_text())
    return " ".join(summary["notes"] + summary["warnings"])


def test_readings_in_ppb_change_their_own_field_within_the_radius_and_the_bounds():
    run("localization_km = 80\ninfluence = {O3 = 'o3'}\nmaximum = {O3 = 0.0365}")
    bounded = xr.load_dataset("output/analysis.nc")
    series = run("localization_km = {O3 = 80}\ninfluence = {O3 = 'o3'}")
    assert_allclose(series["observed"], [0.035, 0.037, 0.039])
    assert_allclose(series["error"], 0.1 * series["observed"])
    assert "1 observations lie outside the grid" in said()
    fields = xr.load_dataset("output/analysis.nc").squeeze()
    cells = np.meshgrid(NORTH, EAST, indexing="ij")
    nearest = np.min([kilometres(*place, *cells) for place in STATIONS.values()], axis=0)
    assert_array_equal(np.abs(fields["o3_analysis"] - 0.03) > 1e-13, nearest < 80)
    assert_allclose(fields["no2_analysis"], 0.03, 1e-12)
    assert bounded["o3_analysis"].max() <= 0.0365 < fields["o3_analysis"].max()
    assert fields["lat"].attrs["standard_name"] == "latitude"


def test_the_interpolation_baseline_and_the_folds_go_by_kilometres():
    run("localization_km = 150", "--cross-validate", keys='folds = [["A", "Paris"], ["B"]]')
    own = pd.read_csv("output/cross_validation.csv").query("withheld and station == 'A'")
    weights = kilometres(41, -74, np.array([41.5, 42]), np.array([-73.5, -74])) ** -2
    assert_allclose(own["inverse_distance"], np.average([0.037, 0.039], weights=weights), 1e-5)


def test_hourly_readings_count_for_the_step_whose_window_holds_them():
    readings(*(f"{hour}:00Z,A,{hour + 20}" for hour in range(12, 20)))
    assert_allclose(run()["observed"], [0.035, 0.038])
    assert "outside the window of 1 h around a step's end" in said()
    readings("13:00Z,A,99", "14:00Z,A,30", "15:00Z,A,31", "16:00Z,A,38", "17:00Z,A,40")
    series = run(keys="window_hours = 3", errors="relative_observation = 0.2")
    assert_allclose(series[["observed", "error"]], [[0.033, 0.0066], [0.04, 0.008]])


def test_measurement_files_get_the_checks_unless_those_are_turned_off():
    readings("15:00Z,A,31", "15:00Z,B,900", "15:00Z,C,29")
    assert run("localization_km = 40")["flag"].tolist() == ["used", "rejected", "used"]
    assert set(run(keys="quality_control = false")["flag"]) == {"used"}


def test_a_restart_of_another_time_and_a_grid_with_no_localization_are_named():
    run(text=EXPERIMENT.replace("T12:00:00", "T09:00:00"))
    assert "has the time 2019-07-01T12:00:00, but start under [period]" in said()
    assert "Set localization_km under [filter]" in said()


@pytest.mark.parametrize(
    ("more", "keys", "message"),
    [
        ("localization_km = 9\nlocalization_cells = 2", "", "cannot go with localization_km"),
        ("localization_km = {NO2 = 9}", "", "has no radius for O3"),
        ("minimum = {co = 0}", "", "minimum under [filter] names 'co'"),
        ("", 'variables = ["CO"]', "the model has no variable for CO"),
        ("", 'withhold = ["D"]', "there is no station 'D'"),
    ],
)
def test_keys_that_do_not_fit_are_named(capsys, more, keys, message):
    run(more, keys=keys, code=2)
    assert message in capsys.readouterr().err


def test_a_unit_or_a_threshold_that_is_off_by_a_thousand_is_named():
    run("[forecast]\nsteps = 1\nthreshold = {O3 = 40}")
    assert "threshold under [forecast] is 40, but the readings of o3 reach 0.039 ppm" in said()
    run(text=EXPERIMENT.replace("[period]", 'units = {o3 = "ppb"}\n[period]'))
    assert "One of the two units is probably wrong" in said()


def test_the_maps_show_the_fields_with_north_up():
    readings("15:00Z,C,45", "18:00Z,C,45")
    run("localization_km = 40")
    image = pk.plots.maps("output", "o3", time="2019-07-01T15:00").axes[0].images[0]
    west, east, south, north = image.get_extent()
    change = np.abs(image.get_array() - 0.03)
    down, across = (np.array(np.unravel_index(change.argmax(), change.shape)) + 0.5) / change.shape
    place = north - down * (north - south), west + across * (east - west)
    assert kilometres(*place, *STATIONS["C"]) < 30
