"""One cell of a header, split into a name and a unit."""

import functools
import re
from dataclasses import dataclass

from pykalman900.io.cells.numerals import as_whole, is_numeral
from pykalman900.io.names import MEASURED, is_quantity, plain_variable
from pykalman900.io.text import bare_key, clean_name
from pykalman900.io.units import is_known, is_unmistakable, plain_unit

_FULL_WIDTH = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")
_IN_BRACKETS = re.compile(r"(.+?)\s*[(\[](.+)[)\]]")
_LAST_WORD = re.compile(r"(.+?)[ _,]+(\S+)")
# After these, brackets hold a remark that does not change the role, as in "Time (UTC)".
_TAKES_A_REMARK = re.compile(
    r"(start|end)?(time|date|datetime|timestamp|hour)|fecha|hora|(site)?(lat|lon|lng|long)"
    r"|(site)?(latitude|longitude)|altitude|elevation|(catchment|drainage|basin)?area"
)
_CLOCK_WITH_ZONE = re.compile(r"(date ?time|time), ?((?:utc|gmt).*)", re.IGNORECASE)
_ZONE = re.compile(r"(?:utc|gmt)(?: ?([-+]\d\d?)(?::?([0-5]\d))?)?", re.IGNORECASE)


@dataclass(frozen=True)
class Heading:
    """For "RH (%)", the label is "RH" and the unit "%"."""

    text: str
    label: str
    unit: str
    name: str  # for a station, or a variable that has no usual name

    @functools.cached_property
    def key(self) -> str:
        """What the roles and the agencies know it by. A translation after // does not count."""
        if is_numeral(self.label):  # a code, in which the point of 1.0 must not be lost
            return as_whole(self.label)
        return bare_key(self.label.partition("//")[0])

    @functools.cached_property
    def full_key(self) -> str:
        """The same with what stands in brackets."""
        return bare_key(self.text)


@functools.lru_cache(maxsize=2**14)
def heading(field: str) -> Heading:
    """Split a field like "CO (mg/m3)" or "temp_F"."""
    text = clean_name(field)
    match = _CLOCK_WITH_ZONE.fullmatch(text)
    if match:
        return Heading(text, match[1], match[2], text)
    match = _IN_BRACKETS.fullmatch(text.translate(_FULL_WIDTH))
    if match and plain_variable(text) not in MEASURED:
        label, unit = match[1], plain_unit(match[2])
        if plain_variable(label) in MEASURED or is_unmistakable(unit):
            return Heading(text, label, unit, label)
        is_unit = re.search("[%°/]", match[2]) or (is_known(unit) and len(match[2]) > 1)
        if is_unit or is_quantity(label) or _TAKES_A_REMARK.fullmatch(bare_key(label)):
            return Heading(text, label, unit, text)
    match = _LAST_WORD.fullmatch(text)
    if match:
        label, unit = match[1], plain_unit(match[2])
        if is_unmistakable(unit):
            return Heading(text, label, unit, label)
        if is_known(unit) and (is_quantity(label) or _TAKES_A_REMARK.fullmatch(bare_key(label))):
            return Heading(text, label, unit, text)
    return Heading(text, text, "", text)


def with_any_unit(own: Heading) -> Heading:
    """Take whatever stands in brackets as the unit, as an agency's files allow."""
    match = _IN_BRACKETS.fullmatch(own.text)
    return Heading(own.text, match[1], plain_unit(match[2]), match[1]) if match else own


def zone_in(text: str) -> float | None:
    """Return the minutes from UTC that a text such as "Time (UTC+1)" states, if it does."""
    match = _ZONE.search(text)
    if match is None:
        return None
    if match[1] is None:
        return 0.0
    minutes = 60 * abs(int(match[1])) + int(match[2] or 0)
    return float(-minutes if match[1].startswith("-") else minutes)
