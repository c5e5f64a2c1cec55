"""What a run keeps or puts off, to save time, changes nothing that it writes."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pykalman900.applications.transport.system import TransportSystem
from pykalman900.applications.transport.tracer import Tracer
from pykalman900.applications.transport.twin import SETTINGS
from pykalman900.experiment.outputs.netcdf import OutputFile


@pytest.mark.parametrize("method", ["rrsqrtkf", "var4d"])
def test_steps_that_are_shared_equal_steps_that_are_taken_again(town, monkeypatch, method):
    town.readings.loc[town.readings["variable"] == "wind_speed", "value"] = np.linspace(1, 4, 288)
    sections = {
        "filter": {"method": method},
        "forecast": {"hours": 5, "wind": "last_day", "start": ["2021-05-02T06:00:00"]},
    }
    shared = town.run(**sections), pd.read_csv(town.output / "forecast.csv")

    def afresh(tracer, l, states):
        tracer.prepare_steps(l, states)
        states[...] = tracer._prepared.after  # noqa: SLF001 - it stands in for a method

    def alone(system, step):
        system.free_state = system.tracer.step(step, system.free_state[np.newaxis], False)[0]

    monkeypatch.setattr(Tracer, "_advance_nonlinear", afresh)
    monkeypatch.setattr(TransportSystem, "advance_free_run", alone)
    plain = town.run(**sections), pd.read_csv(town.output / "forecast.csv")
    for found, expected in zip(shared, plain, strict=True):
        pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize("cells", [3, 9000, 30_000])
def test_fields_that_wait_are_written_at_their_own_times(tmp_path, rng, cells):
    file = OutputFile(tmp_path / "a.nc", "title", SETTINGS)
    file.add("time", ("time",), np.arange(9), axis="T")
    file.add("x", ("x",), np.arange(cells))
    file.add_field("CO", "analysis", ("time", "x"), "ppb")
    expected, reused = np.full((9, cells), np.nan, "f4"), np.empty(cells, "f4")
    for time in (0, 1, 2, 3, 6, 7, 1, 8):
        expected[time] = reused[:] = rng.normal(size=cells)
        file.write("CO", "analysis", time, reused)
    file.close()
    with netCDF4.Dataset(tmp_path / "a.nc") as written:
        assert_array_equal(written["CO_analysis"][:].filled(np.nan), expected)
