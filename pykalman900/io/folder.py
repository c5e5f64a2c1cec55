"""Outputs appear whole or not at all, and never silently replace earlier ones."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from pykalman900.errors import InputError


def refuse_earlier_run(folder: Path, names: Sequence[str]) -> None:
    if found := [name for name in names if (folder / name).exists()]:
        raise InputError(
            f"{folder} holds an earlier run ({', '.join(found)}). Choose another folder with "
            "--output, or replace the run with --overwrite."
        )


@contextlib.contextmanager
def staged(folder: Path, names: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """A hidden folder to write ``names`` in. They move into ``folder`` once all are complete."""
    created = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))
    except OSError as error:
        raise InputError(f"{folder} cannot hold the outputs: {error.strerror}.") from None
    try:
        yield stage
        if not overwrite:
            refuse_earlier_run(folder, names)
        for name in names:
            (stage / name).replace(folder / name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if created and not any(folder.iterdir()):
            folder.rmdir()
