"""Ozone, daily means, gridded inputs, quality control, forecasts and cross-validation."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from matplotlib.dates import date2num
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pykalman900 as pk
from pykalman900.cli import main

ESTIMATES = ["forecast", "analysis", "spread", "free_run"]


def rmse(rows, column):
    return np.sqrt(((rows[column] - rows["observed"]) ** 2).mean())


def with_ozone(town):
    co = town.readings.query("variable == 'CO'")
    hour = pd.to_datetime(co["time"]).dt.hour
    ozone = co.assign(
        variable="O3", value=70 + 40 * np.cos((hour - 15) * np.pi / 12) - co["value"] / 40
    )
    town.readings = pd.concat(
        [town.readings, ozone, co.assign(variable="NO2", value=co["value"] / 20)]
    )
    town.readings = town.readings.reset_index(drop=True)
    return {"variables": ["NO2", "CO", "O3"]}


@pytest.mark.slow
@pytest.mark.parametrize(
    "chosen", [{}, {"method": "etkf", "localization_km": 60, "precision": "single"}]
)
def test_ozone_and_its_precursor_are_assimilated_together_in_any_unit(town, chosen):
    listed = with_ozone(town)
    first = town.run(observations=listed, filter=chosen)
    for _, rows in first.query("withheld").groupby("variable"):
        assert rmse(rows, "analysis") < 0.5 * rmse(rows, "free_run")
    with xr.open_dataset(town.output / "analysis.nc") as fields:
        assert min(fields[f"{name}_analysis"].min() for name in listed["variables"]) >= 0
        assert "NOx" in fields["O3_emission"].long_name
    if chosen:
        return
    ozone = town.readings["variable"] == "O3"
    town.readings.loc[ozone, "value"] /= 1995.43
    town.readings["unit"] = np.where(ozone, "ppm", "")
    second, ozone = town.run(observations=listed), first["variable"] == "O3"
    assert_allclose(1995.43 * second[ESTIMATES][ozone], first[ESTIMATES][ozone], rtol=1e-3)
    town.readings.loc[town.readings["variable"] == "NO2", "value"] *= np.linspace(1, 3, 288)
    assert (town.run(observations=listed)["forecast"] != second["forecast"])[ozone].all()


def test_ozone_with_no_unit_is_inert_and_says_so(town):
    with_ozone(town)
    town.run(observations={"variables": ["O3"], "unit": None})
    assert "taken as inert: O3 needs a unit" in " ".join(town.scores["notes"])


def test_a_daily_mean_is_met_by_the_mean_of_its_day(town):
    co = town.readings.query("variable == 'CO'")
    daily = co.groupby([co["time"].str[:10], "station", "variable"])["value"].mean().reset_index()
    town.readings = pd.concat([daily.query("station != 'North'"), co.query("station == 'North'")])
    town.readings.loc[town.readings["station"] == "North", "value"] = np.nan
    town.readings.iloc[-4, 3] = 600  # the last hour alone, to have every hour in the outputs
    (town.folder / "hourly.csv").write_text(
        town.readings.query("station == 'North'").to_csv(index=False)
    )
    town.readings = town.readings.query("station != 'North'")
    series = town.run(
        period={"days": 2}, errors={"observation": 0.003}, model={"daily_correction": False}
    )
    east = series.query("station == 'East'")
    assert list(east["time"]) == ["2021-05-02T00:00:00", "2021-05-03T00:00:00"]
    assert_allclose(east["analysis"], daily.query("station == 'East'")["value"][1:], rtol=0.02)
    with xr.open_dataset(town.output / "analysis.nc") as fields:
        at = {axis: fields[f"station_{axis}"][1] for axis in "xy"}
        hourly = fields["CO_free_run"].interp(at).to_numpy().reshape(2, 24)
    assert_allclose(east["free_run"], hourly.mean(axis=1), rtol=1e-5)
    assert (np.abs(hourly[:, [0, -1]].T / hourly.mean(axis=1) - 1) > 0.003).all()


def test_a_spike_is_rejected_and_an_episode_is_not(town):
    co = town.readings["variable"] == "CO"
    town.readings.loc[co & (town.readings["time"] >= "2021-05-02T18"), "value"] *= 6
    spike = town.readings.query("time == '2021-05-02T09:00:00' and station == 'East'").index[0]
    town.readings.loc[spike, "value"] = 9999
    series = town.run()
    assert series.query("flag == 'rejected'")["observed"].tolist() == [9999]
    onset = series.query("time == '2021-05-02T18:00:00'")
    assert list(onset["flag"]) == ["confirmed"] * 3 + ["withheld"]
    assert (onset["analysis"] > 0.7 * onset["observed"]).all()
    assert "no other observation agrees" in (town.output / "report.html").read_text()
    town.readings.loc[spike, "value"] = np.nan
    assert_frame_equal(town.run()[ESTIMATES], series[ESTIMATES])


def test_a_filter_that_is_too_sure_gets_a_warning(town, capsys):
    town.run()
    assert town.scores["warnings"] == []
    town.run(errors=dict.fromkeys(["model", "initial", "emission", "inflow"], 0))
    assert "Warning: The filter diverged for CO" in capsys.readouterr().out
    assert "Raise model under [errors]" in (town.output / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rrsqrtkf", "denkf"])
def test_a_forecast_is_the_run_without_its_later_readings(town, method):
    chosen = {"method": method}
    plain = town.run(filter=chosen)
    starts = ["2021-05-02T11:00:00", "2021-05-02T23:00:00"]
    ahead = {"hours": 30, "start": starts, "threshold": 700}
    assert_frame_equal(town.run(filter=chosen, forecast=ahead), plain)
    table = pd.read_csv(town.output / "forecast.csv")
    assert "54 of the 60 forecast hours use the wind that was measured" in town.scores["notes"][-2]
    assert "60 forecast hours of CO are the filter's alone" in town.scores["notes"][-1]
    assert list(table["wind"].unique()) == ["measured", "last_day"]
    expected = scipy.stats.norm.sf(
        700, table["forecast"], np.hypot(table["spread"], table["error"])
    )
    assert_allclose(table["probability"], expected, atol=1e-8)
    with xr.open_dataset(town.output / "forecast.nc") as fields:
        assert fields["CO_probability"].shape == (2, 30, 7, 6)
        assert ((fields["CO_probability"] > 0.5) == (fields["CO_forecast"] > 700)).all()
    town.readings = town.readings.query("variable != 'CO' or time <= '2021-05-02T11:00:00'")
    blind = town.run(filter=chosen).query("time > '2021-05-02T11:00:00'")
    table, in_use = table[: len(blind)], ~blind["withheld"].to_numpy()
    assert_allclose(table["forecast"], blind["forecast"], rtol=0.01)
    # At a withheld station the analysis's spread is calibrated, and this forecast's is not.
    assert_allclose(table["spread"][in_use], blind["spread"][in_use], rtol=0.01)


@pytest.mark.slow
def test_a_forecast_on_the_last_days_wind_has_seen_no_later_one(town):
    ahead = {"hours": 6, "wind": "last_day"}
    town.run(forecast=ahead)
    first = pd.read_csv(town.output / "forecast.csv")
    town.readings.loc[town.readings["time"] >= "2021-05-03", "value"] *= 0.3
    town.run(forecast=ahead)
    assert pd.read_csv(town.output / "forecast.csv")["forecast"].equals(first["forecast"])
    assert main(["run", str(town.write()), "--output", str(town.output), "--overwrite"]) == 0
    assert not list(town.output.glob("forecast.*"))


@pytest.mark.slow
def test_cross_validation_pools_the_runs_that_withhold_each_station(town, capsys):
    output = town.folder / "folds"
    assert main(["run", str(town.write()), "--cross-validate", "--output", str(output)]) == 0
    assert "With each station withheld in turn" in capsys.readouterr().out
    table = pd.read_csv(output / "cross_validation.csv").query("withheld")
    runs = [town.run(observations={"withhold": [name]}) for name in table["station"].unique()]
    alone = pd.concat(runs).query("withheld")
    assert_allclose(table[ESTIMATES], alone[ESTIMATES], rtol=1e-8)
    found = json.loads((output / "scores.json").read_text())["variables"]["CO"]["cross_validation"]
    assert (found["analysis"]["count"], found["analysis"]["rmse"]) == (
        96,
        pytest.approx(rmse(alone, "analysis")),
    )
    inside = alone["observed"].between(alone["lower"], alone["upper"]).mean()
    assert found["analysis"]["coverage"] == pytest.approx(inside)


def gridded(town, **fields):
    """Fields on 0.01 degrees, from north to south, with a time every six hours."""
    coordinates = {"lat": np.arange(45.3, 44.7, -0.01), "lon": np.arange(6.6, 7.4, 0.01)}
    coordinates["time"] = pd.date_range("2021-04-15", "2021-05-04", freq="6h")
    file = xr.Dataset(coords=coordinates | {"height": ("height", [10, 3000], {"units": "m"})})
    for name, (make, unit) in fields.items():
        file[name] = (make(file) + 0 * file.lat * file.lon).assign_attrs(units=unit)
    file.to_netcdf(town.folder / "fields.nc")


def test_gridded_wind_acts_like_the_same_wind_at_the_stations(town):
    gridded(town, u10=(lambda f: 7.2, "km/h"), v10=(lambda f: 0, "m s**-1"))
    expected = town.run()
    town.readings = town.readings.query("variable == 'CO'")
    assert_allclose(
        town.run(model={"wind_file": "fields.nc"})[ESTIMATES], expected[ESTIMATES], rtol=1e-5
    )


def test_gridded_wind_is_linear_in_space_height_and_time(town):
    def tilted(file):
        days = (file.time - np.datetime64("2021-05-02")) / np.timedelta64(1, "D")
        return 10 * (file.lat - 45) + file.height / 1000 + days

    gridded(town, u=(tilted, "m/s"), v=(lambda f: 5 * (f.lon - 7) + 0 * f.height, "m/s"))
    setting = town.application(model={"wind_file": "fields.nc"}).city
    grid, flow = setting.domain.grid, setting.weather.flow(setting.network.first + 8)
    north = setting.domain.projection(*grid.points(x_faces=True).T, inverse=True)[1]
    expected = 10 * (north - 45) + grid.z[:, None] / 1000 + 8.5 / 24
    assert_allclose(flow.u.reshape(3, -1), expected, atol=1e-4)
    east = setting.domain.projection(*grid.points(y_faces=True).T, inverse=True)[0]
    assert_allclose(flow.v[1].ravel(), 5 * (east - 7), atol=1e-4)


def test_a_gridded_emission_keeps_its_total_and_its_place(town, capsys):
    def block(file):
        return 2e-8 * ((abs(file.lat - 45.03) < 0.025) & (abs(file.lon - 7.05) < 0.025))

    gridded(town, CO=(block, "kg m-2 s-1"))
    town.run(model={"emission_file": "fields.nc"}, errors={"emission": 0})
    with xr.open_dataset(town.output / "analysis.nc") as fields:
        flux, cell = fields["CO_emission"][0], np.diff(fields["x"])[0] ** 2
        assert flux.sum().item() * cell == pytest.approx(20 * 5556 * 3939, rel=0.06)
        centre = [fields[name].weighted(flux).mean().item() for name in ("latitude", "longitude")]
    assert_allclose(centre, [45.03, 7.05], atol=0.005)
    for name, unit, key, message in [
        ("CO", "t/yr", "emission_file", "is in 't/yr'"),
        ("NOx", "kg m-2 s-1", "emission_file", "has no variable CO"),
        ("CO", "m/s", "wind_file", "has no variable eastward_wind"),
    ]:
        gridded(town, **{name: (block, unit)})
        assert (
            main(
                [
                    "run",
                    str(town.write(model={key: "fields.nc"})),
                    "--output",
                    str(town.folder / "no"),
                ]
            )
            == 2
        )
        assert message in capsys.readouterr().err


def test_files_with_positions_need_no_stations_file(town):
    expected = town.run()
    town.readings = town.readings.merge(town.stations).sort_values("time", kind="stable")
    found = town.run(observations={"stations": None, "files": "readings.csv"})
    keys = ["time", "station"]
    assert_allclose(
        found.sort_values(keys)["analysis"], expected.sort_values(keys)["analysis"], rtol=0.01
    )


@pytest.mark.slow
def test_the_plots_draw_the_outputs_and_a_result(town):
    series = town.run(draw=True, forecast={"hours": 2, "threshold": 500})
    line = pk.plots.series(town.output).axes[0].lines[0]
    assert_allclose(line.get_ydata(), series.query("withheld")["analysis"])
    image = pk.plots.maps(town.output, time="2021-05-02T05").axes[0].images[0]
    assert_allclose(
        image.get_array(), xr.load_dataset(town.output / "analysis.nc")["CO_analysis"][5, 0]
    )
    assert len(pk.plots.forecast(town.output).axes[0].images) == 1
    kf = pk.EKF(pk.Model(lambda l, x: x), pk.Observations(np.ones(7), error=1), [0.0], 1)
    for source, count in ((series, 24), (kf.run(innovations=True), 7)):
        assert (
            sum(bar.get_height() for bar in pk.plots.diagnostics(source).axes[0].patches) == count
        )


def test_a_series_is_drawn_on_the_inputs_clock_from_any_source(town):
    town.run(observations={"utc_offset_hours": 9})
    as_texts = pd.read_csv(town.output / "series.csv")
    as_dates = as_texts.assign(time=pd.to_datetime(as_texts["time"]))
    for source in (town.output, as_texts, as_dates):
        first = pk.plots.series(source).axes[0].lines[0].get_xydata()[0, 0]
        assert first == date2num(np.datetime64("2021-05-02T00"))


def test_a_plot_refuses_another_table_before_it_reads_its_times(tmp_path):
    (tmp_path / "readings.csv").write_text("time,station,value\n2 May 2021,North,400")
    with pytest.raises(pk.InputError, match="has no column forecast: it is not a run's"):
        pk.plots.series(tmp_path / "readings.csv")


def test_a_map_of_a_part_of_the_grid_lies_where_its_cells_do(town):
    town.run()
    with xr.open_dataset(town.output / "analysis.nc") as whole:
        part = whole.isel(x=slice(4, None), y=slice(0, 3)).load()
    half = float(part["x"][1] - part["x"][0]) / 2
    edges = [
        part[axis][end].item() + side * half for axis in "xy" for end, side in ((0, -1), (-1, 1))
    ]
    axes = pk.plots.maps(part).axes[0]
    assert axes.images[0].get_extent() == pytest.approx(np.divide(edges, 1000))
    assert [*axes.get_xlim(), *axes.get_ylim()] == pytest.approx(np.divide(edges, 1000))
