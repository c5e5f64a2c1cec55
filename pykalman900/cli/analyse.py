"""``pykalman900 analyse``: its flags' values, and what it did, in a few lines."""

import argparse
import math
import re

from pykalman900._runtime.warnings import collecting
from pykalman900.cli.progress import showing_progress
from pykalman900.cli.settings import settings_from
from pykalman900.coupling.member_files.choices import Choices
from pykalman900.coupling.member_files.diagnostics import Misfit
from pykalman900.coupling.offline import analyse_files
from pykalman900.coupling.reach import ByName, Reach
from pykalman900.errors import InputError
from pykalman900.io.text import clean_name, printable
from pykalman900.parallel.communicators import communicator_of


def analyse(options: argparse.Namespace) -> None:
    """Carry out `pykalman900 analyse`."""
    with collecting() as warnings, showing_progress(options.rank == 0) as progress:
        summary = analyse_files(_choices(options), progress, communicator_of(options.comm))
    if options.rank > 0:
        return
    seed = f", seed {summary.seed}" if options.method == "enkf" else ""
    time = "" if summary.time is None else f" at {summary.time.isoformat()}"
    subject = f"{len(options.members)} members"
    if options.background is not None:
        subject = f"{options.background}, by the spread of {subject},"
    print(
        f"Analysed {subject} with {summary.observations:,} observations"
        f"{time} ({options.method}{seed}), into {options.output}."
    )
    if summary.observations:
        print(f"The forecast missed them by {summary.misfit_before:.3g} times their error (RMS).")
    _print_misfits(summary.misfits)
    for note in dict.fromkeys(summary.notes):
        print(f"Note: {printable(note)}")
    for warning in dict.fromkeys(warnings):
        print(f"Warning: {printable(warning)}")


def _print_misfits(misfits: list[Misfit]) -> None:
    lines = [["", "", "readings", "RMSE before", "after", "bias before", "after"]]
    for own in misfits:
        subject = printable(f"{own.variable} ({own.unit})" if own.unit else own.variable)
        figures = own.rmse_before, own.rmse_after, own.bias_before, own.bias_after
        lines.append([subject, own.group, f"{own.count:,}", *(f"{x:.3g}" for x in figures)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for subject, group, *cells in lines if misfits else ():
        numbers = "".join(
            cell.rjust(width + 3) for cell, width in zip(cells, widths[2:], strict=True)
        )
        print(f"  {subject:{widths[0]}}  {group:{widths[1]}}{numbers}")


def _choices(options: argparse.Namespace) -> Choices:
    reach = Reach(
        _by_name(options.radius_km, "--radius-km", least=0),
        _by_name(options.radius_levels, "--radius-levels", least=0),
        _influence(options.influence),
    )
    for flag in ("window_hours", "relative_error"):
        value = getattr(options, flag)
        if value is not None and not (0 <= value < math.inf and (value or flag == "window_hours")):
            raise InputError(f"--{flag.replace('_', '-')} must be a positive number, not {value}.")
    if (options.relative_error or 0) > 3:
        raise InputError("--relative-error is a share of the value: write 0.1 for 10%.")
    return Choices(
        members=options.members,
        observations=options.observations,
        variables=[name.strip() for name in options.variables.split(",")],
        output=options.output,
        method=options.method,
        background=options.background,
        inflation=options.inflation,
        relaxation=options.relaxation,
        seed=options.seed,
        reach=reach,
        minimum=_by_name(options.minimum, "--minimum"),
        maximum=_by_name(options.maximum, "--maximum"),
        reading=settings_from(options.set),
        stations=options.stations,
        mapping=_pairs(options.map, "--map", "O3=o3"),
        model_units=_pairs(options.model_units, "--model-units", "o3=ppmv"),
        surface=options.surface,
        time=options.time,
        window_hours=options.window_hours,
        relative_error=options.relative_error,
        quality_control=options.quality_control,
        withhold=[clean_name(name) for name in _entries(options.withhold)],
        diagnostics=options.diagnostics,
    )


def _entries(texts: list[str]) -> list[str]:
    """Those of a flag that may be repeated, and may have several between commas."""
    return [entry.strip() for text in texts for entry in text.split(",") if entry.strip()]


def _pairs(texts: list[str], flag: str, example: str) -> dict[str, str]:
    pairs = {}
    for entry in _entries(texts):
        key, _, value = map(str.strip, entry.partition("="))
        if not (key and value):
            raise InputError(f"{flag} takes pairs such as {example}, not {entry!r}.")
        pairs[key] = value
    return pairs


def _by_name(texts: list[str], flag: str, least: float = -math.inf) -> ByName:
    values = {}
    for entry in _entries(texts):
        name, _, number = entry.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not value >= least or name.strip() in values:
            limit = "" if least < 0 else f" of {least:g} or more"
            raise InputError(
                f"{flag} takes a number{limit}, or one for each variable as in O3=150,NO2=40. "
                f"It cannot take {entry!r}."
            )
        values[name.strip()] = value
    return values or None


def _influence(texts: list[str]) -> dict[str, list[str]] | None:
    """A name with no sign after it continues the list before it, as in NO2=no2,no,O3=o3."""
    table: dict[str, list[str]] = {}
    changed = None
    for entry in _entries(texts):
        observed, equals, names = entry.rpartition("=")
        if equals:
            changed = table.setdefault(observed.strip(), [])
        if changed is None:
            raise InputError(f"--influence takes lists such as NO2=no2,o3, not {entry!r}.")
        changed += filter(None, re.split(r"[+\s]+", names))
    return table or None
