"""The units of what networks measure: their spellings, and the conversions between them."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_array, real_number
from pykalman900.errors import InputError
from pykalman900.io.names import plain_variable
from pykalman900.io.text import name_key

USUAL_REFERENCE = 293.15  # K, at which the European Union states masses in a cubic metre
USUAL_PRESSURE = 101_325.0  # Pa
_GRAMS_A_MOLE_OF_AIR = 28.9647
_MOLECULES_A_MOLE = 6.02214076e23
_GRAMS_A_MOLE = {"CO": 28.01, "O3": 48.0, "NO2": 46.006, "NO": 30.006, "NOx": 46.006, "SO2": 64.066}
_USUAL_MEDIAN = {"CO": (20, 6e4), "O3": (0.3, 400), "NO2": (0.03, 800)}  # ppb, in outdoor air

# The size of each unit, among those of its kind.
_BY_MASS = {"ng/m3": 1e-3, "ug/m3": 1.0, "mg/m3": 1e3}
_BY_VOLUME = {"ppt": 1e-3, "ppb": 1.0, "ppm": 1e3, "mol/mol": 1e9}
# Models have these too.
_BY_MASS_IN_MODELS = _BY_MASS | {"kg/m3": 1e9, "g/m3": 1e6}
_MASS_RATIOS = {"ug/kg": 1.0, "mg/kg": 1e3, "g/kg": 1e6, "kg/kg": 1e9}
_BY_NUMBER = {"molec/cm3": 1.0, "mol/m3": _MOLECULES_A_MOLE / 1e6}
_SPEEDS = {"m/s": 1.0, "km/h": 1 / 3.6, "knots": 0.514444, "mph": 0.44704, "cm/s": 0.01}
_LENGTHS = {"mm": 1.0, "cm": 10.0, "m": 1e3, "km": 1e6, "inch": 25.4, "ft": 304.8}
_DAILY_DEPTHS = {"mm/day": 1.0, "cm/day": 10.0, "inch/day": 25.4, "mm/h": 24.0}
_DAILY_DEPTHS |= {"kg/m2/s": 86_400.0, "l/s/km2": 0.0864}
DISCHARGES = {
    "m3/s": 1.0,
    "l/s": 1e-3,
    "ft3/s": 0.3048**3,
    "ML/day": 1 / 86.4,
    "m3/day": 1 / 86_400,
}
_AREAS = {"km2": 1.0, "m2": 1e-6, "ha": 0.01, "mi2": 1.609344**2}
_PRESSURES = {"Pa": 1.0, "hPa": 100.0, "kPa": 1000.0}
_IN_AIR = (_BY_MASS_IN_MODELS, _BY_VOLUME, _MASS_RATIOS, _BY_NUMBER)
_KINDS = (*_IN_AIR, _SPEEDS, _LENGTHS, _DAILY_DEPTHS, DISCHARGES, _AREAS, _PRESSURES)
# The size of a degree, and the scale's reading where water freezes.
_TEMPERATURES = {"°C": (1.0, 0.0), "K": (1.0, 273.15), "°F": (5 / 9, 32.0)}
_CONVERTIBLE = {unit for kind in (*_KINDS, _TEMPERATURES) for unit in kind}

# Other spellings, in lower case and without spaces.
_SPELLINGS = {
    "ug/m3": "micrograms/m3 microgram/m3 "
    "ug-m3 ug/m3lc ug/m3sc ug/m3stp micrograms/cubicmeter microgramspercubicmeter "
    "微克/立方米",
    "mg/m3": "mg-m3 毫克/立方米",
    "ng/m3": "ng-m3 nanograms/cubicmeter",
    "ppb": "ppbvdry ppbvol nmolmol-1 ppbv partsperbillion nmol/mol",
    "ppm": "ppmvdry umolmol-1 ppmv partspermillion umol/mol",
    "ppt": "pptv",
    "mol/mol": "molmol-1 molemole-1 molmol-1dry mol/moldry mole/mole ppv v/v",
    "kg/kg": "kgkg-1 kgkg-1dry",
    "g/kg": "gkg-1",
    "ug/kg": "ugkg-1 ug/kg-dryair ug/kg-dry-air",
    "molec/cm3": "molecules/cm3 molecule/cm3",
    "m/s": "m/sec meters/second",
    "km/h": "kmh kph km/hr",
    "knots": "kt kts kn knot",
    "mph": "mp/h miles/hour",
    "m": "meter meters metre metres",
    "km": "kilometer kilometers kilometre kilometres",
    "mm": "millimeters millimetres l/m2",
    "inch": "in inches",
    "ft": "feet",
    "mm/day": "mm/d mmday-1 mmd-1",
    "inch/day": "in/day in/d",
    "mm/h": "mm/hr mmh-1",
    "kg/m2/s": "kgm-2/s",
    "ML/day": "ml/d",
    "m3/day": "m3/d",
    "m3/s": "cms cumecs m3/sec",
    "ft3/s": "cfs cubicfeetpersecond",
    "hPa": "mb mbar millibar millibars",
    "°C": "c oc degc deg_c deg.c celsius degreec degreesc degree_c degrees_c degreescelsius "
    "degree_celsius degreescentigrade",
    "°F": "f of degf deg_f deg.f fahrenheit degreesf degree_f degreesfahrenheit",
    "K": "kelvin degk",
}
_PLAIN = {unit.lower(): unit for unit in _CONVERTIBLE}
_PLAIN |= {other: unit for unit, others in _SPELLINGS.items() for other in others.split()}


@functools.lru_cache(maxsize=4096)
def plain_unit(unit: str) -> str:
    """One spelling for the usual units. Any other stays as it is."""
    plain = re.sub(r" \(.*\)$", "", name_key(unit)).replace("\N{GREEK SMALL LETTER MU}", "u")
    plain = re.sub(r"[\^*]", "", plain.replace("\N{MINUS SIGN}", "-"))
    plain = re.sub(r"[ .]?s-1$", "/s", plain)
    plain = re.sub(r"[ .]?cm-3$", "/cm3", plain)
    plain = re.sub(r"[ .]?(m-3|/ ?n?m3n?)$", "/m3", plain)
    return _PLAIN.get(plain.replace(" ", ""), unit)


def without_datum(unit: str) -> str:
    """Return a height's unit without its "above sea level", as in "m a.s.l."."""
    return re.sub(r" ?a\.?s\.?l\.?$", "", unit.lower())


def is_known(unit: str) -> bool:
    """Say whether the conversions know this unit, in its plain spelling."""
    return unit in _CONVERTIBLE


def is_concentration(unit: str) -> bool:
    """Say whether this is a mass in a volume of air, or a mixing ratio."""
    return unit in _BY_MASS or unit in _BY_VOLUME


def is_in_air(unit: str) -> bool:
    """Say whether this is a concentration, in a unit of networks or of models."""
    return any(unit in kind for kind in _IN_AIR)


def is_pressure(unit: str) -> bool:
    """Say whether this is a unit of pressure."""
    return unit in _PRESSURES


def depth_unit_for(unit: str) -> str | None:
    """Return "mm" for a length, "mm/day" for a length in a time, and else None."""
    if unit in _LENGTHS:
        return "mm"
    return "mm/day" if unit in _DAILY_DEPTHS else None


def upwind_degrees(directions: Array, unit: str) -> Array | None:
    """Return the degrees that a wind comes from, or None if the unit is not known."""
    key = name_key(unit)
    if re.search(r"\bto(wards?)?\b", key):
        return np.asarray((directions + 180) % 360)
    if re.fullmatch(r"rad(ians?)?", key):
        return np.asarray(np.degrees(directions) % 360)
    if re.match(r"(10s|tens)\b", key):
        return np.asarray(10 * directions)
    return directions if re.match(r"$|[°o]|deg|grad|compass|from", key) else None


def is_temperature(unit: str) -> bool:
    """Say whether this is a scale of temperature."""
    return unit in _TEMPERATURES


def is_unmistakable(unit: str) -> bool:
    """Whether this unit cannot be part of a name, as the "C" of "Site C" could be."""
    return is_concentration(unit) or unit in _SPEEDS.keys() - {"cm/s"} or unit in ("mm", "mm/day")


def needs_temperature(units: Iterable[str]) -> bool:
    """Whether these units mix masses and mixing ratios, which only the air's density relates."""
    given = set(units)
    in_a_volume = given & {*_BY_MASS_IN_MODELS, *_BY_NUMBER}
    return bool(in_a_volume and given & {*_BY_VOLUME, *_MASS_RATIOS})


def convert_units(
    values: ArrayLike,
    variable: str,
    unit: str,
    to: str,
    *,
    temperature: ArrayLike = USUAL_REFERENCE,
    pressure: ArrayLike = USUAL_PRESSURE,
) -> Array:
    """Convert concentrations between ppm, ppb, ppt, mg/m3, ug/m3 and ng/m3.

    Models' units convert too: mol/mol, kg/kg, ug/kg, kg/m3 and molec/cm3. Mass and volume are
    related by the ideal gas law.

    Speeds convert between m/s, km/h, knots and
    mph, and so do the usual units of temperature, length, discharge, area and pressure.

    Parameters
    ----------
    values : array_like
        The numbers.
    variable : str
        The gas, such as ``"O3"``. NOx counts as NO2.
    unit, to : str
        Their unit, and the one that is wanted.
    temperature : float or array_like, default 293.15
        Of the air, in K.
    pressure : float or array_like, default 101325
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
    litres = 8314.46 * _within(temperature, "temperature", 150, 400)
    litres = litres / _within(pressure, "pressure", 100, 2e5)  # of a mole of air
    if source in _TEMPERATURES and target in _TEMPERATURES:
        return _on_other_scale(given, source, target)
    for sizes in (*_KINDS, _in_micrograms(variable, litres)):
        if source in sizes and target in sizes:
            return np.asarray(given * (sizes[source] / sizes[target]))
    raise InputError(f"{variable} cannot be converted from {unit!r} to {to!r}.")


def _within(given: ArrayLike, name: str, low: float, high: float) -> Any:
    if np.ndim(given) == 0:
        return real_number(given, name, low, high)
    values = real_array(given, name)
    for extreme in (values.min(), values.max()) if values.size else ():
        real_number(extreme, name, low, high)
    return values


def _in_micrograms(variable: str, litres: Any) -> dict[str, Any]:
    """The size of each unit in ug/m3. Particles have no molar mass, and so fewer units."""
    density = _GRAMS_A_MOLE_OF_AIR / litres  # kg/m3
    sizes = _BY_MASS_IN_MODELS | {name: size * density for name, size in _MASS_RATIOS.items()}
    mass = _GRAMS_A_MOLE.get(plain_variable(variable))
    if mass:
        sizes |= {name: size * mass / litres for name, size in _BY_VOLUME.items()}
        sizes |= {name: 1e12 * size * mass / _MOLECULES_A_MOLE for name, size in _BY_NUMBER.items()}
    return sizes


def _on_other_scale(temperatures: Array, source: str, target: str) -> Array:
    if source == target:
        return np.array(temperatures)
    degree, freezing = _TEMPERATURES[source]
    celsius = (temperatures - freezing) * degree
    degree, freezing = _TEMPERATURES[target]
    return np.asarray(celsius / degree + freezing)


def has_usual_median(variable: str, unit: str) -> bool:
    """Whether ``likelier_units`` can judge values of this variable in this unit."""
    return plain_variable(variable) in _USUAL_MEDIAN and is_concentration(unit)


def likelier_units(variable: str, unit: str, median: float) -> list[str] | None:
    """None if outdoor air can have this median in this unit, or else the units that would do."""
    if not has_usual_median(variable, unit) or median <= 0:
        return None
    limits = _USUAL_MEDIAN[plain_variable(variable)]

    def fits(candidate: str) -> bool:
        return bool(limits[0] <= convert_units(median, variable, candidate, "ppb") <= limits[1])

    return None if fits(unit) else list(filter(fits, ("ug/m3", "mg/m3", "ppb", "ppm")))
