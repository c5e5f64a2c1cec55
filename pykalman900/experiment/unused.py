"""Keys of an experiment file that its other keys leave with no effect."""

from collections.abc import Iterator

from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.experiment.settings import (
    METHODS_OWN_KEYS,
    BlackBoxSettings,
    Experiment,
    FilterSettings,
    RainfallSettings,
    RunoffSettings,
    Settings,
)

Unused = Iterator[tuple[str, list[str], str]]  # a section, its keys, and the reason


def warn_of_unused_keys(settings: Experiment) -> None:
    """One that is at its default is passed over, since a report's settings list them all."""
    for name, keys, reason in _unused(settings):
        section = getattr(settings, name)
        for key in keys:
            field = type(section).model_fields.get(key)
            if field is not None and getattr(section, key) != field.default:
                warn_no_effect(f"{key} under [{name}]", reason)


def _unused(settings: Experiment) -> Unused:
    if isinstance(settings, Settings):
        yield from _of_method(settings.filter)
        yield from _of_transport(settings)
    elif isinstance(settings, BlackBoxSettings):
        yield from _of_method(settings.filter)
        if settings.model.dask_scheduler:
            yield "model", ["workers"], "the Dask cluster has its own"
        if settings.period.step_seconds is None:
            yield "period", ["start"], "there is no step_seconds"
    elif isinstance(settings, RunoffSettings):
        if settings.model.raster is None:
            yield "model", ["rasters"], "there is no raster"
            yield "filter", ["localization_km"], "there is no raster"
            yield "observations", ["stations"], "there is no raster"
        if "flow" not in settings.observations.variables:
            yield "observations", ["zeros"], "flow is not one of variables"
    elif isinstance(settings, RainfallSettings):
        yield "filter", ["checkpoint_seconds"], "a rainfall run is too short to need checkpoints"
        if not settings.filter.joint:
            yield "errors", ["length_km"], "each gauge goes by itself unless joint is true"


def _of_method(chosen: FilterSettings) -> Unused:
    keys = [key for key in METHODS_OWN_KEYS if key not in chosen.own_keys]
    if not chosen.method.startswith("rrsqrt"):
        keys.append("modes")
    if not chosen.has_members:
        keys.append("members")
    yield "filter", keys, f'the method "{chosen.method}" has none'
    if chosen.is_static:
        reason = f'the method "{chosen.method}" takes initial for the error of every forecast'
        yield "errors", ["model"], reason


def _of_transport(settings: Settings) -> Unused:
    errors, model = settings.errors, settings.model
    if not settings.filter.has_members:
        yield "filter", ["seed"], f'the method "{settings.filter.method}" draws no random numbers'
    for size, memory in (
        ("local_share", "local_memory_hours"),
        ("emission", "emission_memory_hours"),
        ("inflow", "inflow_memory_hours"),
    ):
        if getattr(errors, size) == 0:
            yield "errors", [memory], f"{size} is 0"
    if settings.forecast and model.wind_speed is not None:
        yield "forecast", ["wind"], "wind_speed under [model] is steady"
