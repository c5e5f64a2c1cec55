"""One bad value, date or setting must not ruin a run in silence."""

import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pykalman900 as pk
from pykalman900._runtime import memory
from pykalman900.cli import main
from pykalman900.experiment.report import figures
from pykalman900.network.screening import gross_concentrations

BEFORE, INSIDE = "2021-05-01T10:00:00", "2021-05-02T10:00:00"


def rows_of(town, station, times, variable="CO"):
    table = town.readings
    at_times = table["time"].isin([times] if isinstance(times, str) else times)
    return at_times & (table["station"] == station) & (table["variable"] == variable)


def said(town):
    return " ".join(town.scores["warnings"] + town.scores["notes"])


def rmses(town):
    groups = town.scores["variables"]["CO"]
    return [score["rmse"] for name in ("used", "withheld") for score in groups[name].values()]


def refusal(capsys, *arguments):
    assert main(["run", *map(str, arguments)]) == 2
    return capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("when", [BEFORE, INSIDE, "2021-05-01T00:00:00"])
@pytest.mark.parametrize("station", ["East", "Mid"])
@pytest.mark.parametrize("value", [1e9, 5e4])
def test_a_gross_error_counts_as_missing_and_is_reported(town, when, station, value):
    town.readings.loc[rows_of(town, station, when), "value"] = np.nan
    town.run()
    expected = rmses(town)
    town.readings.loc[rows_of(town, station, when), "value"] = value
    series = town.run()
    assert_allclose(rmses(town), expected)
    assert f"The first is {value:g}, at {station} for {when}" in town.scores["warnings"][0]
    assert list(series.query("flag == 'rejected'")["observed"]) == [value] * (when == INSIDE)


def test_what_the_filter_rejects_reaches_no_baseline_and_no_score(town):
    town.readings.loc[rows_of(town, "East", INSIDE), "value"] = np.nan
    town.run()
    expected = rmses(town)
    town.readings.loc[rows_of(town, "East", INSIDE), "value"] = 6000
    assert "no other observation agrees" in "".join(town.run()["reason"].dropna())
    assert_allclose(rmses(town), expected)


def test_the_first_guess_is_robust_and_a_far_reading_is_named_with_the_checks_off(town):
    unchecked = {"quality_control": False, "withhold": ["Mid"]}
    town.run(observations=unchecked)
    expected = rmses(town)[0]
    town.readings.loc[rows_of(town, "East", BEFORE), "value"] = 1e9
    town.readings.loc[rows_of(town, "Mid", INSIDE), "value"] = 1e9
    town.run(observations=unchecked)
    assert rmses(town)[0] < 3 * expected
    assert "1 peaks of CO were cut" in said(town)
    assert f"still count. The first is 1e+09, at Mid for {INSIDE}" in said(town)


@given(seed=st.integers(0, 10**6), stations=st.integers(2, 6), until=st.integers(30, 79))
def test_screening_sees_no_later_reading_and_no_withheld_station(seed, stations, until):
    rng = np.random.default_rng(seed)
    values, in_use = rng.lognormal(0, 2.5, (80, stations)), np.arange(stations) > 0
    values[rng.random(values.shape) < 0.1] = np.nan
    other = rng.lognormal(3, 3, values.shape)
    other[: until + 1, 1:] = values[: until + 1, 1:]
    first, second = (gross_concentrations(v, in_use, 30)[: until + 1, 1:] for v in (values, other))
    assert_array_equal(first, second)


@pytest.mark.parametrize("stations", [1, 2, 5])
def test_an_episode_passes_and_a_sensor_that_sends_nonsense_for_a_day_does_not(stations, rng):
    values = rng.lognormal(3, 0.3, (120, stations))
    values[60:70] *= 25
    values[90:114, 0] = 1e9
    assert_array_equal(gross_concentrations(values, np.ones(stations, bool), 48), values == 1e9)


def test_a_gale_at_one_station_is_set_aside_and_at_all_is_used_with_a_warning(town):
    expected = town.run()["analysis"]
    hours = town.readings["time"].unique()[10:45]
    town.readings.loc[rows_of(town, "East", hours, "wind_speed"), "value"] = 27
    assert_allclose(town.run()["analysis"], expected)
    assert "35 of the readings of wind_speed" in said(town)
    for station in ("North", "South", "Mid"):
        town.readings.loc[rows_of(town, station, hours, "wind_speed"), "value"] = 27
    town.run()
    assert "140 hourly winds are above 25 m/s, and were used" in said(town)


def test_an_impossible_wind_is_reported_at_a_station_and_refused_in_a_file(town, capsys):
    town.readings.loc[rows_of(town, "East", INSIDE, "wind_speed"), "value"] = 181
    town.run()
    assert "impossible readings of wind_speed" in said(town)
    axes = {"lat": [44.0, 45, 46], "lon": [6.0, 7, 8]}
    wind = xr.DataArray(np.full((3, 3), 181.0), axes, attrs={"units": "m/s"})
    xr.Dataset({"u10": wind, "v10": wind}).to_netcdf(town.folder / "wind.nc")
    path = town.write(model={"wind_file": "wind.nc"})
    assert "reaches 181 m/s" in refusal(capsys, path, "--output", town.folder / "out")


@pytest.mark.parametrize(
    ("year", "period"),
    [("1970", {"start": None, "days": None}), ("2099", {"days": None}), ("2020", {"start": None})],
)
def test_a_stray_date_is_refused_by_its_line_unless_the_period_leaves_it_out(
    town, capsys, year, period
):
    town.readings.loc[12, "time"] = f"{year}-05-01T01:00:00"
    message = refusal(capsys, town.write(period=period), "--output", town.folder / "out")
    assert f"readings.csv, line 14: the time {year}-05-01T01:00:00 lies far" in message
    assert len(town.run()) == 96


@pytest.mark.slow
def test_equal_readings_and_a_period_of_no_length_get_plain_words(town, capsys):
    assert "an hour or more" in refusal(capsys, town.write(period={"days": 1e-9}))
    town.readings.loc[town.readings["variable"] == "CO", "value"] = 500
    town.run(draw=True)
    assert "above interpolation (which is exact)" in town.scores["variables"]["CO"]["verdict"]
    assert "Every reading of CO is 500" in said(town)


@pytest.mark.parametrize("plot", ["series", "maps", "forecast"])
def test_a_plot_says_what_source_it_needs(plot):
    result = pk.EKF(pk.Model(lambda l, x: x), pk.Observations([1], error=1), [0], 1).run()
    with pytest.raises(pk.InputError, match=r"not a Result\. For a Result, use"):
        getattr(pk.plots, plot)(result)


@pytest.mark.parametrize(
    ("cells", "chosen", "advice"),
    [
        (200, {"modes": 5000}, "lower modes"),
        (1500, {}, "lower modes"),
        (300, {"method": "enks", "lag": 100}, "lower members or lag"),
        (300, {"method": "hens", "window": 20}, "lower members or window"),
    ],
)
def test_a_run_too_large_is_refused_before_any_model_runs(
    town, capsys, monkeypatch, cells, chosen, advice
):
    monkeypatch.setattr(memory, "memory_limit", lambda: 24 * 2**30)
    monkeypatch.setattr("pykalman900.applications.transport.application.Weather", None)
    path = town.write(
        model={"nx": cells, "ny": cells, "layers": 6, "cell_km": 0.1 + 20 / cells}, filter=chosen
    )
    assert advice in refusal(capsys, path, "--output", town.folder / "out")


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_follows_the_processs_own_control_group(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "own").write_text(f"3:cpu:/other\n{line}\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    assert memory.memory_limit() == 123456


@pytest.fixture
def starter(tmp_path, monkeypatch):
    """Makes a starter here, with a short period. It returns a function that runs it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "embedded", lambda _: "data:,")

    def made(kind, *changes):
        main(["init", kind, "."])
        text = Path("experiment.toml").read_text()
        if kind == "blackbox":
            text = text.replace("members = 20", "members = 4") + "[period]\nsteps = 3\n"
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        Path("experiment.toml").write_text(text)

    return made


def scores_of_run():
    assert main(["run", "experiment.toml", "--overwrite"]) == 0
    return json.loads(Path("output/scores.json").read_text())


def spoil(file, row, column, value):
    table = pd.read_csv(file, dtype=str)
    table.iloc[row, column] = value
    table.to_csv(file, index=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "file", "row", "column", "value"),
    [
        ("blackbox", "observations.csv", 5, 4, "1e9"),
        ("blackbox", "observations.csv", 6, 4, "-9999"),
        ("runoff", "flow.csv", 500, 2, "1e9"),
        ("runoff", "flow.csv", 500, 2, "950"),
        ("rainfall", "rain.csv", 100, 2, "999.9"),
        ("rainfall", "rain.csv", 900, 2, "1e9"),
    ],
)
def test_other_kinds_set_a_gross_error_aside_too(starter, kind, file, row, column, value):
    starter(kind)
    spoil(file, row, column, value)
    spoilt = scores_of_run()
    spoil(file, row, column, "")
    for found, expected in zip(
        *(s["variables"].values() for s in (spoilt, scores_of_run())), strict=True
    ):
        assert (found["used"], found["withheld"]) == (expected["used"], expected["withheld"])
    assert f"he first is {float(value):g}" in " ".join(spoilt["warnings"] + spoilt["notes"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "file", "column"), [("runoff", "forcing.csv", 1), ("rainfall", "rain.csv", 2)]
)
def test_a_deluge_is_used_with_a_warning(starter, kind, file, column):
    starter(kind)
    spoil(file, 100, column, "800")
    assert "above 500 mm, and were used. The first is 800" in " ".join(scores_of_run()["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "file", "column"),
    [
        ("blackbox", "observations.csv", 4),
        ("runoff", "flow.csv", 2),
        ("rainfall", "rain.csv", slice(1, None)),
    ],
)
def test_other_kinds_name_equal_readings_too(starter, kind, file, column):
    starter(kind)
    spoil(file, slice(None), column, "2")
    assert " is 2, so there is nothing to estimate" in " ".join(scores_of_run()["warnings"])


@pytest.mark.parametrize(
    ("kind", "file", "value", "changes"),
    [
        ("blackbox", "observations.csv", "1000000", [("[period]\nsteps = 3\n", "")]),
        ("runoff", "forcing.csv", "1970-01-01", []),
        ("rainfall", "rain.csv", "2099-01-01", []),
    ],
)
def test_other_kinds_name_a_stray_time_too(starter, capsys, kind, file, value, changes):
    starter(kind, *changes)
    spoil(file, 5, 0, value)
    assert f"{file}, line 7: " in refusal(capsys, "experiment.toml")


@pytest.mark.parametrize(
    ("kind", "file", "output", "folder"),
    [
        ("air-quality", "readings.csv", "series.csv", "."),
        ("air-quality", "stations.csv", "forecast.csv", "."),
        ("air-quality", "readings.csv", ".unfinished/readings.csv", "."),
        ("runoff", "forcing.csv", "series.csv", "."),
        ("rainfall", "rain.csv", "forecast.csv", "."),
        ("blackbox", "observations.csv", "series.csv", "."),
        ("blackbox", "template/model.nml", "template/analysis.nc", "template"),
    ],
)
@pytest.mark.parametrize("linked", [False, True])
def test_no_run_replaces_an_input(starter, capsys, kind, file, output, folder, linked):
    named = [(f'"{Path(file).name}"', f'"{Path(output).relative_to(folder)}"')]
    starter(kind, *[] if linked else named)
    content = Path(file).read_bytes()
    Path(output).parent.mkdir(exist_ok=True)
    Path(file).rename(output)
    if linked:
        Path(file).symlink_to(Path(output).resolve())
    assert "is an input" in refusal(capsys, "experiment.toml", "--output", folder, "--overwrite")
    assert Path(output).read_bytes() == content


def test_a_long_run_prints_its_progress_into_a_file(town, capsys, monkeypatch):
    monkeypatch.setattr("pykalman900.cli.progress.FIRST_PAUSE", 0.01)
    monkeypatch.setattr("pykalman900.cli.progress.LONGEST_PAUSE", 0.01)
    monkeypatch.setattr(
        "pykalman900.experiment.run.write_report", lambda path, *_: (time.sleep(0.2), path.touch())
    )
    town.run()
    assert "] Drawing\n" in capsys.readouterr().err


@pytest.mark.slow
def test_a_default_error_that_no_row_needs_is_named(starter):
    starter("blackbox", ("[errors] ", "[errors]\nobservation = 0.1 "))
    assert "observation under [errors] has no effect" in " ".join(scores_of_run()["warnings"])
    spoil("observations.csv", 0, 5, "")
    assert "has no effect" not in " ".join(scores_of_run()["warnings"])
