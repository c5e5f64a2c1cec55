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
    """The kind of model."""
    forcing: str
    """A daily table of `time, precipitation, evaporation` and optionally `temperature`, with no
    gap. Without a temperature there is no snow. Other units than mm and °C are converted. A file of
    CAMELS, Caravan or Open-Meteo serves too.
    """
    reading: ReadingOptions | None = None
    """The forcing's own settings for reading, as the table `[model.reading]`. From `[observations]`
    it gets only `encoding`, `day_first`, `decimal`, `units`, `names`, `ignore`, `duplicates`, the
    words of `missing`, and the times of `columns`.
    """
    raster: str | None = None
    """A table of `cell, x, y, downstream` and optionally `elevation`, in km and m, with at most
    100,000 cells of one size. By default the basin is lumped.
    """
    rasters: Texts | None = None
    """The parameters that vary by cell. By default `capacity` and `melt_rate`."""
    bounds: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = {}
    """The priors that differ from the model's wide ones: `{capacity = [100, 600]}`."""


class FlowSettings(ReadingOptions, SourceSettings):
    """[observations]."""

    files: Texts = []
    """Files with `flow` in mm/day over the gauge's basin, or in m3/s, l/s or ft3/s. By default the
    forcing's.
    """
    stations: str | None = None
    """For several gauges, a table of `station, cell` and optionally `area`."""
    variables: Annotated[list[Gauged], BeforeValidator(listed), Field(min_length=1)] = ["flow"]
    """What is measured. Snow is in mm of water."""
    area_km2: Positive | dict[str, Positive] | None = None
    """The basin's area, for a flow that is a volume: a number, or one for each gauge. By default it
    comes from `stations`, or from the flow's title or its column `area (km2)`.
    """
    zeros: Literal["auto", "missing", "values"] = "auto"
    """What a flow of zero means. With `"auto"`, zeros right after a sizeable flow are gaps, and a
    note says so.
    """
    quality_control: bool | None = None
    """True checks each reading against its forecast. That also weakens a flood that the model has
    missed. By default false.
    """


class RunoffPeriodSettings(DaySettings):
    """[period]."""

    spin_up_days: Annotated[int, Field(ge=0)] | None = None
    """The first days, which are left out of the scores. By default 365, in a run of two years or
    more.
    """


class DualSettings(DailyFilterSettings):
    """[filter]. Most keys are arguments of ``DualENKF``.

    With `joint`, state and parameters are corrected at once.
    """

    method: Annotated[Literal["dualenkf"], Lower] = "dualenkf"
    """There is only one."""
    shrinkage: Annotated[float, Field(ge=0, le=1)] = 0.99
    evolution: Annotated[Literal["plain", "window", "hierarchical"], Lower] = "plain"
    window: Annotated[int, Field(ge=1, le=10_000)] = 10
    least_spread: Annotated[float, Field(ge=0, le=1)] = 0.08
    localization_km: Positive | None = None
    """On a raster, the distance at which a gauge's weight reaches zero."""
    inflation: Annotated[float, Field(gt=0, le=10)] | None = None
    """A factor on the forecast anomalies."""


class RunoffErrorSettings(Section):
    """[errors]. A size is a standard deviation."""

    observation: Annotated[float, Field(gt=0, le=3)] = 0.05
    """A reading's error as a share of the forecast. To that come 0.1 mm/day of flow, or 10 mm of
    snow.
    """
    precipitation: Share = 0.45
    """The relative error of each day's precipitation."""
    evaporation: Share = 0.1
    """The relative error of each day's potential evaporation."""
    temperature: Annotated[float, Field(ge=0, le=20)] = 1.5
    """The error of each day's temperature, in °C."""
    routing: Share = 0.12
    """The relative error that each day adds to the stores that drain."""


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
