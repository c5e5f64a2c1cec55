"""The files that an experiment reads, so that no output takes the place of one."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from pykalman900.errors import InputError
from pykalman900.io.measurements import matching_files


def existing_files(patterns: Iterable[str], folder: Path) -> Iterator[Path]:
    """Yield the files that match. If a pattern has none, its reader will say so."""
    for pattern in patterns:
        with contextlib.suppress(InputError):
            yield from matching_files([pattern], folder)


def require_inputs_safe(inputs: Iterable[Path], outputs: Iterable[Path], scratch: Path) -> None:
    """Refuse a run that would replace an input by an output, or delete it with ``scratch``."""
    existing = [output for output in outputs if output.exists()]
    for file in filter(Path.is_file, inputs):
        if file.resolve().is_relative_to(scratch.resolve()):
            raise InputError(f"{file} is an input, but a run deletes {scratch}. Move the file.")
        for output in existing:
            if file.samefile(output):
                raise InputError(
                    f"{file} is an input of this experiment, and the run would replace {output} "
                    "with an output. Choose another folder with --output, or rename the file."
                )
