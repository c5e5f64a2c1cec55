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
    """[[model.restart]]. A table for each restart file, with the arguments of ``Restart``."""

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
    """[model]. Most keys are arguments of ``BlackBoxModel``."""

    kind: Annotated[Literal["blackbox"], Lower]
    """The kind of model."""
    command: Annotated[list[str], Field(min_length=1)]
    template: str
    restart: Annotated[list[RestartSettings], Field(min_length=1)]
    fill: Texts = []
    """Text files, such as namelists, whose placeholders are filled in before each run."""
    retries: Annotated[int, Field(ge=0)] = 1
    timeout_seconds: Positive | None = None
    """After this long a run counts as hung. By default there is no limit."""
    on_failure: Literal["stop", "drop"] = "stop"
    """Whether a member that keeps failing ends the run, or the ensemble goes on without it."""
    workers: Annotated[int, Field(ge=1)] | None = None
    """How many members run at once. By default one for each core."""
    dask_scheduler: str | None = None
    """The address of a Dask cluster that runs the members."""
    workdir: str | None = None
    ensemble: Texts | None = None
    """A pattern of your own first members, each a restart file or a folder of those. For `"enoi"`
    they are the fixed ensemble, and the state is the template's.
    """
    date_restarts: bool | None = None
    """Write the step's time into the NetCDF restarts before each run. By default that is done for
    those whose name has it.
    """
    variables: dict[str, str] | None = None
    """The field of a measured variable, where the name does not tell: `{O3 = "o3"}`."""
    units: dict[str, str] | None = None
    """The unit of a field, where the files state none or a wrong one."""
    surface: Annotated[Literal["first", "last"], Lower] | None = None
    """Which level is the lowest, where the files do not tell."""
    persist: bool | None = None
    check_hidden_state: bool | None = None
    """Check that the same state and step give the same result twice. By default true."""


class ParameterSettings(Section):
    """[parameters.NAME]. An uncertain input, filled in as `{{NAME}}`. It is a ``Parameter``."""

    low: float | None = None
    high: float | None = None
    start: float | None = None
    spread: Positive | None = None
    log: bool = False
    estimate: bool = True


class SiteSettings(ReadingOptions, SourceSettings):
    """[observations]."""

    stations: str | None = None
    """The list of stations. By default the positions come from `files`."""
    variables: Annotated[Names, Field(min_length=1)] | None = None
    """Those to take from measurement files. By default all that the state has."""
    window_hours: Deviation | None = None
    """The width of the window around each step's end whose readings count. By default 1."""
    quality_control: bool | None = None
    """True checks each reading against its forecast, and is the default with measurement files.
    Gross errors are set aside unless it is false.
    """


class StepSettings(Section):
    """[period]."""

    steps: Steps | None = None
    """How many to take. By default it runs to the last observation."""
    start: Moment | None = None
    """The time of step 0. With `step_seconds`, it fills `{{time}}` and `{{next_time}}`."""
    step_seconds: Positive | None = None
    """The length of a step. It fills `{{seconds}}` and `{{next_seconds}}`."""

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
    """[filter]. By default there are 30 members or 20 modes, and no damping.

    The method `"esmda"` calibrates the parameters, in 4 `iterations` by default.
    """

    method: BlackBoxMethod = "enkf"
    localization_cells: Positive | None = None
    """The distance in cells at which a reading's weight reaches zero."""
    localization_km: Positive | dict[str, Positive] | None = None
    """The same in km: a number, or one for each observed variable, as in `{O3 = 150, NO2 = 40}`."""
    localization_levels: Deviation | dict[str, Deviation] | None = None
    """The same upwards, in levels."""
    influence: dict[str, Texts] | None = None
    """The fields that an observed variable may change: `{NO2 = ["no2", "o3"]}`. One that is not
    named then changes only itself.
    """
    minimum: float | dict[str, float] | None = None
    """A lower bound in the field's unit: a number, or one for each field."""
    maximum: float | dict[str, float] | None = None
    """An upper bound, likewise."""
    joint: bool | None = None
    """Correct state and parameters at once, which saves a second run of each member. By default
    true.
    """
    shrinkage: Annotated[float, Field(ge=0, le=1)] | None = None
    """How much of its own value a member's parameter keeps each step. By default 0.98."""
    least_spread: Annotated[float, Field(ge=0, le=1)] | None = None
    """No parameter's spread falls below this share of its prior's. By default 0.05."""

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

    initial: Deviation | dict[str, Deviation] | None = None
    """The error of the template's state: a number, or one for each field. It is needed unless an
    `ensemble` or the parameters give the spread.
    """
    model: Deviation | dict[str, Deviation] = 0.0
    """The error that each step adds, likewise."""
    observation: Deviation | None = None
    """The error of readings that have none of their own."""
    relative_observation: Annotated[float, Field(gt=0, le=3)] | None = None
    """The same as a share of the value. For measurement files it is 0.1 by default."""
    length_cells: Annotated[float, Field(ge=0, le=10_000)] = 0
    """If above 0, the errors are correlated over that distance, by a sample of 100 smooth fields.
    """


class StepForecastSettings(ThresholdSettings):
    """[forecast]."""

    steps: Steps
    """How far ahead it goes."""
    start: Annotated[list[Steps], InList, Field(min_length=1)] | None = None
    """The step that it starts from, or a list of them. By default the last."""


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
