"""The real files of other people's models, with what we know of each from its own documentation."""
# ruff: noqa: E501

from dataclasses import dataclass

import netCDF4
import numpy as np
import pyproj


@dataclass(frozen=True)
class Layout:
    path: str
    species: str  # as an agency names it
    variable: str
    convention: str
    unit: str
    last_time: str
    lowest: tuple  # the index of the last record's lowest level, before the horizontal axes
    agency_unit: str
    in_agency_unit: float  # one unit of the file, to a few percent
    radius_km: float  # a few cells

    def __str__(self):
        return self.path.split("/")[-1 if "layouts" in self.path else 0]


LAYOUTS = [
    Layout("layouts/cams_global.nc", "O3", "go3", "CAMS", "kg/kg", "2024-08-19T00", (8, 0, 0), "ug/m3", 1.188e9, 150),
    Layout("layouts/cams_regional.nc", "O3", "o3_conc", "CAMS", "ug/m3", "2025-07-19T23", (265, 0), "ppb", 0.501, 15),
    Layout("layouts/chimere.nc", "PM10", "pm10", "CHIMERE", "ug/m3", "2015-03-02T23", (23, 0), "ug/m3", 1, 30),
    Layout("layouts/geoschem_classic.nc4", "NO2", "SpeciesRst_NO2", "GEOS-Chem", "mol/mol", "2019-01-01T00", (0, 0), "ppb", 1e9, 1200),
    Layout("layouts/geoschem_gchp.nc4", "O3", "SpeciesConc_O3", "GEOS-Chem", "mol/mol", "2018-01-01T12", (0, 0), "ppb", 1e9, 1200),
    Layout("layouts/raqms.nc", "O3", "o3vmr", "RAQMS", "mol/mol", "2017-06-01T18", (0, 2), "ppb", 1e9, 400),
    Layout("layouts/wrf_staggered.nc", "U", "U", "WRF", "m/s", "2005-08-28T21", (3, 0), "km/h", 3.6, 50),
    Layout("layouts/wrfchem_24h.nc", "O3", "o3", "WRF", "ppm", "2011-12-15T23", (23, 0), "ppb", 1e3, 10),
    Layout("layouts/wrfchem_boston.nc", "O3", "o3", "WRF", "ppm", "2024-01-01T02", (1, 0), "ppb", 1e3, 50),
    Layout("cmaq_o3_conus_20160715/model.nc", "O3", "O3_8HRMAX", "IOAPI", "ppb", "2016-07-15T00", (0, 0), "ppm", 1e-3, 400),
]  # fmt: skip


def kilometres(north, east, latitude, longitude):
    sphere = pyproj.Geod(a=6371008.8, f=0)
    return sphere.inv(*np.broadcast_arrays(east, north, longitude, latitude))[2] / 1000


def write(path, variables, **attributes):
    """``variables`` has (dims, values) or (dims, values, attributes) by name."""
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.setncatts(attributes)
        for name, (dims, values, *own) in variables.items():
            values, dims = np.asarray(values), dims.split()
            for dim, extent in zip(dims, values.shape, strict=True):
                if dim not in dataset.dimensions:
                    dataset.createDimension(dim, extent)
            dataset.createVariable(name, values.dtype, dims)[...] = values
            dataset[name].setncatts(own[0] if own else {})
    return path
