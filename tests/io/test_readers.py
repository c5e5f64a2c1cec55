import datetime

import pandas as pd
import pytest

import pykalman900 as pk
from pykalman900.io import text
from pykalman900.io.layouts.request import Request
from pykalman900.io.measurements import read_measurements
from pykalman900.io.options import ReadingOptions
from pykalman900.io.stations import read_stations

CO = Request(["CO"])
LONG = """time,station,variable,value
2020-03-01T23:00,Peñalolén,CO,0.5
2020-03-02T00:00,Peñalolén,CO,1250
2020-03-02T00:00,NA,CO,2
2020-03-02T01:00,NA,CO,
"""
READINGS = [
    ("2020-03-01 23:00:00", "Peñalolén", "CO", 0.5),
    ("2020-03-02 00:00:00", "Peñalolén", "CO", 1250),
    ("2020-03-02 00:00:00", "NA", "CO", 2),
]
BEIJING = """"No","year","month","day","hour","PM2.5","CO","wd","WSPM","station"
1,2013,3,1,0,9,300,"NNW",5.7,"Dongsi"
2,2013,3,1,1,4,NA,NA,0,"Dongsi"
"""


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return path

    return write


def rows(found):
    table = found.readings[["time", "station", "variable", "value"]]
    return [(str(time), *rest) for time, *rest in table.itertuples(index=False)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize(
    "text",
    [
        LONG,
        LONG.replace("\n", "\r\n"),
        LONG.replace("\n", "\r"),
        LONG.replace(",", ";").replace("0.5", "0,5"),
        LONG.replace(",", "\t"),
        LONG.replace(",", " , "),
        LONG.replace("\n", ",,\n"),
        "Air quality, 2020\n\n" + LONG.replace("\n", "\n\n,,,\n") + "# end\n",
        LONG.replace("time,station", "Time,STATION").replace("CO", "co"),
        LONG.replace("-", "/").replace("T", " ").replace("/03/0", "/3/"),
        LONG.replace("02T00:00", "01T24:00"),
        LONG.replace("CO,\n", "CO,#N/A\n") + "not a time,NA,comment,calibrated\n",
        LONG.replace(",CO,", ",\uff23\uff2f.,", 1),
        LONG.replace("ñ", "n\N{COMBINING TILDE}"),
    ],
)
def test_a_long_table_reads_the_same_however_it_was_saved(file, text, encoding):
    assert rows(read_measurements([file(text, encoding)], CO)) == READINGS


def test_the_western_code_page_is_noted_and_another_is_asked_for(file):
    found = read_measurements([file(LONG, "cp1252")], CO)
    assert (rows(found), "was read as cp1252" in found.doubts[0]) == (READINGS, True)
    path = file(LONG.replace("Peñalolén", "东四"), "gbk")
    with pytest.raises(pk.InputError, match=r"line 2: this is not utf-8 text.*set encoding"):
        read_measurements([path], CO)
    assert rows(read_measurements([path], CO, ReadingOptions(encoding="gbk")))[0][1] == "东四"


def test_the_beijing_layout_gives_its_pollutant_and_wind(file):
    found = read_measurements([file(BEIJING)], CO)
    assert [(time[11:13], name, value) for time, _, name, value in rows(found)] == [
        ("00", "CO", 300),
        ("00", "wind_direction", 337.5),
        ("00", "wind_speed", 5.7),
        ("01", "wind_speed", 0),
    ]
    assert found.readings["unit"][0] == "ug/m3"


def test_a_real_beijing_file_reads_as_pandas_reads_it(data):
    path = data / "beijing/PRSA_Data_Dongsi_20130301-20170228.csv"
    readings = read_measurements([path], CO).readings.query("variable == 'CO'")
    table = pd.read_csv(path).dropna(subset="CO")
    assert readings["value"].tolist() == table["CO"].tolist()
    assert list(readings["time"]) == list(pd.to_datetime(table[["year", "month", "day", "hour"]]))


def test_times_with_offsets_share_the_commonest_clock(file):
    text = LONG.replace("T00:00", "T00:00-03:00").replace("01T23:00", "02T02:00Z")
    found = read_measurements([file(text)], CO)
    assert (rows(found), found.utc_offset) == (READINGS, datetime.timedelta(hours=-3))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        ("a,b\n1,2", "no header with the columns.* it starts with 'a,b'"),
        ("PK\x03\x04", "workbook"),
        (LONG.replace("1250", "high"), "line 3: value 'high' is not a plain number"),
        (LONG.replace("1250", "inf"), "line 3: value 'inf'"),
        (LONG.replace("1250", '"1,250"').replace("0.5", "5"), "line 3: value '1,250'"),
        (LONG.replace("1250", "1,250"), "line 3: the header has 4 fields, but this line has 5"),
        (LONG[:-5], "line 5: .* this line has 2"),
        (LONG.replace("2020-03-01", "01/03/2020"), "line 2: time '01/03/2020T23:00' could"),
        (LONG.replace("03-01", "02-30"), "line 2: time '2020-02-30T23:00'"),
        (LONG.replace("T23:00", "T23:00Z"), "line 3: this time has no UTC offset"),
        (LONG.replace(",NA,", ",,"), "line 4: station '' is empty"),
        (LONG.replace("CO", "O3"), "no values of 'CO'. The variables are: O3"),
        (LONG.replace("value", "value,value"), "'value' is there twice"),
        (BEIJING.replace("3,1,1", "13,1,1"), "line 3: year '2013', month '13'"),
        (BEIJING.replace("NNW", "up"), "line 2: wd 'up'"),
    ],
)
def test_a_bad_file_is_named_with_its_line(file, text, message):
    with pytest.raises(pk.InputError, match=rf"data\.csv.*{message}"):
        read_measurements([file(text)], CO)


def test_a_file_past_the_limit_is_refused_unread(file):
    with (path := file("")).open("wb") as sparse:
        sparse.truncate(text.LARGEST_FILE + 1)
    with pytest.raises(pk.InputError, match=r"the limit is 1\.0 GB"):
        read_measurements([path], CO)


def test_station_names_stay_text_and_columns_go_by_name(file):
    stations = read_stations(
        file("longitude;note;station;latitude\n116,417;x;007;39,9\n5;;NA;-3\n")
    )
    assert stations.to_dict("index") == {
        "007": {"latitude": 39.9, "longitude": 116.417},
        "NA": {"latitude": -3, "longitude": 5},
    }


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("A,116.4,39.9", "line 2: latitude 116.4 is outside -90..90. Are latitude and longitude"),
        ("A,1,2\na,1,3", "line 3: station 'a' is listed twice"),
        ("A,1,", "line 2: longitude '' is missing"),
        ("", "lists no station"),
    ],
)
def test_a_bad_station_is_named(file, lines, message):
    with pytest.raises(pk.InputError, match=message):
        read_stations(file("station,latitude,longitude\n" + lines))
