"""The reader's settings, as ``--set KEY=VALUE`` gives them."""

from pykalman900._runtime.warnings import warn
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.experiment.reading import tomllib
from pykalman900.io.options import ReadingOptions, reading_options

_ALWAYS_TEXT = ("station", "variable", "unit", "encoding")  # though it may look like a number


def settings_from(assignments: list[str]) -> ReadingOptions:
    """Return the checked settings. A value is TOML, and a plain word needs no quotes."""
    settings: dict[str, object] = {}
    for key, value in map(_setting, assignments):
        if settings.get(key, value) != value:
            warn(
                f"--set {key} is given twice, and {settings[key]!r} is ignored. For several "
                f"values, write a list: --set 'missing=[888, \"n/a\"]'.",
                IgnoredInputWarning,
            )
        settings[key] = value
    return reading_options(settings)


def _setting(text: str) -> tuple[str, object]:
    key, equals, value = map(str.strip, text.partition("="))
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, such as day_first=true, not {text!r}.")
    try:
        parsed = tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value
    return key, value if key in _ALWAYS_TEXT and not isinstance(parsed, str) else parsed
