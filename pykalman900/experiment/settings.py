"""The experiment file: its keys and their defaults."""

import datetime
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
)

from pykalman900.io.options import Encoding, ReadingOptions, Section, listed
from pykalman900.io.text import clean_name

FORMAT_VERSION = 1
_FileType = TypeVar("_FileType", bound="_File")


def _in_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _moment(value: Any) -> Any:
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    if isinstance(value, str):
        return datetime.datetime.fromisoformat(value.replace("Z", "+00:00"))
    return value


Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=3)]
Names = Annotated[list[Annotated[str, AfterValidator(clean_name)]], BeforeValidator(listed)]
Lower = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
_Filter = Literal["ekf", "rrsqrtkf", "enkf", "rrsqrtenkf", "etkf", "denkf"]
_Smoother = Literal["rts", "enks", "var3d", "var4d", "en3dvar", "en4dvar", "henf", "hens"]
Method = Annotated[Literal[_Filter, _Smoother], Lower]
METHODS_OWN_KEYS = {
    "lag": ("rts", "enks"),
    "damping": ("enks",),
    "window": ("var4d", "en4dvar", "hens"),
    "update": ("enks", "en3dvar", "en4dvar", "henf", "hens"),
    "iterations": ("var3d", "var4d", "en3dvar", "en4dvar", "henf", "hens"),
}
Texts = Annotated[list[str], BeforeValidator(listed)]
Deviation = Annotated[float, Field(ge=0)]
Moment = Annotated[datetime.datetime, BeforeValidator(_moment)]


class SourceSettings(Section):
    files: Annotated[Texts, Field(min_length=1)]
    withhold: Names = []
    synthetic: bool = False
    encoding: Encoding | None = None


class ObservationSettings(ReadingOptions, SourceSettings):
    stations: str | None = None
    variables: Annotated[Names, Field(min_length=1)]
    quality_control: bool = True
    reference_temperature: Annotated[float, Field(ge=250, le=320)] | None = None  # K
    folds: Annotated[list[Annotated[Names, Field(min_length=1)]], Field(min_length=2)] | None = None


class PeriodSettings(Section):
    start: Moment | None = None
    days: Annotated[float, Field(gt=0, le=36_600)] | None = None
    spin_up_days: Annotated[float, Field(ge=0, le=366)] = 3


class FilterSettings(Section):
    method: Method = "rrsqrtkf"
    modes: Annotated[int, Field(ge=1, le=5000)] | None = None
    members: Annotated[int, Field(ge=2, le=5000)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 900
    precision: Annotated[Literal["single", "double"], Lower] = "double"
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 10
    inflation: Annotated[float, Field(gt=0, le=10)] | Literal["adaptive"] | None = None
    relaxation: Annotated[float, Field(ge=0, le=1)] | None = None
    rotate: bool | None = None
    lag: Annotated[int, Field(ge=0, le=10_000)] | None = None
    damping: Annotated[float, Field(ge=0, le=1)] | None = None
    window: Annotated[int, Field(ge=1, le=10_000)] | None = None
    update: Annotated[Literal["perturbed", "transform"], Lower] | None = None
    iterations: Annotated[int, Field(ge=1, le=10_000)] | None = None

    @property
    def has_members(self) -> bool:
        return self.method not in ("ekf", "rrsqrtkf", "rts", "var3d", "var4d")

    @property
    def has_matrix(self) -> bool:
        return self.method in ("ekf", "rts")

    @property
    def is_static(self) -> bool:
        """Whether one covariance stands for the error of every forecast."""
        return self.method in ("var3d", "var4d")

    @property
    def own_keys(self) -> list[str]:
        """The keys that this method has and others lack. They have no effect on those."""
        return [key for key, methods in METHODS_OWN_KEYS.items() if self.method in methods]


class TransportFilterSettings(FilterSettings):
    interval_hours: Annotated[int, Field(ge=1, le=8784)] = 1
    localization_km: Positive | None = None
    localization_height_m: Positive | None = None


class ModelSettings(Section):
    kind: Annotated[Literal["transport", "blackbox", "runoff", "rainfall"], Lower] = "transport"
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
    daily_correction: bool = True
    wind_file: str | None = None
    emission_file: str | None = None


class ErrorSettings(Section):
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
    relative_to: Annotated[Literal["forecast", "value"], Lower] = "forecast"


class ForecastSettings(Section):
    hours: Annotated[int, Field(ge=1, le=720)] = 24
    start: Annotated[list[Moment], BeforeValidator(_in_list), Field(min_length=1)] | None = None
    threshold: float | dict[str, float] | None = None
    wind: Annotated[Literal["measured", "last_day"], Lower] = "measured"


class _File(Section):
    format_version: Literal[1] = 1

    def completed(self: _FileType, **sections: dict[str, Any]) -> _FileType:
        """These settings, with the given values for the keys that are still None."""
        changes = {}
        for name, values in sections.items():
            section = getattr(self, name)
            unset = {key: value for key, value in values.items() if getattr(section, key) is None}
            changes[name] = section.model_copy(update=unset)
        return self.model_copy(update=changes)


class Settings(_File):
    """For the transport model. Keys that are None are worked out from the data."""

    observations: ObservationSettings
    period: PeriodSettings = PeriodSettings()
    filter: TransportFilterSettings = TransportFilterSettings()
    model: ModelSettings = ModelSettings()
    errors: ErrorSettings = ErrorSettings()
    forecast: ForecastSettings | None = None


class RestartSettings(Section):
    """The arguments of ``Restart``, which checks them further."""

    path: str
    format: Annotated[str, Lower] = "netcdf"
    variables: Texts = []
    name: str = "state"
    shape: list[int] | None = None
    dtype: str = "f8"
    record: int = 1
    offset: int = 0
    fill_value: float | None = None
    number_format: str | None = None
    output: str | None = None


class ExecutableSettings(Section):
    kind: Annotated[Literal["blackbox"], Lower]
    command: Annotated[list[str], Field(min_length=1)]
    template: str
    restart: Annotated[list[RestartSettings], Field(min_length=1)]
    fill: Texts = []
    retries: Annotated[int, Field(ge=0)] = 1
    timeout_seconds: Positive | None = None
    on_failure: Literal["stop", "drop"] = "stop"
    workers: Annotated[int, Field(ge=1)] | None = None
    dask_scheduler: str | None = None
    workdir: str | None = None


class StepSettings(Section):
    steps: Annotated[int, Field(ge=1, le=10**8)] | None = None
    start: Moment | None = None
    step_seconds: Positive | None = None


class EnsembleFilterSettings(FilterSettings):
    method: Method = "enkf"
    localization_cells: Positive | None = None


class FieldErrorSettings(Section):
    initial: Deviation | dict[str, Deviation]
    model: Deviation | dict[str, Deviation] = 0.0
    observation: Deviation | None = None
    length_cells: Annotated[float, Field(ge=0, le=10_000)] = 0


class SiteSettings(SourceSettings):
    quality_control: bool | None = None  # None is true, and is what older checkpoints hold


class BlackBoxSettings(_File):
    model: ExecutableSettings
    observations: SiteSettings
    period: StepSettings = StepSettings()
    filter: EnsembleFilterSettings = EnsembleFilterSettings()
    errors: FieldErrorSettings


class DaySettings(Section):
    start: Moment | None = None
    days: Annotated[float, Field(gt=0, le=10**6)] | None = None


class RunoffPeriodSettings(DaySettings):
    spin_up_days: Annotated[int, Field(ge=0)] | None = None


class BasinSettings(Section):
    kind: Annotated[Literal["runoff"], Lower]
    forcing: str
    raster: str | None = None
    rasters: Texts | None = None
    bounds: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = {}


class FlowSettings(ReadingOptions, SourceSettings):
    files: Texts = []
    stations: str | None = None
    variables: Annotated[
        list[Annotated[Literal["flow", "snow"], Lower]],
        BeforeValidator(listed),
        Field(min_length=1),
    ] = ["flow"]
    zeros: Literal["auto", "missing", "values"] = "auto"


class _DailyFilterSettings(Section):
    members: Annotated[int, Field(ge=5, le=5000)] = 100
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 900
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 10
    joint: bool = False


class DualSettings(_DailyFilterSettings):
    method: Annotated[Literal["dualenkf"], Lower] = "dualenkf"
    shrinkage: Annotated[float, Field(ge=0, le=1)] = 0.99
    evolution: Annotated[Literal["plain", "window", "hierarchical"], Lower] = "plain"
    window: Annotated[int, Field(ge=1, le=10_000)] = 10
    least_spread: Annotated[float, Field(ge=0, le=1)] = 0.08
    localization_km: Positive | None = None


class RunoffErrorSettings(Section):
    observation: Annotated[float, Field(gt=0, le=3)] = 0.05
    precipitation: Share = 0.45
    evaporation: Share = 0.1
    temperature: Annotated[float, Field(ge=0, le=20)] = 1.5
    routing: Share = 0.12


class RunoffSettings(_File):
    model: BasinSettings
    observations: FlowSettings = FlowSettings()
    period: RunoffPeriodSettings = RunoffPeriodSettings()
    filter: DualSettings = DualSettings()
    errors: RunoffErrorSettings = RunoffErrorSettings()


class RainModelSettings(Section):
    kind: Annotated[Literal["rainfall"], Lower]


class RainGaugeSettings(ReadingOptions, SourceSettings):
    stations: str
    variables: Annotated[Names, Field(min_length=1, max_length=1)] = ["precipitation"]


class RainFilterSettings(_DailyFilterSettings):
    method: Annotated[Literal["penkf"], Lower] = "penkf"


class RainErrorSettings(Section):
    observation: Annotated[float, Field(ge=0.001, le=1000)] = 1.0
    wetness: Share = 0.5
    memory_days: Annotated[float, Field(ge=0.01, le=10_000)] = 5
    length_km: Positive = 60


class RainForecastSettings(Section):
    threshold: Deviation = 1.0


class RainfallSettings(_File):
    model: RainModelSettings
    observations: RainGaugeSettings
    period: DaySettings = DaySettings()
    filter: RainFilterSettings = RainFilterSettings()
    errors: RainErrorSettings = RainErrorSettings()
    forecast: RainForecastSettings = RainForecastSettings()


Experiment = Settings | BlackBoxSettings | RunoffSettings | RainfallSettings
KINDS: dict[str, type[Experiment]] = {
    "transport": Settings,
    "blackbox": BlackBoxSettings,
    "runoff": RunoffSettings,
    "rainfall": RainfallSettings,
}
