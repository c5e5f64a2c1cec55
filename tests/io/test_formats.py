"""Workbooks, Parquet and archives give the table that their text would, within the size limit."""

import datetime
import decimal
import gzip
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import xlwt
from pandas.testing import assert_frame_equal

import pykalman900 as pk
from pykalman900.io import text

TEXT = "time,station,CO (ppm)\n2020-03-13 22:00,007,0.5\n2020-03-14 00:00,007,1250.25\n"
TIMES = [datetime.datetime(2020, 3, 13, 22), datetime.datetime(2020, 3, 14)]
HEADER = TEXT.splitlines()[0].split(",")


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def test_an_old_workbook_gives_the_same_table(read, tmp_path):
    book, as_time = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
    sheet = book.add_sheet("Data")
    for column, name in enumerate(HEADER, 1):
        sheet.write(2, column, name)
    for row, (time, value) in enumerate(zip(TIMES, [0.5, 1250.25], strict=True), 3):
        sheet.write(row, 1, time, as_time), sheet.write(row, 2, "007"), sheet.write(row, 3, value)
    book.save(tmp_path / "book.xls")
    assert_frame_equal(pk.read_observations(tmp_path / "book.xls"), read(TEXT))
    sheet.write(5, 1, "2020-03-15"), sheet.write(5, 2, "A"), sheet.write(5, 3, "high")
    book.save(tmp_path / "book.xls")
    with pytest.raises(pk.InputError, match=r"sheet 'Data', line 6: .*'high'"):
        pk.read_observations(tmp_path / "book.xls")


def test_a_workbook_keeps_the_hour_24_of_its_times_of_day(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["date", "time", "CO"])
    for share in (1 / 24, 1):
        book.active.append([TIMES[1].date(), share, share])
        book.active.cell(book.active.max_row, 2).number_format = "hh:mm"
    book.save(tmp_path / "book.xlsx")
    assert pk.read_observations(tmp_path / "book.xlsx")["time"].dt.hour.tolist() == [0, 23]


def test_errors_and_uncalculated_formulas_of_a_workbook_are_counted(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["time", "CO (ppm)"],
        *([TIMES[0], cell] for cell in (1, "=B2", "#DIV/0!", "#N/A")),
    ):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert (
        "2 cells hold an error" in pk.read_observations(tmp_path / "book.xlsx").attrs["doubts"][0]
    )


def test_an_unnamed_index_of_times_in_parquet_is_the_time(tmp_path):
    pd.DataFrame({"CO": [1.0, 2]}, TIMES).to_parquet(tmp_path / "a.parquet")
    assert pk.read_observations(tmp_path / "a.parquet")["time"].tolist() == TIMES


def test_a_workbook_with_a_very_far_cell_is_refused_and_ends_nothing(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "time", 1
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(pk.InputError, match="stray cell very far"):
        pk.read_observations(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    "values",
    [
        pa.array([0.5, 1250.25], pa.float32()),
        pa.array(map(decimal.Decimal, ["0.5", "1250.25"]), pa.decimal128(38, 18)),
    ],
)
@pytest.mark.parametrize("zone", [None, "Europe/Madrid"])
def test_parquet_gives_the_same_table(read, tmp_path, values, zone):
    times = pd.DatetimeIndex(TIMES, tz=zone).as_unit("ns")
    stations = pa.array(["007", "007"]).dictionary_encode()
    table = pa.table([pa.array(times), stations, values, [[1], None]], [*HEADER, "note"])
    pyarrow.parquet.write_table(table, tmp_path / "data.parquet")
    expected = read(TEXT, utc_offset_hours=zone and 1)
    assert_frame_equal(pk.read_observations(tmp_path / "data.parquet"), expected)


def test_a_zip_gives_its_tables_and_names_its_other_files(read, tmp_path):
    header, first, second = TEXT.splitlines()
    files = {
        "2020/a.csv": f"{header}\n{first}",
        "2020/b.csv.gz": gzip.compress(f"{header}\n{second}".encode()),
        "sites.csv": "code,lat,lon,altitude (ft)\n7,45,7,1000",
        "README.txt": "Thank you for your order.",
        "__MACOSX/._a.csv": b"\0\5",
    }
    found = pk.read_observations(zipped(tmp_path / "order.zip", files))
    assert_frame_equal(found, read(TEXT))
    assert found.attrs["stations"] == {"007": {"latitude": 45, "longitude": 7, "elevation": 304.8}}
    assert "'README.txt' has no header" in found.attrs["doubts"][0]
    assert "MACOSX" not in str(found.attrs["doubts"])


@pytest.mark.parametrize("kind", ["zip", "gzip", "gzip in a zip", "parquet", "xlsx"])
def test_an_archive_counts_against_the_limit_as_it_is_unpacked(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(text, "LARGEST_FILE", 100_000)
    monkeypatch.setattr(text, "LARGEST_WORKBOOK", 100_000)
    half, path = (TEXT + "\n" * 60_000).encode(), tmp_path / "data"
    if kind == "zip":
        zipped(path, {"a.csv": half, "b.csv": half})
    elif kind == "gzip":
        path.write_bytes(gzip.compress(half) + gzip.compress(half))
    elif kind == "gzip in a zip":
        zipped(path, {"a.csv.gz": gzip.compress(half), "b.csv.gz": gzip.compress(half)})
    elif kind == "xlsx":
        zipped(path, {"xl/workbook.xml": 2 * half})
    else:
        pd.DataFrame({"time": [TIMES[0]] * 50_000, "CO": 1.0}).to_parquet(path)
    assert path.stat().st_size < 10_000
    with pytest.raises(pk.InputError, match=r"the limit is 100\.0 kB"):
        pk.read_observations(path)
