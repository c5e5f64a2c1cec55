"""The files that an experiment reads, so that no output takes the place of one."""

import contextlib
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from pykalman900.errors import InputError
from pykalman900.experiment.settings import BlackBoxSettings, Experiment
from pykalman900.io.measurements import matching_files

_FILE_KEYS = {
    "observations": ("files", "stations"),
    "model": ("wind_file", "emission_file", "forcing", "raster"),
}


def require_inputs_safe(
    path: Path,
    settings: Experiment,
    outputs: Iterable[Path],
    scratch: Path,
    earlier_outputs: Collection[Path],
) -> None:
    """Refuse a run that would replace or delete a file that the experiment at ``path`` reads.

    The run replaces ``outputs`` and deletes the folder ``scratch``. ``earlier_outputs`` may lie
    in a black-box model's template without being its inputs.
    """
    existing = [output for output in outputs if output.exists()]
    inputs = [path, *_named_files(settings, path.parent)]
    if isinstance(settings, BlackBoxSettings):
        ours = {output.resolve() for output in earlier_outputs}
        template = path.parent / settings.model.template
        inputs += [
            file
            for file in _files_below(template, scratch)
            if file.is_symlink() or file.resolve() not in ours
        ]
    for file in filter(Path.is_file, inputs):
        if file.resolve().is_relative_to(scratch.resolve()):
            raise InputError(f"{file} is an input, but a run deletes {scratch}. Move the file.")
        for output in filter(file.samefile, existing):
            raise InputError(
                f"{file} is an input of this experiment, and the run would replace {output} with "
                "an output. Choose another folder with --output, or rename the file."
            )


def _named_files(settings: Experiment, folder: Path) -> Iterator[Path]:
    for section, keys in _FILE_KEYS.items():
        for key in keys:
            value = getattr(getattr(settings, section), key, None) or []
            for pattern in [value] if isinstance(value, str) else value:
                with contextlib.suppress(InputError):  # its reader will say that it is missing
                    yield from matching_files([pattern], folder)
    if isinstance(settings, BlackBoxSettings):
        model = settings.model
        for name in (*model.command, *model.fill, *(restart.path for restart in model.restart)):
            if os.path.isfile(file := folder / model.template / name):  # noqa: PTH113  it may be long
                yield file


def _files_below(folder: Path, skipped: Path) -> Iterator[Path]:
    for parent, _, names in os.walk(folder):
        if not Path(parent).resolve().is_relative_to(skipped.resolve()):
            yield from (Path(parent, name) for name in names)
