"""Addresses, daily figures, the verdict, the maps' marks and `run_experiment`."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import pykalman900 as pk
from pykalman900.cli import main
from pykalman900.experiment.scores import comparisons, score_all
from pykalman900.experiment.verdict import verdict

pytestmark = pytest.mark.slow

HOMES = "name,latitude,longitude\n=School,45.02,7.03\nFar,48,7\n"


def test_addresses_get_the_maps_values_and_forecast(town):
    (town.folder / "homes.txt").write_text(HOMES)
    town.run(output={"points": "homes.txt"}, forecast={"hours": 3, "threshold": 500})
    table = pd.read_csv(town.output / "points.csv")
    assert table.query("name == 'Far'")["analysis"].isna().all()
    assert "outside the grid" in town.scores["warnings"][0]
    fields, ahead = (xr.load_dataset(town.output / f"{own}.nc") for own in ("analysis", "forecast"))
    x, y = pyproj.Proj(fields["crs"].crs_wkt)(7.03, 45.02)
    school = table[table["name"] == "'=School"]
    assert_allclose(school["analysis"], fields["CO_surface"].interp(x=x, y=y), rtol=1e-4)
    assert_allclose(school["spread"], fields["CO_spread"][:, 0].interp(x=x, y=y), rtol=1e-3)
    assert_allclose(
        school["upper"] - school["analysis"],
        1.645 * np.hypot(school["spread"], school["error"]),
        rtol=1e-3,
    )
    later = pd.read_csv(town.output / "points_forecast.csv").query("name != 'Far'")
    assert list(later["time"]) == [f"2021-05-03T0{hour}:00:00" for hour in range(3)]
    assert_allclose(later["forecast"], ahead["CO_forecast"][0].interp(x=x, y=y), rtol=1e-4)


def by_hand(values, day):
    """A day's three figures, from a Series by the hour."""
    hours = pd.date_range(day, periods=24, freq="h")
    windows = [values[end - pd.Timedelta(hours=7) : end].dropna() for end in hours]
    means = [own.mean() for own in windows if len(own) >= 6]
    own = values.reindex(hours).dropna()
    of_day = [own.mean(), own.max()] if len(own) >= 18 else [np.nan] * 2
    return [*of_day, max(means) if len(means) >= 18 else np.nan]


def readings_of(town):
    table = town.readings.query("variable == 'CO'")
    return table.set_index(["station", pd.to_datetime(table["time"])])["value"]


def test_the_readings_daily_figures_take_the_hours_between_analyses(town):
    town.run(filter={"interval_hours": 6}, output={"daily": True})
    row = (
        pd.read_csv(town.output / "daily.csv").query("station == 'East'").filter(like="observed_m")
    )
    assert_allclose(row.iloc[0], by_hand(readings_of(town)["East"], "2021-05-02"))
    assert any("they are rough" in note for note in town.scores["notes"])


def test_a_name_with_a_dot_is_told_to_take_quotes(town, capsys):
    path = town.write()
    path.write_text(path.read_text() + "\n[output]\ndaily = true\nlimit = {PM2.5 = 30}")
    assert main(["run", str(path)]) == 2
    assert capsys.readouterr().err.count("needs quotes") == 1


def test_daily_figures_follow_the_directive_at_stations_and_on_the_map(town):
    table = town.readings
    is_gap = (table["station"] == "East") & table["time"].between("2021-05-03T04", "2021-05-03T10")
    town.readings = table[~is_gap]
    series = town.run(draw=True, period={"days": 2}, output={"daily": True, "limit": 990})
    series = series.assign(time=pd.to_datetime(series["time"])).set_index(["station", "time"])
    daily, figures = pd.read_csv(town.output / "daily.csv"), ["mean", "maximum", "maximum_8h"]
    assert len(daily) == 8
    for _, row in daily.iterrows():
        for values, prefix in ((series["analysis"], ""), (readings_of(town), "observed_")):
            expected = by_hand(values[row["station"]], row["date"])
            assert_allclose(
                row[[prefix + own for own in figures]].astype(float), expected, rtol=1e-8
            )
    assert daily.isna()[["observed_mean", "observed_maximum_8h"]].sum().tolist() == [0, 1]
    counted = town.scores["variables"]["CO"]["days_over_limit"]
    over = (daily["maximum_8h"] > 990).groupby(daily["station"]).sum()
    assert 0 < over.sum() < 8
    assert {own["name"]: own["over"] for own in counted["places"]} == over.to_dict()
    assert "days with a maximum 8-hour mean above 990" in (town.output / "report.html").read_text()

    hourly, fields = (xr.load_dataset(town.output / f"{own}.nc") for own in ("analysis", "daily"))
    cell = hourly["CO_surface"][:, 2, 3].to_series().astype(float)
    for number, day in enumerate(fields["day"].to_numpy()):
        found = [fields[f"CO_{own}"][number, 2, 3] for own in figures]
        assert_allclose(found, by_hand(cell, day), rtol=1e-6)
    assert (fields["CO_days_over_limit"] == (fields["CO_maximum_8h"] > 990).sum("day")).all()


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"output": {"points": "nowhere.csv"}}, "nowhere.csv"),
        ({"output": {"daily": True}, "filter": {"interval_hours": 12}}, "every 8 hours"),
        ({"output": {"daily": True, "limit": 1, "limit_of": "median"}}, "limit_of under [output]"),
    ],
)
def test_a_mistake_under_output_is_refused_before_the_run(
    town, capsys, monkeypatch, sections, message
):
    monkeypatch.setattr(pk.RRSQRTKF, "predict", lambda _: pytest.fail("it ran"))
    assert main(["run", str(town.write(**sections)), "--output", str(town.folder / "out")]) == 2
    assert message in capsys.readouterr().err


def test_points_with_other_columns_get_no_advice_about_the_stations_settings(town):
    (town.folder / "homes.txt").write_text("name,x,y\nHome,1,2")
    with pytest.raises(pk.InputError, match=r"points under \[output\] takes the columns name,"):
        pk.run_experiment(town.write(output={"points": "homes.txt"}), town.folder / "out")


def test_the_list_of_points_is_never_replaced_by_the_output_of_that_name(town, capsys):
    (town.folder / "points.csv").write_text(HOMES)
    path = town.write(output={"points": "points.csv"}, observations={"files": "readings.csv"})
    assert main(["run", str(path), "--output", str(town.folder), "--overwrite"]) == 2
    assert "is an input" in capsys.readouterr().err


def test_gdal_finds_a_band_for_each_time_in_its_place(town):
    town.run(period={"days": 2}, output={"daily": True})
    for file, name, bands in (("analysis.nc", "CO_surface", 48), ("daily.nc", "CO_mean", 2)):
        field = xr.load_dataset(town.output / file)[name]
        with rasterio.open(f'NETCDF:"{town.output / file}":{name}') as raster:
            assert raster.count == bands
            cell = field[:, 1, 4]
            place = pyproj.Proj(raster.crs.to_wkt())(
                cell["longitude"].item(), cell["latitude"].item()
            )
            assert_allclose(next(raster.sample([place])), cell)


def test_maps_have_degrees_a_true_scale_bar_and_names(town):
    town.run()
    fields = xr.load_dataset(town.output / "analysis.nc")
    axes = next(own for own in pk.plots.maps(fields).axes if own.get_title().startswith("Spread"))
    west, east, south, _ = axes.images[0].get_extent()
    to_degrees = pyproj.Proj(fields["crs"].crs_wkt)
    assert len(axes.get_xticks()) > 1
    for km, label in zip(axes.get_xticks(), axes.get_xticklabels(), strict=True):
        longitude, _ = to_degrees(1000 * km, 1000 * south, inverse=True)
        assert float(label.get_text().removesuffix("°E")) == pytest.approx(longitude, abs=1e-3)
    bar, *names = (text.get_text() for text in axes.texts)
    assert float(bar.removesuffix(" km")) == pytest.approx(
        np.ptp(axes.lines[0].get_xdata()) * (east - west)
    )
    assert sorted(names) == sorted(town.stations["station"])


def test_a_background_has_addresses_and_days_too(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(["init", "background", "."])
    pd.read_csv("stations.csv")[:3].rename(columns={"station": "name"}).to_csv(
        "homes.csv", index=False
    )
    with (tmp_path / "experiment.toml").open("a") as file:
        file.write('[output]\npoints = "homes.csv"\ndaily = true\nlimit = 70\n')
    run = pk.run_experiment("experiment.toml")
    withheld, points = run.series.query("withheld"), run.table("points")
    assert list(points["time"]) == list(withheld["time"])
    for column in ("analysis", "spread", "error"):
        assert_allclose(points[column], withheld[column], rtol=2e-3)
    means = run.table("daily").query("station == 'S01'").groupby("kind")["mean"].mean()
    assert means["point"] == pytest.approx(means["station"], rel=1e-3)
    names = {text.get_text() for axes in pk.plots.maps(run).axes for text in axes.texts}
    assert {"S03", "S24", "200 km"} <= names
    with pytest.warns(pk.IgnoredInputWarning, match="2024-07-06T23:00:00 is drawn"):
        pk.plots.maps(run, time="2030-01-01")
    daily = xr.load_dataset("output/daily.nc")["O3_mean"]
    assert_allclose(daily[0], run.fields["O3_analysis"][:24].mean("time"), rtol=1e-5)


def test_run_experiment_gives_what_the_command_writes(town, monkeypatch):
    town.stations, town.readings = (
        own.replace({"North": "NA"}) for own in (town.stations, town.readings)
    )
    written = town.run()
    monkeypatch.chdir(town.folder)
    settings = json.loads(json.dumps(town.settings))
    settings["period"] |= {"start": pd.Timestamp("2021-05-02"), "days": np.int64(1)}
    settings["observations"] |= {"variables": ("CO",), "folds": None}
    run = pk.run_experiment(settings, "notebook", timings=True)
    assert run.scores["variables"] == town.scores["variables"]
    assert_allclose(run.series["analysis"], written["analysis"])
    assert (run.series["station"][0], run.series["time"][0]) == ("NA", pd.Timestamp("2021-05-02"))
    assert run.fields.sizes["time"] == 24
    assert run.report == town.folder / "notebook/report.html"
    assert min(run.timings.values()) > 0
    assert "<script" not in run._repr_html_()
    with pytest.raises(pk.InputError, match="holds an earlier run"):
        pk.run_experiment(settings, "notebook")
    with pytest.raises(pk.InputError, match=r"dys under \[period\] is not a known key"):
        pk.run_experiment(settings | {"period": {"dys": 1}}, "other")
    with pytest.warns(pk.ApproximationWarning, match="lag under"):
        pk.run_experiment(settings | {"filter": {"lag": 2}}, "notebook", overwrite=True)


def said(ours, kriging):
    observed = np.zeros_like(ours)
    estimates = {
        "analysis": ours,
        "free_run": 3 + observed,
        "inverse_distance": 2 + observed,
        "kriging": kriging,
    }
    scores = score_all(estimates, observed)
    scores["analysis"]["against"] = comparisons("analysis", estimates, observed)
    return verdict("CO", "ppm", {"withheld": scores})


def test_the_verdict_names_the_best_baseline_and_the_noise():
    sizes = np.tile(np.linspace(0.5, 1.5, 10), (5, 1))
    clear = said(0.9 * sizes, sizes)
    assert "10% below kriging (1.05), the best baseline for an unmeasured place." in clear
    assert "The difference is beyond" in clear
    assert "within the noise of resampling the 10 stations" in said(0.9 * sizes, sizes[:, ::-1])
    with_gaps = np.where(sizes > 1, np.nan, sizes)
    assert "10% below kriging (where that has a value)" in said(0.9 * sizes, with_gaps)
    assert "3 stations are too few" in said(sizes[:, :3], sizes[:, :3])
    assert "above interpolation (2.00), the best" in said(4 * sizes, 5 * sizes)


def test_equal_estimates_are_told_apart_about_one_time_in_ten():
    rng = np.random.default_rng(0)
    beyond = 0
    for _ in range(300):
        ours, theirs = rng.normal(size=(2, 1, 12)) + rng.normal(size=(2, 20, 12))
        found = comparisons("analysis", {"analysis": ours, "kriging": theirs}, 0 * ours)["kriging"]
        beyond += not found["lower"] <= 1 <= found["upper"]
    assert 0.05 < beyond / 300 < 0.15
