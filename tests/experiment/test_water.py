"""The runoff and rainfall experiments. benchmarks/water.py has their skill on whole records."""

import gzip
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pykalman900.applications.runoff.system import RunoffSystem
from pykalman900.cli import main
from pykalman900.experiment.report import figures

SHORT = "[period]\ndays = 90\n[filter]\nmembers = 20\n"


@pytest.fixture(autouse=True)
def _in_a_folder_without_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "embedded", lambda _: "data:,")


def run(text, *flags, code=0):
    Path("run.toml").write_text(text)
    assert main(["run", "run.toml", *(flags or ["--overwrite"])]) == code
    return None if code else json.loads(Path("output/scores.json").read_text())


def basin(model="", observations="", rest=SHORT):
    if not Path("forcing.csv").exists():
        main(["init", "runoff", "."])
    head = f'[model]\nkind = "runoff"\nforcing = "forcing.csv"\n{model}\n'
    return f'{head}[observations]\nfiles = "flow.csv"\n{observations}\n{rest}'


def test_a_broken_runoff_run_resumes_to_the_same_end(monkeypatch):
    text, day = basin(rest=SHORT + "checkpoint_seconds = 0\n"), RunoffSystem.advance_free_run
    run(text)
    whole = Path("output/series.csv").read_text()

    def breaking(self, step):
        if step == 70:
            raise KeyboardInterrupt
        return day(self, step)

    with monkeypatch.context() as patch:
        patch.setattr(RunoffSystem, "advance_free_run", breaking)
        run(text, "--output", "broken", code=130)
    run(text, "--output", "broken", "--resume")
    assert Path("broken/series.csv").read_text() == whole


def test_a_gzipped_experiment_file_runs_as_the_plain_one(capsys):
    text = basin()
    run(text)
    Path("run.toml.gz").write_bytes(gzip.compress(text.encode()))
    assert main(["run", "run.toml.gz", "--output", "packed"]) == 0
    assert Path("packed/series.csv").read_text() == Path("output/series.csv").read_text()

    with zipfile.ZipFile("two.zip", "w") as archive:
        archive.writestr("a.toml", text)
        archive.writestr("b.toml", text)
    assert main(["run", "two.zip"]) != 0
    assert "several files" in capsys.readouterr().err


def test_a_rasters_elevation_may_be_above_sea_level_or_in_an_unknown_unit():
    text = basin('raster = "cells.csv"')

    def series_with(heading, high):
        Path("cells.csv").write_text(f"cell,x,y,downstream,{heading}\na,0,0,,0\nb,1,0,a,{high}\n")
        notes = run(text)["notes"]
        return Path("output/series.csv").read_text(), " ".join(notes)

    steep, flat = series_with("elevation", 3000)[0], series_with("elevation", 0)[0]
    assert steep != flat
    assert series_with("elevation (m a.s.l.)", 3000)[0] == steep
    series, notes = series_with("elevation (msnm)", 3000)
    assert series == flat
    assert "'msnm', and was left out" in notes


def test_a_raster_with_two_gauges_has_a_parameter_for_each_cell():
    text = basin('raster = "cells.csv"', 'stations = "gauges.csv"\nwithhold = ["up"]')
    Path("cells.csv").write_text("cell,x,y,downstream\na,0,0,\nb,1,0,a\nc,2,0,b\n")
    Path("gauges.csv").write_text("station,cell\ndown,a\nup,c\n")
    flow = pd.read_csv("flow.csv")
    both = [flow.assign(station=name) for name in ("down", "up")]
    pd.concat(both).to_csv("flow.csv", index=False)
    scores = run(text + 'localization_km = 5\nevolution = "hierarchical"')["variables"]["flow"]
    assert scores["withheld"]["analysis"]["rmse"] < scores["withheld"]["free_run"]["rmse"]
    found = xr.load_dataset("output/analysis.nc")
    assert len(np.unique(found["capacity_analysis"][-1])) == 3
    assert len(np.unique(found["quick_rate_analysis"][-1])) == 1


@pytest.mark.parametrize(
    ("model", "spoil", "message"),
    [
        ("", lambda table: table.drop(index=40), "The forcing can have no gap"),
        ("", lambda table: table.assign(temperature=280), "not kelvin"),
        ("", lambda table: table.drop(columns="evaporation"), "evaporation"),
        ("bounds = {depth = [1, 2]}", lambda table: table, "no parameter 'depth'"),
        ("bounds = {quick_rate = [0.5, 2]}", lambda table: table, "must rise, within"),
    ],
)
def test_a_bad_basin_is_refused_by_its_cause(model, spoil, message, capsys):
    text = basin(model)
    spoil(pd.read_csv("forcing.csv")).to_csv("forcing.csv", index=False)
    run(text, code=2)
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_camels_zeros_are_gaps_and_the_forecast_beats_persistence(data):
    file = data / "hydrology/camels/01031500_05_model_output.txt"
    scores = run(f'[model]\nkind = "runoff"\nforcing = "{file}"\n[period]\nstart = 2011-10-01')
    assert "18 flows of zero were taken as gaps" in " ".join(scores["notes"])
    table = pd.read_csv(file, sep=r"\s+").query("YR * 100 + MNTH >= 201110")[365:]
    table, used = table.query("OBS_RUN > 0"), scores["variables"]["flow"]["used"]
    published = 1 - np.mean((table["MOD_RUN"] - table["OBS_RUN"]) ** 2) / np.var(table["OBS_RUN"])
    assert used["published"]["nse"] == pytest.approx(published)
    assert used["forecast"]["nse"] > used["persistence"]["nse"]


def test_rain_on_ten_gauges_is_forecast_as_well_as_by_climatology(data):
    stations = pd.read_csv(data / "rainfall/stations.csv")
    stations[:11].query("station != 'V6'").to_csv("stations.csv", index=False)
    Path("data").symlink_to(data / "rainfall")
    text = (Path(__file__).parents[2] / "examples/rainfall/experiment.toml").read_text()
    used = run(text)["variables"]["precipitation"]["used"]
    assert used["persistence"]["rmse"] == pytest.approx(15.0, abs=0.05)
    assert used["forecast"]["rmse"] < 1.02 * used["climatology"]["rmse"]
    table = pd.read_csv("output/forecast.csv")
    assert len(table) == 521 * 10
    assert table["lower"].min() >= 0
    assert table["probability"].between(0, 1).all()


def test_a_rain_gauge_that_is_only_anothers_alias_is_left_out():
    main(["init", "rainfall", "."])
    stations = pd.read_csv("stations.csv").query("station != 'G2'")
    stations.assign(name=stations["station"].replace("G1", "G2")).to_csv(
        "stations.csv", index=False
    )
    notes = run(Path("experiment.toml").read_text())["notes"]
    assert "Left out, as stations.csv does not list them: G2." in notes
    assert set(pd.read_csv("output/series.csv")["station"]) == set(stations["station"])
