"""A run says what it has lost, ignored or assumed, and keeps its hours."""

import netCDF4
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from pykalman900.models.transport import sun_height


def test_the_defaults_give_no_warning(town):
    town.run()
    assert town.scores["warnings"] == []


def test_what_few_modes_drop_is_in_the_scores_and_the_report(town):
    town.run(filter={"modes": 2})
    assert "CO: " in town.scores["warnings"][-1]
    assert "2 modes" in town.scores["warnings"][-1]
    assert "So the spread is too small" in (town.output / "report.html").read_text()


@pytest.mark.parametrize(
    ("method", "key", "value"),
    [
        *[("etkf", key, 3) for key in ("lag", "modes", "window", "iterations")],
        ("etkf", "update", "transform"),
        ("en4dvar", "damping", 0.5),
        ("rrsqrtkf", "members", 30),
        ("ekf", "seed", 1),
    ],
)
def test_a_key_that_the_method_lacks_runs_and_is_named(town, method, key, value):
    town.run(filter={"method": method, key: value}, period={"days": 0.1})
    assert f"{key} under [filter] has no effect" in town.scores["warnings"][0]


def test_the_smoother_is_damped_unless_the_file_says_otherwise(town):
    def analysis(**keys):
        town.run(filter={"method": "enks", "members": 20, **keys}, period={"days": 0.25})
        return pd.read_csv(town.output / "series.csv")["analysis"]

    by_default = analysis()
    assert by_default.equals(analysis(damping=0.5))
    assert not by_default.equals(analysis(damping=1))
    analysis(lag=0)
    assert not any("damping" in warning for warning in town.scores["warnings"])


def test_a_reading_from_ten_to_eleven_has_the_sun_of_half_past_ten(town):
    setting = town.application().city
    row = setting.network.times.get_loc("2021-05-02T10:00")
    assert setting.weather.flow(row).sun == pytest.approx(sun_height(45.0, 122, 10.5))


def test_quarters_of_an_hour_are_averaged_into_the_hour_that_holds_them(town):
    expected, hourly = town.application().network.values("CO"), town.readings
    starts = pd.to_datetime(hourly["time"])
    town.readings = pd.concat(
        hourly.assign(time=(starts + pd.Timedelta(minutes=minutes)).astype(str))
        for minutes in (0, 15, 30, 45)
    )
    assert_allclose(town.application().network.values("CO"), expected)


@pytest.mark.parametrize(("kelvin", "per_ppb"), [(None, 1.9954), (273.15, 2.1415), (298.15, 1.962)])
def test_ozone_is_converted_at_the_reference_temperature(town, kelvin, per_ppb):
    town.readings = town.readings.replace({"CO": "O3"})
    town.readings.loc[town.readings["variable"] == "O3", "value"] /= 10
    application = town.application(
        observations={"variables": "O3", "reference_temperature": kelvin}
    )
    group = application.system(application.network, is_fold=True).group
    assert group.scales == [pytest.approx(per_ppb, 1e-4)]
    notes = application.notes
    assert any("reference_temperature" in note for note in notes) == (kelvin is None)


def test_an_ozone_run_notes_the_dioxide_that_it_leaves_out(town):
    town.readings = town.readings.replace({"CO": "O3", "wind_direction": "NO2"})
    notes = town.application(observations={"variables": "O3"}).network.notes
    assert any("also have NO2, which the run does not use" in note for note in notes)


def test_times_with_an_offset_are_written_in_utc(town):
    town.run(observations={"utc_offset_hours": 5.5}, forecast={"hours": 2})
    with netCDF4.Dataset(town.output / "analysis.nc") as file:
        assert file["time"].units == "hours since 2021-05-01 18:30:00"
    valid = xr.load_dataset(town.output / "forecast.nc")["CO_forecast"]["valid_time"]
    stamps = pd.to_datetime(pd.read_csv(town.output / "forecast.csv")["time"].unique())
    assert (valid[0].to_numpy() == stamps.tz_convert(None)).all()
