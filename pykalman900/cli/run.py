"""``pykalman900 run``: the closing table."""

import argparse
import sys
from functools import partial
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from pykalman900._runtime.timing import stopwatch
from pykalman900.applications.loading import load_experiment
from pykalman900.cli.process import keep_freed_memory, loading_libraries
from pykalman900.cli.progress import showing_progress
from pykalman900.errors import ModelError
from pykalman900.experiment.outputs.workspace import has_checkpoint
from pykalman900.experiment.run import RunOptions, run_experiment
from pykalman900.experiment.scores import ESTIMATES, GROUPS, figure
from pykalman900.io.text import printable


def run(options: argparse.Namespace) -> None:
    """Carry out `pykalman900 run`."""
    keep_freed_memory()
    try:
        with stopwatch() as seconds:
            _run(options)
    except (KeyboardInterrupt, ModelError, OSError):
        if options.rank == 0 and has_checkpoint(options.output):
            advice = "Run the same command again" if options.continues else "Add --resume"
            print(f"A checkpoint is kept. {advice} to go on from it.", file=sys.stderr)
        raise
    if options.timings and options.rank == 0:
        total = sum(seconds.values())
        print(f"\n{'Timings':12}{'seconds':>9}{'share':>7}")
        for part, spent in (seconds | {"total": total}).items():
            print(f"{part:12}{spent:9.2f}{spent / total:7.0%}")


def _run(options: argparse.Namespace) -> None:
    folder = options.output
    with showing_progress(options.rank == 0) as progress:
        load = loading_libraries()(partial(load_experiment, options.file))
        flags = RunOptions(
            folder, options.overwrite, options.resume, options.cross_validate, options.continues
        )
        summary = run_experiment(load, flags, progress, options.comm)
    if summary is None:
        return

    console = Console(markup=False, emoji=False, highlight=False)
    for variable, scores in summary["variables"].items():
        console.print(_score_table(variable, scores))
        console.print(printable(scores["verdict"]), soft_wrap=True)
    for note in summary["notes"]:
        console.print(f"Note: {printable(note)}", soft_wrap=True)
    for warning in summary.get("warnings", []):
        console.print(f"Warning: {printable(warning)}", soft_wrap=True)
    console.print(f"Report: {folder / 'report.html'}", soft_wrap=True)


def _score_table(variable: str, scores: dict[str, Any]) -> Table:
    groups = [group for group in GROUPS if scores.get(group)]
    table = Table(f"{variable} RMSE" + f", {scores['unit']}" * bool(scores["unit"]), box=box.SIMPLE)
    for group in groups:
        table.add_column(GROUPS[group], justify="right")
    for key, label in ESTIMATES.items():
        cells = [scores[group].get(key) for group in groups]
        if any(cells):
            table.add_row(label, *(figure(cell["rmse"]) if cell else "" for cell in cells))
    return table
