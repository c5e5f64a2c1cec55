"""Real files as agencies publish them, against their documented values and tidy copies."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pykalman900 as pk
from pykalman900.cli import main
from pykalman900.io.headers.agencies import AGENCIES
from pykalman900.io.headers.station_lists import STATION_LISTS
from pykalman900.io.stations import listed_names, read_stations

# The file, its layout and all its values; then one reading's station, variable, time, value, unit.
EXCERPTS = """
airnowtech.csv | AirNow-Tech | 340 | Burdens Creek | NO2 | 2019-08-01T05Z | 3 | ppb
caravan_camels_01022500.csv | Caravan | 1170 | caravan | flow | 1981-01-01 | 1.27 | mm/day
china_sites_20170101.csv | CNEMC | 535 | 1001A | PM2.5 | 2016-12-31T23+08 | 417 | ug/m3
cpcb_BWSSB.xlsx | CPCB | 96 | BWSSB Kadabesanahalli | PM2.5 | 2020-04-01T00+05:30 | 9.46 |
eea_ES_6001_11850_2020_timeseries.csv | EEA | 297 | ES1525A | PM2.5 | 2020-01-01T00+01 | 41 | ug/m3
epa_daily_ad_viz_plotval_data.csv | US EPA daily | 30 | Anoka | PM2.5 | 2023-01-06 | 19.5 | ug/m3
ghcn_daily_USW00023174.csv | GHCN-Daily | 16 | USW00023174 | precipitation | 2025-12-31 | 7.9 | mm
grdc_Q_Day.Cmd.txt | GRDC | 33 | TEST STATION | flow | 1942-12-30 | 1 | m3/s
iem_asos.csv | IEM | 8 | EDXW | wind_speed | 2025-01-01T00:20Z | 31.05 | mph
open-meteo_daily.csv | Open-Meteo | 864 | open-meteo | precipitation | 2014-10-28T00Z | 0 | inch
open-meteo_hourly.csv | Open-Meteo | 48 | open-meteo | temperature | 2025-12-01T00Z | 4.6 | °C
openair_mydata.csv | openair | 372 | openair | NOx | 1998-01-01T00 | 285 |
openaq_archive_delhi_20251102.csv | OpenAQ archive | 264 | Chandni | PM10 | 2025-11-01T19Z | 500.2 | ug/m3
openaq_cardiff_2018.csv | OpenAQ | 299 | Cardiff Centre | SO2 | 2017-12-29T12Z | 1 | ug/m3
openaq_v3_medan.csv | OpenAQ | 48 | Medan Bung | pm1 | 2025-10-10T15+07 | 28.487037 | ug/m3
openaq_wilmington_o3_2020.csv | OpenAQ | 299 | Wilmington | O3 | 2020-09-19T03Z | 0.02 | ppm
sinca_daily_datos_970402_251112.csv | SINCA | 295 | sinca | unnamed | 1997-04-02 | 111.565 |
ukair_dundee_no2_2024.csv | UK-AIR | 288 | Dundee Mains | NO2 | 2024-01-01T00Z | 15.90871 | ug/m3
ukair_flatfile_bloomsbury_2016.csv | UK-AIR flat file | 3124 | London Bloomsbury | NO | 2016-01-01T00Z | 2.45302 | ug/m3
usgs_rdb_02177000.txt | USGS | 31 | 02177000 | flow | 2012-09-01 | 191 | ft3/s
"""  # noqa: E501
ROWS = [[cell.strip() for cell in line.split("|")] for line in EXCERPTS.strip().splitlines()]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_an_agencys_file_is_read_as_it_comes(data, row):
    name, layout, count, station, variable, time, value, unit = row
    table = pk.read_observations(data / "formats" / name)
    assert (table.attrs["layouts"], len(table)) == ([layout], int(count))
    found = table[(table["variable"] == variable) & (table["time"] == pd.Timestamp(time))].iloc[0]
    assert found["station"].startswith(station)
    assert found["value"] == pytest.approx(float(value), rel=1e-7)
    assert found["unit"] == unit
    assert not [fate for fate in table.attrs["columns"].values() if "not understood" in fate]


def test_every_agency_that_counts_as_tested_has_a_real_file_here():
    elsewhere = {"Madrid", "Mexico City", "Beijing", "CAMELS", ""}
    tested = {agency.name for agency in AGENCIES if agency.is_tested}
    assert tested == {row[1] for row in ROWS} | elsewhere
    assert sum(agency.is_tested for agency in STATION_LISTS) == 3  # which follow below


def test_a_title_gives_the_position_and_the_basin(data):
    def facts(name):
        return next(iter(pk.read_observations(data / "formats" / name).attrs["stations"].values()))

    assert facts("grdc_Q_Day.Cmd.txt")["area"] == 123_465
    assert facts("open-meteo_hourly.csv") == {
        "latitude": 52.54833,
        "longitude": 13.407822,
        "elevation": 38,
    }
    assert facts("ukair_dundee_no2_2024.csv")["type"] == "background"


def tidy(folder, query):
    table = pd.read_csv(folder / "readings.csv.gz", parse_dates=["time"]).query(query)
    return table.set_index(["time", "station", "variable"]).sort_index()


def assert_same_readings(found, expected):
    found = found.set_index(["time", "station", "variable"]).sort_index()
    assert found.index.tolist() == expected.index.tolist()
    assert_allclose(found["value"], expected["value"], rtol=1e-12)
    has_unit = found["unit"] != ""
    assert found["unit"][has_unit].tolist() == expected["unit"][has_unit.to_numpy()].tolist()


@pytest.mark.slow
def test_madrids_files_give_the_tidy_values_at_the_listed_stations(data):
    table = pk.read_observations(data / "madrid/raw/*")
    expected = tidy(data / "madrid", "'2019-02-01' <= time < '2019-03-01'")
    is_listed = table["station"].isin(table.attrs["positions"])
    table = table[is_listed & table["variable"].isin(expected.index.levels[2])]
    assert_same_readings(table.assign(station="M" + table["station"]), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The default load_merged_cells")  # which pandas leaves unset
@pytest.mark.parametrize("as_text", [False, True])
def test_mexico_citys_workbook_gives_the_tidy_values(data, tmp_path, as_text):
    path = data / "mexico/raw/2017CO.xls"
    if as_text:
        pd.read_excel(path, engine="calamine").to_csv(tmp_path / "2017CO.csv", index=False)
        path = tmp_path / "2017CO.csv"
    assert_same_readings(pk.read_observations(path), tidy(data / "mexico", "variable == 'CO'"))


@pytest.mark.parametrize(
    ("city", "name"),
    [("madrid", "informacion_estaciones_red_calidad_aire.csv"), ("mexico", "cat_estacion.csv")],
)
def test_a_citys_own_list_gives_the_tidy_stations(data, city, name):
    expected = pd.read_csv(data / city / "stations.csv", index_col="station")
    listed = read_stations(data / city / "raw" / name)
    codes = expected.index.str.removeprefix("M") if city == "madrid" else expected.index
    found = listed.loc[list(listed_names(codes, listed, {}).values()), expected.columns]
    assert_frame_equal(found.set_axis(expected.index), expected, check_dtype=False)


def test_the_list_of_camels_has_each_basins_area(data):
    listed = read_stations(data / "hydrology/camels/camels_topo.txt")
    assert listed.loc["01031500"].tolist() == [45.17501, -69.3147, 247.8, 769.05]


@pytest.mark.slow
def test_madrids_february_runs_from_its_own_files(data, tmp_path):
    files = json.dumps(str(data / "madrid/raw/*"))
    (path := tmp_path / "run.toml").write_text(f'[observations]\nfiles = {files}\nvariables = "CO"')
    assert main(["run", str(path), "--output", str(tmp_path / "out")]) == 0
    series = pd.read_csv(tmp_path / "out/series.csv").query("station == 'Farolillo'")
    expected = tidy(data / "madrid", "variable == 'CO' and station == 'M18' and time.dt.month == 2")
    assert len(series) == 28 * 24
    assert_allclose(series["observed"].dropna(), expected["value"])


@pytest.mark.slow
def test_the_sinca_workbook_reads_as_pandas_reads_it(data):
    table = pk.read_observations(path := data / "santiago/CO_estaciones_RM.xlsx")
    sheet = pd.read_excel(path, "CN01", dtype=object, engine="openpyxl").set_index("FECHA (YYMMDD)")
    values = sheet.iloc[:, 1:].astype(float).max(axis=1).dropna()
    own = table[table["station"] == "CN01"]
    assert_allclose(own["value"], values)
    assert list(own["time"].dt.strftime("%y%m%d")) == [f"{int(day):06}" for day in values.index]
    assert (set(table["variable"]), table.attrs["averaging_hours"]) == ({"CO"}, [24])
