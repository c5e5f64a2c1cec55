import datetime
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
from grids.model_files import write
from numpy.testing import assert_array_equal

import pykalman900 as pk
from pykalman900.coupling.placeholders import filled
from pykalman900.coupling.restart import write_time

VALUES = {"step": "7", "time": "2020-02-29T06:30:00", "rate": "0.25"}
TEXT = pk.Restart("x_{{time:%Y%m%d_%H}}.txt", format="text", output="x_{{next_step:02d}}.out")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("template").mkdir()


def clock(step):
    return {"time": datetime.datetime(2020, 2, 28, 18) + step * datetime.timedelta(hours=6)}


def test_times_and_numbers_take_formats_and_other_braces_stay():
    text = "{{time:%Y-%m-%d_%H:%M}} {{ time:%j }} {{step:03d}} {{rate:.1e}} {{1, 2}} {x}"
    assert filled(text, VALUES, "") == "2020-02-29_06:30 060 007 2.5e-01 {{1, 2}} {x}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{{tiem:%Y}}", "has no value"),
        ("{{next_time:%Y}}", "set start and step_seconds"),
        ("{{next-time}}", "cannot be filled in"),
        ("{{time %Y}}", "cannot be filled in"),
        ("{{ time | date }}", "cannot be filled in"),
        ("{{step:%Y}}", "does not fit its value, 7"),
        ("{{time:YYYY}}", "does not fit"),
        ("{{time:%Y%Q}}", "does not fit"),
    ],
)
def test_a_placeholder_that_would_be_left_is_an_error(text, message):
    with pytest.raises(pk.InputError, match=f"run.nml: .*{message}"):
        filled(text, VALUES, "run.nml")


@pytest.mark.parametrize("name", ["x_20200228_18.txt", TEXT.path])
def test_file_names_follow_the_step(name):
    Path("template", name).write_text("1.0")
    Path("template/in_{{time:%d}}.nml").write_text("{{time:%H}}")
    script = "cat in_29.nml > x_03.out; cat x_20200229_06.txt >> seen; test -s seen"
    fill = ["in_{{time:%d}}.nml"]
    model = pk.BlackBoxModel(["sh", "-ec", script], "template", TEXT, fill=fill, values=clock)
    assert model.advance(2, model.state) == 6


def test_a_placeholder_in_a_file_that_is_not_filled_is_named():
    Path("template/x_20200228_18.txt").write_text("1.0")
    Path("template/run.nml").write_text("step = {{step}}")
    with pytest.warns(pk.IgnoredInputWarning, match="run.nml has .* Add the file to fill"):
        pk.BlackBoxModel(["true"], "template", TEXT, values=clock)
    Path("template/run.nml").write_text("year = {{time:%Y}}")
    with pytest.raises(pk.InputError, match="Add the file to fill"):
        pk.BlackBoxModel(["true"], "template", TEXT, values=clock)


def test_a_dated_restart_reaches_the_model_with_the_time_of_its_step(tmp_path):
    hours = "time", [0.0], {"units": "hours since 2020-02-28 18:00"}
    write("template/r_18.nc", {"time": hours, "c": ("time x", [[1.0, 2]])})
    restart = pk.Restart("r_{{time:%H}}.nc", variables="c", output="out.nc")
    command = ["sh", "-c", f"cp r_12.nc out.nc; cp r_12.nc '{tmp_path}'"]
    model = pk.BlackBoxModel(command, "template", restart, values=clock)
    model.advance(3, model.state)
    with netCDF4.Dataset("r_12.nc") as dataset:
        assert dataset["time"][0] == 18


@pytest.mark.parametrize(
    ("path", "species"),
    [
        ("cmaq_o3_conus_20160715/model.nc", "O3"),
        ("layouts/geoschem_classic.nc4", "NO2"),
        ("layouts/raqms.nc", "O3"),
    ],
)
def test_each_convention_reads_back_the_time_that_it_was_given(data, path, species):
    copy = shutil.copyfile(data / "model_output" / path, Path("copy.nc"))
    write_time(copy, "2024-03-01T01:30:00+02:00")
    assert pk.ModelGrid.open(copy, species).times.tolist() == [pd.Timestamp("2024-02-29T23:30")]


def test_a_time_with_a_zone_is_written_in_utc_unless_the_zone_is_written_too():
    values, text = {"time": "2024-07-01T21:00:00-05:00"}, "{{time:%d_%H}} {{time:%H%z}} {{time}}"
    assert filled(text, values, "") == "02_02 21-0500 2024-07-01T21:00:00-05:00"


@pytest.mark.slow
def test_members_that_start_do_not_keep_another_members_restart_locked():
    """A child holds copies of all open files, and HDF5's locks on them, until it has started."""
    hours = "time", [0.0], {"units": "hours since 2020-02-28 18:00"}
    write("template/r_18.nc", {"time": hours, "c": ("time x", [[1.0, 2]])})
    restart = pk.Restart("r_{{time:%H}}.nc", variables="c")
    with ThreadPoolExecutor(8) as threads:
        options = {"values": clock, "executor": threads, "retries": 0}
        model = pk.BlackBoxModel(["touch", restart.path], "template", restart, **options)
        ensemble = np.arange(800.0).reshape(400, 2)
        kf = pk.ETKF(model, pk.Observations({}, error=1), ensemble=ensemble)
        kf.predict()
    assert_array_equal(kf.ensemble, ensemble)
