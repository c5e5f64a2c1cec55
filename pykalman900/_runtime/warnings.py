"""How the package warns: at the user's own line, or into the report of a command."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

from pykalman900.errors import IgnoredInputWarning

T = TypeVar("T")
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


class IneffectiveAttribute:
    """A name that users assign, as other packages allow, to no effect here. That gets a warning.

    The value is kept as on any object. A user's own subclass may mean something by the name.
    """

    def __init__(self, name: str, advice: str) -> None:
        self._name, self._advice = name, advice

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None or self._name not in vars(instance):
            raise AttributeError(f"{owner.__name__} has no {self._name}. {self._advice}")
        return vars(instance)[self._name]

    def __set__(self, instance: object, value: Any) -> None:
        kind = type(instance)
        if kind.__module__.startswith(_OURS):
            message = f"{kind.__name__} does not use a {self._name} that is assigned to it."
            warn(f"{message} {self._advice}", IgnoredInputWarning)
        vars(instance)[self._name] = value

    def __delete__(self, instance: object) -> None:
        self.__get__(instance, type(instance))
        del vars(instance)[self._name]


def with_ineffective(advice: dict[str, str]) -> Callable[[type[T]], type[T]]:
    """Give a class such attributes. Each key lists the names that share an advice."""

    def decorate(kind: type[T]) -> type[T]:
        for names, text in advice.items():
            for name in names.split():
                setattr(kind, name, IneffectiveAttribute(name, text))
        return kind

    return decorate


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
