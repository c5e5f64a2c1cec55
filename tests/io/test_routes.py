"""Lists of stations, runs, forcing, analyse and black-box tables all get the one reader."""

import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pykalman900 as pk
from pykalman900._runtime.communicator import SERIAL
from pykalman900.applications.blackbox.application import BlackBox
from pykalman900.applications.loading import load_experiment
from pykalman900.applications.runoff.basin import load_basin
from pykalman900.cli import main
from pykalman900.grids.catalogue import Catalogue
from pykalman900.io.doubts import Doubts
from pykalman900.io.layouts.request import Request
from pykalman900.io.measurements import read_measurements
from pykalman900.io.netcdf.variables import Layout
from pykalman900.io.options import ReadingOptions
from pykalman900.io.stations import listed_names, read_stations
from pykalman900.network.located.tables import TableReader


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    Path(name).write_text(text, "utf-8")
    return Path(name)


# ---- Lists of stations ----


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("Site Name,Lat,Long,Altitude (m),Environment Type\nA,45.5,-7.25,30.48,Urban Traffic", {}),
        ("name;latitude;longitude;elevation (ft);type\nA;45°30'N;7°15'0\"W;100;Roadside", {}),
        ("site,Lat (°N),Long (deg W),alt,type\nA,45 30 00,7.25,100 ft,traffic", {}),
        (
            "Sites\nOrt,Breite,Länge,alt,type\n,deg,deg,m,\nA,45.5,-7.25,30.48,traffic",
            {"station_columns": {"station": "Ort", "latitude": "Breite", "longitude": "Länge"}},
        ),
    ],
)
def test_a_list_has_the_synonyms_of_measurement_files(text, settings):
    stations = read_stations(write("list.csv", text), ReadingOptions(**settings))
    assert stations.loc["A"].tolist() == [45.5, -7.25, pytest.approx(30.48), "traffic"]


def test_a_list_names_what_it_leaves_out():
    notes = []
    text = "station,lat,lon,elevation,Baujahr\nA,1,2,high,1999"
    assert np.isnan(read_stations(write("list.csv", text), notes=notes).at["A", "elevation"])
    assert "line 2: elevation 'high' was left out" in notes[0]
    assert "'Baujahr' was not understood" in notes[1]
    read_stations(write("list.csv", "station,lat,lon,elevation\nA,1,2,-9999"), notes=notes)
    assert "'-9999' was left out. Give it as a plain number from -450 to 9000 m." in notes[2]


def test_a_row_of_totals_is_no_station():
    notes = []
    stations = read_stations(
        write("list.csv", "station,lat,lon\nA,1,2\nB,1,3\nTotal,2,5"), notes=notes
    )
    assert (list(stations.index), "line 4: the lines from 'Total'" in notes[0]) == (
        ["A", "B"],
        True,
    )


def test_an_alias_means_a_station_unless_two_have_it():
    text = "station,code,alias,lat,lon\nA,007,Park,1,2\nB,8,Park,1,3"
    stations = read_stations(write("list.csv", text))
    found = listed_names(["a", "7", "8.0", "Park", "x"], stations, {"x": ["B"]})
    assert list(found.values()) == ["A", "A", "B", None, "B"]


# ---- Runs on stations ----


def said(town):
    return " ".join(town.scores["warnings"] + town.scores["notes"])


def test_a_column_of_variables_is_used_whatever_it_is_called(town, capsys):
    town.readings = town.readings.query("variable == 'CO'").assign(variable="NO2")
    town.readings = town.readings.rename(columns={"variable": "Stoff"})
    assert main(["run", str(town.write(observations={"variables": ["PM10"]}))]) == 2
    assert "no values of 'PM10'. The variables are: NO2" in capsys.readouterr().err


def test_a_station_with_no_position_is_left_out_if_it_has_only_wind(town):
    expected = town.run()
    mast = town.readings.query("station == 'East' and variable != 'CO'").assign(station="Mast")
    town.readings = pd.concat([town.readings, mast])
    assert_frame_equal(town.run(), expected)
    assert "The wind at 'Mast' was left out" in said(town)


def test_an_agencys_list_may_lack_a_station_and_its_aliases_can_be_withheld(town):
    names = {"station": "cve_estac", "latitude": "latitud", "longitude": "longitud"}
    town.stations = town.stations.assign(nom_estac=list("abcd"))[1:].rename(columns=names)
    series = town.run(observations={"withhold": ["d"]})
    assert series.groupby("station")["withheld"].all().to_dict() == {
        "East": False,
        "Mid": True,
        "South": False,
    }
    assert "as the list has no station 'North'" in said(town)


@pytest.mark.parametrize(
    ("unit", "value"), [("10s deg", 27), ("rad", 1.5 * np.pi), ("towards", 90)]
)
def test_a_winds_direction_is_converted_to_the_degrees_that_it_comes_from(town, unit, value):
    is_direction = town.readings["variable"] == "wind_direction"
    town.readings["unit"] = np.where(is_direction, unit, "")
    town.readings.loc[is_direction, "value"] = value
    network = town.application().network
    assert_allclose(network.wind[network.first], 2, atol=1e-12)


def test_a_run_parses_neither_other_variables_nor_other_years(town):
    expected = town.run()
    rows = [
        ("2019-05-01T00:00:00", "North", "CO", "x"),
        ("2021-05-02T00:00:00", "North", "O3", "x"),
    ]
    town.readings = pd.concat([town.readings, pd.DataFrame(rows, columns=town.readings.columns)])
    assert_frame_equal(town.run(), expected)
    with pytest.raises(pk.InputError, match="'x' is not a plain number"):
        pk.read_observations(town.folder / "readings.csv")


def test_a_window_leaves_the_clock_of_the_whole_record():
    times = ["2021-01-01T12:00+01:00", "2021-01-02T12:00+01:00", "2021-07-01T12:00+02:00"]
    path = write("a.csv", "time,CO\n" + "".join(f"{time},1\n" for time in times))
    window = pd.Timestamp("2021-06-01"), pd.Timestamp("2021-08-01")
    found = read_measurements([path], Request(["CO"], window=window))
    assert found.readings["time"].iat[-1] == pd.Timestamp("2021-07-01 11:00")


def test_a_misspelt_kind_is_the_only_complaint(capsys):
    path = write("run.toml", '[model]\nkind = "black-box"\ncommand = ["m"]\n[observations]')
    assert main(["run", str(path)]) == 2
    assert ["'black-box'" in line for line in capsys.readouterr().err.splitlines()] == [True]


# ---- A basin ----

FORCING = "date,precipitation (mm),evaporation (mm),temperature (°C)\n2024-01-10,25.4,0,-5\n"
FLOW = "date,flow (mm/day)\n2024-01-10,2\n"


def basin(forcing=FORCING, flow=FLOW, observations="", reading=""):
    write("forcing.csv", forcing), write("flow.csv", flow)
    text = f'[model]\nkind = "runoff"\nforcing = "forcing.csv"\n[model.reading]\n{reading}\n'
    text += f'[observations]\nfiles = "flow.csv"\n{observations}'
    return load_basin(load_experiment(write("run.toml", text)).settings, Path())


@pytest.mark.parametrize(
    ("forcing", "settings"),
    [
        ("time,precipitation (inch),evaporation (mm),temperature (°F)\n2024-01-10,1,0,23", {}),
        ("date,precip,pet,temp\n2024-01-10,25.4,-0.1,-5", {}),
        ("date,rainfall_cm,etp,tmean_K\n2024-01-10,2.54,0,268.15", {}),
        ("date,prcp,pet,temp\n2024-01-10,254,0,-5", {"observations": 'units = {prcp = "0.1 mm"}'}),
        (
            "Tag,N,pet,temp\n10/01/2024,25.4,0,-5",
            {
                "reading": 'columns = {date = "Tag"}\nday_first = true\n'
                'names = {N = "precipitation"}'
            },
        ),
        (
            "Tag,prcp,pet,temp\n2024-01-10,25.4,0,-5",
            {
                "observations": 'columns = {date = "Tag", value = "Q"}\nmissing = [0]',
                "flow": "Tag,Q\n2024-01-10,2",
            },
        ),
    ],
)
def test_a_forcing_comes_in_mm_and_degrees_celsius(forcing, settings):
    found = basin(forcing, **settings)
    weather = {name: values.item() for name, values in found.weather.items()}
    assert weather == pytest.approx({"precipitation": 25.4, "evaporation": 0, "temperature": -5})
    assert found.network.values().item() == 2


def test_a_forcing_with_no_temperature_names_its_other_columns():
    notes = basin(FORCING.replace("temperature", "tmax")).notes
    assert "no snow. If one of 'tmax (°C)' is the daily mean" in notes[0]


def test_an_evaporation_that_counts_downwards_is_refused():
    with pytest.raises(pk.InputError, match="Change its sign"):
        basin("date,prcp,pet (m)\n2024-01-10,1,-0.0002\n2024-01-11,1,-0.0001")


def test_a_message_about_the_forcing_says_where_its_settings_go():
    with pytest.raises(pk.InputError, match=r"setting columns.*under \[model\.reading\]"):
        basin(FORCING.replace("date", "Tag"))


@pytest.mark.parametrize(
    ("title", "observations"),
    [
        ("", "area_km2 = 432"),
        ("", "area_km2 = {Flow = 432}"),
        ("", 'stations = "gauges.csv"'),
        ("Latitude: 45\nLongitude: 7\nCatchment area (km2): 432\n", ""),
        ("Catchment area (ha): 43200\n", ""),
        ("Drainage area: 432 km2\n", ""),
    ],
)
def test_a_discharge_is_spread_over_the_basins_area(title, observations):
    write("gauges.csv", "station,area\nflow,432")
    flow = f"{title}date,discharge (m3/s)\n2024-01-10,10"
    assert basin(flow=flow, observations=observations).network.values().item() == pytest.approx(2)


def test_a_column_may_have_the_basins_area():
    assert basin(flow="date,flow (l/s),area (km2)\n2024-01-10,10000,432").network.values() == 2


def test_a_discharge_with_no_area_is_refused():
    with pytest.raises(pk.InputError, match=r"line 2: flow is in 'ft3/s'.* Set area_km2"):
        basin(flow="date,flow (cfs)\n2024-01-10,10")


def test_caravan_is_a_forcing_and_the_usgs_a_gauge(data):
    caravan = (data / "formats/caravan_camels_01022500.csv").read_text()
    usgs = (data / "formats/usgs_rdb_02177000.txt").read_text().replace("2012-09", "1981-01")
    found = basin(caravan, usgs, "area_km2 = 536")
    table = pd.read_csv("forcing.csv")
    assert_allclose(found.weather["precipitation"], table["total_precipitation_sum"])
    assert_allclose(found.weather["temperature"], table["temperature_2m_mean"])
    assert found.network.values()[0, 0] == pytest.approx(191 * 0.0283168466 * 86_400 / 536e3)


# ---- analyse ----

TABLE = "variable,lat,lon,value,error\nT,10.5,290,283.15,0.9\n"


def analysed(table, *settings, name="table.csv"):
    members = [Path(f"m{number}.nc") for number in range(4)]
    for number, path in enumerate(members):
        values = 280 + np.random.default_rng(number).normal(size=(3, 3))
        axes = {"lat": [10.0, 11, 12], "lon": [289.0, 290, 291]}
        xr.Dataset({"T": (list(axes), values, {"units": "K"})}, axes).to_netcdf(path)
    output = f"analysis{len(list(Path().glob('analysis*')))}"
    path = name if table is None else write(name, table)
    flags = [f"--observations={path}", "--variables=T", f"--output={output}"]
    assert main(["analyse", *map(str, members), *flags, *(f"--set={own}" for own in settings)]) == 0
    return xr.load_dataset(f"{output}/m0.nc")["T"].to_numpy()


@pytest.mark.parametrize(
    ("table", "settings", "note"),
    [
        (TABLE + "T,11,290,-999,0.5", [], "1 impossible readings were taken as missing"),
        (TABLE + "T,11,290,cal,0.5", ["missing=cal"], "taken to be in its field's, K"),
        ("Parameter,Latitude,Long,Concentration,error,unit\nt,10.5,-70,50,1.62,°F", [], ""),
        (
            "lat,lon,value,sd\n10.5,290,10,0.9",
            ["variable=T", 'columns={error="sd"}', "unit=degC"],
            "",
        ),
        ("variable,lon,lat,value,error\nT,10.5,290,283.15,0.9", ["swap_coordinates=true"], ""),
        (
            TABLE.replace("r\n", "r,valid\n").replace("9\n", "9,1\n") + "T,11,290,9,1,0",
            [],
            "as invalid",
        ),
        (TABLE.replace("r\n", "r,time\n").replace("9\n", "9,2020-01-01\n"), [], "states no time"),
        (TABLE.replace("r\n", "r,unit\n").replace("9\n", "9,psu\n"), [], "used as they are"),
        ("variable,lat,lon (°W),value (K),error (°F)\nT,10°30'N,70,283.15,1.62", [], ""),
        (f"variable,lat,lon,value,error (%)\nT,10.5,290,283.15,{90 / 283.15}", [], ""),
        (TABLE, ["stamps=end"], "--set stamps has no effect"),
    ],
)
def test_analyse_reads_its_table_like_any_other(capsys, table, settings, note):
    assert_allclose(analysed(table, *settings), analysed(TABLE), rtol=1e-13)
    assert note in capsys.readouterr().out.partition("error (RMS).")[2].partition("Analysed")[0]


def test_an_index_beside_positions_is_named(capsys):
    found = analysed("variable,index,lat,lon,value,error\nT,0,12,291,283,1")
    assert "was located by index" in capsys.readouterr().out
    assert_allclose(found, analysed("variable,lat,lon,value,error\nT,10,289,283,1"))


def test_a_position_is_converted_to_the_unit_of_its_axis():
    layout = Layout(("depth",), (3,), {"depth": np.array([0, 30.48, 60])}, {"depth": "meters"})
    reader = TableReader(Catalogue({"T": layout}, {}), ReadingOptions(), Doubts(), [])
    path = write("a.csv", "variable,depth (ft),value,error\nT,50,1,1")
    assert_allclose(reader.read(path, reader.headers(path))["position along depth"], 0.5)
    write("a.csv", "variable,depth,value (K),error (mK)\nT,50,1,1")
    with pytest.raises(pk.InputError, match="errors are in 'mK'"):
        reader.read(path, reader.headers(path))


def test_analyse_takes_all_tables_of_a_zip():
    second = "T,11,289.5,279,1\n"
    with zipfile.ZipFile("both.zip", "w") as archive:
        archive.writestr("a.csv", TABLE)
        archive.writestr("b.csv", TABLE.splitlines()[0] + "\n" + second)
    assert_allclose(analysed(None, name="both.zip"), analysed(TABLE + second), rtol=1e-13)


@pytest.mark.parametrize(("separator", "is_doubted"), [(",", False), (";", True)])
def test_a_point_is_a_decimal_one_and_doubted_only_without_commas(capsys, separator, is_doubted):
    rows = "variable,lat,lon,value,error\nT,10,290,270,1\nT,11,290,180,1\nT,12,290,{},1"
    found = analysed(rows.format("1.073").replace(",", separator))
    assert ("could be a thousand" in capsys.readouterr().out) == is_doubted
    assert_allclose(found, analysed(rows.format("1.0730")))


# ---- A black-box run ----


def black_box(table, observations):
    main(["init", "blackbox", "box"])
    path = Path("box/experiment.toml")
    text = path.read_text().replace('"python3"', json.dumps(sys.executable))
    period = "[period]\nstart = 2024-02-01T00:00:00Z\nstep_seconds = 3600\n"
    path.write_text(text.replace('withhold = ["C"]', observations) + period)
    write("box/observations.csv", table)
    return BlackBox(load_experiment(path).settings, path, SERIAL)


def test_a_black_box_table_takes_the_settings_that_its_messages_advise():
    table = "Date,Time,Site,variable,index,value,error\n"
    table += "".join(f"01/02/2024,03:00,A,tracer,0,{value},0.1\n" for value in (1, 2, -999))
    given = ""
    for setting in ("day_first = true", "utc_offset_hours = 1", 'duplicates = "mean"'):
        with pytest.raises(pk.InputError, match=f"[Ss]et {setting.split()[0]}"):
            black_box(table, given)
        given += f"{setting}\n"
        Path("box").rename(f"box {len(given)}")
    found = black_box(table, given)
    assert_allclose(found.network.values(), [[np.nan], [1.5]])
    assert "1 impossible readings" in found.notes[0]
