"""Opens NetCDF files, and names the file in whatever goes wrong with it."""

import contextlib
import errno
import math
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from pykalman900.errors import InputError

LIBRARY_LOCK = threading.RLock()  # the NetCDF library is not thread-safe


@contextlib.contextmanager
def naming(path: Path, writing: bool = False) -> Iterator[None]:
    """Put the file's name in the library's errors."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        if writing:
            raise OSError(errno.EIO, f"{reason}. Is the disk full?", str(path)) from None
        advice = "" if isinstance(error, FileNotFoundError) else " Is it truncated, or not NetCDF?"
        raise InputError(f"{path} cannot be read: {reason}.{advice}") from None
    except UnicodeError:
        raise InputError(f"{path} has a name that is not text. Is it damaged?") from None


@contextlib.contextmanager
def opened(path: Path, writing: bool = False, name: Path | None = None) -> Iterator[Any]:
    """The file with its raw values. Errors in opening and closing it show ``name``."""
    with naming(name or path, writing):
        dataset = netCDF4.Dataset(path, "r+" if writing else "r")
    try:
        dataset.set_auto_maskandscale(False)
        if dataset.data_model.startswith("NETCDF3"):
            size, least = path.stat().st_size, _classic_size(dataset)
            if size < least:
                raise InputError(
                    f"{name or path} is truncated: it has {size:,} of {least:,} bytes."
                )
        yield dataset
    finally:
        with naming(name or path, writing):
            dataset.close()


def _classic_size(dataset: Any) -> int:
    """The least size of a classic file. The library reads zeros past the end without a word."""

    def padded(size: int) -> int:
        return 4 + size + -size % 4  # with the count in front

    def attributes(owner: Any) -> int:
        size = 8
        for key in owner.ncattrs():
            value = owner.getncattr(key)
            length = len(value) if isinstance(value, str) else np.asarray(value).nbytes
            size += padded(len(key)) + 4 + padded(length)
        return size

    size = 24 + sum(padded(len(key)) + 4 for key in dataset.dimensions) + attributes(dataset)
    for key, variable in dataset.variables.items():
        size += padded(len(key)) + 4 * variable.ndim + attributes(variable)
        size += 16 if dataset.data_model == "NETCDF3_CLASSIC" else 20
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size
