"""A known table in random forms, and damaged bytes for every reader."""

import contextlib
import csv
import gzip
import io
import zipfile

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import pykalman900 as pk
from pykalman900.applications.runoff.forcing import read_forcing
from pykalman900.applications.runoff.raster import read_cells
from pykalman900.applications.runoff.settings import RunoffSettings
from pykalman900.coupling.restart import read_fields
from pykalman900.grids.catalogue import Catalogue
from pykalman900.io.netcdf.files import naming, opened
from pykalman900.io.netcdf.times import time_axis
from pykalman900.io.netcdf.variables import Layout, Variable
from pykalman900.io.options import ReadingOptions
from pykalman900.io.ordering import Grid
from pykalman900.io.stations import read_stations
from pykalman900.network.located.reading import Sources, read_observed

DATES = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y%m%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d %b %Y",
    "%B %d, %Y",
]
CLOCKS = ["%H:%M", "%H:%M:%S", "%I:%M %p"]
TITLES = ["Air quality report", "", "# exported by a logger", "Date: 3 May 2021", "Site,all"]
EXTRAS = {
    "comment": "see, above",
    "Gerät": "x{}",
    "COUNTY_CODE": "{}",
    "Country": "Perú",
    "spare": "",
}
STATIONS = ["Peñalolén", "NA", "Park; north", 'The "Hill"']


@st.composite
def readings(draw):
    start = pd.Timestamp("2021-01-01") + pd.Timedelta(hours=draw(st.integers(0, 9000)))
    stations = draw(st.lists(st.sampled_from(STATIONS), min_size=1, max_size=3, unique=True))
    times = pd.date_range(start, periods=draw(st.integers(2, 30)), freq="h").as_unit("ns")
    keys = pd.MultiIndex.from_product([times, sorted(stations), ["NO2", "O3"]])
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    table = keys.to_frame(False, ["time", "station", "variable"])
    table = table.assign(value=rng.integers(1, 3000, len(keys)) / 100, unit="ppb")
    return table[rng.random(len(keys)) < 0.9].reset_index(drop=True)


def in_form(table, form, spell):
    """The table with its columns in this form, and with the time still as a time."""
    table = table.assign(value=table["value"].map(spell))
    if form == "long":
        return table
    if form == "variables":
        wide = table.pivot(index=["time", "station"], columns="variable", values="value")
        return wide.add_suffix(" (ppb)").reset_index()
    if form == "stations":
        return table.pivot(
            index=["time", "variable", "unit"], columns="station", values="value"
        ).reset_index()
    table = table.assign(hour=table["time"].dt.hour, time=table["time"].dt.normalize())
    wide = table.pivot(
        index=["time", "station", "variable", "unit"], columns="hour", values="value"
    )
    return (
        wide.reindex(columns=range(24)).rename(columns=lambda hour: f"H{hour + 1:02}").reset_index()
    )


@settings(max_examples=150)
@given(readings(), st.data())
def test_a_table_comes_back_from_any_ordinary_form_or_the_cause_is_named(
    tmp_path_factory, table, data
):
    def choose(options):
        return data.draw(st.sampled_from(options))

    separator, form = choose(",;\t|"), choose(["long", "variables", "stations", "hours"])
    mark, date, clock = "." if separator == "," else choose(".,"), choose(DATES), choose(CLOCKS)
    cells = in_form(table, form, lambda value: f"{value:.2f}".replace(".", mark))
    times = cells.pop("time").dt
    if form == "hours":
        cells["Date"] = times.strftime(date)
    elif choose([True, False]):
        cells["Date"], cells["Time"] = times.strftime(date), times.strftime(clock)
    else:
        cells[choose(["time", "date", "Timestamp"])] = times.strftime(f"{date} {clock}")
    extras = data.draw(st.lists(st.sampled_from(sorted(EXTRAS)), unique=True, max_size=3))
    for name in extras:
        cells[name] = [EXTRAS[name].format(row * row) for row in range(len(cells))]
    cells = cells[data.draw(st.permutations(list(cells)))]
    text = cells.to_csv(
        sep=separator,
        index=False,
        na_rep=choose(["", "NA", "-999", "No data"]),
        quoting=choose([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    )
    title = data.draw(st.lists(st.sampled_from(TITLES), max_size=3))
    text = "\n".join([*title, text]).replace("\n", choose(["\n", "\r\n"]))
    raw = text.encode(choose(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    path = tmp_path_factory.getbasetemp() / "form.csv"
    path.write_bytes(choose([bytes, gzip.compress])(raw))

    try:
        found = pk.read_observations(path)
    except pk.InputError as error:
        assert "Set day_first" in str(error)  # noqa: PT017 - only some forms are refused
        assert times.day.max() <= 12
        found = pk.read_observations(path, day_first=date.startswith("%d"))
    assert_frame_equal(found, table, check_names=False)
    for name in {"Gerät", "COUNTY_CODE"} & set(extras):
        assert any(repr(name) in doubt for doubt in found.attrs["doubts"])


@given(readings())
def test_the_grid_and_the_sort_give_one_order(tmp_path_factory, table):
    path = tmp_path_factory.getbasetemp() / "shuffled.csv"
    table.sample(frac=1, random_state=0).to_csv(path, index=False)
    on_grid = pk.read_observations(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Grid, "of", lambda blocks: None)
        assert_frame_equal(pk.read_observations(path), on_grid)
    assert_frame_equal(on_grid, table, check_names=False)


TEXT = b'Title\ntime,station,lat,lon,CO (ppm),flag\n2020-03-13T22:00Z,"A, b",45.1,7,0.5,ok\n'
TEXT += b"2020-03-13T23:00Z,B,45,7.1,1250.25,bad\n"


def saved(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


def as_zip(buffer):
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("a.csv"), TEXT, zipfile.ZIP_DEFLATED)


def as_workbook(buffer, is_old):
    book = xlwt.Workbook() if is_old else openpyxl.Workbook()
    sheet = book.add_sheet("A") if is_old else book.active
    for row, cells in enumerate([["time", "CO"], ["2020-03-13", 1.5]]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell) if is_old else sheet.cell(row + 1, column + 1, cell)
    book.save(buffer)


def as_netcdf(path):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", 2)
        file.createVariable("time", "i4", ["time"]).setncatts({"units": "hours since 2020-01-01"})
        file.createVariable("u", "i2", ["time"]).setncatts({"scale_factor": 0.5, "valid_max": 9})
        file["time"][:], file["u"][:] = [0, 1], [1, 2]
    return path.read_bytes()


def read_netcdf(path):
    with opened(path) as dataset, naming(path):
        variable = Variable(dataset, "u", path)
        return variable.unpacked(variable.stored[...]), time_axis(
            dataset, variable.layout.dims, path
        )


def as_wrf(path):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        dims = {"Time": 1, "bottom_top": 2, "south_north": 2, "west_east": 2}
        for dim, extent in (dims | {"DateStrLen": 19}).items():
            file.createDimension(dim, extent)
        stamp = np.frombuffer(b"2020-01-01_00:00:00", "S1")
        file.createVariable("Times", "S1", ["Time", "DateStrLen"])[0] = stamp
        for name, values in (("XLAT", [[1, 1.1], [2, 2.1]]), ("XLONG", [[1, 2], [1.1, 2.1]])):
            file.createVariable(name, "f4", list(dims)[2:])[:] = values
        file.createVariable("o3", "f4", list(dims)).units = "ppmv"
    return path.read_bytes()


def as_ioapi(path):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for dim, extent in {"TSTEP": 1, "VAR": 1, "D": 2, "LAY": 1, "ROW": 2, "COL": 2}.items():
            file.createDimension(dim, extent)
        file.setncatts({"GDTYP": np.int32(2), "P_ALP": 33.0, "P_BET": 45.0, "P_GAM": 1.0})
        file.setncatts({"XCENT": 1.0, "YCENT": 1.0, "XORIG": 0.0, "YORIG": 0.0})
        file.setncatts({"XCELL": 1e5, "YCELL": 1e5})
        file.createVariable("TFLAG", "i4", ["TSTEP", "VAR", "D"])[:] = [2020001, 0]
        file.createVariable("O3", "f4", ["TSTEP", "LAY", "ROW", "COL"]).units = "ppmV"
    return path.read_bytes()


def read_grid(path):
    grid = pk.ModelGrid.open(path, "O3")
    return grid.operator([1.5], [1.5]), grid.read(), grid.convert([1], "O3", "ug/m3", [1.5], [1.5])


def read_located(path):
    fields = {"T": Layout(("lat",), (3,), {"lat": np.arange(3.0)})}
    return read_observed(
        Sources([path], ReadingOptions()), Catalogue(fields, {"T": "K"}), ["T"], []
    )


def basin(path):
    return RunoffSettings(model={"kind": "runoff", "forcing": path.name, "raster": path.name})


# What makes a sound file at a path, and its reader.
READERS = {
    "text": (lambda _: TEXT, pk.read_observations),
    "hours": (
        lambda _: b"ESTACION;MAGNITUD;ANO;MES;DIA;H01;V01;H02;V02\n4;8;2019;02;01;14,5;V;15;N\n",
        pk.read_observations,
    ),
    "gzip": (lambda _: gzip.compress(TEXT, mtime=0), pk.read_observations),
    "zip": (lambda _: saved(as_zip), pk.read_observations),
    "parquet": (
        lambda _: pd.read_csv(io.BytesIO(TEXT), skiprows=1).to_parquet(compression=None),
        pk.read_observations,
    ),
    "xls": (lambda _: saved(lambda buffer: as_workbook(buffer, True)), pk.read_observations),
    "xlsx": (lambda _: saved(lambda buffer: as_workbook(buffer, False)), pk.read_observations),
    "stations": (lambda _: b"name;code;lat;lon;alt\nA;1;45,1;7;80\nB;2;45;7,1;\n", read_stations),
    "located": (lambda _: b"variable,lat,value,error,unit\nT,1.5,7,1,degC\n", read_located),
    "forcing": (
        lambda _: b"date,prcp (inch),pet,temp (F)\n2020-01-01,1,2,30\n2020-01-02,0,2,31\n",
        lambda path: read_forcing(basin(path), path.parent),
    ),
    "raster": (
        lambda _: b"cell,x,y,downstream\na,0,0,b\nb,1,0,\n",
        lambda path: read_cells(basin(path), path.parent, []),
    ),
    "text restart": (
        lambda _: b" 3*0.0E+00 1.5D+00\n",
        lambda path: read_fields(pk.Restart("r", format="text"), path),
    ),
    "binary restart": (
        lambda _: b"\x10\0\0\0" + np.ones(2).tobytes() + b"\x10\0\0\0",
        lambda path: read_fields(pk.Restart("r", format="unformatted"), path),
    ),
    "netcdf": (as_netcdf, read_netcdf),
    "wrf": (as_wrf, read_grid),
    "ioapi": (as_ioapi, read_grid),
}
DAMAGE = st.tuples(
    st.integers(0, 10_000),
    st.integers(0, 3),
    st.one_of(st.binary(max_size=3), st.text('",;\n -.:/0129eZ#', max_size=3).map(str.encode)),
)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * name.startswith("xls")) for name in READERS],
)
@given(st.lists(DAMAGE, min_size=1, max_size=3), st.booleans(), st.booleans())
def test_damaged_bytes_give_only_an_input_error(
    tmp_path_factory, name, damages, is_cut, keeps_length
):
    make, reader = READERS[name]
    path = tmp_path_factory.getbasetemp() / f"damaged {name}"
    content = make(path)
    path.write_bytes(content)
    assert reader(path) is not None
    for place, count, new in damages:
        start = place % (len(content) + 1)
        end = start + (len(new) if keeps_length else count)
        content = content[:start] + new + content[end:]
    path.write_bytes(content[: start + 1] if is_cut and not keeps_length else content)
    with contextlib.suppress(pk.InputError):
        reader(path)
