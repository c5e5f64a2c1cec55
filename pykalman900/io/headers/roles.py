"""The usual names of each role that a column can have, whoever wrote the table.

They are without spaces and signs. Of several in one header, the first counts.
"""

import re

from pykalman900.io.text import bare_key

POSITION = ("latitude", "longitude")
TIME_ROLES = {
    "time": "time local datetimelocal datetimebegin datetime timestamp start starttime timestart "
    "begin utc datetimeutc timeutc hora horahhmm timelocal localtime timegmt datetimestart "
    "dateandtime fechahora readingdatetime",
    "end": "datetimeend end endtime timeend hourending timeending",
    "date": "date fecha fechayymmdd datelocal localdate dateutc dategmt startdate fromdate",
    "end_date": "enddate todate",
    "year": "year yr ano año",
    "month": "month mnth mo mes",
    "day": "day dy dia",
    "hour": "hour hr",
    "minute": "minute",
}
PLACE_ROLES = {
    "station": "station airqualitystationeoicode airqualitystation stationname site sitename "
    "location locationname estacion estación stationid siteid locationid stationcode sitecode "
    "gaugeid",
    "latitude": "latitude lat latitud sitelatitude stationlatitude 纬度",
    "longitude": "longitude lon lng long longitud sitelongitude stationlongitude 经度",
    "elevation": "elevation altitude elev altitud stationelevation siteelevation",
    "type": "stationtype sitetype environmenttype",
}
VALUE_ROLES = {
    "variable": "variable parameter airpollutant pollutant species param parametername component",
    "value": "value concentration",
    "unit": "unit units unitofmeasurement unitsofmeasure",
    "validity": "validity valid isvalid",
    "flag": "flag status qc qcflag quality",
}
MEASUREMENT_ROLES = TIME_ROLES | PLACE_ROLES | VALUE_ROLES | {"averaging": "averagingtime"}

# In a list of stations, plainer words cannot be taken for a variable.
STATION_ROLES = PLACE_ROLES | {
    "station": f"station site {PLACE_ROLES['station']} name gauge gaugename code id stid "
    "ukairid sheet alias 监测点编码 监测点名称",
    "elevation": f"{PLACE_ROLES['elevation']} alt",
    "type": f"type {PLACE_ROLES['type']} classification",
    "area": "area catchmentarea drainagearea basinarea",
    "cell": "cell",  # of a basin's raster
}

# A further column with another name of one of these roles says the same again.
REPEATABLE_ROLES = {*TIME_ROLES, *PLACE_ROLES}

# Columns of text that say nothing about a value.
REMARKS = re.compile(
    r"(comment|remark|note|description|source|provider|owner|operator|agency|network|attribution"
    r"|address|city|town|county|state|province|region|country|datum|licen[cs]e|url)s?(name|iso)?"
)
# Columns of numbers that are no measurements, by the last word of their heading.
IDENTIFIER = re.compile(
    r"(.*[\W_])?(code|id|fips|poc|zip|nr|num|(station|site|sensor|device|gauge)[\W_]*(index|number|no))",
    re.IGNORECASE,
)
ROW_NUMBER = re.compile(r"|no|n|nr|row|record|index|id|x|unnamed0|indexlevel0")


def geographic_role(axis: str) -> str | None:
    """Return "latitude" or "longitude" if a field's axis is named as one of those."""
    return next((role for role in POSITION if bare_key(axis) in PLACE_ROLES[role].split()), None)
