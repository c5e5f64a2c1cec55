"""The table of conventions: how each family of models lays out its files."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pykalman900.grids import coordinates, levels, records
from pykalman900.grids.air import Source, sources
from pykalman900.grids.plane import Plane
from pykalman900.io.netcdf.variables import text_of

PlaneFinder = Callable[[Any, str, Path, coordinates.Record], Plane | None]

CF_TEMPERATURES = (
    *sources("air_temperature", "temperature", "ta", "temp", "t", "T", "t2m", "tas"),
    Source(("air_potential_temperature",), is_potential=True),
)
CF_PRESSURES = sources("air_pressure", "pressure", "pres", "surface_air_pressure", "sp", "ps", "PS")


@dataclass(frozen=True)
class Convention:
    """One row. What it leaves out is as in CF, whose sources of air are tried after its own."""

    name: str
    identifies: Callable[[Any], bool]
    planes: tuple[PlaneFinder, ...] = (coordinates.stated, coordinates.mapped)
    times: Callable[[Any, str, Path], records.Records] = records.of_cf
    ground: Callable[[Any, str, str, Path], levels.End | None] = levels.of_cf
    temperatures: tuple[Source, ...] = ()
    pressures: tuple[Source, ...] = ()
    set_time: Callable[[Any, datetime.datetime], None] = records.date_cf


def _says(word: str, *attributes: str) -> Callable[[Any], bool]:
    return lambda dataset: any(word in text_of(dataset, key) for key in attributes)


def _is_geos_chem(dataset: Any) -> bool:
    has_species = any(name.startswith(("Species", "SPC_")) for name in dataset.variables)
    return has_species or _says("GEOS-Chem", "title")(dataset)


def _is_cams(dataset: Any) -> bool:
    is_regional = _says("MACC-RAQ", "project")(dataset) or _says("ENSEMBLE", "source")(dataset)
    is_converted = _says("grib_to_netcdf", "history")(dataset)
    return is_regional or is_converted or _says("ecmf", "GRIB_centre")(dataset)


CONVENTIONS = (
    Convention(
        "CHIMERE",
        lambda dataset: _says("CHIMERE", "Title")(dataset) or "a_vcoord" in dataset.variables,
        ground=levels.first,
        temperatures=sources("temp", "tem2"),
        pressures=sources("pres", "psfc"),
    ),
    Convention(
        "WRF",
        lambda dataset: any(dim.startswith("west_east") for dim in dataset.dimensions),
        planes=(coordinates.stated, coordinates.staggered),
        ground=levels.first,
        temperatures=(Source(("T",), offset=300, is_potential=True), *sources("T2")),
        pressures=(Source(("P", "PB")), *sources("PSFC")),
    ),
    Convention(
        "IOAPI",
        lambda dataset: "GDTYP" in dataset.ncattrs(),
        planes=(coordinates.of_ioapi,),
        times=records.of_ioapi,
        ground=levels.first,
        temperatures=sources("TA", "TEMP2", "SFC_TMP"),
        pressures=sources("PRES", "PRSFC"),
        set_time=records.date_ioapi,
    ),
    Convention(
        "GEOS-Chem",
        _is_geos_chem,
        ground=levels.of_geos_chem,
        temperatures=sources("Met_T", "Met_TMPU1", "Met_TS"),
        pressures=sources("Met_PMID", "Met_PSC2WET", "Met_PS1WET"),
        set_time=records.date_geos_chem,
    ),
    Convention(
        "CAMS",
        _is_cams,
        times=records.of_cams,
        ground=levels.of_cams,
        pressures=sources("pressure_level", "level"),
    ),
    Convention(
        "RAQMS",
        lambda dataset: "IDATE" in dataset.variables,
        temperatures=(Source(("ttheta",), is_potential=True),),
        pressures=sources("pdash", "psfc"),
    ),
    Convention("CF", lambda dataset: True, times=records.of_cams),
)


def convention_of(dataset: Any) -> Convention:
    """Return the first row that knows this file."""
    return next(row for row in CONVENTIONS if row.identifies(dataset))
