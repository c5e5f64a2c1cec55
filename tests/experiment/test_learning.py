"""A twin of a city with known errors: what a run learns of it, and what it must not see."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.spatial.distance import cdist

import pykalman900 as pk
from pykalman900.cli import main
from pykalman900.experiment.report import figures

pytestmark = pytest.mark.slow

START, STREET = pd.Timestamp("2022-03-15"), 1.5
ESTIMATES = ["analysis", "spread", "error", "forecast", "free_run", "lower", "upper"]


class City:
    """Every third station is in a street, and reads STREET times as much. No cell differs."""

    def __init__(self, folder, count=24, km=50.0, length=15.0, days=2):
        rng, self.folder, self.runs = np.random.default_rng(4), folder, 0
        points = rng.uniform(0, km, (count, 2))
        names = [f"S{number:02}" for number in range(count)]
        in_street = np.arange(count) % 3 == 0
        self.stations = pd.DataFrame(
            {"latitude": points[:, 1] / 111.2, "longitude": points[:, 0] / 111.2}, names
        ).assign(type=np.where(in_street, "Traffic", "urban background"))
        times = pd.date_range(START - pd.Timedelta(days=14), periods=24 * (15 + days), freq="h")
        root = np.linalg.cholesky(np.exp(-cdist(points, points) / length) + 0.2 * np.eye(count))
        noise = 0.15 * np.sqrt(1 - 0.7**2) * rng.standard_normal((len(times), count)) @ root.T
        logs = scipy.signal.lfilter([1], [1, -0.7], noise, axis=0)
        logs += 0.3 * np.sin(times.hour.to_numpy() * np.pi / 12)[:, None]
        self.values = pd.DataFrame(
            400 * np.exp(logs) * np.where(in_street, STREET, 1), times, names
        )
        self.wind = pd.Series(270 + 40 * rng.standard_normal(len(times)), times) % 360
        self.settings = {
            "observations": {"withhold": names[:6], "variables": ["CO"], "unit": "ug/m3"},
            "period": {"start": START, "days": days},
            "model": {"nx": 8, "ny": 8, "layers": 2},
        }

    def run(self, **sections):
        self.stations.to_csv(self.folder / "stations.csv", index_label="station")
        table = self.values.melt(var_name="station", ignore_index=False).assign(variable="CO")
        wind = pd.DataFrame({"station": "S10", "variable": "wind_direction", "value": self.wind})
        wind = pd.concat([wind, wind.assign(variable="wind_speed", value=2.0)])
        pd.concat([table, wind]).to_csv(self.folder / "readings.csv", index_label="time")
        settings = {
            name: self.settings.get(name, {}) | sections.get(name, {})
            for name in self.settings | sections
        }
        settings["observations"] |= {
            name: self.folder / f"{file}.csv"
            for name, file in (("files", "readings"), ("stations", "stations"))
        }
        self.runs += 1
        return pk.run_experiment(settings, self.folder / f"out{self.runs}")


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    monkeypatch.setattr(figures, "embedded", lambda draw: "data:,")


def learned(run):
    return run.scores["variables"]["CO"]["error_statistics"]


@pytest.mark.parametrize("length", [6, 30])
def test_the_length_is_that_of_the_errors_and_not_of_the_grid(tmp_path, length):
    run = City(tmp_path, 40, length=length, days=1).run()
    assert learned(run)["length_km"] == pytest.approx(length, rel=0.35)


def assert_street_is_at_its_stations_only(city, run, field):
    assert any("traffic +" in note for note in run.scores["notes"])
    means = run.series.query("withheld").groupby("station")["analysis"].mean()
    by_type = means.groupby(city.stations["type"]).mean()
    assert by_type["Traffic"] / by_type["urban background"] == pytest.approx(STREET, rel=0.12)
    background = city.values.loc[START:, city.stations["type"] != "Traffic"][:48].mean().mean()
    assert run.fields[field][:, 2:6, 2:6].mean() == pytest.approx(background, rel=0.05)


def test_a_street_is_kept_out_of_the_map_and_given_to_a_withheld_station_of_its_type(tmp_path):
    city = City(tmp_path)
    run = city.run()
    assert learned(run)["types"]["traffic"]["offset"] > 0.3
    assert_street_is_at_its_stations_only(city, run, "CO_surface")
    scores = run.scores["variables"]["CO"]["withheld"]["analysis"]
    assert scores["against"]["kriging"]["upper"] < 0.9
    assert 0.85 <= scores["coverage"] <= 0.97

    without = city.run(errors={"type_effect": 0}).scores["variables"]["CO"]["withheld"]
    assert without["analysis"]["rmse"] > 1.3 * scores["rmse"]


def test_a_background_run_keeps_a_street_out_of_its_map_too(tmp_path):
    city, degrees = City(tmp_path), np.linspace(-0.1, 0.6, 8)
    axes = {"time": city.values.index[:-24], "latitude": degrees, "longitude": degrees}
    values = np.random.default_rng(0).normal(350, 5, (len(axes["time"]), 8, 8))
    xr.DataArray(values, axes, name="CO", attrs={"units": "ug/m3"}).to_netcdf(tmp_path / "run.nc")
    city.settings["model"] = {"kind": "background", "files": str(tmp_path / "run.nc")}
    run = city.run()
    over_the_mean = (STREET - 1) / (1 + (STREET - 1) / 3)
    assert learned(run)["types"]["traffic"]["offset"] == pytest.approx(over_the_mean, rel=0.15)
    assert_street_is_at_its_stations_only(city, run, "CO_analysis")


def test_what_the_user_sets_wins(tmp_path):
    city = City(tmp_path, count=12, days=1)
    given = {"observation": 0.25, "local_share": 0.0, "length_km": 3.0, "spread_factor": 1.0}
    run = city.run(errors=given)
    assert (learned(run)["observation"], learned(run)["length_km"]) == (0.25, 3)
    used = run.series.query("not withheld and station == 'S07'")
    slope, _ = np.polyfit(used["forecast"], used["error"], 1)
    assert slope == pytest.approx(0.25 * learned(run)["types"]["background"]["error"], rel=0.01)
    wider = city.run(errors=given | {"spread_factor": 2.0})
    assert_allclose(wider.fields["CO_spread"], 2 * run.fields["CO_spread"], rtol=1e-6)


def test_over_forty_stations_keep_their_lasting_errors_and_coarse_cells_get_a_note(tmp_path):
    city = City(tmp_path, count=56, km=300, days=1)
    city.settings["model"] = {"layers": 1}
    rng = np.random.default_rng(0)
    own = scipy.signal.lfilter([0.1], [1, -0.97], rng.standard_normal(city.values.shape), axis=0)
    city.values *= np.exp(own)
    run, without = city.run(), city.run(errors={"local_share": 0})
    first, second = (own.scores["variables"]["CO"]["used"]["forecast"] for own in (run, without))
    assert first["rmse"] < 0.9 * second["rmse"]
    assert any("set cell_km" in note for note in run.scores["notes"])


def test_no_estimate_has_seen_a_withheld_station_or_anything_after_its_start(tmp_path):
    city, start = City(tmp_path, count=12), START + pd.Timedelta(hours=20)
    city.wind[start - pd.Timedelta(hours=1) : start + pd.Timedelta(hours=2)] = np.nan
    forecast = {"start": start, "wind": "last_day"}
    first = city.run(forecast=forecast)
    assert not any("filter's alone" in note for note in first.scores["notes"])
    city.values[city.settings["observations"]["withhold"]] *= 1.7
    second = city.run(forecast=forecast)
    assert_frame_equal(first.series[ESTIMATES], second.series[ESTIMATES], check_exact=True)
    assert first.fields.drop_attrs().equals(second.fields.drop_attrs())

    later = start + pd.Timedelta(hours=1)
    city.values[later:] *= 0.5
    city.wind[later:] = (city.wind[later:] + 180) % 360
    third = city.run(forecast=forecast)
    columns = ["forecast", "spread", "error"]
    assert_frame_equal(
        *(own.table("forecast")[columns] for own in (first, third)), check_exact=True
    )
    assert_frame_equal(
        *(own.series[own.series["time"] <= start][ESTIMATES] for own in (first, third))
    )


def test_forecasts_have_true_intervals_at_each_lead(tmp_path):
    city = City(tmp_path, days=3)
    city.values[city.values.index.hour == 14] *= 1.4  # too sharp for the filter's harmonics
    forecast = {"start": pd.date_range(START, periods=10, freq="7h")}
    run = city.run(forecast=forecast)
    table = run.table("forecast")
    reach = 1.645 * np.hypot(table["spread"], table["error"])
    is_inside = (table["forecast"] - table["observed"]).abs() < reach
    is_withheld = table["station"].isin(city.settings["observations"]["withhold"])
    shares = is_inside.groupby([is_withheld, (table["lead_hours"] - 1) // 8]).mean()
    assert shares.between(0.84, 0.97).all()

    by_lead = run.scores["variables"]["CO"]["by_lead"]
    rows = table[~is_withheld & (table["lead_hours"] == 24)]
    yesterday = city.values.stack()[list(zip(rows["start"], rows["station"], strict=True))]
    squares = [
        np.sum((own - rows["observed"].to_numpy()) ** 2) for own in (rows["forecast"], yesterday)
    ]
    assert by_lead[-1]["yesterday"] == pytest.approx(np.sqrt(squares[0] / squares[1]))
    assert by_lead[-1]["yesterday"] < 0.8  # the best is 0.71, as a day leaves nothing of an anomaly
    plain = city.run(forecast=forecast | {"regression_weight": 0})
    ours, its = (
        np.mean([lead["rmse"] for lead in own.scores["variables"]["CO"]["by_lead"]])
        for own in (run, plain)
    )
    assert ours < 0.97 * its


def test_a_background_keeps_a_street_out_of_its_maps_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["init", "background", "."])
    plain = pk.run_experiment("experiment.toml", "plain")
    stations, readings = pd.read_csv("stations.csv"), pd.read_csv("readings.csv")
    stations["type"] = ["traffic", "background", "background"] * 8
    in_street = readings["station"].isin(stations.query("type == 'traffic'")["station"])
    readings.assign(value=readings["value"] - 15 * in_street).to_csv("readings.csv", index=False)
    stations.to_csv("stations.csv", index=False)
    run = pk.run_experiment("experiment.toml", "typed")
    assert abs((run.fields["O3_analysis"] - plain.fields["O3_analysis"]).mean()) < 1.5  # not 5
    change = (
        (run.series["analysis"] - plain.series["analysis"]).groupby(run.series["station"]).mean()
    )
    assert_allclose(change[["S01", "S02", "S03"]], [-15, 0, 0], atol=3)


def test_an_effect_with_no_column_gets_a_warning(town):
    town.run(errors={"elevation_effect": 0.5})
    assert "do not differ in elevation" in town.scores["warnings"][0]
