"""Opens NetCDF files, and names the file in whatever goes wrong with it."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4

from pykalman900.errors import InputError
from pykalman900.io.netcdf.classic import check_classic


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
        check_classic(path, name or path)
        dataset = netCDF4.Dataset(path, "r+" if writing else "r")
    try:
        dataset.set_auto_maskandscale(False)
        yield dataset
    finally:
        with naming(name or path, writing):
            dataset.close()
