"""``analyse`` with stations, on the grids of real models."""

import shutil
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids.model_files import LAYOUTS, kilometres
from launching import mpirun, needs_mpi
from numpy.testing import assert_allclose, assert_array_equal

import pykalman900 as pk
from pykalman900.cli import main
from pykalman900.coupling import offline

MEMBERS = [f"m{number}.nc" for number in range(5)]
NORTH, EAST = np.arange(40, 44, 0.25), np.arange(-75, -70, 0.25)
STATIONS = "station,latitude,longitude\nA,41.1,-73.9\nB,42.3,-72.2\nC,41.4,-73.3\nParis,48.9,2.3\n"
PLACES = np.array([[41.1, -73.9], [42.3, -72.2], [41.4, -73.3]])
NOON = "2019-07-01T12:00"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(offline, "SLAB_VALUES", 3000)


def stored(paths, name):
    values = []
    for path in paths:
        with netCDF4.Dataset(path) as dataset:
            values.append(dataset[name][...].data)
    return np.array(values)


def analysed(name="o3"):
    return stored([f"analysis/{path}" for path in MEMBERS], name)


def analyse(*flags, code=0):
    shutil.rmtree("analysis", ignore_errors=True)
    flags = " ".join(flags).split()
    assert main(["analyse", *MEMBERS, "--diagnostics", "d.csv", *flags]) == code
    return None if code else pd.read_csv("d.csv")


@pytest.mark.parametrize("case", LAYOUTS, ids=str)
def test_a_station_pulls_its_own_cell_and_changes_no_bit_beyond_the_radius(
    data, case, rng, monkeypatch
):
    monkeypatch.setattr(offline, "SLAB_VALUES", 100_000)
    for number, path in enumerate(MEMBERS):
        shutil.copyfile(data / "model_output" / case.path, path)
        with netCDF4.Dataset(path, "r+") as dataset:
            field = dataset[case.variable]
            field[...] = field[...] * (0.8 + 0.1 * number + 0.01 * rng.random(field.shape))
    grid = pk.ModelGrid.open(MEMBERS[0], case.species, time=case.last_time)
    cell = tuple(extent // 3 for extent in grid.latitude.shape)
    north, east = grid.latitude[cell], (grid.longitude[cell] + 180) % 360 - 180
    before = stored(MEMBERS, case.variable)
    own = (slice(None), *case.lowest, *cell)
    reading = 1.2 * before[own].mean() * case.in_agency_unit
    row = f"{case.last_time}:00Z,Park,{north},{east},{case.species},{reading},{case.agency_unit}"
    Path("r.csv").write_text(f"time,station,latitude,longitude,variable,value,unit\n{row}")
    table = analyse(
        f"--observations r.csv --variables {case.variable} --time {case.last_time}",
        f"--radius-km {case.radius_km} --relative-error 0.01",
    )
    after = analysed(case.variable)
    assert after[own].mean() / before[own].mean() == pytest.approx(1.2, abs=0.025)
    assert table["analysis"][0] == pytest.approx(reading, rel=0.005)
    distance = kilometres(north, east, grid.latitude, grid.longitude)
    assert_array_equal(*(values[..., distance > case.radius_km] for values in (after, before)))
    assert_array_equal(after[:, : case.lowest[0]], before[:, : case.lowest[0]])

    ensemble = np.array([grid.read(path) for path in MEMBERS])
    value = grid.convert([reading], case.species, case.agency_unit, north, east)
    predicted = ensemble.reshape(5, -1) @ grid.operator(north, east).T
    near = pk.Localization(grid.positions(), [[north, east]], case.radius_km, great_circle=True)
    expected = pk.analyse(ensemble, predicted, value, (0.01 * value) ** 2, localization=near)
    assert_allclose([grid.read(f"analysis/{path}") for path in MEMBERS], expected, 2e-5, 1e-30)


@pytest.fixture
def ensemble(rng):
    """Two species in ppm, with the ground last, and one record."""
    fields = {}
    for name, size in (("o3", 0.04), ("no2", 0.01)):
        shared = rng.normal(size=(5, 1, 1, 1, 1))
        fields[name] = size * (1 + 0.2 * shared + 0.1 * rng.normal(size=(5, 1, 6, 16, 20)))
    axes = {"time": [np.datetime64(NOON, "ns")], "lat": NORTH, "lon": EAST}
    axes["lev"] = "lev", np.linspace(500, 1000, 6), {"units": "hPa"}
    for number, path in enumerate(MEMBERS):
        dims, unit = ("time", "lev", "lat", "lon"), {"units": "ppmv"}
        dataset = xr.Dataset(
            {name: (dims, own[number], unit) for name, own in fields.items()}, axes
        )
        dataset.to_netcdf(path, encoding={"no2": {"zlib": True}})
    Path("stations.csv").write_text(STATIONS)
    readings(f"{NOON},A,O3,45,ppb", f"{NOON},B,O3,38,ppb", f"{NOON},C,NO2,12,ppb")
    return fields


def readings(*rows):
    Path("r.csv").write_text("\n".join(["time,station,variable,value,unit", *rows]))


USUAL = "--observations r.csv --stations stations.csv --variables o3,no2"
LOCAL = "--radius-km O3=150,NO2=60 --radius-levels 3,NO2=2 --influence NO2=no2,o3"


@pytest.mark.parametrize("method", ["etkf", "enkf", "denkf"])
@pytest.mark.parametrize("is_local", [True, False])
def test_every_option_gives_the_analysis_in_memory(ensemble, method, is_local):
    options = f"--method {method} --seed 2 --relaxation 0.4 --minimum 0.009 --maximum o3=0.045"
    analyse(USUAL, LOCAL * is_local, options)
    state = np.stack([ensemble["o3"][:, 0], ensemble["no2"][:, 0]], axis=1)
    ground = xr.DataArray(state[:, :, -1], {"lat": NORTH, "lon": EAST}, ("m", "s", "lat", "lon"))
    species = zip([0, 0, 1], PLACES, strict=True)
    predicted = np.transpose([ground[:, s].interp(lat=y, lon=x) for s, (y, x) in species])
    names, level, north, east = np.meshgrid([0, 1], np.arange(6)[::-1], NORTH, EAST, indexing="ij")
    near = pk.Localization(
        np.stack([north, east, level], -1),
        np.c_[PLACES, np.zeros(3)],
        [150, 150, 60],
        vertical_radius=[3, 3, 2],
        great_circle=True,
        state_variables=names,
        observed_variables=[0, 0, 1],
        influence={1: [0, 1]},
    )
    y = np.array([0.045, 0.038, 0.012])
    expected = pk.analyse(
        state,
        predicted,
        y,
        (0.1 * y) ** 2,
        method=method,
        seed=2,
        inflation=pk.RTPS(0.4),
        localization=near if is_local else None,
        minimum=0.009,
        maximum=np.where(names, np.inf, 0.045),
    )
    assert_allclose(np.stack([analysed("o3")[:, 0], analysed("no2")[:, 0]], 1), expected, 1e-11)


def test_each_reading_has_its_row_and_only_those_in_use_change_anything(ensemble, capsys):
    good = [f"{NOON},A,O3,45,ppb", f"{NOON},B,O3,38,ppb", f"{NOON},B,NO2,11,ppb"]
    readings(*good)
    analyse(USUAL, "--radius-km 150")
    expected = analysed()
    others = [f"{NOON},C,O3,41,ppb", f"{NOON},Paris,O3,9,ppb", "2021-07-01T12:00,A,O3,99,ppb"]
    readings(*good, *others, f"{NOON},A,NO2,9,ppm", f"{NOON},A,SO2,1,ppb")
    capsys.readouterr()
    table = analyse(USUAL, "--radius-km 150 --withhold c")
    assert_allclose(analysed(), expected, 1e-12)
    assert table["flag"].tolist() == [*["used"] * 3, "withheld", "unused", "unused", "rejected"]
    assert table["reason"][4].startswith("it lies outside the grid")
    assert table["reason"][5].startswith("it lies outside the window of 1 h around 2019")
    at_c = xr.DataArray(expected[:, 0, -1], {"lat": NORTH, "lon": EAST}, ("m", "lat", "lon"))
    at_c = 1000 * at_c.interp(lat=41.4, lon=-73.3).to_numpy()
    assert_allclose(
        table.loc[3, ["analysis", "analysis_spread"]].tolist(), [at_c.mean(), at_c.std(ddof=1)]
    )
    said = " ".join(capsys.readouterr().out.split())
    before, after = (table.loc[3, name] - 41 for name in ("forecast", "analysis"))
    assert f"O3 (ppb) withheld 1 {abs(before):.3g} {abs(after):.3g} {before:.3g}" in said
    for part in ("outside the grid", "outside the window", "also have 'SO2'", "rejected 1"):
        assert part in said


def test_a_stations_readings_in_the_window_are_averaged_on_the_models_clock(ensemble):
    readings(f"{NOON},A,O3,45,ppb")
    analyse(USUAL, "--radius-km 150")
    expected = analysed()
    hours = {6: 99, 7: 40, 8: 0.044, 9: 51, 10: 99}
    unit = {0.044: "ppm"}
    readings(
        *(f"2019-07-01T{h:02}:00-04:00,A,O3,{x},{unit.get(x, 'ppb')}" for h, x in hours.items())
    )
    table = analyse(USUAL, "--radius-km 150 --window-hours 3")
    assert_allclose(analysed(), expected, 1e-12)
    assert table["time"][table["flag"] == "used"].str[11:].tolist() == [
        "11:00:00Z",
        "12:00:00Z",
        "13:00:00Z",
    ]


def test_a_table_with_errors_takes_units_times_levels_and_listed_stations(ensemble):
    analyse(USUAL, "--radius-km 150")
    expected = analysed()
    rows = f"A,o3,45,4.5,ppb,{NOON},1000", f"B,ozone,0.038,0.0038,ppm,{NOON},1000"
    rows += f"C,no2,12,1.2,ppb,{NOON},1000", "C,o3,70,1,ppb,2021-01-01T00:00,1000"
    Path("r.csv").write_text("\n".join(["station,variable,value,error,unit,time,lev", *rows]))
    analyse(USUAL, "--radius-km 150")
    assert_allclose(analysed(), expected, 1e-12)


def test_a_row_with_no_degrees_takes_those_of_the_list_or_is_named(ensemble, capsys):
    table = "station,variable,lat,lon,value,error\nX,o3,41,-73,0.04,1\n{},o3,,,0.04,1"
    Path("r.csv").write_text(table.format("B"))
    assert analyse(USUAL)["latitude"].tolist() == [41, 42.3]
    Path("r.csv").write_text(table.format("Y"))
    analyse(USUAL, code=2)
    assert "O3 at Y (r.csv, line 3) has no place" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["Park", "1"])
def test_a_stations_name_is_no_position_along_a_files_axis_of_stations(rng, name):
    for path in MEMBERS:
        places = {"lat": ("station", [40.0, 41]), "lon": ("station", [-70.0, -71])}
        xr.Dataset({"o3": ("station", rng.uniform([10, 50], [11, 51]))}, places).to_netcdf(path)
    Path("stations.csv").write_text(f"station,lat,lon\n{name},40,-70")
    readings(f"{NOON},{name},O3,11,ppb")
    table = analyse(
        "--observations r.csv --stations stations.csv --variables o3 --model-units o3=ppb"
    )
    assert 10 < table["forecast"][0] < 11


def test_a_time_in_the_axiss_own_numbers_is_not_ignored(ensemble):
    Path("r.csv").write_text("variable,lat,lon,time,value,error\no3,41,-73,0,1,1\no3,41,-73,9,1,1")
    assert analyse("--observations r.csv --variables o3")["flag"].tolist() == ["used", "unused"]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("", "was analysed with no localization"),
        ("--radius-km 99 --model-units o3=ppb", "One of the two units is probably wrong"),
        ("--radius-km 5", "3 observations change nothing"),
        ("--radius-km 99,CO=5", "CO in --radius-km has no effect"),
        ("--radius-km 99 --minimum o3=0.04", "values of o3 were brought within the bounds"),
        ("--radius-km 99 --variables o3 --map NO2=no2", "no2 is observed but not updated"),
    ],
)
def test_what_may_surprise_is_said(ensemble, capsys, flags, said):
    analyse(USUAL, flags)
    assert said in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--radius-km O3=150", "--radius-km has no radius for NO2"),
        ("--radius-km far", "takes a number of 0 or more"),
        ("--influence O3=co", "lets O3 change 'co'"),
        ("--minimum 1 --maximum 0", "above maximum"),
        ("--minimum co=0", "--minimum names 'co'"),
        ("--time 2019-07-01T13:00", "has no record at 2019-07-01 13:00:00. It has the time 2019"),
        ("--time 1/7/2019", "is not a time"),
        ("--map O3=ozon", "O3 is mapped to 'ozon'"),
        ("--model-units o3=K", "cannot be converted"),
        ("--withhold Pariss", "Did you mean 'Paris'"),
        ("--withhold A,B,C", "leaves no observation"),
        ("--relative-error 10", "write 0.1 for 10%"),
        ("--inflation 1.1 --relaxation 0.5", "but not both"),
        ("--diagnostics r.csv", "is an input"),
        ("--set utc_offset_hours=-5", "3 observations lie outside the window"),
    ],
)
def test_bad_flags_are_named_and_nothing_is_written(ensemble, capsys, flags, message):
    before = sorted(Path().iterdir())
    analyse(USUAL, flags, code=2)
    assert message in capsys.readouterr().err
    assert sorted(Path().iterdir()) == before


def test_packing_does_not_round_a_value_past_its_bound(rng):
    for path in MEMBERS:
        dataset = xr.Dataset({"c": ("x", rng.random(3))})
        packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": -0.003, "_FillValue": -999}
        dataset.to_netcdf(path, encoding={"c": packing})
    Path("r.csv").write_text("variable,index,value,error\nc,0,-1,0.01")
    analyse("--observations r.csv --variables c --minimum 0")
    assert_allclose(analysed("c")[:, 0], 0.007)


@pytest.mark.slow
@needs_mpi
@pytest.mark.parametrize(("ranks", "flags"), [(3, LOCAL), (6, "--method enkf --seed 1")])
def test_ranks_share_the_work_and_give_what_one_process_gives(ensemble, ranks, flags):
    table = analyse(USUAL, flags, "--minimum 0.009")
    expected = [analysed(name) for name in ensemble]
    shutil.rmtree("analysis")
    program = "from pykalman900 import cli; from pykalman900.coupling import offline; "
    program += "offline.SLAB_VALUES = 1000; raise SystemExit(cli.main())"
    command = sys.executable, "-c", program, "analyse", *MEMBERS, "--diagnostics", "d.csv"
    done = mpirun(ranks, *command, *f"{USUAL} {flags} --minimum 0.009".split())
    assert (done.stdout.count("Analysed 5 members"), "alone" in done.stderr) == (1, False)
    assert_allclose([analysed(name) for name in ensemble], expected, 1e-12)
    pd.testing.assert_frame_equal(pd.read_csv("d.csv"), table)

    shutil.rmtree("analysis")
    Path(MEMBERS[4]).write_text("no NetCDF")
    done = mpirun(ranks, *command, *USUAL.split(), code=2)
    assert (done.stderr.count("m4.nc cannot be read"), Path("analysis").exists()) == (1, False)


def test_members_that_are_all_alike_or_empty_are_named(ensemble, capsys):
    with netCDF4.Dataset(MEMBERS[3], "r+") as dataset:
        dataset["o3"][:] = dataset["no2"][:] = np.nan
    analyse(USUAL, code=2)
    assert "m3.nc has NaN or fill values in all observed cells" in capsys.readouterr().err
    for path in MEMBERS[1:]:
        shutil.copyfile(MEMBERS[0], path)
    assert set(analyse(USUAL, "--no-quality-control")["flag"]) == {"unused"}
    assert "The members are all alike at 3" in capsys.readouterr().out


def test_a_file_with_none_of_the_variables_says_how_to_map_one(ensemble, capsys):
    readings(f"{NOON},A,PM2.5,12,ug/m3")
    analyse(USUAL, code=2)
    assert "Those looked for are: NO2, O3. To use another, map it" in capsys.readouterr().err
