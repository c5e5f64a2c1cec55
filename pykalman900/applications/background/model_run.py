"""The user's files of one run: the lowest level of some variables, at any of its times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.applications.background.settings import RunSettings
from pykalman900.errors import InputError
from pykalman900.grids.air import Air
from pykalman900.grids.catalogue import entry_for, variable_key
from pykalman900.grids.model_file import Grid, ModelFile
from pykalman900.grids.plane import Plane
from pykalman900.io.measurements import matching_files
from pykalman900.io.units import needs_temperature, plain_unit


@dataclass(frozen=True, eq=False)
class Record:
    """One time of one variable."""

    path: Path
    grid: Grid  # with its name in that file, and its place along the axes of time
    time: np.datetime64
    issued: np.datetime64


class ModelRun:
    """``records[variable]`` has a Record for each of its times in UTC, in their order."""

    def __init__(
        self, chosen: RunSettings, variables: Sequence[str], folder: Path, notes: list[str]
    ) -> None:
        self._chosen, self._notes = chosen, notes
        self._first: tuple[Path, Plane] | None = None
        for label in chosen.variables or {}:
            if variable_key(label) not in map(variable_key, variables):
                warn_no_effect(f"{label} in variables under [model]", "it is not observed")
        found: dict[str, list[Record]] = {name: [] for name in variables}
        paths = matching_files(chosen.files, folder)
        for path in paths:
            with ModelFile.open(path, chosen.surface) as file:
                names = {own: file.find(self._label(own)) for own in variables}
                if not any(names.values()):
                    advice = (
                        f'Name it with variables under [model], like {{"{variables[0]}" = "NAME"}}.'
                    )
                    file.require(self._label(variables[0]), advice)
                for variable, name in names.items():
                    found[variable] += self._records_in(file, name) if name else []
        self.records = {name: self._each_time_once(name, own, paths) for name, own in found.items()}
        assert self._first is not None
        self.plane: Plane = self._first[1]

    def _label(self, variable: str) -> str:
        return entry_for(self._chosen.variables or {}, variable) or variable

    def _records_in(self, file: ModelFile, name: str) -> list[Record]:
        grid, records = file.grid(name), file.records(name)
        grid.lowest()  # which refuses axes that a station has no place along
        grid.warn_if_aloft()
        if not records.are_dated:
            raise InputError(f"{file.path} states no time for {name}. Give it a CF axis of time.")
        self._first = self._first or (file.path, grid.plane)
        if file.may_move(name) or not grid.plane.is_like(self._first[1]):
            raise InputError(
                f"{file.path}: the cells of {name} move, or are not those of {self._first[0]}. A "
                "background must stay on one grid: give one domain's files."
            )
        if np.isnat(records.times).any():
            self._notes.append(
                f"{file.path} has times that our calendar lacks. They were left out."
            )
        grid = replace(grid, plane=self._first[1])  # so that all files share one
        return [
            Record(file.path, replace(grid, record=records.index(number)), time, issued)
            for number, (time, issued) in enumerate(zip(records.times, records.issued, strict=True))
            if not np.isnat(time)
        ]

    def _each_time_once(self, variable: str, found: list[Record], paths: list[Path]) -> pd.Series:
        if not found:
            raise InputError(
                f"{paths[0]} has no variable for {variable}, nor has any other of the files. Name "
                "it with variables under [model]."
            )
        found = sorted(found, key=lambda record: record.issued)
        times = pd.DatetimeIndex([record.time for record in found]).round("min")
        records = pd.Series(found, times, object)
        if times.has_duplicates:
            self._notes.append(
                f"The model's files have {times.duplicated().sum():,} times of {variable} twice, "
                "and that of the forecast or the file that starts later was used."
            )
        return records[~times.duplicated(keep="last")].sort_index()

    def surface(self, variable: str, records: Sequence[Record], unit: str) -> Array:
        """Return the mean of some records on the plane's cells, in this unit."""
        total = np.zeros(self.plane.latitude.size)
        for path in dict.fromkeys(record.path for record in records):
            with ModelFile.open(path) as file:
                for record in (record for record in records if record.path == path):
                    total += self._converted(file, variable, record, unit)
        return total / len(records)

    def unit_of(self, variable: str) -> str:
        """Return the model's own unit."""
        record = self.records[variable].iloc[0]
        with ModelFile.open(record.path) as file:
            return self._unit_in(file, variable, record.grid.name)

    def _unit_in(self, file: ModelFile, variable: str, name: str) -> str:
        return plain_unit(entry_for(self._chosen.units or {}, name, variable) or file.unit(name))

    def _converted(self, file: ModelFile, variable: str, record: Record, unit: str) -> Array:
        grid, own_unit = record.grid, self._unit_in(file, variable, record.grid.name)
        values = file.read(grid.name, grid.lowest()).astype(float).ravel()
        if own_unit == plain_unit(unit):
            return values
        needs_air = needs_temperature([own_unit, plain_unit(unit)])
        air = file.air(grid) if needs_air else Air(*np.full((2, 1), np.nan))
        try:
            converted = air.converted(values, variable, own_unit, unit)
        except InputError:
            stated = f"is in {own_unit!r}" if own_unit else "states no unit"
            raise InputError(
                f"{file.path}: {grid.name} {stated}, and cannot be converted to the readings' "
                f'{unit}. State its unit with units under [model], like {{"{variable}" = "ppb"}}.'
            ) from None
        note = f"The model's {variable} was converted from {own_unit} to {unit} {air.conditions()}."
        if needs_air and note not in self._notes:
            self._notes.append(note)
        return converted
