"""The fields that observations can be of, and which of them a measured variable means."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from pykalman900.errors import InputError
from pykalman900.grids.model_file import Grid, ModelFile
from pykalman900.grids.plane import Plane
from pykalman900.grids.records import Records
from pykalman900.io.names import plain_variable
from pykalman900.io.netcdf.variables import Layout
from pykalman900.io.text import name_key
from pykalman900.io.units import plain_unit

T = TypeVar("T")


def variable_key(label: str) -> str:
    """Return a key that all spellings of a variable share, such as "ozone" and "o3"."""
    return name_key(plain_variable(label))


def entry_for(given: Mapping[str, T], *labels: str) -> T | None:
    """Return the user's entry for the first of these names that has one, however it is spelt."""
    by_key = {variable_key(name): value for name, value in given.items()}
    exact = (given[label] for label in labels if label in given)
    alike = (by_key[variable_key(label)] for label in labels if variable_key(label) in by_key)
    return next(exact, next(alike, None))


@dataclass(frozen=True, eq=False)
class Catalogue:
    """``files`` has the open file of each field that is in NetCDF."""

    layouts: Mapping[str, Layout]
    units: Mapping[str, str]
    files: Mapping[str, ModelFile] = field(default_factory=dict)
    mapping: Mapping[str, str] = field(default_factory=dict)  # the user's, from measured to field

    def __post_init__(self) -> None:
        for measured, name in self.mapping.items():
            if name not in self.layouts:
                raise InputError(
                    f"{measured} is mapped to {name!r}, which is not one of: {self.listing()}."
                )

    def listing(self) -> str:
        """Name the first fields, for a message."""
        return ", ".join(list(self.layouts)[:30]) + ", ..." * (len(self.layouts) > 30)

    def find(self, label: str) -> str | None:
        """Return the field that a measured variable is, by the user's word or by its name."""
        name = entry_for(self.mapping, label)
        if name or label in self.layouts:
            return name or label
        found = (file.find(label) for file in dict.fromkeys(self.files.values()))
        alike = (name for name in self.layouts if variable_key(name) == variable_key(label))
        return next((name for name in found if name in self.layouts), next(alike, None))

    def species(self, name: str) -> str:
        """Return the species that a field is, or else its own name."""
        by_species = self.files[name].species if name in self.files else {}
        return next((species for species, own in by_species.items() if name in own), name)

    def records(self, name: str) -> Records | None:
        """Return a field's times, unless it has no file or its times cannot be read."""
        with contextlib.suppress(InputError, KeyError):
            return self.files[name].records(name)
        return None

    def plane(self, name: str) -> Plane | None:
        """Return a field's cells on the map, if it has any that can be read."""
        with contextlib.suppress(InputError, KeyError):
            return self.files[name].plane(name)
        return None

    def grid(self, name: str, record: int = 0) -> Grid:
        """Return where a field's cells lie, or say why that is not known."""
        if name not in self.files:
            raise InputError(
                f"{name} is not in a NetCDF file, so its cells have no latitude and longitude."
            )
        return self.files[name].grid(name, record)


def stated_units(units: Mapping[str, str], given: Mapping[str, str] | None) -> dict[str, str]:
    """Return the fields' units, with those that the user has stated in place of the files'."""
    for name in given or {}:
        if variable_key(name) not in map(variable_key, units):
            raise InputError(f"a unit is given for {name!r}, which is not a variable of the model.")
    return {name: plain_unit(entry_for(given or {}, name) or own) for name, own in units.items()}
