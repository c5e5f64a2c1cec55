"""Tables that have a row for each value, with its error or its place in the model's own terms."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.grids.catalogue import Catalogue, entry_for
from pykalman900.io.cells.labels import Labels
from pykalman900.io.cells.numerals import is_numeral
from pykalman900.io.cells.sheet import Sheet
from pykalman900.io.cells.table import NUMBER_ADVICE, Table
from pykalman900.io.cells.times import is_time
from pykalman900.io.doubts import Doubts, listing
from pykalman900.io.headers.accounts import COLUMN_ADVICE, Account
from pykalman900.io.headers.agencies import AGENCIES
from pykalman900.io.headers.agency import NO_AGENCY
from pykalman900.io.headers.files import headers_in
from pykalman900.io.headers.header import Header, Purpose, find_header, no_header
from pykalman900.io.headers.headings import heading
from pykalman900.io.headers.roles import (
    PLACE_ROLES,
    POSITION,
    TIME_ROLES,
    VALUE_ROLES,
    geographic_role,
)
from pykalman900.io.layouts.clock import Clock, is_dated
from pykalman900.io.layouts.findings import Tally
from pykalman900.io.layouts.flags import flagged_note, flagged_rows
from pykalman900.io.layouts.places import SWAPPED, degrees_in
from pykalman900.io.layouts.request import Request, Variable, variables_of
from pykalman900.io.layouts.value_units import unit_of
from pykalman900.io.names import POLLUTANTS, is_quantity, plain_variable
from pykalman900.io.options import ReadingOptions
from pykalman900.io.readings import impossible_note
from pykalman900.io.text import bare_key, clean_name, name_key
from pykalman900.io.units import convert_units, plain_unit
from pykalman900.network.located.axes import AxisReader, axis_role, long_dims
from pykalman900.network.located.rows import axis_column, leave_out, new_rows

# The settings that mean nothing for such a table.
IDLE_SETTINGS = ("stamps", "averaging_hours", "wide")


@dataclass(frozen=True, eq=False)
class TableReader:
    """Reads observations of a catalogue's fields."""

    catalogue: Catalogue
    options: ReadingOptions
    doubts: Doubts
    notes: list[str]  # of what was left out
    has_steps: bool = False  # so a time is never a position along an axis
    has_default_error: bool = False

    def headers(self, path: Path) -> list[Header]:
        """Return the header of each table in a file, or refuse a file that has none."""
        return list(headers_in(path, self.options.encoding, self._header, self.doubts))

    def is_own_kind(self, header: Header) -> bool:
        """Say whether a table has anything that the reader of measurement files would not take."""
        roles, keys = header.roles, [own.key for own in header.headings]
        if any(agency.identifies(keys, header.title.text) for agency in AGENCIES):
            return False
        axes = {index for role, index in roles.items() if role.startswith(axis_column(""))}
        has_axis = bool(axes - {roles.get("station")})
        if has_axis or {"error", "index", "step"} & roles.keys() or not is_dated(header):
            return True
        # A run has a default error, so a table of one point, or along lat and lon, needs no more.
        return (
            self.has_steps
            and self.has_default_error
            and any(
                all(axis_role(dim) in roles for dim in long_dims(layout))
                for layout in self.catalogue.layouts.values()
            )
        )

    def read(self, path: Path, headers: Sequence[Header]) -> pd.DataFrame:
        """Return the rows of a file's tables that have a value."""
        found = [rows for header in headers for rows in self._rows(header)]
        if not found:
            raise InputError(" ".join([f"{path} has no observation with a value.", *self.notes]))
        return pd.concat(found, ignore_index=True)

    def _header(self, ways: list[Sheet], title_above: Sequence[list[str]]) -> Header:
        roles = VALUE_ROLES | TIME_ROLES | {"error": "error", "index": "index"}
        roles |= {role: PLACE_ROLES[role] for role in ("station", *POSITION)}
        if self.has_steps:
            roles["step"] = "step"
        for dim in {dim for layout in self.catalogue.layouts.values() for dim in layout.dims}:
            if not geographic_role(dim):
                roles[axis_column(dim)] = bare_key(dim)
        chosen = {str(role): name for role, name in (self.options.columns or {}).items()}

        def is_complete(header: Header) -> bool:
            has_variable = "variable" in header.roles or self.options.variable is not None
            return "value" in header.roles and has_variable

        purpose = Purpose(roles, ["value"], is_complete, has_units_in_brackets=True)
        header = find_header(ways, purpose, chosen, (), title_above)
        if header is None:
            advice = (
                'Name its columns with the setting columns, like {value = "Wert"}. If no column '
                "names the variable, set variable too."
            )
            raise no_header(ways, ["variable", "value", *chosen.values()], advice)
        if self.options.swap_coordinates:
            other = dict(zip(POSITION, reversed(POSITION), strict=True))
            swapped = {other.get(role, role): at for role, at in header.roles.items()}
            header = replace(header, roles=swapped)
        return _with_one_role_for_station(self._with_one_role_for_time(header))

    def _with_one_role_for_time(self, header: Header) -> Header:
        """A column such as "time" has dates, or else coordinates along an axis of that name."""
        for role, index in [entry for entry in header.roles.items() if entry[0] in TIME_ROLES]:
            cells = [cell for cell in header.sample_of(index) if cell]
            axes = _axes_of(header, index)
            may_be_dates = self.has_steps or any(len(cell) >= 8 and is_time(cell) for cell in cells)
            layouts = self.catalogue.layouts.values()
            is_long = any(axis_column(dim) in axes for own in layouts for dim in long_dims(own))
            is_coordinate = all(map(is_numeral, cells)) and (is_long or not may_be_dates)
            if axes and is_coordinate:
                header = header if self.has_steps else header.without(role)
            else:
                header = header.without(*axes)
        return header

    def _rows(self, header: Header) -> list[pd.DataFrame]:
        for role in header.roles:
            if role != "flag":
                header.require_once(role)
        if not is_dated(header):
            header = header.without(*TIME_ROLES)
        usual_keys = PLACE_ROLES | TIME_ROLES if self.has_steps or is_dated(header) else {}
        ignore = self.options.ignore or ()
        table = Account(header).read_roles(usual_keys, ignore, COLUMN_ADVICE, self.doubts)
        table = self._of_known_fields(self._with_values(table))
        if not len(table):
            return []
        variables, fields = self._fields(table)
        labels = self._labels(table)
        observed = {
            text: own.plain if own.plain in POLLUTANTS else "" for text, own in variables.items()
        }
        names = labels.map(observed.__getitem__).to_array()
        rows = new_rows(
            len(table),
            file=table.place,
            line=table.lines,
            station=self._stations(table),
            variable=np.where(names == "", fields.to_array(), names),
            field=fields.to_array(),
            **self._values(header, table, variables, fields),
            **self._times(header, table, fields.compact().texts),
        )
        for name in fields.compact().texts:
            is_own = fields.test(name.__eq__)
            layout = self.catalogue.layouts[name]
            axes = AxisReader(
                header, table.rows(is_own), name, layout, self.options.decimal, self.doubts
            )
            for column, values in self._places(axes).items():
                rows.loc[is_own, column] = values
            is_other_time = np.zeros(len(rows), bool)
            is_other_time[is_own] = self._at_other_time(axes)
            leave_out(rows, is_other_time, "at another time than the files'")
        return [rows]

    def _stations(self, table: Table) -> Any:
        if "station" not in table:
            return self.options.station or ""
        names = (
            table.names("station") if self.has_steps else table.labels("station").map(clean_name)
        )
        return names.to_array()

    def _times(self, header: Header, table: Table, names: Iterable[str]) -> dict[str, Array]:
        if "step" in table:
            return {"step": self._steps(table)}
        if not is_dated(header):
            return {}
        try:
            stamps = Clock(header, self.options, self.doubts).stamps(table)
        except InputError:
            cells = table.labels("time").texts if "time" in table else ["a date"]
            are_numbers = all(is_numeral(cell) or not cell for cell in cells)
            clocks = map(self.catalogue.records, names)
            has_date = any(own is not None and own.are_dated for own in clocks)
            if self.has_steps or (has_date and not are_numbers):
                raise
            remark = "its times cannot be read, so all rows count as of the files' time."
            self.doubts.add(table.place, f"{remark} Write them like 2024-01-31T12:00.")
            return {}
        shift = np.nan_to_num(stamps.offset).astype("timedelta64[m]")
        return {"time": stamps.time - shift, "has_zone": ~np.isnan(stamps.offset)}

    def _steps(self, table: Table) -> Array:
        steps = table.numbers("step", self.options.decimal)
        good = (steps >= 1) & (steps < 2**31) & (steps % 1 == 0)
        table.require(good, "step", "is not at the end of a step. The first step ends at step 1.")
        return steps

    def _places(self, axes: AxisReader) -> dict[str, Array]:
        """An index goes before the field's own axes, and those before latitude and longitude."""
        if axes.has_cells("index"):
            return {"index": axes.indices()}
        plane = self.catalogue.plane(axes.name)
        across = set(plane.dims if plane else ()) & set(long_dims(axes.layout))
        has_own_axes = any(axis_column(dim) in axes.table for dim in across)
        if plane is None or has_own_axes or not all(map(axes.has_cells, POSITION)):
            places = axes.positions(skipped=())
            if plane is not None or not all(map(axes.has_cells, POSITION)):
                return places
            return places | {role: degrees_in(axes.table.labels(role))[0] for role in POSITION}
        north, east = map(axes.degrees, POSITION)
        problem = f"is outside -90..90. {SWAPPED}"
        axes.table.require(~(np.abs(north) > 90), axes.table.roles["latitude"], problem)
        axes.table.require(~(np.abs(east) > 360), axes.table.roles["longitude"], "is no longitude.")
        return axes.positions(skipped=plane.dims) | {"latitude": north, "longitude": east}

    def _at_other_time(self, axes: AxisReader) -> Array | bool:
        """Which rows have another coordinate than a file's only record."""
        records, layout = self.catalogue.records(axes.name), axes.layout
        if self.has_steps or records is None or len(records.times) != 1:
            return False
        for dim in (dim for dim in records.dims if axes.has_cells(axis_column(dim))):
            given, own = axes.coordinates(dim), layout.coordinates.get(dim, [0])[0]
            differs = ~np.isclose(given, own, 1e-6, 0) & ~np.isnan(given)
            if records.are_dated and dim in layout.coordinates:
                return np.asarray(differs)
            if differs.any():
                remark = f"its {dim} is not the files' {own:g}, yet all rows were used. Give dates."
                self.doubts.add(axes.table.place, remark)
        return False

    def _numbers(self, table: Table, role: str) -> Array:
        decimal, missing = self.options.decimal, self.options.missing_words
        return table.numbers(role, decimal, missing, advice=NUMBER_ADVICE, doubts=self.doubts)

    def _with_values(self, table: Table) -> Table:
        """Leave out, and count, the rows with an invalid flag or a code for "missing"."""
        has_text = ~table.labels("value").is_blank()
        is_flagged = np.zeros(len(table), bool)
        for role in (role for role in ("validity", "flag") if role in table):
            is_flagged |= flagged_rows(table, role, has_text, NO_AGENCY, self.options, self.doubts)
        if (is_flagged & has_text).any():
            self.notes.append(flagged_note(int((is_flagged & has_text).sum())))
        table = table.rows(~is_flagged)
        values = self._numbers(table, "value")
        is_code = np.isin(values, self.options.missing_codes)
        if is_code.any():
            row = int(is_code.argmax())
            tally = Tally(values[row], table.place, table.lines[row], int(is_code.sum()))
            self.notes.append(f"{impossible_note('', tally)} If it is a value, set not_missing.")
        return table.rows(~np.isnan(values) & ~is_code)

    def _of_known_fields(self, table: Table) -> Table:
        """Leave out what networks measure and the model lacks. Any other name may be misspelt."""
        if not len(table):
            return table
        is_lost = self._fields(table)[1].is_blank()
        if not is_lost.any():
            return table
        problem = f"is not one of: {self.catalogue.listing()}. If it means one, set names."
        if "variable" not in table:
            raise InputError(f"variable {self.options.variable!r} {problem}")
        labels = self._labels(table)
        table.require(~is_lost | (labels.test(is_quantity) & ~is_lost.all()), "variable", problem)
        names = listing(list(labels[is_lost].compact().texts))
        self.notes.append(
            f"{table.place}: {names} was left out, as the model has no such variable."
        )
        return table.rows(~is_lost)

    def _fields(self, table: Table) -> tuple[dict[str, Variable], Labels]:
        """The variable of each label, and the name of each row's field, or nothing."""
        labels, catalogue = self._labels(table), self.catalogue
        request = Request(list(catalogue.layouts), optional=())
        headings = [heading(text) for text in labels.texts]
        found = variables_of(headings, NO_AGENCY, self.options.names or {}, request, False)
        renamed = set(map(name_key, self.options.names or {}))
        names = []
        for text, own in zip(labels.texts, found, strict=True):
            exact = text if text in catalogue.layouts and name_key(text) not in renamed else None
            mapped = entry_for(catalogue.mapping, own.plain)
            names.append(mapped or exact or own.name or catalogue.find(own.plain) or "")
            if own.stands_in:
                remark = (
                    f"{own.label.label!r} was taken as {names[-1]}. Say so with the setting names."
                )
                self.doubts.add(table.place, remark)
        return dict(zip(labels.texts, found, strict=True)), labels.renamed(names)

    def _labels(self, table: Table) -> Labels:
        if "variable" in table:
            return table.names("variable")
        return Labels.repeating(self.options.variable or "", len(table))

    def _errors(self, table: Table) -> Array:
        if "error" not in table and not self.has_default_error:
            raise InputError(
                f"{table.place} needs a column error, with each value's standard deviation. If it "
                'has another name, set columns, like {error = "sigma"}. Or give one for all rows: '
                "--relative-error, or observation under [errors]."
            )
        error = self._numbers(table, "error") if "error" in table else np.full(len(table), np.nan)
        is_good = (error >= 0) | (np.isnan(error) & self.has_default_error)
        table.require(is_good, "error", "must be a standard deviation, of 0 or more.")
        return error

    def _values(
        self, header: Header, table: Table, variables: dict[str, Variable], fields: Labels
    ) -> dict[str, Array]:
        """Each row's value, its unit, and its error in that unit."""
        units = np.full(len(table), "", object)
        value, error = self._numbers(table, "value"), self._errors(table)
        labels, error_unit = self._labels(table), header.heading_of("error").unit
        if error_unit == "%":
            error, error_unit = np.abs(value) * error / 100, ""
        stated = table.labels("unit") if "unit" in table else Labels.repeating("", len(table))
        of_table = header.heading_of("value").unit or header.title.fact("unit") or ""
        for label, text in labels.pairs_with(stated):
            rows = labels.test(label.__eq__) & stated.test(text.__eq__)
            name, variable = fields.at(rows.argmax()), variables[label]
            if variable.plain not in POLLUTANTS:
                variable = replace(variable, plain=plain_variable(name))
            unit = unit_of(
                variable, text or variable.label.unit or of_table, NO_AGENCY, self.options
            )
            value[rows], error[rows] = value[rows] / unit.divisor, error[rows] / unit.divisor
            error[rows] *= _size_of(
                error_unit, unit.name or self.catalogue.units.get(name, ""), name, table
            )
            units[rows] = unit.name
        return {"value": value, "error": error, "unit": units}


def _axes_of(header: Header, column: int) -> list[str]:
    """The roles that a column has as a position along an axis."""
    roles = [role for role, index in header.roles.items() if index == column]
    return [role for role in roles if role.startswith(axis_column(""))]


def _with_one_role_for_station(header: Header) -> Header:
    """Series at points have an axis "station". Only numbers with no degrees are places along it."""
    column = header.roles.get("station")
    if column is None:
        return header
    is_position = all(map(is_numeral, header.sample_of(column))) and "latitude" not in header.roles
    return header if is_position else header.without(*_axes_of(header, column))


def _size_of(error_unit: str, unit: str, name: str, table: Table) -> float:
    """One unit of the errors, in that of the values."""
    if not error_unit or not unit or plain_unit(error_unit) == plain_unit(unit):
        return 1.0
    try:
        return float(np.diff(convert_units([0, 1], name, error_unit, unit))[0])
    except InputError:
        raise InputError(
            f"{table.place}: its errors are in {error_unit!r}, and its values in {unit!r}. Give "
            "the errors in the values' unit, or in %."
        ) from None
