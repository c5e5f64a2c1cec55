"""The reader's settings, as ``--set KEY=VALUE`` gives them."""

from pykalman900.errors import InputError
from pykalman900.experiment.reading import tomllib
from pykalman900.io.options import ReadingOptions, reading_options

_ALWAYS_TEXT = ("station", "variable", "unit", "encoding")  # though it may look like a number


def settings_from(assignments: list[str]) -> ReadingOptions:
    """Return the checked settings. A value is TOML, and a plain word needs no quotes."""
    return reading_options(dict(map(_setting, assignments)))


def _setting(text: str) -> tuple[str, object]:
    key, equals, value = map(str.strip, text.partition("="))
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, such as day_first=true, not {text!r}.")
    try:
        parsed = tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value
    return key, value if key in _ALWAYS_TEXT and not isinstance(parsed, str) else parsed
