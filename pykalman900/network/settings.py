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
    withhold: Names = []
    folds: Annotated[list[Annotated[Names, Field(min_length=1)]], Field(min_length=2)] | None = None
    synthetic: bool = False
    encoding: Encoding | None = None

    @property
    def in_folds(self) -> list[str]:
        """The stations of all folds."""
        return [name for fold in self.folds or [] for name in fold]


class MonitoringSettings(ReadingOptions, SourceSettings):
    """[observations], for a network that reports by the hour or the day."""

    stations: str | None = None
    variables: Annotated[Names, Field(min_length=1)]
    quality_control: bool = True
    reference_temperature: Annotated[float, Field(ge=250, le=320)] | None = None  # K


class HourSettings(Section):
    """[period], for a model that steps by the hour."""

    start: Moment | None = None
    days: Annotated[float, Field(gt=0, le=36_600)] | None = None
    spin_up_days: Annotated[float, Field(ge=0, le=366)] = 3
    fit_days: Annotated[float, Field(ge=1, le=366)] = 28  # before the start, to learn from

    @property
    def fit_hours(self) -> int:
        """The length of those days."""
        return round(24 * self.fit_days)


class DaySettings(Section):
    """[period], for a model that steps by the day."""

    start: Moment | None = None
    days: Annotated[float, Field(gt=0, le=10**6)] | None = None
