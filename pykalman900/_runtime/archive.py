"""The checkpoint file: a ZIP of NumPy arrays with a JSON header. It holds no pickle."""

import json
import os
import secrets
import struct
import zipfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.native import VERSION
from pykalman900.errors import InputError

FORMAT_VERSION = 1
RTS_FORMAT_VERSION = 2  # its history is in square roots, and in version 1 in covariances
RUN_FORMAT_VERSION = 2  # an experiment's: its records are those of experiment/records.py
MAPPED_SUFFIX = ".files"  # of an array that holds the bytes of files, and is never read whole


@dataclass(frozen=True)
class Stream:
    """An array in consecutive pieces, so that it is never whole in memory."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Iterable[Array]


@dataclass(frozen=True)
class Archive:
    """The content of a checkpoint."""

    header: dict[str, Any]  # plain values, as JSON holds them
    arrays: dict[str, Any]  # arrays, or streams while it is written
    path: Path = Path()  # where it was read from, for messages


def write_archive(path: Path, content: Archive, rank: int = 0) -> None:
    """Replace ``path`` in one step: after a crash it is the old file or the new one.

    The first rank writes, and the others only feed the streams.
    """
    header, arrays = content.header, content.arrays
    if rank > 0:
        for array in arrays.values():
            for _ in array.pieces if isinstance(array, Stream) else ():
                pass
        return
    stamped = {"format_version": FORMAT_VERSION, "written_by": VERSION, **header}
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", json.dumps(stamped))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                        _write_array(entry, array)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def _write_array(entry: Any, array: Array | Stream) -> None:
    if not isinstance(array, Stream):
        np.save(entry, array, allow_pickle=False)
        return
    description = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(entry, description)
    for piece in array.pieces:
        entry.write(piece.reshape(-1).view(np.uint8))


def _read_array(file: Any, archive: zipfile.ZipFile, name: str, mapped: bool) -> Array:
    listed = archive.getinfo(name)
    with archive.open(name) as entry:
        is_files = name.endswith(f"{MAPPED_SUFFIX}.npy")
        if (mapped or is_files) and listed.compress_type == zipfile.ZIP_STORED:
            np.lib.format.read_magic(entry)
            shape, in_columns, dtype = np.lib.format.read_array_header_1_0(entry)
            if (dtype.kind == "f" or is_files) and all(shape):
                # A ZIP entry's own header has 30 bytes, and ends with the lengths of two fields.
                lengths = struct.unpack(
                    "<HH", os.pread(file.fileno(), 4, listed.header_offset + 26)
                )
                start = listed.header_offset + 30 + sum(lengths) + entry.tell()
                return np.memmap(file, dtype, "r", start, shape, "F" if in_columns else "C")
            entry.seek(0)
        array: Array = np.load(entry, allow_pickle=False)
        return array


def read_archive(path: Path, rank: int = 0, ranks: int = 1) -> Archive:
    """Several ranks map the arrays, so each reads only its part. The first checks the whole."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            damaged = archive.testzip() if rank == 0 else None
            if damaged:
                raise ValueError(f"{damaged} fails its checksum")
            header = json.loads(archive.read("header.json"))
            newer = header["format_version"] > _newest_version(header)
            arrays = {
                name.removesuffix(".npy"): _read_array(file, archive, name, mapped=ranks > 1)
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
    return Archive(header, arrays, path)


def _newest_version(header: dict[str, Any]) -> int:
    if "run" in header:
        return RUN_FORMAT_VERSION
    return RTS_FORMAT_VERSION if header.get("filter") == "rts" else FORMAT_VERSION


def require_same(path: Path, stored: dict[str, Any], current: dict[str, Any]) -> None:
    """Refuse a checkpoint that was made with other settings, and name the first of them.

    A key that either side lacks within a table counts as None, so a table may gain keys.
    """
    for name, value in json.loads(json.dumps(current)).items():
        if _without_unset_keys(stored.get(name)) != _without_unset_keys(value):
            raise InputError(
                f"{path} was made with other settings: {name} is {stored.get(name)!r} there, "
                f"and {value!r} here."
            )


def _without_unset_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_unset_keys(entry) for entry in value]
    if isinstance(value, dict):
        return {key: _without_unset_keys(own) for key, own in value.items() if own is not None}
    return value
