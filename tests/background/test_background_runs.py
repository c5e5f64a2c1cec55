import json
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from background.error_fields import TRUE, joint_covariance
from grids.model_files import LAYOUTS
from launching import mpirun, needs_mpi
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import pykalman900 as pk
from pykalman900._runtime.communicator import SERIAL
from pykalman900.applications.background.application import Background
from pykalman900.applications.background.output import BackgroundOutput
from pykalman900.applications.loading import load_experiment
from pykalman900.cli import main
from pykalman900.experiment import run as runner
from pykalman900.experiment.report import figures
from pykalman900.grids.sphere import to_points

NORTH, EAST = np.arange(40.0, 44), np.arange(-75.0, -70)
CELLS = {"A": (0, 0), "B": (1, 3), "C": (3, 1), "D": (2, 2), "E": (3, 4), "F": (0, 3)}
ESTIMATES = ["forecast", "analysis", "spread"]


class Case:
    """Six stations at cells' centres, by the hour for three days and a half."""

    def __init__(self, rng):
        self.times = pd.date_range("2024-07-01", periods=84, freq="h")
        values = rng.normal(60, 5, (84, 4, 5))
        axes = {"time": self.times, "lat": NORTH, "lon": EAST}
        self.model = xr.Dataset({"o3": (list(axes), values, {"units": "ppb"})}, axes)
        at_cells = {
            name: 0.7 * values[:, y, x] + rng.normal(15, 2, 84) for name, (y, x) in CELLS.items()
        }
        self.readings = pd.DataFrame(at_cells, self.times).mask(rng.random((84, 6)) < 0.1)
        self.stations = [f"{name},{NORTH[y]},{EAST[x]}" for name, (y, x) in CELLS.items()]
        self.unit, self.zone = "ppb", "Z"

    def write(self, keys="", more="", model=""):
        self.model.to_netcdf("model.nc")
        table = self.readings.rename_axis(index="time", columns="station").stack().dropna()
        table = table.rename("value").reset_index().assign(variable="O3", unit=self.unit)
        form = "%Y-%m-%d" if self.zone is None else f"%Y-%m-%dT%H:%M{self.zone}"
        table.to_csv("readings.csv", index=False, date_format=form)
        Path("stations.csv").write_text("\n".join(["station,latitude,longitude", *self.stations]))
        Path("run.toml").write_text(
            f'[model]\nkind = "background"\nfiles = "model*.nc"\n{model}\n[observations]\n'
            f'files = "readings.csv"\nstations = "stations.csv"\nvariables = ["O3"]\n{keys}\n{more}'
        )

    def run(self, keys="", more="", *flags, model="", code=0):
        self.write(keys, more, model)
        assert main(["run", "run.toml", "--overwrite", *flags]) == code
        return None if code else pd.read_csv("output/series.csv")


@pytest.fixture
def case(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runner, "write_report", lambda path, *_: path.touch())
    monkeypatch.setattr(figures, "embedded", lambda draw: "")
    return Case(rng)


def said():
    summary = json.loads(Path("output/scores.json").read_text())
    return " ".join(summary["notes"] + summary["warnings"])


def errors(statistics=TRUE):
    return "[errors]\n" + "".join(f"{key} = {value}\n" for key, value in asdict(statistics).items())


def test_stations_cells_and_forecasts_get_the_gaussian_processs_own_estimate(case):
    more = f"[period]\nstart = 2024-07-01T20:00:00\ndays = 0.5\n[forecast]\nhours = 5\n{errors()}"
    series = case.run('withhold = ["F"]\nquality_control = false', more)
    application = Background(load_experiment(Path("run.toml")).settings, Path("run.toml"), SERIAL)
    system = application.system(application.network, is_fold=True)
    design = system._covariates  # noqa: SLF001 - the regressors are the test's input
    points = to_points(*np.array([[NORTH[y], EAST[x]] for y, x in CELLS.values()]).T)
    covariance = joint_covariance(TRUE, points, np.arange(37), design[..., 1].ravel())
    design = design.reshape(-1, 4)
    covariance += design @ (25 * system.fit.covariance) @ design.T
    model = np.transpose([case.model["o3"].values[:37, y, x] for y, x in CELLS.values()]).ravel()
    prior, readings = model + design @ system.fit.coefficients, case.readings[:37].values.ravel()
    hour, station = np.divmod(np.arange(37 * 6), 6)

    def estimate(last_seen, at):
        seen = (hour <= last_seen) & (station < 5) & ~np.isnan(readings)
        signal = (covariance - TRUE.observation**2 * np.eye(len(hour)))[hour == at]
        gain = np.linalg.solve(covariance[np.ix_(seen, seen)], signal[:, seen].T).T
        variance = np.diag(covariance)[hour == at] - np.sum(gain * signal[:, seen], axis=1)
        return prior[hour == at] + gain @ (readings - prior)[seen], np.sqrt(variance)

    last = series[-6:]
    mean, reach = estimate(31, 31)
    assert_allclose(last["analysis"], mean, 1e-8)
    assert_allclose(np.hypot(last["spread"], last["error"]), reach, 1e-8)
    assert_allclose(last["forecast"], estimate(30, 31)[0], 1e-8)
    assert_allclose(last["free_run"], model[hour == 31], 1e-8)
    fields = xr.load_dataset("output/analysis.nc").sel(time="2024-07-02T07:00", lat=40, lon=-72)
    assert_allclose(
        [fields["O3_analysis"], fields["O3_spread"]], [mean[5], last["spread"].iloc[5]], 1e-6
    )
    ahead = pd.read_csv("output/forecast.csv").query("lead_hours == 5")
    assert_allclose(
        [ahead["forecast"], np.hypot(ahead["spread"], ahead["error"])], estimate(31, 36), 1e-8
    )
    maps = xr.load_dataset("output/forecast.nc").isel(start=0, lead=4).sel(lat=40, lon=-72)
    assert maps["O3_forecast"] == pytest.approx(ahead["forecast"].iloc[5], rel=1e-6)
    assert maps["valid_time"] == np.datetime64("2024-07-02T12:00")


@pytest.mark.parametrize("period", ["", "[period]\nstart = 2024-07-04T00:00:00"])
def test_a_withheld_station_and_later_readings_reach_nothing(case, period):
    keys, more = 'withhold = ["F"]', f"{period}\n[forecast]\nhours = 3\nstart = 2024-07-04T05:00:00"
    first = case.run(keys, more)
    assert ("days before the period" if period else "period's own stations in use") in said()
    forecast, maps = pd.read_csv("output/forecast.csv"), xr.load_dataset("output/forecast.nc")
    case.readings["F"] += 9
    case.readings.loc["2024-07-04T06:00":] += 7
    second, is_before = case.run(keys, more), first["time"] < "2024-07-04T06"
    assert_frame_equal(second[is_before][ESTIMATES], first[is_before][ESTIMATES])
    assert_array_equal(pd.read_csv("output/forecast.csv")["forecast"], forecast["forecast"])
    xr.testing.assert_equal(xr.load_dataset("output/forecast.nc"), maps)


def test_the_model_is_corrected_where_its_files_run_past_the_readings(case):
    truth = case.readings[72:]
    case.readings = case.readings[:72]
    series = case.run().set_index(["time", "station"])[-72:]
    assert "From then on the analysis is the model's forecast" in said()
    misses = {
        name: np.nanstd(series[name] - truth.values.ravel()) for name in ("analysis", "free_run")
    }
    assert series["observed"].isna().all()
    assert misses["analysis"] < 0.9 * misses["free_run"]
    assert abs(np.nanmean(series["analysis"] - truth.values.ravel())) < 1


def test_units_zones_and_files_do_not_change_the_answer(case):
    expected = case.run(more=errors())
    case.model = (case.model / 1000).assign_coords(lon=EAST + 360).isel(lat=slice(None, None, -1))
    case.model["o3"].attrs["units"] = "ppmv"
    case.model.isel(time=slice(40, None)).to_netcdf("model2.nc")
    case.model = case.model.isel(time=slice(41))
    case.readings.index, case.zone = case.readings.index - pd.Timedelta(hours=5), "-05:00"
    found = case.run(more=errors())
    assert_allclose(found[ESTIMATES], expected[ESTIMATES], 1e-6)
    assert found["time"][0] == "2024-06-30T19:00:00-05:00"
    assert xr.load_dataset("output/analysis.nc")["time"][0] == np.datetime64("2024-07-01")
    assert "1 times of O3 twice" in said()


def test_masses_are_converted_in_the_files_air(case):
    case.model["ta"] = xr.full_like(case.model["o3"], 310.0).assign_attrs(units="K")
    case.model["ps"] = xr.full_like(case.model["o3"], 800.0).assign_attrs(units="hPa")
    case.unit = "ug/m3"
    at_a = case.run(more=errors()).query("station == 'A'")
    assert_allclose(at_a["free_run"], case.model["o3"][:, 0, 0] * 48e-3 * 8e4 / 8.31446 / 310, 1e-6)


def test_daily_readings_get_the_models_daily_means(case):
    case.readings, case.zone = case.readings.resample("D").mean(), None
    at_a = case.run().query("station == 'A'")
    assert_allclose(at_a["free_run"], case.model["o3"].values[:72, 0, 0].reshape(3, 24).mean(1))
    assert "1 of those lack records" in said()


def test_what_the_model_lacks_is_left_out_and_reported(case):
    case.model = case.model.isel(time=slice(None, None, 3))
    case.model["o3"][:, 3, 4] = np.nan
    case.stations[0] = "A,48.9,2.3"
    series = case.run('withhold = ["A"]')
    assert (sorted(set(series["station"])), series["time"].nunique()) == (list("BCDF"), 28)
    assert "1 stations lie outside the model's grid" in said()
    assert "as the model has no value for their time or their cell" in said()
    analysis = xr.load_dataset("output/analysis.nc")["O3_analysis"]
    assert_array_equal(analysis.isnull(), case.model["o3"].isnull())


def test_one_station_with_one_reading_and_no_spread_of_its_own_still_runs(case):
    case.readings = case.readings[["A"]].dropna()[:1]
    assert np.isfinite(case.run(more="[period]\ndays = 0.1")[ESTIMATES]).all(axis=None)
    assert "So few readings tell little" in said()


def test_two_stations_in_one_place_need_no_part_of_their_own(case):
    case.stations[1] = case.stations[0].replace("A", "B")
    alike = replace(TRUE, bias_local=0, anomaly_local=0)
    series = case.run(more=errors(alike)).query("station == 'A'")
    assert_allclose(
        xr.load_dataset("output/analysis.nc")["O3_analysis"][:, 0, 0], series["analysis"], 1e-5
    )


@pytest.mark.parametrize(
    ("change", "more", "message"),
    [
        (lambda model: model.rename(o3="ozon"), "", "no numeric variable 'O3'. It has: ozon"),
        (lambda model: model.drop_vars("time"), "", "states no time"),
        (lambda model: model.assign_coords(lon=-EAST), "", "all stations lie outside"),
        (lambda model: model.drop_attrs(), "", "o3 states no unit"),
        (
            lambda model: model.assign_coords(time=model["time"] - np.timedelta64(730, "D")),
            "",
            "no time in common. The model has times from 2022",
        ),
        (lambda model: model, "[period]\nstart = 2025-01-01", "none of the model's times"),
        (lambda model: model, "[forecast]\nhours = 2", "its files have no later time"),
        (lambda model: model, "[forecast]\nhours = 2\ndays = 1", "but not both"),
    ],
)
def test_files_that_do_not_fit_say_why(case, capsys, change, more, message):
    case.model = change(case.model)
    case.run(more=more, code=2)
    assert message in capsys.readouterr().err


def test_a_run_that_was_interrupted_resumes_to_the_same_outputs(case, monkeypatch):
    more = "[filter]\ncheckpoint_seconds = 0\n[period]\nstart = 2024-07-04T00:00:00"
    expected, fields = case.run(more=more), xr.load_dataset("output/analysis.nc")
    write = BackgroundOutput.write

    def interrupted(self, record):
        if record.row == 77:
            raise KeyboardInterrupt
        write(self, record)

    with monkeypatch.context() as patch:
        patch.setattr(BackgroundOutput, "write", interrupted)
        assert main(["run", "run.toml", "--output", "again"]) == 130
    assert main(["run", "run.toml", "--output", "again", "--resume"]) == 0
    assert_frame_equal(pd.read_csv("again/series.csv"), expected)
    xr.testing.assert_equal(xr.load_dataset("again/analysis.nc"), fields)


@pytest.mark.slow
@needs_mpi
def test_under_mpirun_it_gives_the_same(case):
    expected = case.run(more=f"[filter]\ncheckpoint_seconds = 0\n[period]\ndays = 0.5\n{errors()}")
    mpirun(2, Path(sys.executable).with_name("pykalman900"), "run", "run.toml", "--output", "two")
    assert_frame_equal(pd.read_csv("two/series.csv"), expected)


@pytest.mark.slow
@pytest.mark.parametrize("layout", [own for own in LAYOUTS if own.species != "U"], ids=str)
def test_each_real_layout_gets_an_analysis_on_its_own_grid(data, tmp_path, monkeypatch, layout):
    monkeypatch.chdir(tmp_path)
    path = data / "model_output" / layout.path
    grid = pk.ModelGrid.open(path, layout.species, time=layout.last_time)
    cells = np.linspace(0, grid.latitude.size - 1, 9).astype(int)[1:-1]
    north, east = grid.latitude.flat[cells], (grid.longitude.flat[cells] + 180) % 360 - 180
    model = layout.in_agency_unit * (grid.operator(north, east) @ grid.read().ravel())
    columns = {"station": cells, "latitude": north, "longitude": east, "value": 1.3 * model}
    table = pd.DataFrame(columns).assign(variable=layout.species, unit=layout.agency_unit)
    table.assign(time=f"{layout.last_time}:00Z").to_csv("readings.csv", index=False)
    Path("run.toml").write_text(
        f'[model]\nkind = "background"\nfiles = "{path}"\n[observations]\nfiles = "readings.csv"\n'
        f'variables = ["{layout.species}"]\nquality_control = false'
    )
    assert main(["run", "run.toml"]) == 0
    series = pd.read_csv("output/series.csv").sort_values("station")
    assert_allclose(series["free_run"], model, 0.06)
    analysis = xr.load_dataset("output/analysis.nc")[f"{layout.species}_analysis"]
    assert analysis.shape == (1, *grid.latitude.shape)
    assert analysis.values.ravel()[cells].mean() / model.mean() == pytest.approx(1.3, abs=0.08)
    ours = pk.ModelGrid.open("output/analysis.nc", f"{layout.species}_analysis")
    assert_allclose(ours.latitude, grid.latitude)
    drawn = pk.plots.maps("output").axes[0].images[0].get_array()
    assert analysis.min() - 1e-3 <= drawn.min() < drawn.max() <= analysis.max() + 1e-3


def test_of_overlapping_forecasts_the_later_counts_whatever_its_name(case):
    expected = case.run(more=errors())
    case.model.isel(time=slice(40, None)).to_netcdf("model-b.nc")
    case.model["o3"][40:] += 100
    assert_frame_equal(case.run(more=errors()), expected)


def test_a_unit_that_is_off_by_a_thousand_is_named(case):
    case.run(more=errors(), model='units = {O3 = "ppm"}')
    assert "One of the two units is probably wrong" in said()
