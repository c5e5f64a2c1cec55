import shutil

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
from grids.model_files import LAYOUTS, kilometres, write
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pykalman900 as pk
from pykalman900.grids.plane import Plane

LAMBERT = pyproj.Proj(proj="lcc", lat_1=33, lat_2=45, lat_0=40, lon_0=-97, R=6370000)
CORNER = {"lat": ("lat", [10.0, 11]), "lon": ("lon", [20.0, 21])}


@pytest.mark.parametrize("case", LAYOUTS, ids=str)
def test_a_station_at_a_cell_reads_that_cell_at_the_ground(data, case):
    path = data / "model_output" / case.path
    grid = pk.ModelGrid.open(path, case.species, time=case.last_time)
    assert (grid.variable, grid.convention) == (case.variable, case.convention)
    assert (grid.unit, grid.times[-1]) == (case.unit, pd.Timestamp(case.last_time))
    with netCDF4.Dataset(path) as dataset:
        ground = dataset[case.variable][case.lowest].data
    for turn in (0, 360, -360):
        found = grid.operator(grid.latitude, grid.longitude + turn) @ grid.read().ravel()
        assert_allclose(found, ground.ravel(), atol=1e-5 * np.abs(ground).max())
    place = grid.latitude.flat[5], grid.longitude.flat[5]
    one = grid.convert([case.in_agency_unit], case.species, case.agency_unit, *place)
    assert one == pytest.approx(1, rel=0.02)


def test_cmaqs_cells_are_where_its_stations_agree_with_it(data):
    folder = data / "model_output/cmaq_o3_conus_20160715"
    both = pd.read_csv(folder / "readings.csv.gz").merge(pd.read_csv(folder / "stations.csv"))
    grid = pk.ModelGrid.open(folder / "model.nc", "O3")
    assert_allclose(LAMBERT(grid.longitude[0, 0], grid.latitude[0, 0]), [-2358e3, -1566e3])
    found = grid.operator(both["latitude"], both["longitude"]) @ grid.read().ravel()
    assert np.sqrt(np.mean((found - both["value"]) ** 2)) == pytest.approx(8.42, abs=0.01)


def test_a_grid_mapping_gives_the_cells_that_the_file_also_states(data, tmp_path):
    path = shutil.copyfile(data / "model_output/cmaq_pm25_atlanta_2004/model.nc", tmp_path / "a.nc")
    stated = pk.ModelGrid.open(path, "PM2.5")
    with netCDF4.Dataset(path) as dataset:
        kept = {
            name: (" ".join(own.dimensions), own[...].data, own.__dict__)
            for name, own in dataset.variables.items()
            if name in ("pm25", "crs", "x", "y")
        }
    for _, _, attributes in kept.values():
        attributes.pop("_FillValue", None)
    mapped = pk.ModelGrid.open(write(tmp_path / "b.nc", kept), "pm25")
    assert (
        kilometres(mapped.latitude, mapped.longitude, stated.latitude, stated.longitude).max()
        < 0.01
    )


def test_a_rotated_pole_is_turned_back(tmp_path):
    pole = {"grid_mapping_name": "rotated_latitude_longitude"}
    pole |= {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    variables = {
        "rlat": ("rlat", [0.0, 1], {"standard_name": "grid_latitude", "units": "degrees"}),
        "rlon": ("rlon", [0.0, 1], {"standard_name": "grid_longitude", "units": "degrees"}),
        "pole": ("", 0, pole),
        "o3": ("rlat rlon", np.eye(2), {"grid_mapping": "pole"}),
    }
    grid = pk.ModelGrid.open(write(tmp_path / "a.nc", variables), "O3")
    assert_allclose([grid.latitude[:, 0], grid.longitude[:, 0]], [[50, 51], [10, 10]], atol=1e-6)


def test_staggered_cells_are_found_from_the_centres_where_they_have_no_coordinates(data, tmp_path):
    path = data / "model_output/layouts/wrf_staggered.nc"
    with netCDF4.Dataset(path) as dataset:
        kept = {
            name: (" ".join(dataset[name].dimensions), dataset[name][:1].data)
            for name in ("U", "V", "XLAT", "XLONG")
        }
    with pytest.warns(pk.ApproximationWarning, match="moves"):
        pk.ModelGrid.open(path, "U")
    for name in "UV":
        stated = pk.ModelGrid.open(path, name, time="2005-08-28_12:00:00")
        found = pk.ModelGrid.open(write(tmp_path / "a.nc", kept), name)
        apart = kilometres(found.latitude, found.longitude, stated.latitude, stated.longitude)
        assert apart.max() < 0.02
    heights = pk.ModelGrid.open(path, "W", time="2005-08-28T12").positions(levels=True)[:, 2]
    assert_array_equal(np.unique(heights), np.arange(15) - 0.5)


@given(st.floats(-85, 85), st.floats(-180, 180), st.floats(0, 6.3), st.integers(0, 99))
def test_a_place_in_any_projected_grid_is_found_where_the_projection_has_it(
    north, east, turn, seed
):
    projection = pyproj.Proj(proj="stere", lat_0=north, lon_0=east, R=6371000)

    def degrees(row, column):
        rotated = 30e3 * (column - 7 + 1j * (row - 4)) * np.exp(1j * turn)
        return projection(rotated.real, rotated.imag, inverse=True)[::-1]

    plane = Plane(("y", "x"), *degrees(*np.indices((9, 14))))
    row, column = np.random.default_rng(seed).uniform(-3, [[11], [16]], (2, 60))
    margin = np.minimum(4.5 - np.abs(row - 4), 7 - np.abs(column - 6.5))
    found = np.array(plane.locate(*degrees(row, column)))
    expected = np.where(margin > 0, [row.clip(0, 8), column.clip(0, 13)], np.nan)
    is_clear = np.abs(margin) > 0.01
    assert_allclose(found[:, is_clear], expected[:, is_clear], atol=2e-3)
    assert np.isnan(plane.locate(np.array([-north]), np.array([east + 180]))).all()


@pytest.mark.parametrize(
    ("longitudes", "station", "expected"),
    [
        ([0, 90, 180, 270], -45, {3: 0.5, 0: 0.5}),
        ([135, 45, -45, -135], 180 - 22.5, {0: 0.75, 3: 0.25}),
        ([170, 180, -170, -160], -175, {1: 0.5, 2: 0.5}),
        ([358, 359, 0, 1], -0.25, {1: 0.25, 2: 0.75}),
        ([10, 11, 12, 13], 13.4, {3: 1}),
        ([10, 11, 12, 13], 13.6, {}),
    ],
)
def test_longitudes_wrap(tmp_path, longitudes, station, expected):
    variables = CORNER | {"lon": ("lon", longitudes), "o3": ("lat lon", np.ones((2, 4)))}
    grid = pk.ModelGrid.open(write(tmp_path / "a.nc", variables), "o3")
    row = grid.operator([10], [station])
    assert dict(zip(row.indices, row.data, strict=True)) == pytest.approx(expected)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("upwards", "attributes"),
    [
        ([1000, 850, 500], {"units": "hPa"}),
        ([10, 100, 900], {"units": "m", "positive": "up"}),
        ([0.99, 0.9, 0.5], {"standard_name": "atmosphere_sigma_coordinate"}),
        ([137, 136, 135], {"positive": "down"}),
        ([1, 2, 3], {"positive": "up"}),
    ],
)
def test_the_ground_is_found_whichever_way_the_axis_runs(tmp_path, upwards, attributes, reverse):
    order = slice(None, None, -1 if reverse else 1)
    values = np.arange(3.0)[order, None, None] * np.ones((2, 2))
    variables = {"lev": ("lev", upwards[order], attributes), "o3": ("lev lat lon", values)}
    grid = pk.ModelGrid.open(write(tmp_path / "a.nc", CORNER | variables), "o3")
    assert_allclose(grid.operator([10.5] * 2, [20.5] * 2, [0, 1.5]) @ values.ravel(), [0, 1.5])
    assert_array_equal(grid.positions(levels=True)[:, 2], values.ravel())


def test_an_axis_that_does_not_tell_gets_a_warning_and_the_users_word_wins(tmp_path):
    path = write(tmp_path / "a.nc", CORNER | {"o3": ("lev lat lon", np.ones((3, 2, 2)))})
    with pytest.warns(pk.ApproximationWarning, match="which way lev runs"):
        assert pk.ModelGrid.open(path, "o3").surface == 0
    assert pk.ModelGrid.open(path, "o3", surface="last").surface == 2


def test_a_station_outside_is_reported_and_gets_no_weight(data):
    grid = pk.ModelGrid.open(data / "model_output/cmaq_o3_southeast_2005/model.nc", "O3")
    north, east = [grid.latitude[7] + 0.001, 48.85], [grid.longitude[7], 2.35]
    with pytest.warns(pk.IgnoredInputWarning, match="1 stations lie outside"):
        operator = grid.operator(north, east)
    assert (operator.indices.tolist(), grid.contains(north, east).tolist()) == ([7], [True, False])


def test_conversions_use_wrfs_own_air(data, tmp_path):
    path = shutil.copyfile(data / "model_output/layouts/wrf_staggered.nc", tmp_path / "a.nc")
    with netCDF4.Dataset(path, "r+") as dataset:
        dataset["QCLOUD"].units = "ppmv"
        pressure = dataset["P"][0, 0, 9, 9] + dataset["PB"][0, 0, 9, 9]
        kelvin = (dataset["T"][0, 0, 9, 9] + 300) * (pressure / 1e5) ** 0.2857
    grid = pk.ModelGrid.open(path, "QCLOUD", time="2005-08-28T12")
    found = grid.convert([100.0], "O3", "ug/m3", grid.latitude[9, 9], grid.longitude[9, 9])
    assert found == pytest.approx(100 * 8.31446 * kelvin / pressure / 48, rel=1e-4)


@pytest.mark.parametrize(
    ("variables", "name", "message"),
    [
        ({"o3": ("y x", np.ones((2, 2)))}, "o3", "does not say where the cells of o3 lie"),
        (CORNER | {"o3": ("lat lon", np.eye(2))}, "NO2", "no numeric variable 'NO2'. It has: o3"),
        (
            CORNER | dict.fromkeys(["o3_avg", "O3_8HRMAX"], ("lat lon", np.eye(2))),
            "O3",
            "several variables that could be O3",
        ),
        (CORNER | {"lat": ("lat", [100, 101]), "o3": ("lat lon", np.eye(2))}, "o3", "not degrees"),
    ],
)
def test_a_file_that_cannot_be_placed_says_why(tmp_path, variables, name, message):
    with pytest.raises(pk.InputError, match=message):
        pk.ModelGrid.open(write(tmp_path / "a.nc", variables), name)


@pytest.mark.parametrize("dims", ["lead start", "start lead"])
def test_of_two_forecasts_for_one_time_the_later_is_taken(tmp_path, dims):
    start, lead, since = [0, 12], [0, 12], {"units": "hours since 2024-01-01"}
    order = slice(None, None, 1 if dims == "start lead" else -1)
    starts = np.meshgrid(*[start, lead][order], indexing="ij")[order][0]
    variables = {
        "start": ("start", start, since),
        "valid_time": (dims, np.add.outer(start, lead), since),
    }
    variables["o3"] = f"{dims} lat lon", starts[..., None, None] * np.ones((2, 2))
    with pytest.warns(pk.ApproximationWarning, match="2 records at"):
        grid = pk.ModelGrid.open(
            write(tmp_path / "a.nc", CORNER | variables), "o3", time="2024-01-01T12"
        )
    assert_array_equal(grid.read(), 12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lat": ("lat", [11.0, 10])}, "its lat differs"),
        ({"o3": ("lat lon", np.eye(2), {"units": "ppb"})}, "is in 'ppb', but in 'ppm'"),
    ],
)
def test_another_member_must_have_the_same_cells_and_unit(tmp_path, change, message):
    variables = CORNER | {"o3": ("lat lon", np.eye(2), {"units": "ppmv"})}
    grid = pk.ModelGrid.open(write(tmp_path / "a.nc", variables), "o3")
    with pytest.raises(pk.InputError, match=message):
        grid.read(write(tmp_path / "b.nc", variables | change))


@pytest.mark.parametrize(("unit", "size"), [("m", 1), ("km", 1000)])
def test_a_false_easting_is_in_its_axiss_unit(tmp_path, unit, size):
    utm = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": -69.0}
    utm |= {"latitude_of_projection_origin": 0.0, "scale_factor_at_central_meridian": 0.9996}
    utm |= {"false_easting": 5e5 / size, "false_northing": 1e7 / size}
    variables = {
        "x": ("x", np.array([34e4, 35e4]) / size, {"units": unit}),
        "y": ("y", np.array([629e4, 630e4]) / size, {"units": unit}),
        "crs": ("", 0, utm),
        "o3": ("y x", np.eye(2), {"grid_mapping": "crs"}),
    }
    grid = pk.ModelGrid.open(write(tmp_path / "a.nc", variables), "o3")
    expected = pyproj.Proj("EPSG:32719")(34e4, 629e4, inverse=True)
    assert_allclose([grid.longitude[0, 0], grid.latitude[0, 0]], expected)


def test_a_file_that_does_not_reach_the_ground_gets_a_warning(tmp_path):
    variables = {
        "lev": ("lev", [200, 300], {"units": "hPa"}),
        "o3": ("lev lat lon", np.ones((2, 2, 2))),
    }
    grid = pk.ModelGrid.open(write(tmp_path / "a.nc", CORNER | variables), "o3")
    with pytest.warns(pk.ApproximationWarning, match="lowest level of o3 is at 300 hPa"):
        grid.operator([10], [20])


def test_whether_a_station_is_near_a_point_does_not_depend_on_other_stations(rng):
    points = Plane(("site",), *rng.normal(40, 2, (2, 60)))
    north, east = rng.normal(40, 2, (2, 80))
    (together,) = points.locate(north, east)
    alone = [points.locate(north[[at]], east[[at]])[0][0] for at in range(80)]
    assert_array_equal(together, alone)
    assert 0 < np.isnan(together).sum() < 80
