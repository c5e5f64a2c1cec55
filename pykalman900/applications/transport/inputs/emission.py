"""A user's emissions, from NetCDF onto the model's grid."""

import math
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport.inputs.domain import Domain
from pykalman900.applications.transport.inputs.field import Field, named
from pykalman900.errors import InputError
from pykalman900.io.names import POLLUTANTS, plain_variable
from pykalman900.io.netcdf.files import naming, opened
from pykalman900.io.units import convert_units
from pykalman900.network.hourly import HourlyNetwork

_MICROGRAMS = {"kg": 1e9, "g": 1e6, "mg": 1e3, "ug": 1.0, "ng": 1e-3}
_PLAIN_SIGNS = str.maketrans("\N{GREEK SMALL LETTER MU}\N{MINUS SIGN}", "u-")
_TOTALS = ("fluxes", "sum", "total", "emis_tot")  # in a file of one species, over all sectors
_SPECIES_ATTRIBUTES = ("substance", "molecule", "species")


class GriddedEmission:
    """A flux from the ground, in ``unit`` times m/s. Each cell gets the mean over its area."""

    def __init__(self, field: Field, domain: Domain, factor: float) -> None:
        grid, self._shape = domain.grid, domain.grid.shape[1:]
        fine = int(np.clip(3 * grid.spacing / max(min(field.spacing), 1.0), 3, 30))
        offsets = (np.arange(fine) - (fine - 1) / 2) * grid.spacing / fine
        tree, sums = KDTree(field.points[0]), np.zeros((len(field.rows), 1, grid.nx * grid.ny))
        is_used = np.zeros(field.points.shape[1], bool)
        values = np.nansum(field.values, axis=1, keepdims=True) * factor / fine**2
        if (values < 0).any() or not np.isfinite(values).all():
            raise InputError(f"{field.where} has a negative or infinite flux.")
        for offset in np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2):
            gaps, nearest = tree.query(grid.points() + offset)
            is_inside = gaps <= 0.51 * math.hypot(*field.spacing)
            sums += values[..., nearest] * is_inside
            is_used[nearest[is_inside]] = True
        if not sums.any():
            raise InputError(f"{field.where} has no emission inside the model's grid.")
        masked = np.count_nonzero(np.isnan(field.values[..., is_used]))
        if masked:
            field.notes.append(
                f"{field.where} has {masked:,} missing values over the grid, which were taken as "
                "no emission. Fill them in if there is some."
            )
        field.values, self._field = sums, field
        self.hourly = len(field.rows) > 1 and np.diff(field.rows).min() < 12
        self.mean: Array = sums.mean(axis=0).reshape(self._shape)

    def at(self, row: int) -> Array:
        """Return the field in the middle of this row's hour."""
        return self._field.at(row + 0.5).reshape(self._shape)


def gridded_emission(
    path: Path, species: str, unit: str, network: HourlyNetwork, domain: Domain, notes: list[str]
) -> GriddedEmission | None:
    """None if the file has no variable for this species. VOC has the molar mass of NO2 here."""
    stem = re.sub("[^a-z0-9]", "_", species.lower())
    own_names = (f"{stem}_emission", f"emi_{stem}", f"e_{stem}", stem, species.lower())
    with opened(path) as dataset, naming(path):
        name = next(named(dataset, own_names), None) or _total(dataset, path, species, notes)
        if name is None:
            return None
        field = Field(path, dataset, name, network, domain)
    if len(field.points) > 1:
        raise InputError(f"{field.where} is on a grid that moves. Give it on a fixed one.")
    field.require_period(longest_step=math.inf)
    emission = GriddedEmission(field, domain, _factor(field, species, unit))
    notes += field.notes
    return emission


def _total(dataset: Any, path: Path, species: str, notes: list[str]) -> str | None:
    """An inventory may have a file for each species, and name it in an attribute or nowhere."""
    name = next(named(dataset, _TOTALS), None)
    if name is None:
        return None
    owners = (dataset[name], dataset)
    stated = [
        str(getattr(own, key)) for own in owners for key in _SPECIES_ATTRIBUTES if hasattr(own, key)
    ]
    if stated:
        return name if _usual_name(stated[0]) == _usual_name(species) else None
    words = re.findall(r"[^\W_]+(?:\.5)?", path.stem)
    in_file_name = {_usual_name(word) for word in words} & {*POLLUTANTS, "VOC", "NH3"}
    if _usual_name(species) not in in_file_name and (in_file_name or species == "VOC"):
        return None
    notes.append(
        f"{path}: {name} names no species, and was taken as the emission of {species}. If that is "
        f"right, you can rename it to {species}."
    )
    return name


def _usual_name(species: str) -> str:
    plain = plain_variable(species)
    if plain in POLLUTANTS:
        return plain
    return "VOC" if re.fullmatch("(nm)?vocs?", plain.lower()) else plain.upper()


def _factor(field: Field, species: str, unit: str) -> float:
    given = unicodedata.normalize("NFKC", field.unit).translate(_PLAIN_SIGNS)
    flux = re.fullmatch(r"(\w+) ?(?:m-2 ?s-1|/m2/s|m-3 m s-1)", re.sub(r"[*^]", "", given))
    try:
        if flux and flux[1] in _MICROGRAMS:
            size, source = _MICROGRAMS[flux[1]], "ug/m3"
        else:
            size, source = 1.0, given.removesuffix(" m s-1") if given.endswith(" m s-1") else "?"
        return float(convert_units(size, "NOx" if species == "VOC" else species, source, unit))
    except InputError:
        raise InputError(
            f"{field.where} is in {given!r}, and the readings in {unit!r}. Give the flux in "
            "kg m-2 s-1 or ug m-2 s-1, and the readings a unit."
        ) from None
