"""The table of agencies' lists of stations. "aliases" are further names, and units go by role."""

from pykalman900.io.headers.agencies import EPA_SITE
from pykalman900.io.headers.agency import Agency

STATION_LISTS = (
    Agency(
        "Madrid's stations",
        marks="codigocorto estacion",
        roles={"type": "nomtipo", "aliases": "codigo codigocorto"},
        irrelevant=".*",
    ),
    Agency(
        "Mexico City's stations",
        marks="cveestac",
        roles={"station": "cveestac", "aliases": "nomestac idstation"},
        irrelevant=".*",
    ),
    Agency(
        "CAMELS gauges",
        marks="gaugeid gaugelat gaugelon",
        roles={
            "station": "gaugeid",
            "latitude": "gaugelat",
            "longitude": "gaugelon",
            "elevation": "elevmean",
            "area": "areagages2 area",
        },
        irrelevant=".*",
    ),
    Agency(
        "US EPA sites",
        marks="statecode countycode sitenum|sitenumber !datelocal",
        is_tested=False,
        roles={"type": "locationsetting", "aliases": "localsitename"},
        irrelevant=".*",
        station_parts=EPA_SITE,
    ),
    Agency(
        "EEA sampling points",
        marks="airqualitystationeoicode samplingpoint(id)? latitude",
        is_tested=False,
        roles={
            "type": "airqualitystationtype",
            "aliases": "samplingpoint(id)? airqualitystationname",
        },
        irrelevant=".*",
    ),
    Agency(
        "USGS sites",
        marks="siteno declatva declongva",
        is_tested=False,
        roles={
            "station": "siteno",
            "latitude": "declatva",
            "longitude": "declongva",
            "elevation": "altva",
            "area": "drainareava",
            "aliases": "stationnm",
        },
        irrelevant=".*",
        units={"elevation": "ft", "area": "mi2"},
    ),
)
