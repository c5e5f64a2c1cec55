"""``pykalman900 analyse``: what it did, in a few lines."""

import argparse

from pykalman900._runtime.warnings import collecting
from pykalman900.cli.progress import showing_progress
from pykalman900.cli.settings import settings_from
from pykalman900.coupling.offline import analyse_files


def analyse(options: argparse.Namespace) -> None:
    """Carry out `pykalman900 analyse`."""
    with collecting() as warnings, showing_progress() as progress:
        summary = analyse_files(
            options.members,
            options.observations,
            [name.strip() for name in options.variables.split(",")],
            options.output,
            options.method,
            options.inflation,
            options.seed,
            progress,
            settings_from(options.set),
        )
    seed = f", seed {summary.seed}" if options.method == "enkf" else ""
    print(
        f"Analysed {len(options.members)} members with {summary.observations:,} observations "
        f"({options.method}{seed}), into {options.output}.\n"
        f"The forecast missed them by {summary.misfit_before:.3g} times their error (RMS)."
    )
    for note in summary.notes:
        print(f"Note: {note}")
    for warning in dict.fromkeys(warnings):
        print(f"Warning: {warning}")
