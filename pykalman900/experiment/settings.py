"""What the experiment files of all kinds of model have in common."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field

from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.io.options import Section
from pykalman900.methods import METHODS, Method
from pykalman900.network.forecasts import ForecastPlan, plan_forecasts
from pykalman900.network.network import Network
from pykalman900.network.settings import Moment

FORMAT_VERSION = 1
FileType = TypeVar("FileType", bound="ExperimentFile")

Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=3)]
Deviation = Annotated[float, Field(ge=0)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Seconds = Annotated[float, Field(ge=0)]
Lower = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
InList = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
DailyFigure = Literal["mean", "maximum", "maximum_8h"]
if TYPE_CHECKING:
    MethodName = str
else:
    _NAMES = tuple(name for name, method in METHODS.items() if method.in_experiments)
    MethodName = Annotated[Literal[_NAMES], Lower]

# The keys under [filter] that go to a method as they are, if the table of methods lists them.
PLAIN_OPTIONS = ("lag", "damping", "window", "update", "iterations", "modes", "members")


@dataclass(frozen=True)
class UnusedKeys:
    """Keys of one section that the file's other keys leave with no effect."""

    section: str
    keys: list[str]
    reason: str


class FilterSettings(Section):
    """[filter], for a model that any method can run."""

    method: MethodName = "rrsqrtkf"
    """The filter. With a smoother, the analysis is a reanalysis. `"enoi"` takes `initial` under
    `[errors]` for the error of every forecast.
    """
    modes: Annotated[int, Field(ge=1, le=5000)] | None = None
    """The rank of a reduced-rank filter."""
    members: Annotated[int, Field(ge=2, le=5000)] | None = None
    """The size of the ensemble."""
    seed: Seed = 900
    """Of the random draws. The same seed gives the same run."""
    precision: Annotated[Literal["single", "double"], Lower] = "double"
    """Of the state."""
    checkpoint_seconds: Seconds = 10
    """The least time between two checkpoints."""
    inflation: Annotated[float, Field(gt=0, le=10)] | Literal["adaptive"] | None = None
    """A factor on the forecast anomalies, or `"adaptive"` to estimate it."""
    relaxation: Annotated[float, Field(ge=0, le=1)] | None = None
    """The share of the spread that an analysis took and RTPS gives back."""
    rotate: bool | None = None
    """Mix the members at random after each analysis."""
    lag: Annotated[int, Field(ge=0, le=10_000)] | None = None
    """How many steps back a reading reaches in `"enks"` and `"rts"`. By default 6."""
    damping: Annotated[float, Field(ge=0, le=1)] | None = None
    """In `"enks"`, the factor by which a reading's effect falls with each step back."""
    window: Annotated[int, Field(ge=1, le=10_000)] | None = None
    """The steps that a 4-D method fits at once. By default 6."""
    update: Annotated[Literal["perturbed", "transform"], Lower] | None = None
    """For a smoother with members: whether each gets its own perturbed readings, or they are shaped
    as in the ETKF.
    """
    iterations: Annotated[int, Field(ge=1, le=10_000)] | None = None
    """The most iterations of a variational method."""

    @property
    def row(self) -> Method:
        """The method's row in the table of methods."""
        return METHODS[self.method]

    @property
    def dtype(self) -> str:
        """The precision, as NumPy spells it."""
        return "float32" if self.precision == "single" else "float64"

    def conflict(self) -> str | None:
        """Say what in this section cannot go together, if anything."""
        if self.inflation and self.relaxation:
            return "set inflation or relaxation under [filter], but not both."
        reaches = [key for key in type(self).model_fields if key.startswith("localization")]
        needs = {"inflation": "inflation", "relaxation": "inflation", "rotate": "rotate"}
        needs |= dict.fromkeys(reaches, "localization")
        refusal = self.lacking_option(
            {key: own for key, own in needs.items() if getattr(self, key)}
        )
        if refusal:
            return refusal
        if self.row.is_static and (self.relaxation or isinstance(self.inflation, str)):
            return f'"{self.method}" has a fixed ensemble, so only a number can inflate it.'
        has_both = {"modes", "members"} <= set(self.row.options)
        if has_both and self.members and (self.modes or 0) > self.members:
            return "modes under [filter] cannot exceed members."
        return None

    def lacking_option(self, options: Mapping[str, str]) -> str | None:
        """Name a key that is set, though the method lacks the option that it stands for."""
        for key, option in options.items():
            if getattr(self, key) is not None and option not in self.row.options:
                needed = "another" if self.row.holds == "members" else "an"
                return f'{key} under [filter] needs {needed} ensemble method, such as "etkf".'
        return None

    def unused_keys(self) -> Iterator[UnusedKeys]:
        """Yield the keys that this method lacks."""
        lacking = [key for key in PLAIN_OPTIONS if key not in self.row.options]
        yield UnusedKeys("filter", lacking, f'the method "{self.method}" has none')
        if self.row.is_static:
            reason = f'the method "{self.method}" takes initial for the error of every forecast'
            yield UnusedKeys("errors", ["model"], reason)


class DailyFilterSettings(Section):
    """[filter], for a daily model with an ensemble method of its own."""

    members: Annotated[int, Field(ge=5, le=5000)] = 100
    """The size of the ensemble."""
    seed: Seed = 900
    """Of the random draws. The same seed gives the same run."""
    checkpoint_seconds: Seconds = 10
    """The least time between two checkpoints."""
    joint: bool = False
    """Make one analysis of everything, in place of separate ones."""


class ThresholdSettings(Section):
    """[forecast]. Each kind adds how far ahead it goes, and how its starts are given."""

    threshold: float | dict[str, float] | None = None
    """The value whose probability of being passed is forecast, in the readings' unit. One for all
    variables, or a table such as `{O3 = 200}`.
    """


class DayForecastSettings(ThresholdSettings):
    """[forecast], for a model that steps by the day."""

    days: Annotated[int, Field(ge=1, le=3660)]
    """How far ahead it goes."""
    start: Annotated[list[Moment], InList, Field(min_length=1)] | None = None
    """The day that it starts from, or a list of them. By default the last analysis."""

    def plan(self, network: Network) -> ForecastPlan:
        """Return the forecasts for a network with a row for each day."""
        first_day = datetime.datetime.fromisoformat(network.stamps[0]).date()
        dates = [moment.date() for moment in self.start or []]
        starts = {f"{date}": (date - first_day).days for date in dates}
        return plan_forecasts(network, self.days, "days", starts, self.threshold)


class OutputSettings(Section):
    """[output]. No key of it changes an estimate."""

    points: str | None = None
    """A file of places with `name, latitude, longitude`, for `points.csv`. It is read like a list
    of stations.
    """
    daily: bool = False
    """Write the daily mean, maximum and maximum 8-hour mean."""
    limit: float | dict[str, float] | None = None
    """The limit whose exceedances are counted, in the readings' unit. One for all variables, or a
    table.
    """
    limit_of: DailyFigure | dict[str, DailyFigure] | None = None
    """The daily figure that the limit is for. By default `"maximum_8h"` for O3 and CO, `"maximum"`
    for NO2, and else `"mean"`.
    """
    keep_state: bool = True
    """Keep what `--continue` needs. False saves the room."""
    provisional_steps: Annotated[int, Field(ge=0, le=10**6)] = 0
    """How many steps before the last reading each `--continue` computes again, so that late
    readings count.
    """


class ExperimentFile(Section):
    """A whole file. Each kind of model has a subclass with its own sections."""

    format_version: Literal[1] = 1
    """The version of the file's format."""
    if TYPE_CHECKING:
        model: Any
        observations: Any
        filter: Any
        forecast: Any
        output: OutputSettings

    def completed(self: FileType, **sections: dict[str, Any]) -> FileType:
        """Return these settings, with the given values for the keys that are still None."""
        changes = {}
        for name, values in sections.items():
            section = getattr(self, name)
            unset = {key: value for key, value in values.items() if getattr(section, key) is None}
            changes[name] = section.model_copy(update=unset)
        return self.model_copy(update=changes)

    def conflict(self) -> str | None:
        """Say what in this file cannot go together, if anything."""
        return self.filter.conflict() if isinstance(self.filter, FilterSettings) else None

    def unused_keys(self) -> Iterator[UnusedKeys]:
        """Yield the keys that would have no effect, whether they are set or not."""
        if isinstance(self.filter, FilterSettings):
            yield from self.filter.unused_keys()
        output = getattr(self, "output", None)
        if output and not output.daily:
            yield UnusedKeys("output", ["limit", "limit_of"], "daily is not true")
        if output and output.daily and output.limit is None:
            yield UnusedKeys("output", ["limit_of"], "there is no limit")
        if output and not output.keep_state:
            yield UnusedKeys("output", ["provisional_steps"], "keep_state is false")

    def warn_of_unused_keys(self) -> None:
        """Name those that are set. One at its default is not, as a report's settings list all."""
        for unused in self.unused_keys():
            section = getattr(self, unused.section, None)
            if section is None:  # this kind of model, or this file, has no such section
                continue
            for key, field in type(section).model_fields.items():
                if key in unused.keys and getattr(section, key) != field.default:
                    warn_no_effect(f"{key} under [{unused.section}]", unused.reason)
