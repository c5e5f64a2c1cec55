"""One analysis of member files, for a model that owns its time loop.

The members' predictions come first, from the observed cells alone. Then copies of the files are
updated slab by slab, so memory does not grow with the state. The inputs are only read, and the
folder of results appears in one step.
"""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import seed_value
from pykalman900._runtime.communicator import SERIAL, Communicator
from pykalman900._runtime.options import AnalysisOptions
from pykalman900._runtime.warnings import warn, warn_no_effect
from pykalman900.analysis import analysis_options
from pykalman900.coupling.member_files.choices import Choices
from pykalman900.coupling.member_files.diagnostics import Misfit, diagnostics, misfits
from pykalman900.coupling.member_files.members import Members
from pykalman900.coupling.member_files.observations import Prepared, prepare
from pykalman900.coupling.member_files.rule import Rule
from pykalman900.coupling.member_files.update import Update
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.grids.catalogue import Catalogue, stated_units
from pykalman900.grids.model_file import ModelFile
from pykalman900.inflation import RTPS
from pykalman900.io.measurements import matching_files
from pykalman900.io.netcdf.files import naming
from pykalman900.io.writing import write_table
from pykalman900.methods import METHODS
from pykalman900.network.located.rows import described

SLAB_VALUES = 2**22  # of all members together

Progress = Callable[[str, int, int | None], None]


@dataclass
class Summary:
    """What an analysis of member files reports."""

    observations: int
    seed: int
    time: pd.Timestamp | None
    misfit_before: float  # RMS of the innovations over their errors
    misfits: list[Misfit]
    notes: list[str]


def analyse_files(
    choices: Choices, progress: Progress = lambda *_: None, communicator: Communicator = SERIAL
) -> Summary:
    """Analyse the members' files, and write them to the output folder. All ranks call this."""
    progress("Reading the members", 0, None)
    fixed = () if choices.background is None else choices.members
    if choices.background is not None:
        choices = replace(choices, members=[choices.background, *fixed])
    members = Members(choices.members, communicator, has_background=bool(fixed))
    notes: list[str] = []
    with communicator.together():
        names, options = members.output_names(), _options(choices)
        paths = matching_files(list(choices.observations), exclude=choices.stations)
        _require_outputs_safe(choices, paths, names)
        seed = communicator.broadcast(seed_value(choices.seed))
        members.allow_open_files()
        with ModelFile.open(choices.members[0], choices.surface) as first:
            catalogue = _catalogue(first, choices)
            fields = list(dict.fromkeys(_field(first, catalogue, own) for own in choices.variables))
            prepared = prepare(choices, paths, members, catalogue, fields, notes)
            rule = Rule(choices, options, seed, prepared, catalogue, fields)
            choices.reach.warn_if_too_global(catalogue, fields, len(fixed or names))
            _warn_of_no_effect(prepared, rule, fields, notes)
        with _staged(members, names, choices.output, progress) as (copies, scratch):
            shown = [*(choices.output / name for name in names), *fixed]
            for name in fields:
                if rule.is_observed(name) or rule.limits(name) != (None, None):
                    update = Update(copies, shown, rule, name, SLAB_VALUES)
                    notes += update.run(scratch, partial(progress, f"Updating {name}"))
            table = diagnostics(prepared, copies.predict(prepared.weights), catalogue.units)
        if fixed:  # whose spread is still that of the forecast
            table["analysis_spread"] = np.nan
        if choices.diagnostics is not None and communicator.rank == 0:
            _write_diagnostics(choices.diagnostics, table)
    used, forecast = prepared.sites[prepared.in_use], prepared.predicted[:, prepared.in_use]
    scaled = (used["model_value"] - forecast.mean(axis=0)) / np.maximum(used["model_error"], 1e-300)
    misfit = float(np.hypot.reduce(scaled.to_numpy()) / max(len(used), 1) ** 0.5)
    return Summary(len(used), seed, prepared.time.moment, misfit, misfits(table), notes)


def _options(choices: Choices) -> AnalysisOptions:
    if choices.seed is not None and choices.method != "enkf":
        warn_no_effect("--seed", f"{choices.method} draws no random numbers")
    if choices.background is not None and not METHODS[choices.method].is_static:
        raise InputError("--background needs --method enoi. Any other updates the members.")
    if choices.relaxation and choices.inflation != 1:
        raise InputError("give --inflation or --relaxation, but not both.")
    inflation = RTPS(choices.relaxation) if choices.relaxation else choices.inflation
    return analysis_options(choices.method, inflation)


def _require_outputs_safe(choices: Choices, paths: Sequence[Path], names: Sequence[Path]) -> None:
    output, table = choices.output, choices.diagnostics
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise InputError(f"{output} exists already. Choose a new folder with --output.")
    if table is None:
        return
    taken = [*choices.members, *paths, *filter(None, [choices.stations])]
    taken += [output, *(output / name for name in names)]
    if table.is_dir() or table.resolve() in {path.resolve() for path in taken}:
        raise InputError(
            f"--diagnostics {table} is an input, a member or a folder. Name a new file."
        )


def _catalogue(first: ModelFile, choices: Choices) -> Catalogue:
    """All of the first member's fields, since one may be observed and not updated."""
    layouts = {}
    for name in (
        *first.field_names,
        *(own for own in choices.variables if own in first.dataset.variables),
    ):
        with contextlib.suppress(InputError):
            layouts[name] = first.variable(name).layout
    units = stated_units({name: first.unit(name) for name in layouts}, choices.model_units)
    return Catalogue(layouts, units, dict.fromkeys(layouts, first), choices.mapping)


def _field(first: ModelFile, catalogue: Catalogue, label: str) -> str:
    name = label if label in first.dataset.variables else catalogue.find(label) or label
    first.variable(name)  # which says what is wrong with a name that is no field
    return name


def _warn_of_no_effect(
    prepared: Prepared, rule: Rule, fields: Sequence[str], notes: list[str]
) -> None:
    sites = prepared.sites
    unused = sites[sites["flag"] == "unused"]
    if len(unused):
        warn(
            f"{len(unused):,} observations change nothing. The first is "
            f"{described(unused.iloc[0])}: {unused['reason'].iloc[0]}. Raise --radius-km above "
            "the size of a cell, or check --influence.",
            IgnoredInputWarning,
        )
    unobserved = [name for name in fields if not rule.is_observed(name)]
    if unobserved:
        notes.append(f"No observation may change {', '.join(unobserved)}.")
    fixed = [name for name in sites["field"].unique() if name not in fields]
    if fixed:
        notes.append(
            f"{', '.join(fixed)} is observed but not updated, so its misfits stay as they were. "
            "To update it, add it to --variables."
        )


@contextlib.contextmanager
def _staged(
    members: Members, names: Sequence[Path], output: Path, progress: Progress
) -> Iterator[tuple[Members, Path]]:
    """Copies of the members and a scratch folder. If the block succeeds, they become the output."""
    ranks, holder = members.communicator, Path()
    if ranks.rank == 0:
        with naming(output, writing=True):
            output.parent.mkdir(parents=True, exist_ok=True)
            holder = Path(tempfile.mkdtemp(prefix=f".{output.name}.unfinished-", dir=output.parent))
    try:
        with ranks.together():
            holder = ranks.broadcast(holder)
            staged = [holder / "members" / name for name in names]
            copies = replace(members, paths=[*staged, *members.paths[len(staged) :]])
            written = list(filter(members.is_updated, members.own))
            for done, number in enumerate(written):
                progress("Copying the members", done, len(written))
                with naming(output / names[number], writing=True):
                    copies.paths[number].parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(members.paths[number], copies.paths[number])
            yield copies, holder
            for number in written:
                with naming(output / names[number], True), copies.paths[number].open("rb") as file:
                    os.fsync(file.fileno())
        if ranks.rank == 0:
            (holder / "members").replace(output)
    finally:
        if ranks.rank == 0:
            shutil.rmtree(holder, ignore_errors=True)


def _write_diagnostics(path: Path, table: pd.DataFrame) -> None:
    with naming(path, writing=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as folder:
            write_table(Path(folder, path.name), [table])
            Path(folder, path.name).replace(path)
