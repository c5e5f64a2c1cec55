"""What a black-box model's restart files say: its fields' place and time, and a first ensemble."""

import contextlib
import glob
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import warn
from pykalman900.applications.blackbox.settings import BlackBoxSettings
from pykalman900.coupling.blackbox import BlackBoxModel
from pykalman900.coupling.restart import FieldTemplate, read_fields
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.grids.catalogue import Catalogue, stated_units
from pykalman900.grids.model_file import ModelFile
from pykalman900.grids.records import utc_moment


@contextlib.contextmanager
def catalogue_of(model: BlackBoxModel, settings: BlackBoxSettings) -> Iterator[Catalogue]:
    """Open the template's NetCDF restarts for a block."""
    chosen, templates = settings.model, model.templates
    files: dict[str, ModelFile] = {}
    with contextlib.ExitStack() as stack:
        for restart, path in model.restart_files():
            if restart.format == "netcdf":
                file = stack.enter_context(ModelFile.open(path, chosen.surface))
                files |= dict.fromkeys(restart.variables, file)
        layouts = {name: own.layout for name, own in templates.items()}
        units = {name: own.unit for name, own in templates.items()}
        units |= {name: file.unit(name) for name, file in files.items()}
        yield Catalogue(layouts, stated_units(units, chosen.units), files, chosen.variables or {})


def has_date(catalogue: Catalogue, settings: BlackBoxSettings) -> bool:
    """Say whether a restart states its time, and warn if the period starts at another."""
    for name in catalogue.files:
        records, start = catalogue.records(name), settings.period.start
        if records is not None and records.are_dated and len(records.times) == 1:
            if start is not None and records.times[0] != utc_moment(start):
                warn(
                    f"{catalogue.files[name].path} has {records.span()}, but start under [period] "
                    f"is {start.isoformat()}, and the readings go by that. Mend one of them.",
                    ApproximationWarning,
                )
            return True
    return False


def member_paths(patterns: list[str], folder: Path) -> list[Path]:
    """Return the files or the folders that ``ensemble`` under [model] names."""
    # Path.glob takes no absolute patterns.
    matches = [sorted(glob.glob(pattern, root_dir=folder)) for pattern in patterns]  # noqa: PTH207
    return list(dict.fromkeys(folder / name for names in matches for name in names))


def member_restarts(patterns: list[str], folder: Path, model: BlackBoxModel) -> list[list[Path]]:
    """Return the restart files of each of the user's own members."""
    paths, restarts = member_paths(patterns, folder), model.restart_files()
    if len(paths) < 2:
        raise InputError(
            f"ensemble under [model] matches {len(paths)} files or folders, and needs 2 or more. "
            "Paths start at the experiment file."
        )
    for path in paths:
        if len(restarts) > 1 and not path.is_dir():
            raise InputError(f"{path} must be a folder, since a member has several restart files.")
    return [[path / own.name if path.is_dir() else path for _, own in restarts] for path in paths]


def first_ensemble(members: list[list[Path]], model: BlackBoxModel) -> Array:
    """Return the states in those files."""
    needed = 8 * len(members) * model.fields.size
    require_memory(needed, "the ensemble", "its members", "Use fewer.")
    states = []
    for files in members:
        fields: dict[str, FieldTemplate] = {}
        for (restart, _), file in zip(model.restart_files(), files, strict=True):
            fields |= read_fields(restart, file)
        path = files[0] if len(files) == 1 else files[0].parent
        try:
            states.append(model.fields.pack({name: own.values for name, own in fields.items()}))
        except InputError as error:
            raise InputError(f"{path} does not fit the template: {error}") from None
        if not np.isfinite(states[-1]).all():
            raise InputError(f"{path} has NaN or fill values where the template has none.")
    return np.array(states)
