"""Reads an experiment file, with messages for what is wrong with it."""

import datetime
import difflib
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import ValidationError

from pykalman900.errors import InputError
from pykalman900.experiment.settings import FORMAT_VERSION, ExperimentFile
from pykalman900.io.cells.archives import read_text

if sys.version_info >= (3, 11):
    import tomllib as tomllib
else:
    import tomli as tomllib

_CLOSE = 0.75  # the least likeness of a key that is offered for a misspelt one


def read_content(path: Path) -> dict[str, Any]:
    """Return the sections of a file whose format this version can read."""
    try:
        content = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    version = content.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}. Upgrade pykalman900 to read it.")
    return content


def checked_settings(
    content: dict[str, Any], schema: type[ExperimentFile], path: Path
) -> ExperimentFile:
    """Check the content of the file at ``path`` against the schema of its kind."""
    try:
        settings = schema.model_validate(content)
    except ValidationError as error:
        # A misspelt key also makes the right one missing, so it comes first.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(
            "\n".join(dict.fromkeys(f"{path}: {_describe(own, schema)}" for own in problems))
        ) from None
    conflict = settings.conflict()
    if conflict:
        raise InputError(f"{path}: {conflict}")
    return settings


def _describe(problem: Any, schema: type[ExperimentFile]) -> str:
    *sections, key = [part for part in problem["loc"] if isinstance(part, str)]
    known = [[*within, name] for name, within in known_keys(schema)]
    is_subsection = any(own[:2] == sections[:2] and len(own) > 2 for own in known)
    is_named_table = len(sections) == 2 and _has_named_tables(schema, sections[0])
    if sections[1:] and not (is_subsection or is_named_table):  # the rest names an alternative type
        sections, key = sections[:1], sections[1]
    name = f"{key} under [{'.'.join(sections)}]" if sections else key
    if problem["type"] == "extra_forbidden":
        advice = _advice(key, sections[:1] if is_named_table else sections, schema)
        return f"{name} is not a known key. {advice}"
    if problem["type"] == "missing":
        return f"{name if sections else f'the section [{key}]'} is missing."
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if problem["type"] == "model_type":
        reason = f"it should be a section, [{'.'.join([*sections, key])}]"
    if problem["type"] in ("too_short", "too_long"):
        limits = problem["ctx"]
        is_short = problem["type"] == "too_short"
        limit = f"{limits['min_length']} or more" if is_short else f"at most {limits['max_length']}"
        reason = f"the number of its entries should be {limit}"
    given = problem["input"]
    if _has_split_name(given):
        return f'{name} has a name with a dot, which needs quotes: {{"PM2.5" = 30}}.'
    shown = given.isoformat() if isinstance(given, datetime.date | datetime.time) else repr(given)
    return f"{name} is {shown}, but {reason[0].lower()}{reason[1:]}."


def _has_split_name(given: Any) -> bool:
    """TOML reads PM2.5 = 30 as a table PM2 with the key 5."""
    tables = [given, *given.values()] if isinstance(given, dict) else []
    return any(isinstance(own, dict) and any(str(key).isdecimal() for key in own) for own in tables)


def known_keys(schema: Any, within: Sequence[str] = ()) -> Iterator[tuple[str, list[str]]]:
    """Yield every key, with the sections that it stands in."""
    for name, field in getattr(schema, "model_fields", {}).items():
        yield name, list(within)
        for inner in types_in(field.annotation):
            yield from known_keys(inner, [*within, name])


def types_in(annotation: Any) -> Iterator[Any]:
    """Yield an annotation, and all that it is made of."""
    yield annotation
    for inner in get_args(annotation):
        yield from types_in(inner)


def _has_named_tables(schema: type[ExperimentFile], section: str) -> bool:
    """Whether the user names the tables of this section, as in [parameters.emission]."""
    field = schema.model_fields.get(section)
    types = types_in(field.annotation) if field else ()
    return any(get_origin(own) is dict for own in types)


def _advice(key: str, sections: list[str], schema: type[ExperimentFile]) -> str:
    """Offer a key that is close. Unless that is of the same section, list the section's keys."""

    def closeness(entry: tuple[str, list[str]]) -> float:
        ratio = difflib.SequenceMatcher(None, key.lower(), entry[0]).ratio()
        return ratio + 0.2 * entry[0].startswith(key.lower()) + 0.15 * (entry[1] == sections)

    name, home = max(known_keys(schema), key=closeness)
    is_close = closeness((name, home)) >= _CLOSE
    if is_close and home == sections:
        return f"Did you mean {name}?"
    own_keys = [own for own, within in known_keys(schema) if within == sections]
    place = f"[{'.'.join(sections)}]" if sections else "the file"
    listing = f"For this kind of model, {place} takes: {', '.join(own_keys)}."
    if not is_close:
        return listing
    elsewhere = f"{name} under [{'.'.join(home)}]" if home else name
    return f"{listing} Did you mean {elsewhere}?"
