"""The unit of a variable's values: set by the user, stated, known from the agency, or unknown."""

from __future__ import annotations

from dataclasses import dataclass

from pykalman900.io.headers.agency import Agency
from pykalman900.io.layouts.request import Variable
from pykalman900.io.names import POLLUTANTS, WIND_DIRECTION, WIND_SPEED, plain_variable
from pykalman900.io.options import ReadingOptions
from pykalman900.io.text import bare_key, name_key
from pykalman900.io.units import is_unmistakable, plain_unit

SET, STATED, KNOWN, ASSUMED, UNKNOWN = (
    "set",
    "stated",
    "known",
    "assumed",
    "unknown",
)
_TENTHS = "0.1 "


@dataclass(frozen=True)
class Unit:
    """A unit, and where it comes from."""

    name: str
    origin: str
    divisor: int = 1  # of the values, as where they count tenths of the unit

    def __str__(self) -> str:
        if self.origin == UNKNOWN:
            return "in an unknown unit"
        if not self.name:
            return "in no unit"
        return f"in {'tenths of ' * (self.divisor == 10)}{self.name} ({self.origin})"


def unit_of(variable: Variable, stated: str, agency: Agency, options: ReadingOptions) -> Unit:
    """Return the unit of values for which the file says ``stated``."""
    labels = {variable.plain, variable.label.label, variable.label.text}
    for name, unit in (options.units or {}).items():
        if name_key(plain_variable(name)) in map(name_key, labels):
            return _plain(unit, SET)
    may_be_set = options.unit is not None and variable.plain not in (WIND_SPEED, WIND_DIRECTION)
    is_odd = variable.plain in POLLUTANTS and not is_unmistakable(plain_unit(stated))
    if stated and not (may_be_set and is_odd):
        plain = _plain(stated, STATED)
        is_respelt = is_unmistakable(plain.name) or plain.divisor != 1
        return plain if is_respelt else Unit(stated, STATED)
    known = agency.unit_for(variable.label.key, bare_key(variable.plain))
    if known is not None and not stated and not (agency.units_are_assumed and may_be_set):
        return _plain(known, ASSUMED if agency.units_are_assumed else KNOWN)
    if may_be_set:
        return _plain(options.unit or "", SET)
    return Unit("", KNOWN if variable.plain == WIND_DIRECTION else UNKNOWN)


def _plain(unit: str, origin: str) -> Unit:
    if unit.startswith(_TENTHS):
        return Unit(plain_unit(unit.removeprefix(_TENTHS)), origin, 10)
    return Unit(plain_unit(unit), origin)
