"""Joins the fields of a finished run and those of its continuation."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import netCDF4

from pykalman900.errors import InputError
from pykalman900.experiment.outputs.kept import AFRESH
from pykalman900.io.netcdf.files import naming


def join(earlier: Path, path: Path, written: Mapping[str, range]) -> None:
    """Complete the file at ``path``, which has only the ``written`` times of each field.

    As a rule those are added to a copy of the earlier file, whose fields then need no
    decompression. An axis cannot shrink, so from a longer file the other times are copied.
    """
    with naming(earlier), netCDF4.Dataset(earlier) as old, netCDF4.Dataset(path, "a") as new:
        if _shapes(old) != _shapes(new):
            raise InputError(f"{earlier} has been changed since its run. {AFRESH}")
        if _times(old) > _times(new):
            for name, places in written.items():
                _copy(old[name], new[name], range(places.start))
            return

    added = path.replace(path.with_suffix(".new"))
    shutil.copyfile(earlier, path)
    with (
        naming(path, writing=True),
        netCDF4.Dataset(added) as new,
        netCDF4.Dataset(path, "a") as whole,
    ):
        whole.setncatts(new.__dict__)
        for name, variable in new.variables.items():
            attributes = dict(variable.__dict__)
            attributes.pop("_FillValue", None)  # which cannot be set again
            whole[name].setncatts(attributes)
            if name in written:
                _copy(variable, whole[name], written[name])
            elif variable.ndim == 1 and variable.get_dims()[0].isunlimited():
                whole[name][: len(variable)] = variable[:]
    added.unlink()


def _shapes(file: netCDF4.Dataset) -> dict[str, tuple[int, ...]]:
    return {name: own.shape[1:] for name, own in file.variables.items()}


def _times(file: netCDF4.Dataset) -> int:
    return max(len(own) for own in file.dimensions.values() if own.isunlimited())


def _copy(source: Any, target: Any, places: range) -> None:
    for place in places:
        target[place] = source[place]
