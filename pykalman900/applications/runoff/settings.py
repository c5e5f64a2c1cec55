"""The experiment file of the runoff model."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from pykalman900.experiment.settings import (
    DailyFilterSettings,
    DayForecastSettings,
    ExperimentFile,
    Lower,
    Positive,
    Share,
    UnusedKeys,
)
from pykalman900.io.options import ReadingOptions, Section, Texts, listed
from pykalman900.network.settings import DaySettings, SourceSettings

Gauged = Annotated[Literal["flow", "snow"], Lower]


class BasinSettings(Section):
    """[model]."""

    kind: Annotated[Literal["runoff"], Lower]
    forcing: str
    reading: ReadingOptions | None = None  # for the forcing
    raster: str | None = None
    rasters: Texts | None = None
    bounds: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = {}


class FlowSettings(ReadingOptions, SourceSettings):
    """[observations]."""

    files: Texts = []
    stations: str | None = None
    variables: Annotated[list[Gauged], BeforeValidator(listed), Field(min_length=1)] = ["flow"]
    area_km2: Positive | dict[str, Positive] | None = None
    zeros: Literal["auto", "missing", "values"] = "auto"
    quality_control: bool | None = None  # true checks each reading against its forecast


class RunoffPeriodSettings(DaySettings):
    """[period]."""

    spin_up_days: Annotated[int, Field(ge=0)] | None = None


class DualSettings(DailyFilterSettings):
    """[filter]."""

    method: Annotated[Literal["dualenkf"], Lower] = "dualenkf"
    shrinkage: Annotated[float, Field(ge=0, le=1)] = 0.99
    evolution: Annotated[Literal["plain", "window", "hierarchical"], Lower] = "plain"
    window: Annotated[int, Field(ge=1, le=10_000)] = 10
    least_spread: Annotated[float, Field(ge=0, le=1)] = 0.08
    localization_km: Positive | None = None
    inflation: Annotated[float, Field(gt=0, le=10)] | None = None


class RunoffErrorSettings(Section):
    """[errors]. A size is a standard deviation: in degrees for temperature, and else relative."""

    observation: Annotated[float, Field(gt=0, le=3)] = 0.05
    precipitation: Share = 0.45
    evaporation: Share = 0.1
    temperature: Annotated[float, Field(ge=0, le=20)] = 1.5
    routing: Share = 0.12


class RunoffSettings(ExperimentFile):
    """The whole file."""

    model: BasinSettings
    observations: FlowSettings = FlowSettings()
    period: RunoffPeriodSettings = RunoffPeriodSettings()
    filter: DualSettings = DualSettings()
    errors: RunoffErrorSettings = RunoffErrorSettings()
    forecast: DayForecastSettings | None = None

    def unused_keys(self) -> Iterator[UnusedKeys]:
        """Yield the keys that would have no effect."""
        if self.model.raster is None:
            yield UnusedKeys("model", ["rasters"], "there is no raster")
            yield UnusedKeys("filter", ["localization_km"], "there is no raster")
        if "flow" not in self.observations.variables:
            yield UnusedKeys("observations", ["zeros"], "flow is not one of variables")
