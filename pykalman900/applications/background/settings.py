"""The experiment file of a model's finished run. Keys that are None are found from the data."""

from typing import Annotated, Literal

from pydantic import Field

from pykalman900.experiment.settings import (
    Deviation,
    ExperimentFile,
    InList,
    Lower,
    OutputSettings,
    Positive,
    Seconds,
    Seed,
    ThresholdSettings,
)
from pykalman900.io.options import Section, Texts
from pykalman900.network.settings import Moment, MonitoringSettings

Days = Annotated[float, Field(ge=0, le=366)]


class RunSettings(Section):
    """[model]."""

    kind: Annotated[Literal["background"], Lower]
    files: Annotated[Texts, Field(min_length=1)]
    variables: dict[str, str] | None = None  # the model's for each measured one
    units: dict[str, str] | None = None
    surface: Annotated[Literal["first", "last"], Lower] | None = None


class PeriodSettings(Section):
    """[period]."""

    start: Moment | None = None
    days: Annotated[float, Field(gt=0, le=36_600)] | None = None
    fit_days: Days | None = None
    spin_up_days: Days | None = None


class ErrorFilterSettings(Section):
    """[filter]. The error's model is linear, so its filter is the exact one."""

    method: Annotated[Literal["ekf"], Lower] = "ekf"
    seed: Seed = 900  # of the sample that the fit takes
    checkpoint_seconds: Seconds = 60


class ErrorSettings(Section):
    """[errors]: the fields of ErrorStatistics, and two of SpatialCovariance."""

    observation: Positive | None = None
    slope: Deviation | None = None
    slope_memory_hours: Positive | None = None
    bias: Positive | None = None
    bias_local: Deviation | None = None
    bias_length_km: Positive | None = None
    bias_memory_hours: Positive | None = None
    daily_cycle: Deviation | None = None
    anomaly: Positive | None = None
    anomaly_local: Deviation | None = None
    anomaly_length_km: Positive | None = None
    anomaly_memory_hours: Positive | None = None
    type_effect: Deviation | None = None
    elevation_effect: Deviation | None = None


class ForecastSettings(ThresholdSettings):
    """[forecast]. By default it goes one day ahead."""

    hours: Annotated[int, Field(ge=1, le=8784)] | None = None
    days: Annotated[int, Field(ge=1, le=366)] | None = None
    start: Annotated[list[Moment], InList, Field(min_length=1)] | None = None

    @property
    def hours_ahead(self) -> int:
        """How far it goes."""
        return self.hours or 24 * (self.days or 1)


class BackgroundSettings(ExperimentFile):
    """The whole file."""

    model: RunSettings
    observations: MonitoringSettings
    period: PeriodSettings = PeriodSettings()
    filter: ErrorFilterSettings = ErrorFilterSettings()
    errors: ErrorSettings = ErrorSettings()
    forecast: ForecastSettings | None = None
    output: OutputSettings = OutputSettings()

    def conflict(self) -> str | None:
        """Say what in this file cannot go together, if anything."""
        variables = [name.casefold() for name in self.observations.variables]
        if len(set(variables)) < len(variables):
            return "variables under [observations] must name each variable once."
        given = self.errors.model_dump(exclude_none=True)
        sizes = given.keys() & {"observation", "bias", "bias_local", "anomaly", "anomaly_local"}
        if len(variables) > 1 and sizes:
            return f"{min(sizes)} under [errors] is for one variable. Run each by itself."
        if self.forecast and self.forecast.hours and self.forecast.days:
            return "set hours or days under [forecast], but not both."
        return None
