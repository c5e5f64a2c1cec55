"""How far a command has come: a bar on a terminal, and a line now and then in a file."""

import contextlib
import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

Report = Callable[[str, int, int | None], None]  # what is going on, steps done, steps in all

# The pause between lines grows with the run, so that a short one has none and a long one few.
FIRST_PAUSE, LONGEST_PAUSE, SHARE_OF_ELAPSED = 5.0, 300.0, 0.25


@contextlib.contextmanager
def showing_progress(shown: bool = True) -> Iterator[Report]:
    """A function to report to. It shows on the standard error stream while the block runs."""
    terminal = Console(stderr=True)
    if not shown:
        yield lambda *_: None
        return
    with _bar(terminal) if terminal.is_terminal else _lines() as report:
        yield report


@contextlib.contextmanager
def _bar(terminal: Console) -> Iterator[Report]:
    label = TextColumn("{task.description}", markup=False)
    columns = label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=terminal, transient=True) as bar:
        tasks = {}

        def report(doing: str, done: int, total: int | None) -> None:
            if doing not in tasks:
                for finished in bar.task_ids:
                    bar.remove_task(finished)
                tasks[doing] = bar.add_task(doing, total=total)
            bar.update(tasks[doing], completed=done)

        yield report


@contextlib.contextmanager
def _lines() -> Iterator[Report]:
    """A thread prints them, since one step may take hours."""
    started, ended, latest = time.monotonic(), threading.Event(), "Starting"

    def report(doing: str, done: int, total: int | None) -> None:
        nonlocal latest
        latest = f"{doing}: {done:,} of {total:,} ({done / total:.0%})" if total else doing

    def print_lines() -> None:
        pause = FIRST_PAUSE
        while not ended.wait(pause):
            elapsed = time.monotonic() - started
            clock = datetime.timedelta(seconds=round(elapsed))
            print(f"[{clock}] {latest}", file=sys.stderr, flush=True)
            pause = min(max(FIRST_PAUSE, SHARE_OF_ELAPSED * elapsed), LONGEST_PAUSE)

    printer = threading.Thread(target=print_lines, daemon=True)
    printer.start()
    try:
        yield report
    finally:
        ended.set()
        printer.join()
