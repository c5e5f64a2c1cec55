"""The settings that say how to read measurement files, where the files themselves do not."""

import codecs
import difflib
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from pykalman900.errors import InputError

TimeRole = Literal["time", "date", "end", "year", "month", "day", "hour", "minute"]
StationRole = Literal["station", "latitude", "longitude", "elevation", "type", "area", "cell"]
Role = Literal[TimeRole, StationRole, "variable", "value", "unit", "flag", "zone", "error", "step"]
_MISSING_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, 99999, 999999)
_MISSING_CODES_OF_LOGGERS = (-6999, -7999)


def listed(value: Any) -> Any:
    """Let a single value stand for a list of one."""
    if isinstance(value, str | int | float):
        return [value]
    return list(value) if isinstance(value, tuple | set) else value


def _known_encoding(name: str) -> str:
    try:
        b"a".decode(codecs.lookup(name).name, "ignore")
    except LookupError:
        raise ValueError('it must name a text encoding, such as "cp1252"') from None
    return name


Encoding = Annotated[str, AfterValidator(_known_encoding)]
Codes = Annotated[list[str | float], BeforeValidator(listed)]
Texts = Annotated[list[str], BeforeValidator(listed)]


class Section(BaseModel):
    """A table of settings, which refuses unknown keys and values of the wrong type."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)


class ReadingOptions(Section):
    """The settings that say how to read a measurement file, where the file does not tell."""

    encoding: Encoding | None = None
    """The code page of a file with no byte-order mark, such as `"gbk"`."""
    columns: dict[Role, str] | None = None
    """The headers by role, for the files that have them: `{time = "Zeit", value = "Wert"}`. The
    roles `error` and `step` are for readings of a model's own fields.
    """
    station: str | None = None
    """The station, for a table that names none."""
    variable: str | None = None
    """The variable, for a table that names none."""
    unit: str | None = None
    """The unit of values that state none, or of a pollutant whose unit is not known. It is not for
    the wind.
    """
    units: dict[str, str] | None = None
    """The true unit of a variable, whatever the files say: `{CO = "ppm"}`."""
    day_first: bool | None = None
    """Whether `01/02/2024` is in February."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for numbers such as `1,250`, or `1.073` in text that commas do not
    separate.
    """
    stamps: Literal["start", "end"] | None = None
    """Whether a time starts or ends the hour that its value is the mean of."""
    utc_offset_hours: Annotated[float, Field(ge=-12, le=14)] | None = None
    """The zone of times that state none."""
    averaging_hours: Literal[1, 24] | None = None
    """Whether the values are hourly or daily means."""
    missing: Codes | None = None
    """Further numbers and words that mean no value."""
    valid_flags: Codes | None = None
    """The flags of good values. All others are left out."""
    duplicates: Literal["mean", "first", "last"] | None = None
    """Which to keep of two different values at one station and time."""
    swap_coordinates: bool | None = None
    """The columns latitude and longitude hold each other's values."""
    names: dict[str, str] | None = None
    """The variable that a label means: `{Niederschlag = "precipitation"}`."""
    wide: Literal["variables", "stations", "hours"] | None = None
    """What the columns of values stand for."""
    ignore: Texts | None = None
    """Columns to leave out without a warning."""
    not_missing: Annotated[list[float], BeforeValidator(listed)] | None = None
    """Usual codes for a missing value that are real values here, as a pressure of 99999 Pa is."""
    station_columns: dict[StationRole, str] | None = None
    """The headers by role in a list of stations."""

    @property
    def missing_words(self) -> list[str]:
        """The user's words for no value, in lower case."""
        return [code.lower() for code in self.missing or [] if isinstance(code, str)]

    @property
    def missing_codes(self) -> list[float]:
        """The numbers that mean no value: the usual ones and the user's."""
        known = (*_MISSING_CODES, *_MISSING_CODES_OF_LOGGERS)
        usual = [code for code in known if code not in (self.not_missing or [])]
        return [*usual, *(code for code in self.missing or [] if not isinstance(code, str))]


def reading_options(given: dict[str, Any]) -> ReadingOptions:
    """Check the reader's settings, and name the first that is wrong."""
    try:
        return ReadingOptions.model_validate(given)
    except ValidationError as error:
        problem = error.errors()[0]
    name = str(problem["loc"][0])
    if problem["loc"][-1] == "[key]":
        name = f"a key of {name}"
    if problem["type"] == "extra_forbidden":
        nearest = difflib.get_close_matches(name, list(ReadingOptions.model_fields), 1, 0)[0]
        raise InputError(f"{name} is not a known setting. Did you mean {nearest}?")
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    raise InputError(f"{name} is {problem['input']!r}, but {reason}.")
