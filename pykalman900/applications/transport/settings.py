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
    """[filter]. By default there are 100 members, or 1.5 modes for each station, within 80 to 400.

    The default damping is 0.5, which was chosen on Beijing before November 2014.
    """

    interval_hours: Annotated[int, Field(ge=1, le=8784)] = 1
    """Between two analyses. Readings in between are not assimilated."""
    kriging_weight: Annotated[float, Field(ge=0, le=1)] = 0.5
    """The weight of the kriging that the analysis is averaged with. 0 gives the filter's own."""
    localization_km: Positive | None = None
    """For an ensemble method, the distance at which a reading's weight reaches zero."""
    localization_height_m: Positive | None = None
    """The height at which that weight reaches zero."""


class ModelSettings(Section):
    """[model]. A key with no default is found from the data, unless it names a file."""

    kind: Annotated[Literal["transport"], Lower] = "transport"
    """The kind of model."""
    centre_latitude: Annotated[float, Field(ge=-90, le=90)] | None = None
    """Of the grid."""
    centre_longitude: Annotated[float, Field(ge=-180, le=360)] | None = None
    """Of the grid."""
    cell_km: Annotated[float, Field(ge=0.05, le=500)] | None = None
    """A cell's width. Over 10 km gets a note."""
    nx: Annotated[int, Field(ge=2, le=2000)] | None = None
    """The cells from west to east. By default about 16, up to 32 for a region, or 12 for the EKF. A
    grid has at most 20 million cells and 3,000 km.
    """
    ny: Annotated[int, Field(ge=2, le=2000)] | None = None
    """The cells from south to north."""
    layers: Annotated[int, Field(ge=1, le=200)] | None = None
    """They thicken upwards from 30 m. By default 6, or 4 for the EKF."""
    top_m: Annotated[float, Field(ge=50, le=20_000)] = 2000
    """The height of the model's top."""
    wind_speed: Annotated[float, Field(ge=0, le=60)] | None = None
    """A steady wind at 10 m, in m/s, in place of the measured one."""
    wind_direction: Annotated[float, Field(ge=0, le=360)] | None = None
    """Where that wind comes from, in degrees."""
    horizontal_diffusivity: Annotated[float, Field(ge=0, le=1e6)] | None = None
    """In m2/s."""
    night_mixing_m: Positive = 150
    """The mixing height in calm air at night."""
    day_mixing_m: Positive = 1000
    """The mixing height in calm air at its daily peak."""
    emission: Annotated[float, Field(ge=0)] | None = None
    """The first guess of the mean flux, in the variable's unit times m/s."""
    inflow: Annotated[float, Field(ge=0)] | None = None
    """The first guess of the concentration outside the grid."""
    upwind_km: Annotated[float, Field(ge=0, le=10_000)] | None = None
    """How far outside the grid the air is like that at its edge. By default 30, or 100 for O3."""
    chemistry: bool | None = None
    """Whether O3 reacts, together with any NO2 and NO among the variables. By default it does if it
    has a unit. Any other species is inert, and goes by itself.
    """
    daily_correction: bool = True
    """Learn and correct the model's diurnal bias."""
    wind_file: str | None = None
    """A NetCDF file of winds, in place of those of the stations."""
    emission_file: str | None = None
    """A NetCDF file of emissions."""


class ErrorSettings(Section):
    """[errors]. A size is a relative standard deviation. A key with no default is fitted."""

    observation: Annotated[float, Field(gt=0, le=3)] | None = None
    """The error of a reading, with what a cell cannot resolve."""
    model: Share | None = None
    """The error that each hour adds to the concentrations."""
    initial: Share = 1.0
    """The error of the concentrations after the spin-up."""
    emission: Share = 0.5
    """The error of the emission."""
    inflow: Share | None = None
    """The error of the inflow."""
    length_km: Positive | None = None
    """The correlation length of the errors."""
    emission_memory_hours: Positive = 48
    """How long an estimate of the emission lasts."""
    inflow_memory_hours: Positive = 48
    """How long an estimate of the inflow lasts."""
    local_share: Annotated[float, Field(ge=0, le=0.99)] | None = None
    """The share of a reading's error variance that lasts from hour to hour."""
    local_memory_hours: Positive | None = None
    """How long that part lasts."""
    common_share: Annotated[float, Field(ge=0, le=0.99)] | None = None
    """The share of `model`'s variance that the whole grid has in common."""
    bias_length_km: Positive | None = None
    """The correlation length in the kriging of the stations' biases."""
    bias_nugget: Positive | None = None
    """The nugget of that kriging, as a variance over that of its smooth part."""
    type_effect: Deviation | None = None
    """The variance of a station type's offset, over that of the smooth part. 0 turns it off."""
    elevation_effect: Deviation | None = None
    """The same for the change over 300 m of elevation."""
    spread_factor: Positive | None = None
    """A factor on the spread of the maps and of withheld stations. If it is set, nothing is
    calibrated, and a forecast has the filter's own spread.
    """
    relative_to: Annotated[Literal["forecast", "value"], Lower] = "forecast"
    """What `observation` is a share of. `"value"` favours low readings."""


class ForecastSettings(ThresholdSettings):
    """[forecast]."""

    hours: Annotated[int, Field(ge=1, le=720)] = 24
    """How far ahead it goes."""
    start: Annotated[list[Moment], InList, Field(min_length=1)] | None = None
    """The analysis time that it starts from, or a list of them. By default the last."""
    wind: Annotated[Literal["measured", "last_day"], Lower] = "measured"
    """`"measured"` is that of the files, as far as they go. `"last_day"` repeats the day before the
    start.
    """
    regression_weight: Annotated[float, Field(ge=0, le=1)] = 0.65
    """The weight of the regression that the forecast is averaged with. 0 gives the filter's own,
    with its own spread.
    """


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
