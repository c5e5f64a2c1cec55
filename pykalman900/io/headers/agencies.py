"""The table of agencies. A new one is a row here, and the first row that fits a header counts."""

from dataclasses import replace

from pykalman900.io.headers.agency import Agency

_WIND = {"windspeed": "m/s", "winddirection": ""}
_SIX_POLLUTANTS = {"pm25 pm10 so2 no2 co o3": "ug/m3"}

# ---- Air quality ----

_EEA = Agency(
    "EEA",
    marks="airpollutant",
    irrelevant="countrycode namespace airqualitynetwork samplingpoint samplingprocess sample "
    "airpollutantcode verification",
)
_EEA_DOWNLOAD = Agency(
    "EEA download",
    marks="samplingpoint pollutant aggtype",
    is_tested=False,
    roles={"station": "samplingpoint", "averaging": "aggtype"},
    irrelevant="verification resulttime datacapture fkobservationlog",
    station_aliases=(r"(?<=^../).+", r"(?<![A-Z0-9])[A-Z]{2}[A-Z0-9]{4,5}(?![A-Z0-9])"),
    variables={
        "1": "SO2",
        "5": "PM10",
        "7": "O3",
        "8": "NO2",
        "9": "NOx",
        "10": "CO",
        "38": "NO",
        "6001": "PM2.5",
    },
    utc_offset_hours=1,  # all year
)
_OPENAQ = Agency(
    "OpenAQ",
    marks="parameter",
    evidence=r"attribution|(?=.*\b(datetime)?utc\b)(?=.*\b(datetime)?local\b)",
    irrelevant="sensorsid timezone ismobile ismonitor ownername",
    stamps="end",
)
_UK_AIR = Agency(
    "UK-AIR",
    marks="date time status !station !site !sitename !location !value !concentration",
    evidence="uk-air",
    wide="variables",
    has_sites_above=True,
    valid_flags="n",  # not verified yet
    has_unit_in_flag=True,
    day_first=True,
    stamps="end",
    dates_name_their_day=True,
    utc_offset_hours=0,
)
_UK_AIR_FLAT = replace(_UK_AIR, name="UK-AIR flat file", marks=f"{_UK_AIR.marks} unit")
# With no title, only the order of the columns speaks for it.
_WITHOUT_TITLE = [
    replace(agency, evidence=r"^date time \S+ status", clock_is_assumed=True)
    for agency in (_UK_AIR_FLAT, _UK_AIR)
]
_MADRID = Agency(
    "Madrid",
    marks="estacion magnitud h01",
    roles={"variable": "magnitud"},
    irrelevant="provincia municipio puntomuestreo",
    variables={
        "0?1": "SO2",
        "0?6": "CO",
        "0?7": "NO",
        "0?8": "NO2",
        "0?9": "PM2.5",
        "10": "PM10",
        "12": "NOx",
        "14": "O3",
        "20": "toluene",
        "30": "benzene",
        "35": "ethylbenzene",
        "42": "total hydrocarbons",
        "43": "methane",
        "44": "non-methane hydrocarbons",
        "80": "ultraviolet radiation",
        "81": "wind_speed",
        "82": "wind_direction",
        "83": "temperature",
        "86": "relative humidity",
        "87": "pressure",
        "88": "solar radiation",
        "89": "precipitation",
    },
    units=_WIND
    | {
        "co 42 43 44": "mg/m3",
        "so2 no no2 nox pm25 pm10 o3 20 30 35": "ug/m3",
        "80": "mW/m2",
        "83": "°C",
        "86": "%",
        "87": "hPa",
        "88": "W/m2",
        "89": "mm",
    },
    valid_flags="v",
    invalid_flags=".*",
    stamps="end",
)
_MEXICO_CITY = Agency(
    "Mexico City",
    marks="fecha hora mer|ped tla|xal|fac|sag",  # stations that have reported for decades
    wide="stations",
    variables={"wsp": "wind_speed", "wdr": "wind_direction", "tmp": "temperature"},
    units=_WIND
    | {"co": "ppm", "o3 no no2 nox so2": "ppb", "pm10 pm25": "ug/m3", "temperature": "°C"},
    averaging_hours=1,
    stamps="end",
)
_EPA_VARIABLES = {
    "42101": "CO",
    "42401": "SO2",
    "42601 nitricoxideno": "NO",
    "42602 nitrogendioxideno2": "NO2",
    "42603 oxidesofnitrogennox": "NOx",
    "44201": "O3",
    "81102 pm10total010umstp pm1081102": "PM10",
    "88101 88502 pm25localconditions acceptablepm25.* pm2588101 pm2588502": "PM2.5",
    "61103 windspeedresultant rws": "wind_speed",
    "61104 winddirectionresultant rwd": "wind_direction",
    "62101 outdoortemperature": "temperature",
}
EPA_SITE = {"statecode": 2, "countycode": 3, "sitenum|sitenumber": 4}
_EPA_HOURLY = Agency(
    "US EPA hourly",
    marks="statecode countycode sitenum samplemeasurement",
    is_tested=False,
    roles={
        "date": "dategmt",
        "time": "timegmt",
        "variable": "parametername parametercode",
        "value": "samplemeasurement",
    },
    irrelevant="parametercode poc mdl uncertainty qualifier method.* dateoflastchange",
    station_parts=EPA_SITE,
    variables=_EPA_VARIABLES,
    has_parallel_instruments=True,
    averaging_hours=1,
)
_EPA_DAILY_SUMMARY = replace(
    _EPA_HOURLY,
    name="US EPA daily summary",
    marks="statecode countycode sitenum datelocal arithmeticmean",
    roles={"variable": "parametername parametercode", "value": "arithmeticmean"},
    irrelevant=f"{_EPA_HOURLY.irrelevant} sampleduration pollutantstandard eventtype "
    "observation.* 1stmax.* aqi localsitename cbsaname",
    averaging_hours=24,
)
_EPA_DAILY = Agency(
    "US EPA daily",
    marks="siteid poc daily(mean|max).*concentration",
    roles={
        "station": "sitename localsitename siteid",
        "code": "siteid",
        "variable": "aqsparameterdesc(ription)? aqsparametercode",
        "value": "daily(mean|max).*concentration",
    },
    irrelevant="poc dailyaqivalue dailyobscount percentcomplete aqsparametercode method.* cbsa.* "
    "(state|county)(fips)?code",
    variables=_EPA_VARIABLES,
    cautions={
        "dailymax.*": "its values are each day's highest, and they are read as daily means. Use "
        "them only with a model of those maxima, or download the hourly values."
    },
    has_parallel_instruments=True,
    day_first=False,
    averaging_hours=24,
)
_AIRNOW_TECH = Agency(
    "AirNow-Tech",
    marks="siteaqs param",
    roles={
        "date": "dateutc",
        "time": "timeutc",
        "station": "site siteaqs",
        "code": "siteaqs",
        "averaging": "duration",
        "flag": "qccode",
        "zone": "offsetlst",
    },
    irrelevant="paramaqs poc method",
    variables=_EPA_VARIABLES,
    has_parallel_instruments=True,
    valid_flags="[0-3]",  # valid, adjusted, averaged and interpolated
    invalid_flags="[4-9]",
    day_first=False,
)
_CNEMC = Agency(
    "CNEMC",
    marks=r"date hour type \d{4}a",
    roles={"variable": "type"},
    wide="stations",
    units={"aqi": "", "co co24h": "mg/m3", "(pm25|pm10|so2|no2|o3)(8h)?(24h)?": "ug/m3"},
    averaging_hours=1,
    stamps="end",
    utc_offset_hours=8,
)
_CPCB = Agency(
    "CPCB",
    marks="fromdate todate",
    evidence="pollution control|prescribed standards|avgperiod",
    roles={"time": "fromdate", "end": "todate"},
    wide="variables",
    day_first=True,
    utc_offset_hours=5.5,
)
_SINCA = Agency(
    "SINCA",
    marks="registrosvalidados",
    roles={"value": "registrosvalidados"},
    further_values="registrospreliminares registrosnovalidados",  # by how far they are checked
    decimal=",",
    day_first=True,
    has_short_dates=True,
)
_BEIJING = Agency(
    "Beijing",
    marks="wspm",
    irrelevant="temp pres dewp rain",
    wide="variables",
    units=_WIND | _SIX_POLLUTANTS | {"temp dewp": "°C", "pres": "hPa", "rain": "mm"},
)
_LIKE_BEIJING = Agency(
    "",
    marks="year month day hour station !unit !units !value",
    units=_SIX_POLLUTANTS,
    units_are_assumed=True,
)
_NAPS = Agency(
    "NAPS",
    marks="napsid pollutant",
    is_tested=False,
    roles={"station": "napsid"},
    irrelevant="pt provinceterritory method.*",
    units={"co": "ppm", "o3 no no2 nox so2": "ppb", "pm25 pm10": "ug/m3"},
    stamps="end",
)
# Its data sets differ in their units and their clocks.
_OPENAIR = Agency(
    "openair",
    marks="date ws wd !time !hour",
    irrelevant="code",
    wide="variables",
    units=_WIND,
)

# ---- Weather ----

_OPEN_METEO = Agency(
    "Open-Meteo",
    marks="time",
    evidence="utc.offset.seconds",
    irrelevant="sunrise sunset",
    wide="variables",
    variables={
        "temperature2m temperature2mmean": "temperature",
        "precipitation precipitationsum": "precipitation",
        "et0faoevapotranspiration": "evaporation",
        "windspeed10m windspeed10mmean": "wind_speed",
        "winddirection10m winddirection10mdominant": "wind_direction",
    },
    has_units_in_brackets=True,
    ending_sums="precipitation rain showers snowfall .*evapotranspiration .*radiation",
)
_IEM = Agency(
    "IEM",
    marks="station valid !time !date !datetime !timestamp !value !year",
    roles={"time": "valid"},
    irrelevant=r"skyc\d wxcodes metar peakwindtime",
    variables={
        "sknt": "wind_speed",
        "sped": "wind_speed",
        "drct": "wind_direction",
        "tmpc": "temperature",
        "tmpf": "temperature",
    },
    units={
        "sknt gust peakwindgust": "knots",
        "sped gustmph": "mph",
        "drct peakwinddrct": "",
        "tmpf dwpf feel": "°F",
        "tmpc dwpc": "°C",
        "relh": "%",
        r"p01i iceaccretion\dhr snowdepth": "inch",
        "p01m": "mm",
        "mslp": "hPa",
        "alti": "inHg",
        "vsby": "miles",
        r"skyl\d": "ft",
    },
    missing=("m", "t"),  # T is a trace of rain, too little to measure
    averaging_hours=1,
    utc_offset_hours=0,
    clock_is_assumed=True,
)
_METEOSTAT = Agency(
    "Meteostat",
    marks="wdir wspd prcp dwpt|rhum|tavg",
    is_tested=False,
    wide="variables",
    variables={"wspd": "wind_speed", "wdir": "wind_direction", "temp tavg": "temperature"},
    units={
        "wspd wpgt": "km/h",
        "wdir coco": "",
        "temp dwpt tavg tmin tmax": "°C",
        "rhum": "%",
        "prcp snow": "mm",
        "pres": "hPa",
        "tsun": "min",
    },
    utc_offset_hours=0,
    clock_is_assumed=True,
)
_GHCN_DAILY = Agency(
    "GHCN-Daily",
    marks="station date (prcp|tmax|tmin|tavg|snow)attributes",
    roles={"aliases": "name"},
    irrelevant="fmtm pgtm",  # times of day
    variables={
        "tavg": "temperature",
        "snow": "snowfall",
        "snwd": "snow_depth",
        "wesd": "snow",
        "evap": "pan_evaporation",
    },
    units={
        "prcp wesd wesf evap mdpr": "0.1 mm",
        "snow snwd": "mm",
        "tmax tmin tavg tobs": "0.1 °C",
        r"awnd wsf\w": "0.1 m/s",
        r"wdf\w w[tv]\d\d": "",
    },
    units_need_whole_numbers=True,
    valid_flags="[^,]*(,(,.*)?)?",  # the second of the flags is the failed check
    invalid_flags=".*",
    averaging_hours=24,
)

# ---- Rivers ----

_USGS = Agency(
    "USGS",
    marks="agencycd siteno datetime",
    roles={"station": "siteno", "zone": "tzcd"},
    irrelevant="agencycd",
    variables={r"\d*0006000003": "flow", r"\d*00060": "flow"},  # the daily mean, and instants
    units={r"\d*00060(0000\d)?": "ft3/s", r"\d*00065(0000\d)?": "ft", r"\d*00010(0000\d)?": "°C"},
    missing=("ice", "eqp", "ssn", "dis", "bkw", "rat", "mnt", "fld", "dry", "zfl", "pr", "***"),
    valid_flags="[ap].*",  # approved and provisional
)
_GRDC = Agency(
    "GRDC",
    marks="yyyymmdd hhmm value",
    roles={"date": "yyyymmdd"},
    irrelevant="hhmm",
    variables={"value": "flow"},
    units={"flow": "m3/s"},
    averaging_hours=24,
)
_CAMELS = Agency(
    "CAMELS",
    marks="obsrun",
    units={"swe": "mm", "tair": "°C", "prcp raim pet et modrun obsrun": "mm/day"},
    averaging_hours=24,  # its days are stamped at noon
)
_CARAVAN = Agency(
    "Caravan",
    marks="date totalprecipitationsum potentialevaporationsum.*",
    wide="variables",
    variables={
        "totalprecipitationsum": "precipitation",
        "potentialevaporationsumfaopenmanmonteith": "evaporation",
        "potentialevaporationsum(era5land)?": "evaporation",
        "temperature2mmean": "temperature",
    },
    units={
        "totalprecipitationsum potentialevaporationsum.* streamflow": "mm/day",
        "snowdepthwaterequivalent.*": "mm",
        "surfacenet.*": "W/m2",
        "surfacepressure.*": "kPa",
        ".*temperature2m.*": "°C",
        "[uv]componentofwind.*": "m/s",
        "volumetricsoilwater.*": "m3/m3",
    },
    averaging_hours=24,
)

AGENCIES = (
    _EEA,
    _EEA_DOWNLOAD,
    replace(_OPENAQ, name="OpenAQ archive", marks="sensorsid", evidence=""),
    _OPENAQ,
    _UK_AIR_FLAT,
    _UK_AIR,
    *_WITHOUT_TITLE,
    _MADRID,
    _MEXICO_CITY,
    _EPA_HOURLY,
    _EPA_DAILY_SUMMARY,
    _EPA_DAILY,
    _AIRNOW_TECH,
    _CNEMC,
    _CPCB,
    _SINCA,
    _BEIJING,
    _NAPS,
    _OPENAIR,
    _OPEN_METEO,
    _IEM,
    _METEOSTAT,
    # The download that its user puts together has the name first, and inches or mm as was chosen.
    replace(_GHCN_DAILY, evidence=r"^station name ", units={}),
    _GHCN_DAILY,
    _USGS,
    _GRDC,
    _CAMELS,
    _CARAVAN,
    _LIKE_BEIJING,
)
