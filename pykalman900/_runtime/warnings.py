"""How the package warns: at the user's own line, or into the report of a command."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from pykalman900.errors import IgnoredInputWarning

_OURS = ("pykalman900.", "contextlib")  # whose decorators stand between our own frames
_collected: ContextVar[list[str] | None] = ContextVar("collected warnings", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning for the nearest caller outside the package, unless a command collects it."""
    collected = _collected.get()
    if collected is not None:
        collected.append(message)
        return
    level, frame = 1, sys._getframe()  # noqa: SLF001 - the documented way to the stack
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OURS):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def warn_no_effect(option: str, reason: str) -> None:
    """Say that an option was accepted but changes nothing."""
    warn(f"{option} has no effect: {reason}. Leave it out.", IgnoredInputWarning)


def as_flag(value: Any, name: str) -> bool:
    """A yes-or-no option. Python takes any text for yes, even "false"."""
    if value not in (None, False, True):
        message = f"{name} should be True or False, and {value!r} counts as {bool(value)}."
        warn(message, IgnoredInputWarning)
    return bool(value)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """The messages of the package's warnings in this block and thread, which are not issued."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def are_collected() -> bool:
    """Whether this is inside ``collecting``."""
    return _collected.get() is not None
