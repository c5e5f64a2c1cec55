"""`run --continue` gives what one unbroken run gives, at the cost of the new steps."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pykalman900.applications.background import model_run, system
from pykalman900.applications.transport.system import TransportSystem
from pykalman900.cli import main
from pykalman900.experiment import journal
from pykalman900.experiment.report import figures

pytestmark = pytest.mark.slow

OPEN_END = {"days": None}
PIECES = ("2021-05-02T10", "2021-05-03T03", "2021-05-04")


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    monkeypatch.setattr(figures, "embedded", lambda draw: "data:,")


@pytest.fixture
def steps(monkeypatch):
    """The rows that transport filters have analysed."""
    rows, after_analysis = [], TransportSystem.after_analysis

    def counting(self, row, accepted):
        rows.append(row)
        after_analysis(self, row, accepted)

    monkeypatch.setattr(TransportSystem, "after_analysis", counting)
    return rows


def summary(folder):
    return json.loads((folder / "scores.json").read_text())


def assert_same_outputs(whole, pieces):
    assert summary(whole)["outputs"] == summary(pieces)["outputs"]
    assert summary(whole)["variables"] == summary(pieces)["variables"]
    for name in summary(whole)["outputs"]:
        if name.endswith(".csv"):
            assert (whole / name).read_text() == (pieces / name).read_text(), name
        if name.endswith(".nc"):
            xr.testing.assert_equal(*(xr.load_dataset(own / name) for own in (whole, pieces)))


def go_on(town, until, *flags, code=0, **sections):
    """Continue with the readings from before a time."""
    everything = town.readings
    town.readings = everything[everything["time"] < until]
    path = town.write(**{"period": OPEN_END} | sections)
    town.readings = everything
    assert (
        main(["run", str(path), "--output", str(town.folder / "on"), "--continue", *flags]) == code
    )
    return town.folder / "on"


@pytest.mark.parametrize(
    "chosen",
    [
        {"method": "rrsqrtkf"},
        {"method": "enkf", "members": 12, "interval_hours": 2, "inflation": "adaptive"},
        {"method": "enks", "members": 12, "lag": 4},
        {"method": "en4dvar", "members": 8, "window": 4, "iterations": 2},
    ],
    ids=lambda chosen: chosen["method"],
)
def test_three_pieces_of_a_transport_run_equal_one(town, steps, chosen):
    (town.folder / "homes.txt").write_text("name,latitude,longitude\nHome,45.01,7.03\n")
    is_wind = town.readings["variable"] != "CO"
    town.readings = town.readings[
        ~(is_wind & town.readings["time"].between("2021-05-02T07", "2021-05-02T13"))
    ]
    sections = {"filter": chosen, "forecast": {"hours": 3}}
    sections["output"] = {"points": "homes.txt", "daily": True, "limit": 900}
    town.run(period=OPEN_END, **sections)
    unbroken = steps.copy()
    steps.clear()
    for until in PIECES:
        output = go_on(town, until, **sections)
    assert_same_outputs(town.output, output)
    assert sorted(set(steps)) == unbroken
    assert len(steps) <= len(unbroken) + (2 if "interval_hours" in chosen else 0)
    assert summary(output)["warnings"] == town.scores["warnings"]


def test_a_later_end_takes_on_the_folds_and_the_forecasts_that_were_made(town, steps):
    forecast = {"hours": 2, "start": ["2021-05-02T05:00:00"]}
    go_on(town, "2022", "--cross-validate", period={"days": 0.5}, forecast=forecast)
    forecast["start"].append("2021-05-02T20:00:00")
    steps.clear()
    output = go_on(town, "2022", "--cross-validate", period={"days": 1}, forecast=forecast)
    assert len(steps) == 12 * 5  # the run, and a fold for each of four stations
    whole = town.folder / "whole"
    assert (
        main(
            [
                "run",
                str(town.folder / "experiment.toml"),
                "--output",
                str(whole),
                "--cross-validate",
            ]
        )
        == 0
    )
    assert_same_outputs(whole, output)


def test_hours_that_had_no_readings_yet_are_computed_again(town):
    town.run(period={"days": 2})
    for until in PIECES:
        output = go_on(town, until, period={"days": 2})
    assert_same_outputs(town.output, output)


def test_with_nothing_new_it_computes_nothing(town, steps):
    town.run(period=OPEN_END, forecast={"hours": 2})
    shutil.copytree(town.output, town.folder / "on")
    steps.clear()
    for _ in range(2):
        assert_same_outputs(town.output, go_on(town, "2022", forecast={"hours": 2}))
    assert not steps


def test_changed_readings_of_done_hours_are_named_and_change_nothing(town):
    town.run(period=OPEN_END)
    go_on(town, PIECES[0])
    table = town.readings
    is_co = (table["variable"] == "CO") & (table["station"] == "East")
    was = table.loc[is_co & (table["time"] == "2021-05-02T05:00:00"), "value"].item()
    table.loc[is_co & (table["time"] == "2021-05-02T05:00:00"), "value"] = 777
    table.loc[
        (table["variable"] == "wind_speed") & (table["time"] == "2021-05-02T04:00:00"), "value"
    ] = 5
    town.readings = table[table["time"] >= "2021-05-01T12"]  # as when old files are removed
    output = go_on(town, "2022")
    assert_same_outputs(town.output, output)
    of_readings, of_wind = summary(output)["warnings"]
    assert "48 gone, 1 changed" in of_readings
    assert f"CO at East for 2021-05-02T05:00:00, which was {was:g} and is now 777" in of_readings
    assert "2021-05-02T04:00:00" in of_wind


def test_provisional_steps_take_in_a_late_reading(town):
    town.run(period=OPEN_END)
    everything, late = town.readings, {"provisional_steps": 2}
    town.readings = everything[
        (everything["station"] != "East") | (everything["time"] < "2021-05-02T08")
    ]
    go_on(town, PIECES[0], output=late)
    town.readings = everything
    output = go_on(town, "2022", output=late)
    assert_same_outputs(town.output, output)
    assert not summary(output)["warnings"]


def test_a_stray_reading_from_the_future_settles_no_hour(town):
    town.run(period=OPEN_END)
    everything = town.readings
    stray = everything.query("time == '2021-05-03T12:00:00'")[:1]
    town.readings = pd.concat([everything[everything["time"] < PIECES[0]], stray])
    go_on(town, "2022")
    town.readings = everything
    for until in PIECES[1:]:  # of which the first ends before that reading
        output = go_on(town, until)
    assert_same_outputs(town.output, output)
    assert not summary(output)["warnings"]


def test_a_daily_mean_is_waited_for(town):
    is_east = (town.readings["station"] == "East") & (town.readings["variable"] == "CO")
    east, town.readings = town.readings[is_east], town.readings[~is_east]
    daily = east.groupby([east["time"].str[:10], "station", "variable"])["value"].mean()
    for days, until in ((1, PIECES[1]), (3, "2022")):
        daily[:days].to_csv(town.folder / "daily_means.csv")
        output = go_on(town, until, observations={"files": ["readings.csv", "daily_means.csv"]})
    town.run(period=OPEN_END, observations={"files": ["readings.csv", "daily_means.csv"]})
    assert_same_outputs(town.output, output)


@pytest.mark.parametrize("cause", ["a station joins", "no days before"])
def test_a_model_that_is_set_up_otherwise_is_computed_again_with_a_note(town, cause):
    table = town.readings
    is_absent = (table["station"] == "East") & (table["time"] < "2021-05-02T15")
    town.readings = table[
        ~is_absent if cause == "a station joins" else table["time"] >= "2021-05-02"
    ]
    town.run(period=OPEN_END)
    go_on(town, PIECES[0])
    output = go_on(town, "2022")
    assert_same_outputs(town.output, output)
    assert any("computed again" in note for note in summary(output)["notes"])


@pytest.mark.parametrize(
    ("until", "sections", "message"),
    [
        ("2022", {"errors": {"model": 0.3}}, "model under [errors] is None there"),
        ("2022", {"observations": {"withhold": ["East"]}}, "withhold under [observations]"),
        ("2021-05-02T05", {}, "holds a run to 2021-05-02T09:00:00"),
        ("2022", {"forecast": {"start": "2021-05-02T03:00:00"}}, "has made no forecast"),
    ],
)
def test_what_cannot_be_continued_is_refused_and_kept(town, capsys, until, sections, message):
    output = go_on(town, PIECES[0])
    before = {path: path.read_bytes() for path in output.rglob("*") if path.is_file()}
    go_on(town, until, code=2, **sections)
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in output.rglob("*") if path.is_file()} == before


def test_outputs_with_no_state_are_replaced_only_by_the_same_experiment(town, capsys):
    output = go_on(town, PIECES[0], output={"keep_state": False})
    assert not (output / ".state").exists()
    go_on(town, "2022", code=2, errors={"model": 0.3})
    assert "kept no state" in capsys.readouterr().err
    town.run(period=OPEN_END)
    assert_same_outputs(town.output, go_on(town, "2022"))


def test_an_interrupted_continuation_keeps_its_steps_though_more_readings_arrive(
    town, steps, monkeypatch
):
    often = {"checkpoint_seconds": 0}
    town.run(period=OPEN_END, filter=often)
    first_piece = pd.read_csv(go_on(town, PIECES[0], filter=often) / "series.csv")
    write = journal.write_archive

    def interrupting(*given):
        if len(steps) == 6:
            raise KeyboardInterrupt
        write(*given)

    steps.clear()
    with monkeypatch.context() as patch:
        patch.setattr(journal, "write_archive", interrupting)
        output = go_on(town, PIECES[1], code=130, filter=often)
    pd.testing.assert_frame_equal(pd.read_csv(output / "series.csv"), first_piece)
    steps.clear()
    assert_same_outputs(town.output, go_on(town, "2022", filter=often))
    assert len(steps) == 48 - 10 - 5


def test_kills_lose_nothing(town):
    often = {"checkpoint_seconds": 0}
    town.run(period=OPEN_END, filter=often)
    output = go_on(town, PIECES[0], filter=often)
    program = Path(sys.executable).with_name("pykalman900")
    command = [program, "run", town.write(period=OPEN_END, filter=often), "--output", output]
    for sign in ("run0.checkpoint", "series.csv"):
        with subprocess.Popen([*command, "--continue"]) as process:
            while process.poll() is None and not (output / ".unfinished" / sign).exists():
                time.sleep(0.001)
            process.kill()
        assert process.returncode == -9
        assert len(pd.read_csv(output / "series.csv")) == 4 * 10
    assert main([*map(str, command[1:]), "--resume"]) == 0
    assert_same_outputs(town.output, output)


@pytest.mark.parametrize("moves", range(6))
def test_a_kill_while_the_files_are_moved_loses_nothing(town, monkeypatch, moves):
    """There are four outputs, the readings and the cycle's state."""
    town.run(period={"days": 0.5})
    output = go_on(town, "2022", period={"days": 0.25})
    replace, done = Path.replace, []

    def failing(source, target):
        if ".unfinished" not in target.parts:
            if len(done) == moves:
                raise KeyboardInterrupt
            done.append(target)
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", failing)
        go_on(town, "2022", code=130, period={"days": 0.4})
    assert_same_outputs(town.output, go_on(town, "2022", period={"days": 0.5}))
    assert not summary(output)["warnings"]


def test_three_pieces_of_a_background_run_equal_one_and_read_only_new_records(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    main(["init", "background", "."])
    stations = pd.read_csv("stations.csv")
    stations.assign(type=["traffic", "rural", "rural"] * 8).to_csv("stations.csv", index=False)
    assert main(["run", "experiment.toml", "--output", "whole"]) == 0
    readings, records, fits = pd.read_csv("readings.csv"), [], []
    surface, fit = model_run.ModelRun.surface, system.fit
    monkeypatch.setattr(system, "fit", lambda *given: fits.append(1) or fit(*given))
    monkeypatch.setattr(
        model_run.ModelRun,
        "surface",
        lambda run, name, own, unit: records.extend(own) or surface(run, name, own, unit),
    )
    for until in ("2024-07-05T07", "2024-07-06T11", "2025"):
        records.clear()
        readings[readings["time"] < until].to_csv("readings.csv", index=False)
        assert main(["run", "experiment.toml", "--continue"]) == 0
    assert_same_outputs(tmp_path / "whole", tmp_path / "output")
    assert len(fits) == 1
    assert min(record.time for record in records) == np.datetime64("2024-07-06T11:00")
    assert len(records) < 2.2 * len(set(records))  # for the stations, and for the maps
    frames = [
        (Path(own) / "report.html").read_text().split("application/json")[1].split("</script>")[0]
        for own in ("whole", "output")
    ]
    assert frames[0] == frames[1]

    Path("model/wrfout_2024-07-05.nc").touch()
    with netCDF4.Dataset("model/wrfout_2024-07-06.nc", "a") as file:
        file["o3"][3:5] *= 1.5
    for _ in range(2):
        assert main(["run", "experiment.toml", "--continue"]) == 0
        assert_same_outputs(tmp_path / "whole", tmp_path / "output")
        (warning,) = summary(tmp_path / "output")["warnings"]
        assert "changed at 2 times that are already done. The latest is 2024-07-06T04" in warning


@pytest.fixture
def black_box(tmp_path, monkeypatch):
    """A model that logs its steps, and has a parameter and a memory of its own."""
    monkeypatch.chdir(tmp_path)
    main(["init", "blackbox", "."])
    script = """echo . >> seen; awk -v n=$(wc -l < seen) 'NR == 1 {print; next}
        {printf "%.17g\\n", 0.9 * $1 + {{source}} + n / 100}' restart.txt > y; mv y restart.txt"""
    Path("template/run.sh").write_text(f"echo {{{{step}}}} >> '{tmp_path}/steps.log'; {script}")
    text = Path("experiment.toml").read_text().replace('"python3", "model.py"', '"sh", "run.sh"')
    text = text.replace('fill = ["model.nml"]', 'persist = true\nfill = ["run.sh"]')
    text = text.replace("members = 20", "members = 5").replace('"enkf"', '"etkf"')
    Path("experiment.toml").write_text(text + "[parameters.source]\nlow = 0\nhigh = 1\n")
    return pd.read_csv("observations.csv").query("step <= 7")


def test_three_pieces_of_a_black_box_run_equal_one_and_run_each_step_once(black_box):
    black_box.to_csv("observations.csv", index=False)
    assert main(["run", "experiment.toml", "--output", "whole"]) == 0
    unbroken = sorted(Path("steps.log").read_text().split())
    Path("steps.log").unlink()
    for last in (2, 3, 7):
        black_box[black_box["step"] <= last].to_csv("observations.csv", index=False)
        assert main(["run", "experiment.toml", "--continue"]) == 0
    assert_same_outputs(Path("whole"), Path("output"))
    assert sorted(Path("steps.log").read_text().split()) == unbroken


def test_a_station_joins_a_black_box_run_without_its_steps_being_run_again(black_box):
    table = black_box.query("station != 'A' or step > 3").sort_values("station")
    table.to_csv("observations.csv", index=False)
    assert main(["run", "experiment.toml", "--output", "whole"]) == 0
    table.query("step <= 3").to_csv("observations.csv", index=False)
    assert main(["run", "experiment.toml", "--continue"]) == 0
    Path("steps.log").unlink()
    table.to_csv("observations.csv", index=False)
    assert main(["run", "experiment.toml", "--continue"]) == 0
    assert set(Path("steps.log").read_text().split()) == {"3", "4", "5", "6"}
    whole, pieces = (pd.read_csv(f"{own}/series.csv") for own in ("whole", "output"))
    was_absent = (whole["station"] == "A") & (whole["time"] < 3)
    assert pieces.loc[was_absent, "analysis"].isna().all()
    pd.testing.assert_frame_equal(
        *(own.query("station != 'A' or time > 3") for own in (whole, pieces))
    )


def test_other_kinds_say_that_they_cannot(tmp_path, capsys):
    main(["init", "rainfall", str(tmp_path)])
    assert (
        main(
            [
                "run",
                str(tmp_path / "experiment.toml"),
                "--output",
                str(tmp_path / "out"),
                "--continue",
            ]
        )
        == 2
    )
    assert "transport, background and blackbox" in capsys.readouterr().err
