"""The sections of an experiment file that say which readings to take, and for what period."""

import datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from pykalman900.io.options import Encoding, ReadingOptions, Section, Texts, listed
from pykalman900.io.text import clean_name


def _moment(value: Any) -> Any:
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    if isinstance(value, str):
        return datetime.datetime.fromisoformat(value.replace("Z", "+00:00"))
    return value


Moment = Annotated[datetime.datetime, BeforeValidator(_moment)]
Names = Annotated[list[Annotated[str, AfterValidator(clean_name)]], BeforeValidator(listed)]


class SourceSettings(Section):
    """The keys under [observations] that every kind of experiment has."""

    files: Annotated[Texts, Field(min_length=1)]
    """The measurement files: a path or a pattern, or a list of them."""
    withhold: Names = []
    """Stations whose readings reach nothing but the scores. Their positions and winds are still
    used.
    """
    folds: Annotated[list[Annotated[Names, Field(min_length=1)]], Field(min_length=2)] | None = None
    """The groups of stations that `--cross-validate` withholds in turn. By default they are chosen
    to lie far apart.
    """
    synthetic: bool = False
    """The readings are made up, so the report calls the run a twin."""
    encoding: Encoding | None = None

    @property
    def in_folds(self) -> list[str]:
        """The stations of all folds."""
        return [name for fold in self.folds or [] for name in fold]


class MonitoringSettings(ReadingOptions, SourceSettings):
    """[observations], for a network that reports by the hour or the day."""

    stations: str | None = None
    """The list of stations. Its `type` and `elevation` are used if it has them. By default the
    positions come from `files`.
    """
    variables: Annotated[Names, Field(min_length=1)]
    """The species to assimilate."""
    quality_control: bool = True
    """Set gross errors aside, and check each reading against its forecast."""
    reference_temperature: Annotated[float, Field(ge=250, le=320)] | None = None
    """The temperature in K at which the readings' masses are stated, for converting them to ppb. By
    default 293.15. China used 273.15 before September 2018, and the US uses 298.15.
    """


class HourSettings(Section):
    """[period], for a model that steps by the hour."""

    start: Moment | None = None
    """The first analysis time. By default that of the first reading."""
    days: Annotated[float, Field(gt=0, le=36_600)] | None = None
    """The period's length, with its end left out. By default it runs to the last reading."""
    spin_up_days: Annotated[float, Field(ge=0, le=366)] = 3
    """How long the model runs before the start."""
    fit_days: Annotated[float, Field(ge=1, le=366)] = 28
    """The days before the start from which the errors are learned. A forecast learns from as many
    before its own start.
    """

    @property
    def fit_hours(self) -> int:
        """The length of those days."""
        return round(24 * self.fit_days)


class DaySettings(Section):
    """[period], for a model that steps by the day."""

    start: Moment | None = None
    """The first day. By default that of the record."""
    days: Annotated[float, Field(gt=0, le=10**6)] | None = None
    """The period's length. By default it runs to the end of the record."""
