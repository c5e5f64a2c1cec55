"""The experiment file of the rainfall filter."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from pykalman900.experiment.settings import (
    DailyFilterSettings,
    Deviation,
    ExperimentFile,
    Lower,
    Positive,
    Share,
    UnusedKeys,
)
from pykalman900.io.options import ReadingOptions, Section
from pykalman900.network.settings import DaySettings, Names, SourceSettings


class RainModelSettings(Section):
    """[model]."""

    kind: Annotated[Literal["rainfall"], Lower]
    """The kind of model."""


class RainGaugeSettings(ReadingOptions, SourceSettings):
    """[observations]. The files have daily totals in mm."""

    stations: str
    """The list of gauges. One with no position is left out."""
    variables: Annotated[Names, Field(min_length=1, max_length=1)] = ["precipitation"]
    """The name of the daily total."""


class RainFilterSettings(DailyFilterSettings):
    """[filter]. With `joint`, all gauges are analysed together, and there may be 200 at most."""

    method: Annotated[Literal["penkf"], Lower] = "penkf"
    """There is only one."""


class RainErrorSettings(Section):
    """[errors]."""

    observation: Annotated[float, Field(ge=0.001, le=1000)] = 1.0
    """The standard deviation of a reading's error, in mm."""
    wetness: Share = 0.5
    """How far the rate of rain strays from the climate's, as a share."""
    memory_days: Annotated[float, Field(ge=0.01, le=10_000)] = 5
    """How long it strays."""
    length_km: Positive = 60
    """The reach of one day's rain, for `joint`."""


class RainForecastSettings(Section):
    """[forecast]. It is always for the next day."""

    threshold: Deviation = 1.0
    """The total in mm whose probability of being passed is forecast."""


class RainfallSettings(ExperimentFile):
    """The whole file."""

    model: RainModelSettings
    observations: RainGaugeSettings
    period: DaySettings = DaySettings()
    filter: RainFilterSettings = RainFilterSettings()
    errors: RainErrorSettings = RainErrorSettings()
    forecast: RainForecastSettings = RainForecastSettings()

    def unused_keys(self) -> Iterator[UnusedKeys]:
        """Yield the keys that would have no effect."""
        reason = "a rainfall run is too short to need checkpoints"
        yield UnusedKeys("filter", ["checkpoint_seconds"], reason)
        if not self.filter.joint:
            reason = "each gauge goes by itself unless joint is true"
            yield UnusedKeys("errors", ["length_km"], reason)
