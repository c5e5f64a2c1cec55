"""What was stored with any release opens whole."""

import pickle
import shutil

import pandas as pd
import pytest
import stored
import surface
import xarray as xr
from numpy.testing import assert_allclose
from promises import stored_models

import pykalman900 as pk


def stored_as(pattern):
    """Runs a test with each of the releases' fixtures that match, as ``path``."""
    paths = [path for release in surface.RELEASES for path in sorted(release.glob(pattern))]
    assert paths
    names = [f"{path.parent.name}/{path.name}" for path in paths]
    return pytest.mark.parametrize("path", paths, ids=names)


@stored_as("[A-Z]*.checkpoint")
def test_a_checkpoint_goes_on_as_it_did_in_the_release(path):
    expected = pickle.loads(path.with_name("objects.pickle").read_bytes())["expected"]
    kf = stored.new_filter(path.stem)
    kf.load(path)
    assert kf.step == stored.SAVED_AT
    assert_allclose(kf.run().mean, expected[path.stem], atol=1e-7)


@stored_as("objects.pickle")
def test_pickled_objects_work_as_they_did(path):
    pickled = pickle.loads(path.read_bytes())
    assert_allclose(stored.use(pickled["objects"]), pickled["use"], rtol=1e-9)


@pytest.mark.parametrize("kind", ["compiled", "blackbox"])
@stored_as("models.pickle")
def test_a_pickled_coupled_model_halves_its_state_as_it_did(path, kind, tmp_path):
    stored_models.write_files(tmp_path)
    model = stored_models.load(path, tmp_path)[kind]
    assert_allclose(model.step(0, [6.0]), [3.0])
    result = pk.EKF(model, pk.Observations({}, error=1), [8.0], 4.0).run(1)
    assert_allclose(result.mean, [[4.0]])
    assert_allclose(result.variance, [[4.0 / 4 + 1]], rtol=1e-3)


@stored_as("objects.pickle")
def test_pickled_results_are_whole(path):
    pickled = pickle.loads(path.read_bytes())
    old, new = pickled["results"]["dual"], stored.new_filter("DualENKF").run(innovations=True)
    xr.testing.assert_allclose(old.to_xarray(), new.to_xarray())
    assert_allclose(old.innovations.normalized, new.innovations.normalized)
    assert_allclose(old.parameters["drift"].upper, new.parameters["drift"].upper)
    assert [window.end for window in pickled["results"]["window"].windows] == [2, 4, 6]
    assert pickled["results"]["estimate"].step == 1


@pytest.mark.parametrize(
    ("release", "kind"),
    [
        pytest.param(release, kind, id=f"{release.name}/{kind}")
        for release in surface.RELEASES
        for kind in stored.UNFINISHED
        if (release / kind).exists()
    ],
)
def test_an_unfinished_run_ends_as_an_unbroken_one(release, kind, tmp_path):
    file = surface.starter(kind, tmp_path, stored.UNFINISHED[kind])
    assert_resumes(file, release / kind)


@stored_as("runoff_raster")
def test_so_does_a_raster_run_whose_checksum_had_y_before_x(path, tmp_path):
    raster = {'kind = "runoff"': 'kind = "runoff"\nraster = "cells.csv"'}
    file = surface.starter("runoff", tmp_path, stored.UNFINISHED["runoff"] | raster)
    (tmp_path / "cells.csv").write_text("cell,x,y,downstream\na,0,0,\nb,1,2,a\n")
    assert_resumes(file, path)


@stored_as("finished")
def test_a_finished_run_is_continued_as_an_unbroken_one(path, tmp_path):
    file = stored.continued_experiment(tmp_path, stored.FINISHED_AFTER + 2)
    shutil.copytree(path, tmp_path / "resumed")
    assert_goes_on(file, "--continue")


@stored_as("calibrate.checkpoint")
def test_a_calibration_goes_on_and_a_finished_one_loads(path, tmp_path):
    unbroken, all_runs = stored.calibration(None)
    resumed, runs = stored.calibration(shutil.copy(path, tmp_path))
    assert runs < all_runs
    for found in (resumed, pk.Calibration.load(path.with_name("finished.calibration"))):
        assert_allclose(found.ensemble["rate"], unbroken.ensemble["rate"], rtol=1e-9)


def assert_resumes(file, unfinished):
    shutil.copytree(unfinished, file.with_name("resumed") / ".unfinished")
    assert_goes_on(file, "--resume")


def assert_goes_on(file, flag):
    whole, resumed = file.with_name("whole"), file.with_name("resumed")
    assert surface.quietly("run", file, "--output", whole) == 0
    assert surface.quietly("run", file, "--output", resumed, flag) == 0
    assert "computed again" not in (resumed / "scores.json").read_text()
    pd.testing.assert_frame_equal(*(pd.read_csv(out / "series.csv") for out in (whole, resumed)))
    xr.testing.assert_allclose(*(xr.load_dataset(out / "analysis.nc") for out in (whole, resumed)))
