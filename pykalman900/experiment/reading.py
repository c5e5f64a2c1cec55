"""Reads an experiment file, with messages for what is wrong with it."""

import difflib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from pykalman900.errors import InputError
from pykalman900.experiment.settings import (
    FORMAT_VERSION,
    KINDS,
    Experiment,
    FilterSettings,
    Settings,
)
from pykalman900.io.text import read_text

if sys.version_info >= (3, 11):
    import tomllib as tomllib
else:
    import tomli as tomllib


def read_settings(path: Path) -> Experiment:
    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    version = content.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}. Upgrade pykalman900 to read it.")
    model = content.get("model")
    schema = KINDS.get(str(model.get("kind")).lower() if isinstance(model, dict) else "", Settings)
    try:
        settings = schema.model_validate(content)
    except ValidationError as error:
        # A misspelt key also makes the right one missing, so it comes first.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(
            "\n".join(f"{path}: {_describe(problem, schema)}" for problem in problems)
        ) from None
    conflict = _conflict(settings) if isinstance(settings, Settings) else None
    if isinstance(settings.filter, FilterSettings):
        conflict = conflict or _filter_conflict(settings.filter)
    if conflict:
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
