"""The experiment file: its keys, their defaults, and messages for what is wrong with it."""

import datetime
import difflib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationError,
)

from pykalman900.errors import InputError
from pykalman900.io.options import Encoding, ReadingOptions, Section, listed
from pykalman900.io.text import clean_name, read_text

if sys.version_info >= (3, 11):
    import tomllib as tomllib
else:
    import tomli as tomllib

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
_OWN_KEYS = {
    "lag": ("rts", "enks"),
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
    def own_keys(self) -> list[str]:
        """The keys that this method has and others lack. They have no effect on those."""
        return [key for key, methods in _OWN_KEYS.items() if self.method in methods]


class TransportFilterSettings(FilterSettings):
    interval_hours: Annotated[int, Field(ge=1, le=8784)] = 1
    localization_km: Positive | None = None
    localization_height_m: Positive | None = None


class ModelSettings(Section):
    kind: Annotated[Literal["transport", "blackbox"], Lower] = "transport"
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


class BlackBoxSettings(_File):
    model: ExecutableSettings
    observations: SourceSettings
    period: StepSettings = StepSettings()
    filter: EnsembleFilterSettings = EnsembleFilterSettings()
    errors: FieldErrorSettings


Experiment = Settings | BlackBoxSettings


def read_settings(path: Path) -> Experiment:
    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    version = content.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}. Upgrade pykalman900 to read it.")
    model = content.get("model")
    blackbox = isinstance(model, dict) and str(model.get("kind")).lower() == "blackbox"
    schema: type[Experiment] = BlackBoxSettings if blackbox else Settings
    try:
        settings = schema.model_validate(content)
    except ValidationError as error:
        # A misspelt key also makes the right one missing, so it comes first.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(
            "\n".join(f"{path}: {_describe(problem, schema)}" for problem in problems)
        ) from None
    conflict = _conflict(settings) if isinstance(settings, Settings) else None
    if conflict := conflict or _filter_conflict(settings.filter):
        raise InputError(f"{path}: {conflict}")
    return settings


def _describe(problem: Any, schema: type[Experiment]) -> str:
    *sections, key = [part for part in problem["loc"] if isinstance(part, str)]
    if sections[1:] and sections[1] != "restart":  # the rest names an alternative type
        sections, key = sections[:1], sections[1]
    name = f"{key} under [{'.'.join(sections)}]" if sections else key
    if problem["type"] == "extra_forbidden":
        return f"{name} is not a known key. Did you mean {_nearest_key(key, sections, schema)}?"
    if problem["type"] == "missing":
        return f"{name if sections else f'the section [{key}]'} is missing."
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] == "model_type":
        reason = f"it should be a section, [{key}]"
    return f"{name} is {problem['input']!r}, but {reason[0].lower()}{reason[1:]}."


def known_keys(schema: Any, within: Sequence[str] = ()) -> Iterator[tuple[str, list[str]]]:
    """Every key, with the sections that it stands in."""
    for name, field in getattr(schema, "model_fields", {}).items():
        yield name, list(within)
        for inner in (field.annotation, *get_args(field.annotation)):
            yield from known_keys(inner, [*within, name])


def _nearest_key(key: str, sections: list[str], schema: type[Experiment]) -> str:
    """The closest key, which may belong in another section."""

    def closeness(entry: tuple[str, list[str]]) -> float:
        ratio = difflib.SequenceMatcher(None, key.lower(), entry[0]).ratio()
        return ratio + 0.2 * entry[0].startswith(key.lower()) + 0.15 * (entry[1] == sections)

    name, home = max(known_keys(schema), key=closeness)
    return name if home == sections or not home else f"{name} under [{'.'.join(home)}]"


def _conflict(settings: Settings) -> str | None:
    model, chosen = settings.model, settings.filter
    for first, second in (
        ("wind_speed", "wind_direction"),
        ("centre_latitude", "centre_longitude"),
    ):
        if (getattr(model, first) is None) != (getattr(model, second) is None):
            return f"set both {first} and {second} under [model], or neither."
    variables = [name.casefold() for name in settings.observations.variables]
    if len(set(variables)) < len(variables) or {"wind_speed", "wind_direction"} & set(variables):
        return "variables under [observations] must be concentrations, each named once."
    if len(variables) > 1 and (model.emission, model.inflow) != (None, None):
        return "emission and inflow under [model] are for one variable. Run each by itself."
    if model.wind_file and model.wind_speed is not None:
        return "set wind_file or wind_speed under [model], but not both."
    if chosen.localization_height_m and not chosen.localization_km:
        return "localization_height_m under [filter] needs localization_km."
    if chosen.method == "rrsqrtenkf" and chosen.members and (chosen.modes or 0) > chosen.members:
        return "modes under [filter] cannot exceed members."
    limits = settings.forecast and settings.forecast.threshold
    if isinstance(limits, dict) and (
        other := {name.casefold() for name in limits} - set(variables)
    ):
        return f"threshold under [forecast] has {min(other)!r}, which is not one of variables."
    return None


def _filter_conflict(chosen: FilterSettings) -> str | None:
    if chosen.inflation and chosen.relaxation:
        return "set inflation or relaxation under [filter], but not both."
    for key in ("inflation", "relaxation", "rotate", "localization_km", "localization_cells"):
        if getattr(chosen, key, None) and not chosen.has_members:
            return f'{key} under [filter] needs an ensemble method, such as "etkf".'
    return None
