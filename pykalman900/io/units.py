"""The names and the units of what networks measure."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_array, real_number
from pykalman900.errors import InputError
from pykalman900.io.text import clean_name, name_key

WIND_SPEED, WIND_DIRECTION = "wind_speed", "wind_direction"
_NAMES = {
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
MEASURED = tuple(_NAMES)
POLLUTANTS = MEASURED[: MEASURED.index(WIND_SPEED)]
_GRAMS_A_MOLE = {"CO": 28.01, "O3": 48.0, "NO2": 46.006, "NO": 30.006, "NOx": 46.006, "SO2": 64.066}
USUAL_REFERENCE = 293.15  # K, at which the European Union states masses in a cubic metre
_BY_MASS = {"ng/m3": 1e-3, "ug/m3": 1.0, "mg/m3": 1e3}
_BY_VOLUME = {"ppt": 1e-3, "ppb": 1.0, "ppm": 1e3}
_SPEEDS = {"m/s": 1.0, "km/h": 1 / 3.6, "knots": 0.514444, "mph": 0.44704}
_USUAL_MEDIAN = {"CO": (20, 6e4), "O3": (0.3, 400), "NO2": (0.03, 800)}  # ppb, in outdoor air


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name_key(name))


_KNOWN = {key: name for name, more in _NAMES.items() for key in (_bare(name), *more.split())}


def plain_variable(label: str) -> str:
    """One spelling for the usual variables. Any other stays as it is."""
    label = clean_name(re.sub(r"</?sub>|\(hourly measured\)", "", label, flags=re.IGNORECASE))
    return _KNOWN.get(_bare(label), label)


def plain_unit(unit: str) -> str:
    """One spelling for the usual units. Any other stays as it is."""
    plain = re.sub(r" \(.*\)$", "", name_key(unit)).replace("\N{GREEK SMALL LETTER MU}", "u")
    plain = re.sub(r"[\^*]", "", plain.replace("\N{MINUS SIGN}", "-"))
    plain = re.sub(r"[ .]?(m-3|/ ?n?m3n?)$", "/m3", re.sub(r"[ .]?s-1$", "/s", plain)).replace(
        " ", ""
    )
    plain = {"kt": "knots", "kn": "knots", "ppbv": "ppb", "ppmv": "ppm", "mm/d": "mm/day"}.get(
        plain, plain
    )
    return plain if is_known(plain) else unit


def is_known(unit: str) -> bool:
    """Say whether the conversions know this unit."""
    return unit in _BY_MASS | _BY_VOLUME | _SPEEDS or unit in ("mm", "mm/day")


def needs_temperature(units: Iterable[str]) -> bool:
    """Whether these units mix masses and mixing ratios, which only the air's density relates."""
    given = set(units)
    return bool(given & _BY_MASS.keys() and given & _BY_VOLUME.keys())


def convert_units(
    values: ArrayLike,
    variable: str,
    unit: str,
    to: str,
    *,
    temperature: float = USUAL_REFERENCE,
    pressure: float = 101_325.0,
) -> Array:
    """Convert concentrations between ppm, ppb, ppt, mg/m3, ug/m3 and ng/m3.

    Mass and volume are related by the ideal gas law. Speeds convert between m/s, km/h, knots and
    mph.

    Parameters
    ----------
    values : array_like
        The numbers.
    variable : str
        The gas, such as ``"O3"``. NOx counts as NO2.
    unit, to : str
        Their unit, and the one that is wanted.
    temperature : float, default 293.15
        Of the air, in K.
    pressure : float, default 101325
        Of the air, in Pa.

    Returns
    -------
    ndarray
        The values in the new unit.

    Examples
    --------
    >>> pk.convert_units([50.0], "O3", "ppb", "ug/m3").round(1)
    array([99.8])
    """
    source, target, given = plain_unit(unit), plain_unit(to), real_array(values, "values")
    litres = 8314.46 * real_number(temperature, "temperature", 150, 400)
    litres /= real_number(pressure, "pressure", 100, 2e5)
    kinds = [_BY_MASS, _BY_VOLUME, _SPEEDS]
    mass = _GRAMS_A_MOLE.get(plain_variable(variable))
    if mass:
        kinds.append(_BY_MASS | {name: size * mass / litres for name, size in _BY_VOLUME.items()})
    for sizes in kinds:
        if source in sizes and target in sizes:
            return np.asarray(given * (sizes[source] / sizes[target]))
    raise InputError(f"{variable} cannot be converted from {unit!r} to {to!r}.")


def likelier_units(variable: str, unit: str, median: float) -> list[str] | None:
    """None if outdoor air can have this median in this unit, or else the units that would do."""
    limits = _USUAL_MEDIAN.get(plain_variable(variable))
    if limits is None or unit not in _BY_MASS | _BY_VOLUME or median <= 0:
        return None

    def fits(candidate: str) -> bool:
        return bool(limits[0] <= convert_units(median, variable, candidate, "ppb") <= limits[1])

    return None if fits(unit) else list(filter(fits, ("ug/m3", "mg/m3", "ppb", "ppm")))
