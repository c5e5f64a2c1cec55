"""The NetCDF reader against netCDF4 and xarray, and winds and emissions as they are published."""

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pykalman900 as pk
from pykalman900.applications.transport.inputs.emission import gridded_emission
from pykalman900.io.netcdf.files import opened
from pykalman900.io.netcdf.times import time_axis
from pykalman900.io.netcdf.variables import Variable

PACKING = {"scale_factor": 0.01, "add_offset": 280.0}


def decoded(path, kind, raw, attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("x", len(raw))
        variable = file.createVariable("T", kind, ["x"])
        variable.set_auto_maskandscale(False)
        variable[:] = raw
        variable.setncatts(attributes)
    with opened(path) as dataset:
        variable = Variable(dataset, "T", path)
        return variable.decode(variable.stored[...])


@pytest.mark.filterwarnings("ignore:.*not used since it", "ignore:invalid value")
@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("f4", {}),
        ("f4", {"valid_range": np.float32([-100, 100])}),
        ("i2", PACKING | {"valid_range": np.int16([-100, 5000])}),
        ("i2", PACKING | {"valid_range": [-1000.0, 30_000.0]}),
        ("i2", PACKING | {"missing_value": np.int16(0)}),
        ("i2", PACKING | {"missing_value": 1e20}),
        ("i2", PACKING | {"missing_value": -999.9}),
        ("i2", PACKING | {"valid_range": [150.5, 350.5]}),
    ],
)
def test_a_variable_is_masked_and_unpacked_as_netcdf4_does(tmp_path, kind, attributes):
    raw = [-3000, -999, 0, 50, 4000, netCDF4.default_fillvals[kind]]
    found = decoded(tmp_path / "a.nc", kind, raw, attributes)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert_allclose(found, file["T"][:].astype(float).filled(np.nan))


@pytest.mark.parametrize("limits", [{"valid_range": [260.0, 350.0]}, {"valid_min": 260.0}])
def test_whole_limits_in_the_physical_unit_keep_the_valid_cells(tmp_path, limits):
    found = decoded(tmp_path / "a.nc", "i2", [-3000, -999, 4000], PACKING | limits)
    assert_allclose(found, [np.nan, 270.01, 320])


def times_of(path, counts, units, calendar):
    attributes = {"units": units, "calendar": calendar}
    xr.Dataset(coords={"t": ("t", counts, attributes)}).to_netcdf(path)
    with opened(path) as dataset:
        return pd.DatetimeIndex(time_axis(dataset, ("t",), path).times)


@given(
    st.lists(st.integers(0, 50_000), min_size=1, max_size=5),
    st.sampled_from(["seconds", "minutes", "hours", "days"]),
    st.sampled_from(["1900-1-1", "1970-01-01T00:00:00Z", "2000-03-01 06:00:00 -06:00"]),
)
def test_times_are_decoded_as_xarray_does(tmp_path_factory, counts, step, epoch):
    path = tmp_path_factory.getbasetemp() / "times.nc"
    found = times_of(path, counts, f"{step} since {epoch}", "standard")
    assert_array_equal(found, xr.load_dataset(path)["t"])


@pytest.mark.parametrize(
    ("units", "calendar", "expected"),
    [
        ("days since 2020-02-28", "noleap", ["2020-02-28", "2020-03-01", "2020-03-02"]),
        ("days since 2020-02-29", "360_day", ["2020-02-29", "NaT", "2020-03-01"]),
        ("months since 2019-12-15", "standard", ["2019-12-15", "2020-01-15", "2020-02-15"]),
    ],
)
def test_another_calendar_keeps_its_dates(tmp_path, units, calendar, expected):
    assert_array_equal(
        times_of(tmp_path / "a.nc", [0, 1, 2], units, calendar), pd.DatetimeIndex(expected)
    )


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("names", ["a", "ab"])
def test_a_classic_file_that_lacks_one_value_is_refused(tmp_path, form, names):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=form) as file:
        file.createDimension("time"), file.createDimension("x", 3)
        for name in names:
            file.createVariable(name, "i2", ["time", "x"])[:2] = 1
    with opened(path) as dataset:
        assert dataset["a"].shape == (2, 3)
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(pk.InputError, match="is truncated"), opened(path):
        pass


def wind(u=3.0, v=-1.0, hours=range(0, 96, 6), calendar="standard", **axes):
    clock = {"units": "hours since 2021-04-30", "calendar": calendar}
    coordinates = {"time": ("time", list(hours), clock)} | axes
    coordinates |= {"lat": np.linspace(44.5, 45.5, 5), "lon": np.linspace(6.5, 7.5, 5)}
    file = xr.Dataset(coords=coordinates)
    for name, value in (("u", u), ("v", v)):
        file[name] = list(coordinates), np.full([*file.sizes.values()], value), {"units": "m s**-1"}
    return file


def at_ten_metres(town, file, row=3, **encoding):
    """The wind on the model's faces, and the notes."""
    if isinstance(file, xr.Dataset):
        file.to_netcdf(town.folder / "wind.nc", encoding={"u": encoding})
    name = "wind.nc" if isinstance(file, xr.Dataset) else str(file)
    application = town.application(model={"wind_file": name})
    city = application.city
    return *city.weather.gridded.at(city.network.first + row), " ".join(application.notes)


def changed(file, place, value, **attributes):
    file["u"][place] = value
    file["u"].attrs |= attributes
    return file


def two_versions():
    file = wind(expver=[1, 5])
    file["u"][:8, 1], file["u"][8:, 0] = np.nan, np.nan
    return file


@pytest.mark.parametrize(
    ("file", "note"),
    [
        (changed(wind(), (9, 2, 2), netCDF4.default_fillvals["f8"]), "1 missing values"),
        (changed(wind(), (9, 2, 2), 70, valid_range=[-50.0, 50.0]), "1 missing values"),
        (changed(wind(), 9, np.nan), "gap of 12 hours after 2021-05-02 00:00"),
        (wind(hours=[0, 1, 2, 67, 68, 69, 70, 71]), "gap of 65 hours"),
        (wind(calendar="noleap"), ""),
        (wind(calendar="360_day"), ""),
        (wind(hours=[*range(90, 0, -6), 48]), "some times twice"),
        (two_versions(), ""),
        (wind(level=[60]), "on its one level serves as"),
        (wind(z=("z", [10, 900], {"units": "meters"})), ""),
        (wind(level=("level", [1000], {"units": "hPa"})), "at 1000 hPa serves as"),
        (wind(3 * 10**0.2, -(10**0.2), z=("z", [100], {"units": "m"})), "scaled from 100 m"),
    ],
)
def test_a_published_wind_gives_the_same_wind(town, file, note):
    u, v, notes = at_ten_metres(town, file, _FillValue=None)
    assert_allclose(u, 3), assert_allclose(v, -1)
    assert note in notes


@pytest.mark.parametrize(
    ("file", "message"),
    [
        (wind(level=("level", [500], {"units": "hPa"})), "at 500 hPa, far aloft"),
        (wind().assign_coords(plev=((), 85_000, {"units": "Pa"})), "at 850 hPa, far aloft"),
        (changed(wind(), 0, 3, long_name="U at 500 hPa"), "at 500 hPa, far aloft"),
        (wind(level=("level", [500, 850], {"units": "hPa"})), "neither a time nor a height"),
        (changed(wind(), (slice(None), slice(1, None)), np.nan), "missing values over most"),
    ],
)
def test_a_wind_that_cannot_serve_is_refused(town, file, message):
    with pytest.raises(pk.InputError, match=message):
        at_ten_metres(town, file)


def test_wrfs_wind_is_turned_from_its_grid_to_the_north(town):
    """On a Lambert cone, the grid turns by sin(latitude) for each degree from its meridian."""
    cone = pyproj.Proj(proj="lcc", lat_1=45, lat_2=45, lat_0=45, lon_0=-13, R=6_370_000)
    steps = 10_000.0 * np.arange(-8, 9)
    x, y = cone(7, 45)
    east, north = cone(*np.meshgrid(x + steps, y + steps), inverse=True)
    dims, one = ("Time", "south_north", "west_east"), np.ones((2, 1, 1))
    fields = {
        "XLAT": north * one,
        "XLONG": east * one,
        "U10": 5 + 0 * east * one,
        "V10": 0 * east * one,
    }
    file = xr.Dataset(
        {name: (dims, values) for name, values in fields.items()}, attrs={"MAP_PROJ": 1}
    )
    file["Times"] = "Time", np.array([b"2021-05-01_00:00:00", b"2021-05-04_00:00:00"])
    file.to_netcdf(town.folder / "wrfout")
    u, v, _ = at_ten_metres(town, town.folder / "wrfout")
    angle = np.radians(20 * np.sin(np.radians(45)))
    assert_allclose([u.mean(), v.mean()], [5 * np.cos(angle), -5 * np.sin(angle)], rtol=2e-3)


def moved(town, latitude, longitude, day, hour):
    """Put the town there, and start its period at that hour."""
    town.stations["latitude"] = latitude + (town.stations["latitude"] - 45) / 10
    town.stations["longitude"] = longitude + (town.stations["longitude"] - 7) / 10
    times = pd.to_datetime(town.readings["time"]) + (pd.Timestamp(day) - pd.Timestamp("2021-05-02"))
    town.readings["time"] = times.dt.strftime("%Y-%m-%dT%H:%M")
    town.settings["period"] = {"start": f"{day}T{hour:02}:00", "days": 0.125, "spin_up_days": 0}


@pytest.mark.parametrize(
    ("name", "place", "expected"),
    [
        ("era5_new_cds.nc", (23.8, 90.3, "2025-05-25", 8), (0.25, 2.35)),
        ("era5_packed.nc", (56.36, -61.47, "2018-02-02", 6), (1.21, 2.72)),
    ],
)
def test_era5_gives_its_documented_wind(town, data, name, place, expected):
    moved(town, *place)
    u, v, _ = at_ten_metres(town, data / "formats" / name, row=0)
    assert_allclose([u.mean(), v.mean()], expected, atol=0.06)


def test_a_real_wrf_nest_that_moves_gives_its_wind(town, data):
    path = data / "model_output/layouts/wrf_staggered.nc"
    moved(town, 24.0, -91.0, "2005-08-28", 16)  # whose first hour has its middle between two times
    u, v, _ = at_ten_metres(town, path, row=0)
    with xr.open_dataset(path) as file:
        times = [file.isel(Time=time) for time in (1, 2)]
        for found, name in ((u, "U10"), (v, "V10")):
            rows = [[np.interp(-91, own.XLONG[0], row) for row in own[name]] for own in times]
            values = [
                np.interp(24, own.XLAT[:, 0], row) for own, row in zip(times, rows, strict=True)
            ]
            assert found.mean() == pytest.approx(np.mean(values), abs=0.05)


def emission(town, name, species, file_name="inventory.nc", gap=None, **attributes):
    axes = {"lat": np.linspace(44.5, 45.5, 51), "lon": np.linspace(6.5, 7.5, 51)}
    flux = np.full((51, 51), 2e-9)
    flux[25, 25] = gap or 2e-9
    file = xr.Dataset({name: (list(axes), flux, {"units": "kg m-2 s-1"} | attributes)}, axes)
    file.to_netcdf(town.folder / file_name, encoding={name: {"_FillValue": None}})
    city, notes = town.application().city, []
    found = gridded_emission(
        town.folder / file_name, species, "ug/m3", city.network, city.domain, notes
    )
    return found and found.mean, " ".join(notes)


def test_an_inventory_of_one_species_gives_its_total_to_that_species_alone(town):
    mean, notes = emission(town, "fluxes", "CO", substance="CO")
    assert (mean, notes) == (pytest.approx(2), "")
    mean, notes = emission(town, "sum", "CO")
    assert (mean, "taken as the emission of CO" in notes) == (pytest.approx(2), True)
    assert emission(town, "fluxes", "CO", substance="NOx")[0] is None
    assert emission(town, "sum", "CO", "anthro_so2_2020.nc")[0] is None
    assert emission(town, "sum", "VOC")[0] is None


def test_a_masked_flux_is_no_emission(town):
    mean, notes = emission(town, "CO", "CO", gap=netCDF4.default_fillvals["f8"])
    assert 0 < mean.min() < 1.99 < mean.max() < 2.01
    assert "1 missing values over the grid" in notes
