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


class RainGaugeSettings(ReadingOptions, SourceSettings):
    """[observations]."""

    stations: str
    variables: Annotated[Names, Field(min_length=1, max_length=1)] = ["precipitation"]


class RainFilterSettings(DailyFilterSettings):
    """[filter]."""

    method: Annotated[Literal["penkf"], Lower] = "penkf"


class RainErrorSettings(Section):
    """[errors]. That of an observation is a standard deviation, in mm."""

    observation: Annotated[float, Field(ge=0.001, le=1000)] = 1.0
    wetness: Share = 0.5
    memory_days: Annotated[float, Field(ge=0.01, le=10_000)] = 5
    length_km: Positive = 60


class RainForecastSettings(Section):
    """[forecast], which is always for the next day."""

    threshold: Deviation = 1.0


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
