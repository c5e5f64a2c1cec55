"""The experiment file of a black-box model."""

import datetime
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from pykalman900.coupling.reach import Reach
from pykalman900.experiment.settings import (
    Deviation,
    ExperimentFile,
    FilterSettings,
    InList,
    Lower,
    OutputSettings,
    Positive,
    ThresholdSettings,
    UnusedKeys,
)
from pykalman900.io.options import ReadingOptions, Section, Texts
from pykalman900.methods import FILTER_ANALYSES, METHODS
from pykalman900.network.settings import Moment, Names, SourceSettings

Steps = Annotated[int, Field(ge=1, le=10**8)]
DUAL_OPTIONS = ("joint", "shrinkage", "least_spread")
if TYPE_CHECKING:
    BlackBoxMethod = str
else:
    _NAMES = tuple(name for name, row in METHODS.items() if row.in_experiments or not row.is_filter)
    BlackBoxMethod = Annotated[Literal[_NAMES], Lower]


class RestartSettings(Section):
    """[[model.restart]]: the arguments of ``Restart``, which checks them further."""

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
    skip_columns: int | None = None


class ExecutableSettings(Section):
    """[model]."""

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
    ensemble: Texts | None = None  # the first members' restart files, or their folders
    date_restarts: bool | None = None
    variables: dict[str, str] | None = None  # the field of each measured variable
    units: dict[str, str] | None = None
    surface: Annotated[Literal["first", "last"], Lower] | None = None
    persist: bool | None = None
    check_hidden_state: bool | None = None  # None checks


class ParameterSettings(Section):
    """[parameters.NAME]: the arguments of ``Parameter``, which checks them further."""

    low: float | None = None
    high: float | None = None
    start: float | None = None
    spread: Positive | None = None
    log: bool = False
    estimate: bool = True


class SiteSettings(ReadingOptions, SourceSettings):
    """[observations]."""

    stations: str | None = None
    variables: Annotated[Names, Field(min_length=1)] | None = None  # of measurement files
    window_hours: Deviation | None = None
    # None sets gross errors aside, and checks further only where there are measurement files.
    quality_control: bool | None = None


class StepSettings(Section):
    """[period]."""

    steps: Steps | None = None
    start: Moment | None = None
    step_seconds: Positive | None = None

    def clock(self, step: int) -> dict[str, Any]:
        """Return the values that a namelist can ask for, beside the step."""
        if self.step_seconds is None:
            return {}
        values: dict[str, Any] = {}
        for prefix, own_step in (("", step), ("next_", step + 1)):
            seconds = own_step * self.step_seconds
            values[f"{prefix}seconds"] = int(seconds) if seconds % 1 == 0 else seconds
            if self.start is not None:
                moment = self.start + datetime.timedelta(seconds=seconds)
                values[f"{prefix}time"] = moment.isoformat()
        return values


class EnsembleFilterSettings(FilterSettings):
    """[filter]."""

    method: BlackBoxMethod = "enkf"
    localization_cells: Positive | None = None
    localization_km: Positive | dict[str, Positive] | None = None
    localization_levels: Deviation | dict[str, Deviation] | None = None
    influence: dict[str, Texts] | None = None
    minimum: float | dict[str, float] | None = None
    maximum: float | dict[str, float] | None = None
    # For [parameters], as in DualENKF. But joint is true unless it is set.
    joint: bool | None = None
    shrinkage: Annotated[float, Field(ge=0, le=1)] | None = None
    least_spread: Annotated[float, Field(ge=0, le=1)] | None = None

    @property
    def reach(self) -> Reach:
        """The localization that goes by the model's grid."""
        names = "localization_km", "localization_levels", "influence"
        first, second, third = (f"{name} under [filter]" for name in names)
        return Reach(
            self.localization_km, self.localization_levels, self.influence, (first, second, third)
        )

    def conflict(self) -> str | None:
        """Say what in this section cannot go together, if anything."""
        if self.localization_cells and self.reach.is_local:
            return (
                "localization_cells under [filter] cannot go with localization_km, "
                "localization_levels or influence."
            )
        needs = dict.fromkeys(("localization_levels", "influence"), "localization")
        needs |= {"minimum": "minimum", "maximum": "maximum"}
        return self.lacking_option(needs) or super().conflict()


class FieldErrorSettings(Section):
    """[errors]. A size is a standard deviation, in the field's unit."""

    initial: Deviation | dict[str, Deviation] | None = None  # unless there is an ensemble
    model: Deviation | dict[str, Deviation] = 0.0
    observation: Deviation | None = None
    relative_observation: Annotated[float, Field(gt=0, le=3)] | None = None  # a share of the value
    length_cells: Annotated[float, Field(ge=0, le=10_000)] = 0


class StepForecastSettings(ThresholdSettings):
    """[forecast]."""

    steps: Steps
    start: Annotated[list[Steps], InList, Field(min_length=1)] | None = None


class BlackBoxSettings(ExperimentFile):
    """The whole file."""

    model: ExecutableSettings
    observations: SiteSettings
    period: StepSettings = StepSettings()
    filter: EnsembleFilterSettings = EnsembleFilterSettings()
    errors: FieldErrorSettings = FieldErrorSettings()
    forecast: StepForecastSettings | None = None
    output: OutputSettings = OutputSettings()
    parameters: dict[str, ParameterSettings] | None = None

    def conflict(self) -> str | None:
        """Say what in this file cannot go together, if anything."""
        if None not in (self.errors.observation, self.errors.relative_observation):
            return "set observation or relative_observation under [errors], but not both."
        if not self.filter.row.is_filter and self._conflict_of_calibration():
            return self._conflict_of_calibration()
        has_initial = self.errors.initial is not None
        has_ensemble = self.model.ensemble is not None
        has_spread = has_initial or has_ensemble or bool(self.parameters)
        if (has_initial and has_ensemble) or not has_spread:
            return "set initial under [errors], or else ensemble under [model]."
        for name in self.parameters or ():
            if not (name.isascii() and name.isidentifier()):
                return f"the parameter {name!r} needs a name of letters, digits and underscores."
        estimators = (*FILTER_ANALYSES, "esmda")
        if self.parameters and self.filter.method not in estimators:
            return f"[parameters] needs one of the methods {', '.join(estimators)}."
        if self.model.ensemble and self.filter.row.holds != "members":
            return 'ensemble under [model] needs an ensemble method, such as "etkf".'
        return super().conflict()

    def _conflict_of_calibration(self) -> str | None:
        method = f'the method "{self.filter.method}"'
        if not any(own.estimate for own in (self.parameters or {}).values()):
            return f"{method} estimates parameters, so it needs a section [parameters.NAME]."
        if self.model.ensemble:
            return (
                f"{method} starts all members from the template. Leave ensemble under [model] out."
            )
        if self.observations.quality_control:
            return f"{method} has no forecast to check a reading by. Leave quality_control out."
        if self.forecast and self.forecast.start:
            return (
                f"{method} sees all readings, so it forecasts only from the end. Leave start out."
            )
        return None

    def unused_keys(self) -> Iterator[UnusedKeys]:
        """Yield the keys that would have no effect."""
        yield from super().unused_keys()
        if not self.filter.row.is_filter:
            reason = f'the method "{self.filter.method}" varies only the parameters, and only once'
            yield UnusedKeys("errors", ["initial", "model", "length_cells"], reason)
            yield UnusedKeys("filter", list(DUAL_OPTIONS), reason)
        elif not any(own.estimate for own in (self.parameters or {}).values()):
            yield UnusedKeys("filter", list(DUAL_OPTIONS), "no parameter is estimated")
        if self.model.persist:
            yield UnusedKeys("model", ["check_hidden_state"], "members that persist may have any")
        if self.model.dask_scheduler:
            yield UnusedKeys("model", ["workers"], "the Dask cluster has its own")
        if self.period.step_seconds is None:
            yield UnusedKeys("period", ["start"], "there is no step_seconds")
