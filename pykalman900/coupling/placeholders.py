"""Placeholders such as {{step}} and {{time:%Y-%m-%d_%H}}, in a template's texts and names."""

import contextlib
import datetime
import os
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from pykalman900._runtime.warnings import warn
from pykalman900.coupling.restart import check_inside
from pykalman900.errors import IgnoredInputWarning, InputError

PLACEHOLDER = re.compile(r"\{\{\s*(\w+)\s*(?::([^{}\n]*))?\}\}")
_ANY_BRACES = re.compile(r"\{\{\s*([^{}\n]*)\}\}")
_LIKE_A_NAME = re.compile(r"[A-Za-z_][\w.-]*\s*(:.*)?")
_OF_TIME = ("time", "next_time", "seconds", "next_seconds")
USUAL_NAMES = ("step", "next_step", "member", *_OF_TIME)
# Files that may speak of placeholders, and are not meant to be filled in.
_PROSE = (".toml", ".md", ".rst", ".py", ".ipynb", ".json", ".html")
_LARGEST_TEXT = 2**20  # bytes


def filled(text: str, values: Mapping[str, str], where: str) -> str:
    """Return the text with each placeholder replaced by its value. None may be left."""
    for braces in _ANY_BRACES.finditer(text):
        first_word = re.split(r"\W", braces[1])[0]
        is_meant = first_word in (*values, *USUAL_NAMES) or _LIKE_A_NAME.fullmatch(braces[1])
        if is_meant and not PLACEHOLDER.fullmatch(braces[0]):
            raise InputError(
                f"{where}: {braces[0]} cannot be filled in. Write a name alone, or with a format "
                "as in {{time:%Y-%m-%d_%H}}."
            )
    return PLACEHOLDER.sub(lambda match: _value(match, values, where), text)


def _value(match: re.Match[str], values: Mapping[str, str], where: str) -> str:
    name, form = match[1], (match[2] or "").strip()
    if name not in values:
        advice = " In an experiment, set start and step_seconds under [period]." * (
            name in _OF_TIME
        )
        raise InputError(
            f"{where}: {match[0]} has no value. These have: {', '.join(values)}.{advice}"
        )
    if not form:
        return values[name]
    with contextlib.suppress(ValueError):
        if "%" in form[:-1]:
            moment = datetime.datetime.fromisoformat(values[name])
            if moment.tzinfo and "%z" not in form.lower():  # models count in UTC
                moment = moment.astimezone(datetime.timezone.utc)
            text = moment.strftime(form)
            if text.count("%") == form.count("%%"):  # or a directive was not understood
                return text
        else:
            numbers = [_as_number(part) for part in values[name].split(", ")]
            if any(isinstance(number, str) for number in numbers):
                return format(values[name], form)
            return ", ".join(format(number, form) for number in numbers)
    raise InputError(
        f"{where}: the format of {match[0]} does not fit its value, {values[name]}. A time takes "
        "one such as %Y-%m-%d_%H, and a number one such as 03d."
    )


def _as_number(text: str) -> int | float | str:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def filled_name(name: str | Path, values: Mapping[str, str]) -> Path:
    """Return a file's name within a member's folder."""
    own = filled(str(name), values, f"the file name {name}")
    check_inside(own)
    return Path(own)


def names_in_use(template: Path, files: Iterable[Path], texts: Iterable[str]) -> set[str]:
    """Return the placeholders in these files and texts, and in the names of a template's files."""
    contents = [os.fsdecode(file.read_bytes()) for file in files]
    names = [name for _, folders, plain in os.walk(template) for name in (*folders, *plain)]
    return {
        match[1] for text in (*contents, *texts, *names) for match in PLACEHOLDER.finditer(text)
    }


def check_unlisted(template: Path, listed: Collection[Path]) -> None:
    """Look for placeholders in the template's small texts that are not to be filled in."""
    for parent, _, names in os.walk(template):
        for file in (Path(parent, name) for name in names):
            if file.relative_to(template) not in listed and file.suffix not in _PROSE:
                _check_text(file)


def _check_text(file: Path) -> None:
    try:
        content = (
            file.read_bytes() if file.is_file() and file.stat().st_size < _LARGEST_TEXT else b""
        )
    except OSError:  # which copying it will report
        return
    texts = [] if b"\0" in content else PLACEHOLDER.finditer(os.fsdecode(content))
    for match in (match for match in texts if match[1] in USUAL_NAMES):
        problem = f"{file} has {match[0]}, which is not filled in. Add the file to fill."
        if match[2]:
            raise InputError(problem)
        warn(problem, IgnoredInputWarning)  # a plain one may be for the model's own scripts
        return
