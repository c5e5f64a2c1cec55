"""The names of what networks measure."""

import re

from pykalman900.io.text import bare_key, clean_name

WIND_SPEED, WIND_DIRECTION = "wind_speed", "wind_direction"
# Other spellings of each, without spaces and signs.
_SPELLINGS = {
    "CO": "carbonmonoxide monoxidodecarbono",
    "O3": "ozone ozono",
    "NO2": "nitrogendioxide",
    "NO": "nitricoxide nitrogenmonoxide",
    "NOx": "nitrogenoxides nitrogenoxidesasnitrogendioxide noxasno2",
    "SO2": "sulphurdioxide sulfurdioxide",
    "PM10": "pm10particulatematter mp10",
    "PM2.5": "pm25particulatematter mp25",
    WIND_SPEED: "wspm ws modelledwindspeed",
    WIND_DIRECTION: "wd winddir modelledwinddirection",
    "precipitation": "prcp precip",
    "evaporation": "pet evapotranspiration",
    "temperature": "tair",
    "flow": "obsrun streamflow",
    "published_flow": "modrun",
}
MEASURED = tuple(_SPELLINGS)
POLLUTANTS = MEASURED[: MEASURED.index(WIND_SPEED)]
_PLAIN = {
    key: name for name, others in _SPELLINGS.items() for key in (bare_key(name), *others.split())
}

# Names that may stand in for a variable which a table lacks, the likeliest first. A table can have
# several of them, as "rain" beside "precipitation", and then they mean different things.
STAND_INS = {
    WIND_SPEED: "windspeed10m wspd",
    WIND_DIRECTION: "winddirection10m wdir",
    "precipitation": "totalprecipitation precipitationsum rainfall rain ppt prec",
    "evaporation": "potentialevaporation potentialevapotranspiration evap et0 eto etp",
    "temperature": "temp airtemperature airtemp temperature2m meantemperature meantemp "
    "temperaturemean tempmean avgtemp tmean tavg t2m",
    "flow": "discharge qobs runoff",
    "snow": "swe snowwaterequivalent",
}
_FURTHER_QUANTITIES = (
    "benzene toluene nh3 ch4 co2 h2s voc bc pm1 aqi rh humidity relativehumidity pressure "
    "dewpoint radiation visibility tmin tmax snow"
)
_QUANTITIES = {key for keys in (*STAND_INS.values(), _FURTHER_QUANTITIES) for key in keys.split()}


def plain_variable(label: str) -> str:
    """One spelling for the usual variables. Any other stays as it is."""
    label = clean_name(re.sub(r"</?sub>|\(hourly measured\)", "", label, flags=re.IGNORECASE))
    return _PLAIN.get(bare_key(label), label)


def is_quantity(label: str) -> bool:
    """Whether this is the name of something measured, and so not that of a station."""
    return plain_variable(label) in MEASURED or bare_key(label) in _QUANTITIES
