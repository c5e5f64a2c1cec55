"""Small tables of each layout, with invented values: what they give, and what they warn of."""

import pandas as pd
import pytest

import pykalman900 as pk
from pykalman900.cli import main

UK_AIR = "Data supplied by UK-AIR on 1/1/2020\nAll Data GMT hour ending\n,,Park Road,,\n"
AQS = (
    "State Code,County Code,Site Num,POC,Latitude,Longitude,Parameter Name,Date Local,Time Local,"
    "Date GMT,Time GMT,Sample Measurement,Units of Measure\n"
    "6,37,2,1,34.1,-117.9,Ozone,2021-07-04,23:00,2021-07-05,07:00,0.04,Parts per million\n"
)
OPEN_METEO = "latitude,longitude,elevation,utc_offset_seconds,timezone\n45,7,9,3600,Europe/Rome\n\n"
GHCN = "STATION,DATE,NAME,PRCP,PRCP_ATTRIBUTES,SNOW,SNOW_ATTRIBUTES\n"
USGS = "# a\tcomment\nagency_cd\tsite_no\tdatetime\t{0}\t{0}_cd\n5s\t15s\t20d\t14n\t10s\n"
CPCB = "CENTRAL POLLUTION CONTROL BOARD\nStation,Lodhi Road\n"
HOURS = ",".join(map(str, range(24)))

# A table, its settings, and all its readings as "time station variable value unit".
CASES = {
    "an hourly date": (
        "date,site,no2\n2024-01-10 05:00Z,A,28\n2024-01-10 03:00+01:00,B,35\n2024-01-10 06:00Z,A,9",
        {},
        "2024-01-10T02Z B NO2 35 ; 2024-01-10T05Z A NO2 28 ; 2024-01-10T06Z A NO2 9",
    ),
    "a variable by its content": (
        "time,site,Stoff,value,Einheit\n2024-01-10 05:00,A,NO2,28,ppb",
        {},
        "2024-01-10T05 A NO2 28 ppb",
    ),
    "a value by elimination": (
        "time,site,pollutant,Messwert\n2024-01-10 05:00,A,O3,28",
        {},
        "2024-01-10T05 A O3 28",
    ),
    "an identifier is no variable": (
        "time,site,COUNTY_CODE,O3 (ppb)\n2024-01-10 05:00,A,003,28",
        {},
        "2024-01-10T05 A O3 28 ppb",
    ),
    "full-width brackets": (
        "time,CO\uff08mg/m3\uff09\n2024-01-10 05:00,0.8",
        {},
        "2024-01-10T05 data CO 0.8 mg/m3",
    ),
    "a row of units": (
        "time,CO,temp\nUTC+2,ppm,degF\n2024-01-10 05:00,0.8,23",
        {},
        "2024-01-10T05+02 data CO 0.8 ppm ; 2024-01-10T05+02 data temperature 23 °F",
    ),
    "facts in a title": (
        "Station: Park\nUnit: ppb\nTime zone: UTC-3\ntime,O3\n2024-01-10 05:00,28",
        {},
        "2024-01-10T05-03 Park O3 28 ppb",
    ),
    "a flag for each column": (
        "time,O3,O3_flag,CO,status,NO2,status\n2024-01-10 05:00,1,invalid,2,ok,3,bad",
        {},
        "2024-01-10T05 data CO 2",
    ),
    "a row's number": (
        ",time,O3\n7,2024-01-10 05:00,1",
        {},
        "2024-01-10T05 data O3 1",
    ),
    "hours from 1 to 24": (
        "date,hour,O3\n2024-01-10,1,5\n2024-01-10,24,6",
        {},
        "2024-01-10T00 data O3 5 ; 2024-01-10T23 data O3 6",
    ),
    "hours and minutes": (
        "date,hour,minute,O3\n2024-01-10,5,0,5\n2024-01-10,5,30,6",
        {},
        "2024-01-10T05 data O3 5 ; 2024-01-10T05:30 data O3 6",
    ),
    "a range of hours": (
        "date,time,O3\n2024-01-10,04:00-05:00,5\n2024-01-10,23:00-00:00,6",
        {},
        "2024-01-10T04 data O3 5 ; 2024-01-10T23 data O3 6",
    ),
    "an end date and time": (
        "End Date,End Time,O3\n2024-01-10,24:00,5",
        {},
        "2024-01-10T23 data O3 5",
    ),
    "the date of the time's own clock": (
        "Date (local),Time (UTC),Date (UTC),O3\n2024-01-09,01:00,2024-01-10,5",
        {},
        "2024-01-10T01Z data O3 5",
    ),
    "Unix time": ("timestamp,O3\n1704862800,5", {}, "2024-01-10T05Z data O3 5"),
    "a spreadsheet's day and a time": (
        "date,time,O3\n45301,05:00,5",
        {},
        "2024-01-10T05 data O3 5",
    ),
    "a station called Long": (
        "time,Long,Short\n2024-01-10 05:00,1,2",
        {"variable": "O3"},
        "2024-01-10T05 Long O3 1 ; 2024-01-10T05 Short O3 2",
    ),
    "several places in a title": (
        "location_id,latitude,longitude,utc_offset_seconds\n0,52,13,3600\n1,51,0,0\n\n"
        "location_id,time,temperature_2m (°C)\n0,2024-01-10T05:00,1\n1,2024-01-10T05:00,2",
        {},
        "2024-01-10T04Z 0 temperature 1 °C ; 2024-01-10T05Z 1 temperature 2 °C",
    ),
    "a zone after a comma": (
        '"Date Time, GMT-05:00",O3\n01/15/24 01:00:00 PM,5',
        {},
        "2024-01-15T18Z data O3 5",
    ),
    "a column of zones": (
        "time,tz,O3\n2024-01-10 05:00,+01:00,5",
        {"columns": {"zone": "tz"}},
        "2024-01-10T04Z data O3 5",
    ),
    "times in apostrophes": ("date;time;O3\n'15.01.2024';'22:00';5", {}, "2024-01-15T22 data O3 5"),
    "a unit named after its column": (
        "time,O3,CO,O3_unit,CO_unit\n2024-01-10 05:00,30,1,ppb,ppm",
        {},
        "2024-01-10T05 data CO 1 ppm ; 2024-01-10T05 data O3 30 ppb",
    ),
    "stations above variables": (
        ",North,South\ntime,O3,O3\n2024-01-10 05:00,30,40",
        {},
        "2024-01-10T05 North O3 30 ; 2024-01-10T05 South O3 40",
    ),
    "a block for each station": (
        "".join(f"Station: {name}\ntime,O3\n2024-01-10 05:00,3\n" for name in "AB"),
        {},
        "2024-01-10T05 A O3 3 ; 2024-01-10T05 B O3 3",
    ),
    "a variable and a code in a title": (
        "Parameter: Ozone\nMissing value: -888\ntime,A,B\n2024-01-10 05:00,-888,3",
        {},
        "2024-01-10T05 B O3 3",
    ),
    "R's table": (
        '"date" "o3"\n'
        + "".join(f'"{n}" "2024-01-10 0{n}:00" {n % 3 or "NA"}\n' for n in (1, 2, 3)),
        {},
        "2024-01-10T01 data O3 1 ; 2024-01-10T02 data O3 2",
    ),
    "prose above a table": (
        "The Day and Time of each value\nYEAR,MO,DY,HR,O3\n2024,1,10,5,3",
        {},
        "2024-01-10T05 data O3 3",
    ),
    "a flag with decimals": (
        "time,O3,flag\n2024-01-10 05:00,3,0.000\n2024-01-10 06:00,4,0.999",
        {"valid_flags": 0},
        "2024-01-10T05 data O3 3",
    ),
    "GHCN's other download of temperatures": (
        'STATION,NAME,DATE,TMAX,TMAX_ATTRIBUTES\nX,Y,2020-01-01,80,",,7"',
        {},
        "2020-01-01 X TMAX 80",
    ),
    "a table away from the corner": (
        ",Station,Park\n,time,O3\n,2024-01-10 05:00,5",
        {},
        "2024-01-10T05 Park O3 5",
    ),
    "a total below": (
        "time,O3\n2024-01-10 05:00,5\nTotal,5\nSource of the data: the city",
        {},
        "2024-01-10T05 data O3 5",
    ),
    "a column for each hour": (
        "Pollutant//Polluant,NAPS ID//No,Date//Date,H01//H01,H02//H02\nCO,101,20200101,0.3,-999",
        {},
        "2020-01-01T00 101 CO 0.3 ppm",
    ),
    "hours from 0": (
        f"site,date,{HOURS}\nA,2020-01-01,5{',' * 22},6",
        {"variable": "O3"},
        "2020-01-01T00 A O3 5 ; 2020-01-01T23 A O3 6",
    ),
    "stations named like hours": (
        "date,H1,H2\n2020-01-01,5,6",
        {"wide": "stations", "variable": "rain"},
        "2020-01-01 H1 rain 5 ; 2020-01-01 H2 rain 6",
    ),
    "Madrid, with codes as real numbers": (
        "ESTACION;MAGNITUD;ANO;MES;DIA;H01;V01;H02;V02\n4;1.0;2019;02;01;00014;V;00015;N",
        {},
        "2019-02-01T00 4 SO2 14 ug/m3",
    ),
    "a time of ten digits": (
        "측정소명,측정일시,O3\n중구,2024011001,0.02\n중구,2024011024,0.03",
        {"columns": {"time": "측정일시", "station": "측정소명"}, "unit": "ppm"},
        "2024-01-10T00 중구 O3 0.02 ppm ; 2024-01-10T23 중구 O3 0.03 ppm",
    ),
    "French": (
        "Début;Nom;Polluant;valeur;unité\n2024/07/01 00:00:00;Metz;NO2;12.5;µg-m3",
        {"columns": {"time": "Début", "station": "Nom", "value": "valeur"}},
        "2024-07-01T00 Metz NO2 12.5 ug/m3",
    ),
    "a user's name for a variable": (
        "time,site,code,value\n2024-01-10 05:00,A,7,28",
        {"columns": {"variable": "code"}, "names": {"7": "ozone"}},
        "2024-01-10T05 A O3 28",
    ),
    "a code that is a value": (
        "time,site,pressure (Pa)\n2024-01-10 05:00,A,99999",
        {"not_missing": 99999, "names": {"pressure": "p"}},
        "2024-01-10T05 A p 99999 Pa",
    ),
    "UK-AIR with a line between": (
        f"{UK_AIR}Checked,,,,\nDate,time,Ozone,status,unit\n01-01-2016,01:00,22.7,R,ugm-3",
        {},
        "2016-01-01T00Z Park_Road O3 22.7 ug/m3",
    ),
    "UK-AIR in another order": (
        f"{UK_AIR}time,Date,Ozone,status,unit\n01:00,13-01-2016,22.7,R,ugm-3",
        {},
        "2016-01-13T00Z Park_Road O3 22.7 ug/m3",
    ),
    "UK-AIR with the month first": (
        f"{UK_AIR}Date,time,Ozone,status,unit\n1/1/2016,24:00,1,R,ppb\n1/2/2016,01:00,2,R,ppb",
        {},
        "2016-01-01T23Z Park_Road O3 1 ppb ; 2016-01-02T00Z Park_Road O3 2 ppb",
    ),
    "two instruments of the US EPA": (
        AQS + AQS.splitlines()[1].replace("2,1,", "2,2,").replace("0.04", "0.06"),
        {},
        "2021-07-05T07Z 06-037-0002 O3 0.05 ppm",
    ),
    "a daily summary of the US EPA": (
        "State Code,County Code,Site Num,Parameter Name,Sample Duration,Date Local,Arithmetic Mean,"
        "AQI\n6,37,2,PM2.5 - Local Conditions,1 HOUR,2021-07-04,8.5,35",
        {},
        "2021-07-04 06-037-0002 PM2.5 8.5",
    ),
    "two sites of one name": (
        "Date,Site ID,POC,Daily Mean PM10 Concentration,Site Name\n"
        "01/06/2023,1,1,5,Road\n01/06/2023,2,1,6,Road\n01/06/2023,3,1,7,",
        {},
        "2023-01-06 3 PM10 7 ; 2023-01-06 Road_(1) PM10 5 ; 2023-01-06 Road_(2) PM10 6",
    ),
    "AirNow-Tech on its local clock": (
        "Site,Site AQS,Param,Date (LST),Time (LST),Offset (LST),Value,QC Code\n"
        "A,1,O3,8/1/2019,0:00,-05:00,3,0\nA,1,O3,8/1/2019,1:00,-05:00,4,9",
        {},
        "2019-08-01T05Z A O3 3",
    ),
    "sampling points with codes": (
        "Samplingpoint,Pollutant,Start,End,Value,Unit,AggType,Validity\n"
        "AT/SPO.1,7,2023-07-01 00:00:00,2023-07-01 01:00:00,12.5,ug.m-3,hour,1",
        {},
        "2023-06-30T23Z AT/SPO.1 O3 12.5 ug/m3",
    ),
    "CPCB in two blocks": (
        f"{CPCB}From Date,To Date,PM10\n01-04-2020 00:00,01-04-2020 01:00,9\n\nRemarks,,\n"
        "From Date,To Date,Ozone\n01-04-2020 00:00,01-04-2020 01:00,7",
        {},
        "2020-03-31T18:30Z Lodhi_Road O3 7 ; 2020-03-31T18:30Z Lodhi_Road PM10 9",
    ),
    "Open-Meteo's sums end their hour": (
        f"{OPEN_METEO}time,precipitation (mm),wind_speed_10m (km/h)\n2024-01-11T06:00,2,7",
        {},
        "2024-01-11T04Z data precipitation 2 mm ; 2024-01-11T05Z data wind_speed 7 km/h",
    ),
    "wind in two units": (
        "station,valid,sped,sknt,drct\nX,2025-01-01 00:20,11.5,10,M",
        {"utc_offset_hours": 1},
        "2024-12-31T23:20Z X sped 11.5 mph ; 2024-12-31T23:20Z X wind_speed 10 knots",
    ),
    "wind in km/h": (
        "time,rhum,prcp,wdir,wspd\n2024-01-10 05:00:00,,,270,18.4",
        {},
        "2024-01-10T05Z data wind_direction 270 ; 2024-01-10T05Z data wind_speed 18.4 km/h",
    ),
    "GHCN's tenths and a failed check": (
        f'{GHCN}X,2020-01-01,Y,79,",,7",5,",,7"\nX,2020-01-02,Y,9,",G,7",,',
        {},
        "2020-01-01 X precipitation 7.9 mm ; 2020-01-01 X snowfall 5 mm",
    ),
    "GHCN's other download has no tenths": (
        f'{GHCN}X,2020-01-01,Y,0.31,",,7",,',
        {},
        "2020-01-01 X precipitation 0.31",
    ),
    "two gauges of the USGS": (
        f"{USGS.format('1_00060_00003')}USGS\t01\t2012-09-01\t191\tA\nUSGS\t01\t2012-09-02\tIce\tP\n"
        f"{USGS.format('2_00060_00003')}USGS\t02\t2012-09-01\t5\tA:e\n",
        {},
        "2012-09-01 01 flow 191 ft3/s ; 2012-09-01 02 flow 5 ft3/s",
    ),
    "the USGS's own zones": (
        "agency_cd\tsite_no\tdatetime\ttz_cd\t1_00060\nUSGS\t01\t2012-09-01 00:15\tEDT\t191",
        {},
        "2012-09-01T04:15Z 01 flow 191 ft3/s",
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_layout_gives_its_readings(read, case):
    text, settings, readings = CASES[case]
    expected = [(*reading.split(), "")[:5] for reading in readings.split(" ; ")]
    found = read(text, **settings)
    assert list(found.itertuples(index=False, name=None)) == [
        (pd.Timestamp(time), station.replace("_", " "), variable, pytest.approx(float(value)), unit)
        for time, station, variable, value, unit in expected
    ]


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("date,CO\n2024-01-10 00:00,1\n2024-01-10 01:00,2", 1),
        ("date,CO\n2024-01-10 00:00,1\n2024-01-11 00:00,2", 24),
        ("date,CO\n2024-01-10 07:00,1\n2024-01-11 07:00,2", 24),
        ("start,end,CO\n2024-01-10 00:00,2024-01-11 00:00,1", 24),
        (
            "start,end,CO\n" + "".join(f"2024-01-1{n} 00:00,2024-01-1{n} 01:00,1\n" for n in "123"),
            1,
        ),
    ],
)
def test_a_table_shows_whether_its_means_are_hourly_or_daily(read, text, hours):
    assert read(text).attrs["averaging_hours"] == [hours]


ROW = "2024-01-10 05:00"


@pytest.mark.parametrize(
    ("text", "warning", "settings"),
    [
        (
            f"time,CO (ppm),Gerät\n{ROW},1,a",
            "column 'Gerät' was not understood",
            {"ignore": "gerät"},
        ),
        (f"time,CO (ppm),site_code,x_id\n{ROW},1,a,3", "'x_id' was not", {"ignore": ["x_id"]}),
        (f"time,CO\n{ROW},1", "no unit is stated for 'CO'", {"units": {"CO": "ppm"}}),
        (f"O3\ntime,A (ppb)\n{ROW},9", "taken as O3, from its title", {"variable": "O3"}),
        (f"time,CO (ppm),qc\n{ROW},1,7", "line 2: flag '7' is not a known", {"valid_flags": 7}),
        ("date,hour,CO (ppm)\n2024-01-10,1,1\n2024-01-10,24,2", "from 1 to 24", {"stamps": "end"}),
        ("date,hour,CO (ppm)\n2024-01-10,24,2", "taken to start", {"stamps": "end"}),
        (f"start,end,CO (ppm)\n{ROW},2024-01-10 13:00,1", "over 8 hours", {"averaging_hours": 1}),
        (
            "date,CO (ppm)\n2024-01-01,1\n2024-02-01,1\n2024-03-01,1",
            "one time a month",
            {"averaging_hours": 24},
        ),
        (
            "Date,Time,NO2 (ppb),Status\n2024-01-10,05:00,9,V",
            "as is usual for UK-AIR",
            {"stamps": "start", "utc_offset_hours": 1},
        ),
        ("station,valid,sknt\nX,2025-01-01 00:20,9", "UTC was assumed", {"utc_offset_hours": 0}),
        ("year,month,day,hour,station,CO\n2020,1,1,1,A,500", "ug/m3 was assumed", {"unit": "ppb"}),
        (
            f"time,Gas,value (ppb)\n{ROW},O3,9",
            "'Gas' was taken as the variable",
            {"columns": {"variable": "Gas"}},
        ),
    ],
)
@pytest.mark.filterwarnings("error::pykalman900.IgnoredInputWarning")
def test_an_assumption_gets_a_warning_until_its_setting_is_given(read, text, warning, settings):
    with pytest.warns(pk.IgnoredInputWarning, match=warning):
        read(text)
    assert read(text, **settings).attrs["doubts"] == []


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (
            f"time,site,CO,lat,lon\n{ROW},A,1,45,7\n2024-01-10 06:00,A,1,46,7",
            "kilometre apart for 'A'",
        ),
        (
            "Date,Site ID,POC,Daily Max 8-hour Ozone Concentration\n01/06/2023,1,1,5",
            "day's highest",
        ),
        (f"{ROW},1\n{ROW},2\ntime,CO\n{ROW},3", "line 3: 2 lines above this header look like data"),
        ("date,CO\n13-Jan-65,1", "'13-Jan-65' was read as 2065-01-13"),
        ("date,CO\n24-01-13,1\n24-01-14,1\n24-01-15,1", "its years have two digits"),
        (f"Time (CET),CO\n{ROW},1", "its time zone, 'CET', is no offset"),
        (f"Time zone: Europe/Berlin\ntime,CO\n{ROW},1", "'Europe/Berlin', is no offset"),
        ("time,CO\n2024-01-01 09:00,1\n2024-01-02 09:00,1\n2024-01-03 09:00,1", "one time a day"),
        (f"time,CO\n{ROW},1\nMean,1", "line 3: the lines from 'Mean' on"),
    ],
)
def test_what_is_left_out_is_named(read, text, warning):
    assert any(warning in doubt for doubt in read(text).attrs["doubts"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            f"Date,Site ID,UNITS,Mittel,AQI_VALUE\n{ROW},1,ppb,5,67",
            "any of the columns 'Mittel', 'AQI",
        ),
        (f"time,site,remark\n{ROW},A,none of it", "no column holds numbers"),
        (f"time,Gerät,CO\n{ROW},a,1\n{ROW},b,2", "set duplicates.*'Gerät' was not understood"),
        (f"time,O3,O3\n{ROW},1,2", "'o3' is there twice"),
        (f'time,O3,note\n{ROW},1,"a\n{ROW},2,b', "line 2: .*Is a quote open"),
        (f'time,note,O3\n{ROW},"a\nb",1\n\n{ROW},c,x', "line 5: o3 'x'"),
        ("Date,O3,Date,NO2\n2024-01-10,1,2024-02-10,2", "line 2: date '2024-02-10' differs"),
        ("<html><table>", "is a web page"),
        ("station,lat,lon\nA,1,2", "is a list of stations"),
    ],
)
def test_a_table_that_cannot_be_understood_is_refused_with_the_cause(read, text, message):
    with pytest.raises(pk.InputError, match=message):
        read(text)


def test_spellings_of_a_station_share_its_position(read):
    text = f"time,station,CO,lat,lon\n{ROW},North,1,45,7\n2024-01-10 06:00,NORTH,1,45,7\n"
    text += f"{ROW},E,1,45,8"
    assert read(text).attrs["positions"] == {"North": (45, 7), "E": (45, 8)}


def test_columns_serves_the_files_that_have_them_and_must_serve_one(tmp_path):
    (tmp_path / "a.csv").write_text(f"Zeit,site,CO\n{ROW},A,1")
    (tmp_path / "b.csv").write_text(f"time,site,CO\n{ROW},B,2")
    found = pk.read_observations(tmp_path / "*.csv", columns={"time": "Zeit"})
    assert found["value"].tolist() == [1, 2]
    assert "The same holds for 1 more table" in found.attrs["doubts"][0]
    with pytest.raises(pk.InputError, match="Check the setting columns"):
        pk.read_observations(tmp_path / "b.csv", columns={"time": "Zeit"})


def test_inspect_shows_what_became_of_each_column(tmp_path, capsys):
    text = f"time,site,CO (ppm),O3,city,Gerät,spare,utc\n{ROW},\x1b[1mA,1,2,Turin,x,,{ROW}"
    (path := tmp_path / "data.csv").write_text(text, "utf-8")
    assert main(["inspect", str(path)]) == 0
    shown = capsys.readouterr().out
    for line in (
        "'site': the station",
        "'CO (ppm)': the values of CO, in ppm (stated)",
        "'O3': the values of O3, in an unknown unit",
        "'city': irrelevant: a remark",
        "'Gerät': not understood, and left out",
        "'spare': the values of spare\n",
        "'utc': irrelevant: the time again",
        r"\x1b[1mA",
    ):
        assert line in shown
