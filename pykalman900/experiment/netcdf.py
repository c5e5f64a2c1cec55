"""analysis.nc: the fields in CF-1.8 NetCDF, written one time after another."""

import contextlib
import datetime
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from pykalman900 import __version__
from pykalman900._arrays import Array
from pykalman900.experiment.cycle import Analysis
from pykalman900.experiment.domain import Domain
from pykalman900.experiment.network import Network
from pykalman900.experiment.settings import BlackBoxSettings, Experiment, Settings
from pykalman900.io.variables import LIBRARY_LOCK, naming

FORMAT_VERSION = 1
_MEANINGS = {
    "analysis": "analysis",
    "spread": "analysis error, one standard deviation",
    "emission": "emission, mean over the daily cycle",
}
_UDUNITS = {"ug/m3": "ug m-3", "mg/m3": "mg m-3"}


class _OutputFile:
    def __init__(self, path: Path, title: str, settings: Experiment) -> None:
        self._path = path
        self._names: dict[str, str] = {}
        path.unlink(missing_ok=True)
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

    def _writing(self) -> contextlib.AbstractContextManager[None]:
        return naming(self._path, writing=True)

    def _add(self, name: str, dims: tuple[str, ...], values: Any, **attributes: Any) -> None:
        if dims == (name,):
            self._file.createDimension(name, len(values))
        variable = self._file.createVariable(name, "f8", dims)
        variable.setncatts(attributes)
        variable[...] = values

    def _add_field(
        self, variable: str, kind: str, dims: Sequence[str], unit: str, dtype: str = "f4"
    ) -> Any:
        if variable not in self._names:
            stem = re.sub(r"^(?=[^A-Za-z])", "v_", re.sub(r"[^A-Za-z0-9]", "_", variable))
            while stem in self._names.values():
                stem += "_"
            self._names[variable] = stem
        chunk = [1, *(len(self._file.dimensions[dim]) for dim in dims[1:])]
        name = f"{self._names[variable]}_{kind}"
        field = self._file.createVariable(
            name, dtype, dims, zlib=True, complevel=1, chunksizes=chunk, fill_value=np.nan
        )
        field.long_name = f"{variable} {_MEANINGS[kind]}"
        if unit:
            field.units = unit
        return field

    def close(self) -> None:
        with self._writing():
            self._file.close()


class FieldFile(_OutputFile):
    """A black-box model's fields, on its own axes."""

    def __init__(
        self, path: Path, title: str, settings: BlackBoxSettings, fields: dict[str, Any]
    ) -> None:
        super().__init__(path, title, settings)
        period = settings.period
        steps = np.arange(1, (period.steps or 0) + 1)
        with self._writing():
            self._add("step", ("step",), steps, long_name="model step")
            clock = (
                "time" if all("time" not in field[1].dims for field in fields.values()) else "date"
            )
            if period.start and period.step_seconds:
                units = f"seconds since {period.start.isoformat(' ')}"
                self._add(clock, ("step",), steps * period.step_seconds, units=units)
            for name, (_, layout, unit) in fields.items():
                dims = ["step"]
                for dim, extent in zip(layout.dims, layout.shape, strict=True):
                    while (
                        dim == "step"
                        or len(self._file.dimensions.get(dim, range(extent))) != extent
                    ):
                        dim += "_"
                    dims.append(dim)
                    if dim not in self._file.dimensions:
                        self._add(dim, (dim,), layout.coordinates.get(dim, np.arange(extent)))
                for kind in ("analysis", "spread"):
                    field = self._add_field(name, kind, dims, unit, "f8")
                    if clock in self._file.variables:
                        field.coordinates = clock

    def write(self, step: int, analysis: dict[str, Array], spread: dict[str, Array]) -> None:
        with LIBRARY_LOCK, self._writing():
            for name, stem in self._names.items():
                self._file[f"{stem}_analysis"][step - 1] = analysis[name]
                self._file[f"{stem}_spread"][step - 1] = spread[name]


class AnalysisFile(_OutputFile):
    """The transport model's fields, on the map."""

    def __init__(
        self, path: Path, title: str, network: Network, domain: Domain, settings: Settings
    ) -> None:
        super().__init__(path, title, settings)
        self._network, self._interval = network, settings.filter.interval_hours
        with self._writing():
            self._add_time()
            self._add_space(domain)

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
        unit = _UDUNITS.get(self._network.units[variable], self._network.units[variable])
        volume, surface = ("time", "z", "y", "x"), ("time", "y", "x")
        with self._writing():
            fields = [
                self._add_field(variable, "analysis", volume, unit),
                self._add_field(variable, "spread", volume, unit),
                self._add_field(variable, "emission", surface, unit and f"{unit} m s-1"),
            ]
            for field in fields:
                field.setncatts({"coordinates": "latitude longitude", "grid_mapping": "crs"})
            fields[0].ancillary_variables = fields[1].name
            fields[0].settings = settings.model_dump_json(exclude_none=True)

    def write(self, variable: str, analysis: Analysis) -> None:
        stem, index = self._names[variable], (analysis.row - self._network.first) // self._interval
        with self._writing():
            self._file[f"{stem}_analysis"][index] = analysis.field
            self._file[f"{stem}_spread"][index] = analysis.spread
            self._file[f"{stem}_emission"][index] = analysis.emission
