"""The experiment file of the transport model. Keys that are None are worked out from the data."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import Field

from pykalman900.experiment.settings import (
    Deviation,
    ExperimentFile,
    FilterSettings,
    InList,
    Lower,
    OutputSettings,
    Positive,
    Share,
    ThresholdSettings,
    UnusedKeys,
)
from pykalman900.io.names import WIND_DIRECTION, WIND_SPEED
from pykalman900.io.options import Section
from pykalman900.network.settings import HourSettings, Moment, MonitoringSettings


class TransportFilterSettings(FilterSettings):
    """[filter]."""

    interval_hours: Annotated[int, Field(ge=1, le=8784)] = 1
    kriging_weight: Annotated[float, Field(ge=0, le=1)] = 0.5
    localization_km: Positive | None = None
    localization_height_m: Positive | None = None


class ModelSettings(Section):
    """[model]."""

    kind: Annotated[Literal["transport"], Lower] = "transport"
    centre_latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    centre_longitude: Annotated[float, Field(ge=-180, le=360)] | None = None
    cell_km: Annotated[float, Field(ge=0.05, le=500)] | None = None
    nx: Annotated[int, Field(ge=2, le=2000)] | None = None
    ny: Annotated[int, Field(ge=2, le=2000)] | None = None
    layers: Annotated[int, Field(ge=1, le=200)] | None = None
    top_m: Annotated[float, Field(ge=50, le=20_000)] = 2000
    wind_speed: Annotated[float, Field(ge=0, le=60)] | None = None
    wind_direction: Annotated[float, Field(ge=0, le=360)] | None = None
    horizontal_diffusivity: Annotated[float, Field(ge=0, le=1e6)] | None = None
    night_mixing_m: Positive = 150
    day_mixing_m: Positive = 1000
    emission: Annotated[float, Field(ge=0)] | None = None
    inflow: Annotated[float, Field(ge=0)] | None = None
    upwind_km: Annotated[float, Field(ge=0, le=10_000)] | None = None
    chemistry: bool | None = None
    daily_correction: bool = True  # the diurnal bias correction
    wind_file: str | None = None
    emission_file: str | None = None


class ErrorSettings(Section):
    """[errors]. A size is a relative standard deviation."""

    observation: Annotated[float, Field(gt=0, le=3)] | None = None
    model: Share | None = None
    initial: Share = 1.0
    emission: Share = 0.5
    inflow: Share | None = None
    length_km: Positive | None = None
    emission_memory_hours: Positive = 48
    inflow_memory_hours: Positive = 48
    local_share: Annotated[float, Field(ge=0, le=0.99)] | None = None
    local_memory_hours: Positive | None = None
    common_share: Annotated[float, Field(ge=0, le=0.99)] | None = None
    bias_length_km: Positive | None = None
    bias_nugget: Positive | None = None
    type_effect: Deviation | None = None
    elevation_effect: Deviation | None = None
    spread_factor: Positive | None = None
    relative_to: Annotated[Literal["forecast", "value"], Lower] = "forecast"


class ForecastSettings(ThresholdSettings):
    """[forecast]."""

    hours: Annotated[int, Field(ge=1, le=720)] = 24
    start: Annotated[list[Moment], InList, Field(min_length=1)] | None = None
    wind: Annotated[Literal["measured", "last_day"], Lower] = "measured"
    regression_weight: Annotated[float, Field(ge=0, le=1)] = 0.65


class TransportSettings(ExperimentFile):
    """The whole file."""

    observations: MonitoringSettings
    period: HourSettings = HourSettings()
    filter: TransportFilterSettings = TransportFilterSettings()
    model: ModelSettings = ModelSettings()
    errors: ErrorSettings = ErrorSettings()
    forecast: ForecastSettings | None = None
    output: OutputSettings = OutputSettings()

    def conflict(self) -> str | None:
        """Say what in this file cannot go together, if anything."""
        model = self.model
        pairs = ("wind_speed", "wind_direction"), ("centre_latitude", "centre_longitude")
        for first, second in pairs:
            if (getattr(model, first) is None) != (getattr(model, second) is None):
                return f"set both {first} and {second} under [model], or neither."
        variables = [name.casefold() for name in self.observations.variables]
        if len(set(variables)) < len(variables) or {WIND_SPEED, WIND_DIRECTION} & set(variables):
            return "variables under [observations] must be concentrations, each named once."
        if len(variables) > 1 and (model.emission, model.inflow) != (None, None):
            return "emission and inflow under [model] are for one variable. Run each by itself."
        if model.wind_file and model.wind_speed is not None:
            return "set wind_file or wind_speed under [model], but not both."
        if self.filter.localization_height_m and not self.filter.localization_km:
            return "localization_height_m under [filter] needs localization_km."
        return super().conflict()

    def unused_keys(self) -> Iterator[UnusedKeys]:
        """Yield the keys that would have no effect."""
        yield from super().unused_keys()
        if "seed" not in self.filter.row.options:
            reason = f'the method "{self.filter.method}" draws no random numbers'
            yield UnusedKeys("filter", ["seed"], reason)
        for size, memory in (
            ("local_share", "local_memory_hours"),
            ("emission", "emission_memory_hours"),
            ("inflow", "inflow_memory_hours"),
        ):
            if getattr(self.errors, size) == 0:
                yield UnusedKeys("errors", [memory], f"{size} is 0")
        if self.forecast and self.model.wind_speed is not None:
            yield UnusedKeys("forecast", ["wind"], "wind_speed under [model] is steady")
