"""The checkpoint file: a ZIP of NumPy arrays with a JSON header. It holds no pickle."""

import json
import os
import secrets
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._arrays import Array
from pykalman900._native import VERSION
from pykalman900.errors import InputError

FORMAT_VERSION = 1


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Replace ``path`` in one step: after a crash it is the old file or the new one."""
    stamped = {"format_version": FORMAT_VERSION, "written_by": VERSION, **header}
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", json.dumps(stamped))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        np.save(entry, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            if damaged := archive.testzip():
                raise ValueError(f"{damaged} fails its checksum")
            header = json.loads(archive.read("header.json"))
            newer = header["format_version"] > FORMAT_VERSION
            arrays = {
                name.removesuffix(".npy"): np.load(archive.open(name), allow_pickle=False)
                for name in archive.namelist()
                if name.endswith(".npy") and not newer
            }
    except MemoryError:
        raise
    except Exception as error:  # a damaged ZIP can raise nearly anything
        raise InputError(f"{path} is damaged, or is not a checkpoint: {error}.") from None
    if newer:
        raise InputError(
            f"{path} has format version {header['format_version']}. Upgrade pykalman900 to read it."
        )
    return header, arrays


def require_same(path: Path, stored: dict[str, Any], current: dict[str, Any]) -> None:
    """Refuse a checkpoint that was made with other settings, and name the first of them."""
    for name, value in json.loads(json.dumps(current)).items():
        if stored.get(name) != value:
            raise InputError(
                f"{path} was made with other settings: {name} is {stored.get(name)!r} there, "
                f"and {value!r} here."
            )
