import resource
import subprocess
import sys
import time
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pykalman900 as pk
from pykalman900.cli import main
from pykalman900.coupling import offline

LATITUDE, LONGITUDE = [30.0, 20, 10, 0], [0.0, 1, 2, 4, 8]
TABLE = "variable,lat,lon,index,value,error\nT,25,3,,2.0,0.5\n"
TABLE += "T,0,0.5,,1.0,0.1\nS,,,7,35.1,0.2\nT,0,0,,9,1\n"


def write_member(path, rng, form="NETCDF4", longitude=LONGITUDE, **storage):
    path.parent.mkdir(exist_ok=True, parents=True)
    with netCDF4.Dataset(path, "w", format=form) as dataset:
        dataset.history = "made by hand"
        for name, values in (("time", [6.0]), ("lat", LATITUDE), ("lon", longitude)):
            dataset.createDimension(name, None if name == "time" else len(values))
            dataset.createVariable(name, "f8", [name])[:] = values
        shape = 4, len(longitude)
        land = np.arange(np.prod(shape)).reshape(shape) == 15
        dataset.createVariable("T", "f8", ["time", "lat", "lon"], fill_value=1e20, **storage)
        dataset["T"][0] = np.ma.array(rng.normal(1, 1, shape), mask=land)
        dataset.createVariable("S", "i2", ["lat", "lon"], fill_value=-32768, **storage)
        dataset["S"].setncatts({"scale_factor": 0.001, "add_offset": 35.0, "units": "psu"})
        dataset["S"][:] = np.ma.array(rng.normal(35, 1, shape), mask=land)
        dataset.createVariable("other", "f4", ["lat"])[:] = rng.random(4)


@pytest.fixture
def members(tmp_path, rng, request, monkeypatch):
    monkeypatch.setattr(offline, "SLAB_VALUES", 20)
    paths = [tmp_path / f"été {number}/restart.nc" for number in range(6)]
    for path in paths:
        write_member(path, rng, **getattr(request, "param", {}))
    (tmp_path / "obs.csv").write_text(TABLE)
    return paths


def arguments(members, variables="T,S"):
    folder = members[0].parents[1]
    options = "--observations", folder / "obs.csv", "--output", folder / "out"
    return list(map(str, ["analyse", *members, *options, "--variables", variables]))


@pytest.mark.parametrize(
    "members",
    [{}, {"form": "NETCDF3_CLASSIC"}, {"form": "NETCDF3_64BIT_OFFSET"}, {"zlib": True}],
    indirect=True,
)
@pytest.mark.parametrize("method", ["etkf", "enkf"])
def test_files_get_the_analysis_of_the_arrays_and_keep_all_else(members, tmp_path, capsys, method):
    originals = [path.read_bytes() for path in members]
    assert main([*arguments(members), "--method", method, "--seed", "3", "--inflation", "1.1"]) == 0
    assert "1 observations lie in masked cells" in capsys.readouterr().out
    assert [path.read_bytes() for path in members] == originals

    results = [tmp_path / "out" / path.relative_to(tmp_path) for path in members]
    before, after = (xr.concat(map(xr.load_dataset, files), "m") for files in (members, results))
    T = before["T"].isel(time=0)
    predicted = np.transpose([T.interp(lat=25, lon=3), T.sel(lat=0, lon=1), before["S"][:, 1, 2]])
    options = {"method": method, "seed": 3, "inflation": 1.1}
    for name, tolerance in (("T", 1e-12), ("S", 0.0005001)):
        prior = before[name].fillna(0).values
        expected = pk.analyse(prior, predicted, [2, 1, 35.1], [0.25, 0.01, 0.04], **options)
        assert_allclose(
            after[name], np.where(before[name].isnull(), np.nan, expected), 0, tolerance
        )
    for pair in zip(members, results, strict=True):
        old, new = (xr.load_dataset(path, decode_cf=False) for path in pair)
        xr.testing.assert_identical(new.drop_vars(["T", "S"]), old.drop_vars(["T", "S"]))
        for name in "TS":
            assert (new[name].attrs, new[name].dtype) == (old[name].attrs, old[name].dtype)
            assert new[name].encoding.get("zlib") == old[name].encoding.get("zlib")
            assert new[name].values.flat[15] == old[name].attrs["_FillValue"]


def test_a_value_past_the_packing_is_cut_counted_and_not_lost_as_a_gap(members, tmp_path, capsys):
    (tmp_path / "obs.csv").write_text("variable,index,value,error\nS,0,-500,0\n")
    assert main(arguments(members)) == 0
    assert "values of S were cut" in capsys.readouterr().out
    result = xr.load_dataset(tmp_path / "out/été 0/restart.nc")["S"]
    assert (result.isnull().sum(), result[0, 0]) == (1, pytest.approx(35 - 32.767))


def rename(path, rng):
    with netCDF4.Dataset(path, "r+") as dataset:
        dataset.renameVariable("S", "salt")


def truncate(path, rng):
    path.write_bytes(path.read_bytes()[:-24])


@pytest.mark.parametrize("members", [{}, {"form": "NETCDF3_CLASSIC"}], indirect=True)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (rename, "has no numeric variable 'S'"),
        (lambda path, rng: write_member(path, rng, longitude=[0, 1, 2, 4]), "on another grid"),
        (lambda path, rng: write_member(path, rng, longitude=[0, 1, 2, 4, 9]), "its lon differs"),
        (truncate, "truncated"),
        (lambda path, rng: path.unlink(), "No such file"),
    ],
)
def test_a_bad_member_is_named_and_nothing_is_written(
    members, tmp_path, rng, capsys, spoil, message
):
    spoil(members[4], rng)
    before = sorted(tmp_path.rglob("*"))
    assert main(arguments(members)) == 2
    said = capsys.readouterr().err
    assert str(members[4]) in said
    assert message in said
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("U,0,0,,1,1", "line 2: variable 'U' is not one of"),
        ("T,36,0,,1,1", "1 observations lie outside the grid, which has latitudes 0 to 30"),
        ("T,,,20,1,1", "line 2: index '20' is not a cell of T"),
        ("T,0,1,,1,-1", "line 2: error '-1' must be a standard deviation"),
    ],
)
def test_a_bad_observation_is_named(members, tmp_path, capsys, row, message):
    (tmp_path / "obs.csv").write_text(TABLE.splitlines()[0] + "\n" + row)
    assert main(arguments(members)) == 2
    assert message in capsys.readouterr().err


def test_an_earlier_result_is_not_replaced(members, capsys):
    assert [main(arguments(members)) for _ in range(2)] == [0, 2]
    assert "exists already" in capsys.readouterr().err


COMMAND = Path(sys.executable).with_name("pykalman900")


def test_a_full_disk_names_the_file_and_leaves_no_result(members, tmp_path):
    before = sorted(tmp_path.rglob("*"))
    done = subprocess.run(
        [COMMAND, *arguments(members)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert f"cannot write {tmp_path}/out/été 0/restart.nc" in done.stderr
    assert sorted(tmp_path.rglob("*")) == before


def test_a_kill_leaves_no_mix_of_old_and_new_members(members, tmp_path, rng):
    for path in members:
        write_member(path, rng, longitude=np.arange(100_000.0), zlib=True)
    originals = [path.read_bytes() for path in members]
    with subprocess.Popen([COMMAND, *arguments(members)]) as process:
        while process.poll() is None and len(list(tmp_path.glob(".out*/*/*/*.nc"))) < 6:
            time.sleep(0.002)
        process.kill()
    assert process.returncode == -9
    assert not (tmp_path / "out").exists()
    assert [path.read_bytes() for path in members] == originals


@pytest.mark.parametrize("members", [{}, {"zlib": True}], indirect=True)
@pytest.mark.parametrize("flags", [[], ["--radius-km", "1500"]], ids=["global", "local"])
def test_a_background_gets_the_update_of_members_that_are_centred_on_it(members, rng, flags):
    folder = members[0].parents[1]
    write_member(background := folder / "today.nc", rng)
    fields, forecast = [xr.load_dataset(path) for path in members], xr.load_dataset(background)
    before = [path.read_bytes() for path in (background, *members)]
    table = ["--diagnostics", str(folder / "table.csv")]
    fixed = ["--method", "enoi", "--background", str(background)]
    assert main([*arguments(members), *flags, *fixed, *table]) == 0
    assert [path.name for path in (folder / "out").iterdir()] == ["today.nc"]
    assert [path.read_bytes() for path in (background, *members)] == before
    found = xr.load_dataset((folder / "out").rename(folder / "enoi") / "today.nc")

    mean = xr.concat(fields, "member").mean("member")
    for path, own in zip(members, fields, strict=True):
        (forecast + own - mean).to_netcdf(path)
    assert main([*arguments(members), *flags]) == 0
    analysed = xr.concat(map(xr.load_dataset, (folder / "out").glob("*/*.nc")), "member")
    assert_allclose(found["T"], analysed["T"].mean("member"), atol=1e-10)
    assert_allclose(found["S"], analysed["S"].mean("member"), atol=1e-3)
    assert not np.allclose(found["T"], forecast["T"], atol=0.1, equal_nan=True)
    assert main([*arguments(members)[:-4], "--variables", "T", *fixed[2:]]) == 2
