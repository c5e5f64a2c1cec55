"""The temperature and the pressure that a file has, for converting concentrations."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.grids.interpolation import sampled
from pykalman900.io.netcdf.variables import Variable, text_of
from pykalman900.io.units import USUAL_PRESSURE, USUAL_REFERENCE, convert_units

_KAPPA = 2 / 7  # of dry air
_PLAUSIBLE = {"K": (150, 400), "Pa": (100, 2e5)}


@dataclass(frozen=True)
class Source:
    """Variables whose sum is a temperature or a pressure. Each is a name or a standard name."""

    names: tuple[str, ...]
    offset: float = 0.0
    is_potential: bool = False  # a potential temperature, which needs the pressure


def sources(*names: str) -> tuple[Source, ...]:
    """Return a plain source for each name."""
    return tuple(Source((name,)) for name in names)


@dataclass(frozen=True, eq=False)
class Air:
    """In K and Pa, at each cell of a plane or each place. NaN is unknown."""

    temperature: Array
    pressure: Array

    @property
    def is_known(self) -> bool:
        """Whether both are, everywhere."""
        return not np.isnan(self.temperature + self.pressure).any()

    def at(self, weights: Any) -> "Air":
        """Return the air at places that have these weights on the plane."""
        return Air(sampled(weights, self.temperature), sampled(weights, self.pressure))

    def converted(self, values: Array, species: str, unit: str, to: str) -> Array:
        """Convert concentrations in this air, and in the usual air where it is unknown."""
        temperature = np.nan_to_num(self.temperature, nan=USUAL_REFERENCE)
        pressure = np.nan_to_num(self.pressure, nan=USUAL_PRESSURE)
        return convert_units(values, species, unit, to, temperature=temperature, pressure=pressure)

    def conditions(self) -> str:
        """Say what air a conversion has used."""
        lacks = [bool(np.isnan(own).any()) for own in (self.temperature, self.pressure)]
        if self.is_known:
            return "with the model's temperature and pressure"
        if all(lacks):
            usual = f"at {USUAL_REFERENCE} K and 1 atm, as the model's file has neither"
        elif lacks[0]:
            usual = (
                f"with the model's pressure and at {USUAL_REFERENCE} K, as it has no temperature"
            )
        else:
            usual = "with the model's temperature and at 1 atm, as it has no pressure"
        return f"{usual}. For other air, add that to the file, or convert the values yourself"


@dataclass(frozen=True, eq=False)
class AirReader:
    """Reads on the plane of ``dims``, at the record and the level that ``index`` gives."""

    dataset: Any
    path: Path
    dims: tuple[str, ...]
    index: Mapping[str, int]
    aloft: str | None  # the vertical axis, unless the air at the ground will do

    def air(self, temperatures: Sequence[Source], pressures: Sequence[Source]) -> Air:
        """Return the air by the first source of each that the file has."""
        unknown = np.full([len(self.dataset.dimensions[dim]) for dim in self.dims], np.nan)
        pressure = self._first(pressures, "Pa", None)
        temperature = self._first(temperatures, "K", pressure)
        both = (unknown if own is None else own for own in (temperature, pressure))
        return Air(*(np.broadcast_to(own, unknown.shape).ravel() for own in both))

    def _first(self, choices: Sequence[Source], unit: str, pressure: Array | None) -> Array | None:
        for source in choices:
            parts = [self._values(name, unit) for name in source.names]
            if any(part is None for part in parts):
                continue
            values = source.offset + np.sum([part for part in parts if part is not None], axis=0)
            if source.is_potential:
                if pressure is None:
                    continue
                values = values * (pressure / 1e5) ** _KAPPA
            low, high = _PLAUSIBLE[unit]
            if not ((values < low) | (values > high)).any():
                return np.asarray(values)
        return None

    @cached_property
    def _by_standard_name(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for name, own in self.dataset.variables.items():
            names.setdefault(text_of(own, "standard_name"), []).append(name)
        return names

    def _values(self, wanted: str, unit: str) -> Array | None:
        is_name = wanted in self.dataset.variables
        for name in [wanted] if is_name else self._by_standard_name.get(wanted, []):
            dims = self.dataset[name].dimensions
            others = set(dims) - {*self.dims, *self.index}
            fits = all(len(self.dataset.dimensions[dim]) == 1 for dim in others)
            if fits and self.aloft in (None, *dims):
                with contextlib.suppress(InputError):  # so it is something else with that name
                    variable = Variable(self.dataset, name, self.path, may_be_whole=True)
                    values = variable.along(self.dims, dict.fromkeys(others, 0) | {**self.index})
                    return convert_units(values.astype(float), name, variable.unit.strip(), unit)
        return None
