"""The clock behind ``run --timings``. Each moment counts once, for the innermost part."""

import contextlib
import time
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")


class _Stopwatch:
    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("model", "observation", "analysis", "output"), 0.0)
        self.open, self._since = ["output"], time.perf_counter()

    def lap(self) -> None:
        now = time.perf_counter()
        self.seconds[self.open[-1]] += now - self._since
        self._since = now


_running: ContextVar[_Stopwatch | None] = ContextVar("stopwatch", default=None)


@contextlib.contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """The seconds of each part in this block and thread. What no part claims is output."""
    watch = _Stopwatch()
    token = _running.set(watch)
    try:
        yield watch.seconds
    finally:
        watch.lap()
        _running.reset(token)


class Part(contextlib.ContextDecorator):
    """Claims the time of a block or a function. Outside a stopwatch it does nothing."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __enter__(self) -> None:
        watch = _running.get()
        if watch:
            watch.lap()
            watch.open.append(self._name)

    def __exit__(self, *_: object) -> None:
        watch = _running.get()
        if watch:
            watch.lap()
            watch.open.pop()

    def items(self, source: Iterable[T]) -> Iterator[T]:
        """Claims the making of each item, but not its use."""
        iterator = iter(source)
        while True:
            with self:
                try:
                    item = next(iterator)
                except StopIteration:
                    return
            yield item


MODEL, OBSERVATION, ANALYSIS = Part("model"), Part("observation"), Part("analysis")
