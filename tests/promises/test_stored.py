"""What was stored with version 0.2.0 opens whole."""

import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
import stored
import surface
import xarray as xr
from numpy.testing import assert_allclose
from promises import stored_models

import pykalman900 as pk

FOLDER = Path(__file__).parents[1] / "fixtures/released_0_2_0"


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


@pytest.mark.parametrize("method", stored.OPTIONS)
def test_a_checkpoint_goes_on_as_it_did_in_the_release(method, pickled):
    kf = stored.new_filter(method)
    kf.load(FOLDER / f"{method}.checkpoint")
    assert kf.step == stored.SAVED_AT
    assert_allclose(kf.run().mean, pickled["expected"][method], atol=1e-7)


def test_pickled_objects_work_as_they_did(pickled):
    assert_allclose(stored.use(pickled["objects"]), pickled["use"], rtol=1e-9)


@pytest.mark.parametrize("kind", ["compiled", "blackbox"])
def test_a_pickled_coupled_model_halves_its_state_as_it_did(kind, tmp_path):
    stored_models.write_files(tmp_path)
    model = stored_models.load(FOLDER / "models.pickle", tmp_path)[kind]
    assert_allclose(model.step(0, [6.0]), [3.0])
    result = pk.EKF(model, pk.Observations({}, error=1), [8.0], 4.0).run(1)
    assert_allclose(result.mean, [[4.0]])
    assert_allclose(result.variance, [[4.0 / 4 + 1]], rtol=1e-3)


def test_pickled_results_are_whole(pickled):
    old, new = pickled["results"]["dual"], stored.new_filter("DualENKF").run(innovations=True)
    xr.testing.assert_allclose(old.to_xarray(), new.to_xarray())
    assert_allclose(old.innovations.normalized, new.innovations.normalized)
    assert_allclose(old.parameters["drift"].upper, new.parameters["drift"].upper)
    assert [window.end for window in pickled["results"]["window"].windows] == [2, 4, 6]
    assert pickled["results"]["estimate"].step == 1


@pytest.mark.parametrize("kind", stored.UNFINISHED)
def test_an_unfinished_run_ends_as_an_unbroken_one(kind, tmp_path):
    file = surface.starter(kind, tmp_path, stored.UNFINISHED[kind])
    assert_resumes(file, FOLDER / kind)


def test_so_does_a_raster_run_whose_checksum_had_y_before_x(tmp_path):
    raster = {'kind = "runoff"': 'kind = "runoff"\nraster = "cells.csv"'}
    file = surface.starter("runoff", tmp_path, stored.UNFINISHED["runoff"] | raster)
    (tmp_path / "cells.csv").write_text("cell,x,y,downstream\na,0,0,\nb,1,2,a\n")
    assert_resumes(file, FOLDER / "runoff_raster")


def assert_resumes(file, unfinished):
    whole, resumed = file.with_name("whole"), file.with_name("resumed")
    shutil.copytree(unfinished, resumed / ".unfinished")
    assert surface.quietly("run", file, "--output", whole) == 0
    assert surface.quietly("run", file, "--output", resumed, "--resume") == 0
    assert "computed again" not in (resumed / "scores.json").read_text()
    pd.testing.assert_frame_equal(*(pd.read_csv(out / "series.csv") for out in (whole, resumed)))
    xr.testing.assert_allclose(*(xr.load_dataset(out / "analysis.nc") for out in (whole, resumed)))
