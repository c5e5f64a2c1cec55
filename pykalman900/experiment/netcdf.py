"""analysis.nc: the fields in CF-1.8 NetCDF, written one time after another."""

import contextlib
import datetime
import errno
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from pykalman900 import __version__
from pykalman900.experiment.cycle import Analysis
from pykalman900.experiment.domain import Domain
from pykalman900.experiment.network import Network
from pykalman900.experiment.settings import Settings

FORMAT_VERSION = 1
_UDUNITS = {"ug/m3": "ug m-3", "mg/m3": "mg m-3"}


class AnalysisFile:
    def __init__(
        self, path: Path, title: str, network: Network, domain: Domain, settings: Settings
    ) -> None:
        self._path, self._network = path, network
        self._interval = settings.filter.interval_hours
        self._names: dict[str, str] = {}
        with self._writing():
            self._file = netCDF4.Dataset(path, "w")
            now = datetime.datetime.now(datetime.timezone.utc).isoformat(timespec="seconds")
            self._file.setncatts(
                {
                    "Conventions": "CF-1.8",
                    "title": title,
                    "source": f"pykalman900 {__version__}",
                    "history": f"{now} pykalman900 run",
                    "version": __version__,
                    "format_version": np.int32(FORMAT_VERSION),
                    "seed": settings.filter.seed,
                    "settings": settings.model_dump_json(exclude_none=True),
                }
            )
            self._add_time()
            self._add_space(domain)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:  # the library's word for any failure, a full disk too
            raise OSError(errno.EIO, f"{error}. Is the disk full?", self._path.name) from None

    def _add(self, name: str, dims: tuple[str, ...], values: Any, **attributes: Any) -> None:
        if dims == (name,):
            self._file.createDimension(name, len(values))
        variable = self._file.createVariable(name, "f8", dims)
        variable.setncatts(attributes)
        variable[...] = values

    def _add_time(self) -> None:
        network = self._network
        hours = np.arange(0, len(network.times) - network.first, self._interval)
        units = f"hours since {network.stamp(network.first).replace('T', ' ')}"
        attributes = {"units": units, "calendar": "standard", "standard_name": "time", "axis": "T"}
        if network.utc_offset is None:
            attributes["comment"] = "On the clock of the input, whose time zone is not stated."
        self._add("time", ("time",), hours, **attributes)

    def _add_space(self, domain: Domain) -> None:
        grid = domain.grid
        self._add("z", ("z",), grid.z, units="m", standard_name="height", positive="up", axis="Z")
        for name, values in (("y", grid.y), ("x", grid.x)):
            standard = f"projection_{name}_coordinate"
            self._add(name, (name,), values, units="m", standard_name=standard, axis=name.upper())
        x, y = np.meshgrid(grid.x, grid.y)
        longitude, latitude = domain.projection(x, y, inverse=True)
        self._add("latitude", ("y", "x"), latitude, units="degrees_north", standard_name="latitude")
        self._add(
            "longitude", ("y", "x"), longitude, units="degrees_east", standard_name="longitude"
        )
        self._file.createVariable("crs", "i4").setncatts(domain.projection.crs.to_cf())

    def add_variable(self, variable: str, settings: Settings) -> None:
        """``settings`` include the first guess and the errors that were found for this variable."""
        stem = re.sub(r"^(?=[^A-Za-z])", "v_", re.sub(r"[^A-Za-z0-9]", "_", variable))
        while stem in self._names.values():
            stem += "_"
        self._names[variable] = stem
        unit = _UDUNITS.get(self._network.units[variable], self._network.units[variable])
        volume, surface = ("time", "z", "y", "x"), ("time", "y", "x")
        with self._writing():
            for kind, dims, meaning, units in (
                ("analysis", volume, "analysis", unit),
                ("spread", volume, "analysis error, one standard deviation", unit),
                ("emission", surface, "emission, mean over the daily cycle", f"{unit} m s-1"),
            ):
                chunk = [1, *(len(self._file.dimensions[dim]) for dim in dims[1:])]
                field = self._file.createVariable(
                    f"{stem}_{kind}", "f4", dims, zlib=True, complevel=1, chunksizes=chunk
                )
                field.long_name = f"{variable} {meaning}"
                field.setncatts({"coordinates": "latitude longitude", "grid_mapping": "crs"})
                if unit:
                    field.units = units
            self._file[f"{stem}_analysis"].setncatts(
                {
                    "ancillary_variables": f"{stem}_spread",
                    "settings": settings.model_dump_json(exclude_none=True),
                }
            )

    def write(self, variable: str, analysis: Analysis) -> None:
        stem, index = self._names[variable], (analysis.row - self._network.first) // self._interval
        with self._writing():
            self._file[f"{stem}_analysis"][index] = analysis.field
            self._file[f"{stem}_spread"][index] = analysis.spread
            self._file[f"{stem}_emission"][index] = analysis.emission

    def close(self) -> None:
        with self._writing():
            self._file.close()
