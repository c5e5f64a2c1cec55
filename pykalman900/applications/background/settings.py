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
    """The kind of model."""
    files: Annotated[Texts, Field(min_length=1)]
    """The model's output, all on one grid: a path or a pattern, or a list of them. Of a time that
    is there twice, that of the file or forecast which starts later counts.
    """
    variables: dict[str, str] | None = None
    """The model's variable for a measured one, where the name does not tell: `{O3 = "O3_8HRMAX"}`.
    """
    units: dict[str, str] | None = None
    """The unit of a variable, where the files state none or a wrong one: `{O3 = "ppb"}`."""
    surface: Annotated[Literal["first", "last"], Lower] | None = None
    """Which level is the lowest, where the files do not tell."""


class PeriodSettings(Section):
    """[period]."""

    start: Moment | None = None
    """The first analysis time. Leave some days before it for the fit. By default it is the first
    time that has both model and readings.
    """
    days: Annotated[float, Field(gt=0, le=36_600)] | None = None
    """The period's length. By default it runs to the model's last time, at most 30 days past the
    readings. With a `[forecast]`, it runs to the last reading.
    """
    fit_days: Days | None = None
    """The days before the start on which the errors are fitted. By default 14, or 60 for daily
    readings.
    """
    spin_up_days: Days | None = None
    """The days before the start in which the filter learns the bias. By default 3, or 30 for daily
    readings.
    """


class ErrorFilterSettings(Section):
    """[filter]. The error's model is linear, so each variable has an exact Kalman filter."""

    method: Annotated[Literal["ekf"], Lower] = "ekf"
    """There is only one."""
    seed: Seed = 900
    """Chooses the sample of readings that the fit takes."""
    checkpoint_seconds: Seconds = 60
    """The least time between two checkpoints."""


class ErrorSettings(Section):
    """[errors]. All are fitted unless set. A size is a standard deviation in the readings' unit."""

    observation: Positive | None = None
    """The size of a reading's noise."""
    slope: Deviation | None = None
    """How far the slope on the model wanders. It has no unit."""
    slope_memory_hours: Positive | None = None
    """How long that wandering lasts."""
    bias: Positive | None = None
    """The size of the bias."""
    bias_local: Deviation | None = None
    """The size of a station's own part of the bias."""
    bias_length_km: Positive | None = None
    """The distance over which the bias's correlation falls to 1/e."""
    bias_memory_hours: Positive | None = None
    """How long the bias lasts."""
    daily_cycle: Deviation | None = None
    """The size of the bias's daily cycle, over that of the bias."""
    anomaly: Positive | None = None
    """The size of the anomaly."""
    anomaly_local: Deviation | None = None
    """The size of a station's own part of the anomaly."""
    anomaly_length_km: Positive | None = None
    """The distance over which the anomaly's correlation falls to 1/e."""
    anomaly_memory_hours: Positive | None = None
    """How long the anomaly lasts."""
    type_effect: Deviation | None = None
    """The variance of a station type's offset, over that of the bias. 0 turns it off."""
    elevation_effect: Deviation | None = None
    """The same for the change over 300 m of elevation."""


class ForecastSettings(ThresholdSettings):
    """[forecast]. By default it goes one day ahead. The model's files must go on that far."""

    hours: Annotated[int, Field(ge=1, le=8784)] | None = None
    """How far ahead it goes, in hours."""
    days: Annotated[int, Field(ge=1, le=366)] | None = None
    """The same in days."""
    start: Annotated[list[Moment], InList, Field(min_length=1)] | None = None
    """The analysis time that it starts from, or a list of them. By default the last."""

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
