"""read_observations and inspect, on one table in many forms."""

import datetime
import gzip

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import pykalman900 as pk
from pykalman900.cli import main

CLEAN = """time,station,variable,value,unit
2020-03-13T22:00,A,CO,0.5,mg/m3
2020-03-13T22:00,B,CO,1250.25,mg/m3
2020-03-13T23:00,A,CO,2,mg/m3
"""
SPANISH = "Día;Hora;Sitio;Medida;Q\n13/03/20;22:00;A;0,5;a\n13/03/20;22:00;B;1.250,25;a\n"
SPANISH += "13/03/20;23:00;A;2;a\n13/03/20;23:00;B;7;x\n"
COLUMNS = {"date": "Día", "station": "Sitio", "value": "Medida", "flag": "Q"}


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (CLEAN.replace("2020-03-13T", "13/03/2020 "), {}),
        (CLEAN.replace("23:00,A", "23:00,a").replace("mg/m3", "mgm-3\xa0(dry)"), {}),
        (
            CLEAN.replace("2020-03-13T22:00", "3/13/20 10:00 PM").replace(
                "2020-03-13T23", "3/13/20 23"
            ),
            {},
        ),
        (CLEAN.replace("2020-03-13T", "13-Mar-2020 "), {}),
        (CLEAN.replace("2020-03-13T", "March 13 2020 "), {}),
        (CLEAN.replace("1250.25", '"1,250.25"').replace("mg/m3", "MG M-3"), {}),
        (CLEAN.replace("T23", "T24").replace("T22", "T23"), {"stamps": "end"}),
        ("All data hour ending\n" + CLEAN.replace("T23", "T24").replace("T22", "T23"), {}),
        (CLEAN + "2020-03-13T23:00,B,CO,-999,mg/m3\n2020-03-13T21:00,B,CO,No data,\n", {}),
        (
            CLEAN + "2020-03-13T23:00,B,CO,888,\n2020-03-13T21:00,B,CO,cal,\n",
            {"missing": [888, "CAL"]},
        ),
        (CLEAN + "2020-03-13T23:00,A,CO,2000,ug/m3\n" + CLEAN, {}),
        (CLEAN.replace(",2,", ",1,") + "2020-03-13T23:00,A,CO,3,mg/m3\n", {"duplicates": "mean"}),
        (CLEAN.replace("mg/m3", "mgrams"), {"units": {"co": "mg/m3"}}),
        (
            CLEAN.replace("\n", ",1\n").replace("unit,1", "unit,valid")
            + "2020-03-13T23:00,B,CO,9,,0",
            {},
        ),
        (
            "Date,Time,Site,Carbon monoxide (mg/m³)\n2020-03-13,22:00,A,0.5\n"
            "2020-03-13,22:00,B,1250.25\n2020-03-13,23:00,A,2",
            {},
        ),
        (
            "CO by station\ntime,A [mg/m3],B [mg/m3],remark\n2020-03-13 22:00,0.5,1250.25,ok\n"
            "2020-03-13 23:00,2,,",
            {},
        ),
        (SPANISH, {"columns": COLUMNS, "variable": "CO", "unit": "mg/m3", "valid_flags": "a"}),
    ],
)
def test_another_form_gives_the_same_table(read, text, settings):
    clean = read(CLEAN)
    assert list(clean) == ["time", "station", "variable", "value", "unit"]
    assert list(clean.iloc[1]) == [pd.Timestamp("2020-03-13 22:00"), "B", "CO", 1250.25, "mg/m3"]
    assert_frame_equal(read(text, **settings), clean)


@given(
    moment=st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2060, 1, 1)),
    form=st.sampled_from(
        ["%Y%m%d%H%M", "%d.%m.%Y %H.%M", "%d/%m/%y %I:%M %p", "%a %d %B %Y %H:%M"]
    ),
)
def test_any_time_is_read_back_from_its_spelling(tmp_path_factory, moment, form):
    (path := tmp_path_factory.getbasetemp() / "time.csv").write_text(f"time,CO\n{moment:{form}},1")
    found = pk.read_observations(path, day_first=True)["time"][0]
    assert found == moment.replace(second=0, microsecond=0)


@pytest.mark.parametrize("last", ["1.073", "95.125"])
def test_a_point_in_a_comma_separated_file_is_a_decimal_one(read, last):
    text = f"time,CO\n2020-03-13 21:00,628\n2020-03-13 22:00,990\n2020-03-13 23:00,{last}"
    assert read(text)["value"][2] == float(last)


def test_a_point_among_whole_hundreds_may_group_thousands(read):
    text = "time;CO\n2020-03-13 21:00;628\n2020-03-13 22:00;990\n2020-03-13 23:00;1.073"
    with pytest.raises(pk.InputError, match=r"line 4: .*'1\.073' could be a thousand.*decimal"):
        read(text)
    assert [read(text, decimal=mark)["value"][2] for mark in ",."] == [1073, 1.073]


def test_many_values_that_never_repeat_are_read_like_few(read):
    times = pd.date_range("2020-01-01", periods=25_000, freq="h")
    table = pd.DataFrame({"time": times, "CO": [f" {row}.5" for row in range(len(times))]})
    table.loc[[3, 5], "CO"] = "NA"
    expected = [row + 0.5 for row in range(len(times)) if row not in (3, 5)]
    assert read(table.to_csv(index=False))["value"].tolist() == expected


def test_beijings_row_number_is_not_nitric_oxide_in_any_column(read):
    found = read("year,month,day,hour,CO,No,station\n2013,3,1,5,300,1,Dongsi")
    assert list(found["variable"]) == ["CO"]


def test_a_workbook_and_a_gzip_give_the_same_table(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.title, day = "A", datetime.datetime(2020, 3, 13)
    book.create_sheet("B"), book.create_sheet("About").append(["Nothing to see"])
    for name, rows in {"A": [(23, 0.5), (24, 2)], "B": [(23, 1250.25)]}.items():
        for row in [["Hour ending"], [], ["Date", "Time", "CO (mg/m3)", "Remark"]]:
            book[name].append(row)
        for hour, value in rows:
            book[name].append([day, datetime.timedelta(hours=hour), value])
    book.save(tmp_path / "book.xlsx")
    (tmp_path / "data.csv.gz").write_bytes(gzip.compress(CLEAN.encode()))
    for name in ("book.xlsx", "data.csv.gz"):
        assert_frame_equal(pk.read_observations(tmp_path / name), read(CLEAN))
    (tmp_path / "book.xlsx").write_bytes((tmp_path / "book.xlsx").read_bytes()[:-100])
    with pytest.raises(pk.InputError, match=r"book\.xlsx is a workbook"):
        pk.read_observations(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("2020-03-13T", "04/03/2020 "), "line 2: .* Set day_first"),
        (CLEAN.replace("2,mg/m3", "2,furlongs"), "line 4: 'furlongs' is not a known unit.* units"),
        (CLEAN + "2020-03-13T22:00,A,CO,3,mg/m3", "line 5: .*line 2 gives 0.5.* duplicates"),
        (CLEAN.replace("0.5", "5").replace("1250.25", '"1,250"'), "line 3: .*settings decimal"),
        (CLEAN.replace("T23:00", "T23:00Z"), "line 2: .* Set utc_offset_hours"),
        (SPANISH.replace("Hora", "H"), "setting columns"),
    ],
)
def test_what_is_ambiguous_names_the_line_and_the_setting(read, text, message):
    with pytest.raises(pk.InputError, match=rf"data\.csv.*{message}"):
        read(text)


def test_a_misspelt_setting_gets_the_nearest(read):
    with pytest.raises(pk.InputError, match="Did you mean day_first"):
        read(CLEAN, dayfirst=True)


def test_inspect_shows_gaps_and_doubts(tmp_path, capsys):
    text = (
        CLEAN.replace("mg/m3", "ppb")
        .replace("T23", "T02")
        .replace("1250.25", "1")
        .replace(",B,", ",[b],")
    )
    (path := tmp_path / "data.csv").write_text(text.replace("2020-03-13T", "04/03/2020 "))
    assert main(["inspect", str(path)]) == 2
    assert main(["inspect", str(path), "--set", "day_first=true"]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "A CO ppb 1 h 2 2020-03-04 02:00 2020-03-04 22:00 19 h 19 h 1.25 [b] CO" in shown
    assert "line 2: CO has a median of 1 ppb, which outdoor air cannot have" in shown


def test_units_convert_by_the_european_factors():
    for variable, factor in {"O3": 1.9957, "NO2": 1.9125, "CO": 1.1642}.items():
        assert pk.convert_units(1, variable, "ppb", "µg/m³") == pytest.approx(factor, rel=3e-4)
    assert pk.convert_units(1.145, "CO", "mg/m3", "ppm", temperature=298.15) == pytest.approx(
        1, rel=2e-4
    )
    with pytest.raises(pk.InputError, match="PM10 cannot be converted"):
        pk.convert_units(1, "PM10", "ppb", "ug/m3")


@pytest.mark.parametrize(("stamps", "first"), [(None, "10:00"), ("start", "10:15")])
def test_an_openaq_quarter_of_an_hour_starts_a_quarter_earlier(read, stamps, first):
    rows = [f"A,2024-01-01T10:{m}Z,2024-01-01T10:{m}+00:00,o3,9,ppb" for m in (15, 30, 45)]
    text = "\n".join(["location,utc,local,parameter,value,unit", *rows])
    assert f"{read(text, stamps=stamps)['time'][0]:%H:%M}" == first


def test_a_setting_that_is_given_twice_says_which_value_is_ignored(tmp_path, capsys):
    (path := tmp_path / "site.csv").write_text("time,O3 (ppb)\n2024-01-01 01:00,888\n")
    assert main(["inspect", str(path), "--set", "missing=888", "--set", "missing=777"]) == 0
    assert "--set missing is given twice, and 888 is ignored" in capsys.readouterr().out
    assert main(["inspect", str(path), "--set", "missing=777", "--set", "missing=777"]) == 0
    assert "twice" not in capsys.readouterr().out
