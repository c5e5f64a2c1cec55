"""Tables of observations of a model's own fields, as ``analyse`` and black-box runs take them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.sparse

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.io.cells.labels import Labels
from pykalman900.io.cells.sheet import Sheet
from pykalman900.io.cells.table import NUMBER_ADVICE, Table
from pykalman900.io.doubts import Doubts
from pykalman900.io.headers.accounts import COLUMN_ADVICE, Account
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
from pykalman900.io.layouts.findings import Tally
from pykalman900.io.layouts.flags import flagged_note, flagged_rows
from pykalman900.io.layouts.request import Request, Variable, variables_of
from pykalman900.io.layouts.value_units import unit_of
from pykalman900.io.names import plain_variable
from pykalman900.io.netcdf.variables import Layout
from pykalman900.io.options import ReadingOptions
from pykalman900.io.readings import impossible_note
from pykalman900.io.stencils import axis_role, stencil
from pykalman900.io.text import bare_key, name_key
from pykalman900.io.units import USUAL_REFERENCE, convert_units, needs_temperature, plain_unit

# The settings that mean nothing for such a table, and those that need it to have steps.
IDLE_SETTINGS = ("stamps", "averaging_hours", "wide", "station_columns")
SETTINGS_OF_STEPS = ("day_first", "utc_offset_hours", "duplicates", "station")


@dataclass(frozen=True, eq=False)
class Located:
    """The rows of one table that have a value. ``weights[name]`` is (rows, cells of that field)."""

    header: Header
    table: Table
    variable: Array
    value: Array  # in the field's unit
    error: Array  # standard deviations, or NaN where the table has none
    weights: dict[str, scipy.sparse.csr_array]


@dataclass(frozen=True, eq=False)
class LocatedReader:
    """Reads observations of fields with these layouts and units."""

    layouts: Mapping[str, Layout]
    units: Mapping[str, str]
    options: ReadingOptions
    doubts: Doubts
    notes: list[str]  # of what was left out
    has_steps: bool = False  # so the tables have a step or a time
    has_default_error: bool = False

    def read(self, path: Path) -> list[Located]:
        """Return each table of a file that has some values."""
        headers = headers_in(path, self.options.encoding, self._header, self.doubts)
        found = [located for located in map(self._located, headers) if located is not None]
        if not found:
            raise InputError(" ".join([f"{path} has no observation with a value.", *self.notes]))
        return found

    def _header(self, ways: list[Sheet], title_above: Sequence[list[str]]) -> Header:
        roles = VALUE_ROLES | {
            "error": "error",
            "index": "index",
            "station": PLACE_ROLES["station"],
        }
        if self.has_steps:
            roles |= TIME_ROLES | {"step": "step"}
        chosen: dict[str, str] = {}
        given = {str(role): name for role, name in (self.options.columns or {}).items()}
        for dim in {dim for layout in self.layouts.values() for dim in layout.dims}:
            axis = geographic_role(dim)
            if axis and self.options.swap_coordinates:
                axis = POSITION[1 - POSITION.index(axis)]
                roles[axis_role(dim)] = PLACE_ROLES[axis]
            else:
                roles[axis_role(dim)] = f"{bare_key(dim)} {PLACE_ROLES.get(axis or '', '')}"
            if axis in given:
                chosen[axis_role(dim)] = given[axis]
        chosen |= {role: name for role, name in given.items() if role not in POSITION}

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
        return header

    def _located(self, header: Header) -> Located | None:
        for role in header.roles:
            if role != "flag":
                header.require_once(role)
        usual_keys = PLACE_ROLES | TIME_ROLES if self.has_steps else {}
        ignore = self.options.ignore or ()
        table = Account(header).read_roles(usual_keys, ignore, COLUMN_ADVICE, self.doubts)
        table = self._with_values(table)
        if not len(table):
            return None
        variables, fields = self._fields(table)
        value, error = self._in_field_units(header, table, variables, fields)
        weights = {name: self._weights(header, table, fields, name) for name in fields.texts}
        return Located(header, table, fields.to_array(), value, error, weights)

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

    def _fields(self, table: Table) -> tuple[dict[str, Variable], Labels]:
        """The variable of each label, and the name of each row's field."""
        labels = self._labels(table)
        request = Request(list(self.layouts), optional=())
        headings = [heading(text) for text in labels.texts]
        found = variables_of(headings, NO_AGENCY, self.options.names or {}, request, False)
        renamed = set(map(name_key, self.options.names or {}))
        names = [
            text if text in self.layouts and name_key(text) not in renamed else own.name or ""
            for text, own in zip(labels.texts, found, strict=True)
        ]
        fields = labels.renamed(names)
        if "" in names:
            problem = f"is not one of: {', '.join(self.layouts)}. If it means one, set names."
            if "variable" not in table:
                raise InputError(f"variable {self.options.variable!r} {problem}")
            table.refuse(fields.is_blank(), "variable", problem)
        for own, name in zip(found, names, strict=True):
            if own.stands_in:
                remark = f"{own.label.label!r} was taken as {name}. Say so with the setting names."
                self.doubts.add(table.place, remark)
        return dict(zip(labels.texts, found, strict=True)), fields

    def _labels(self, table: Table) -> Labels:
        if "variable" in table:
            return table.names("variable")
        return Labels.repeating(self.options.variable or "", len(table))

    def _errors(self, table: Table) -> Array:
        if "error" not in table and not self.has_default_error:
            raise InputError(
                f"{table.place} needs a column error, with each value's standard deviation. If it "
                'has another name, set columns, like {error = "sigma"}.'
            )
        error = self._numbers(table, "error") if "error" in table else np.full(len(table), np.nan)
        is_good = (error >= 0) | (np.isnan(error) & self.has_default_error)
        table.require(is_good, "error", "must be a standard deviation, of 0 or more.")
        return error

    def _in_field_units(
        self, header: Header, table: Table, variables: dict[str, Variable], fields: Labels
    ) -> tuple[Array, Array]:
        value, error = self._numbers(table, "value"), self._errors(table)
        labels, error_unit = self._labels(table), header.heading_of("error").unit
        if error_unit == "%":
            error, error_unit = np.abs(value) * error / 100, ""
        stated = table.labels("unit") if "unit" in table else Labels.repeating("", len(table))
        of_table = header.heading_of("value").unit or header.title.fact("unit") or ""
        for label, text in labels.pairs_with(stated):
            rows = labels.test(label.__eq__) & stated.test(text.__eq__)
            name, variable = fields.at(rows.argmax()), variables[label]
            variable = replace(variable, plain=plain_variable(name))
            unit = unit_of(
                variable, text or variable.label.unit or of_table, NO_AGENCY, self.options
            )
            value[rows], error[rows] = value[rows] / unit.divisor, error[rows] / unit.divisor
            error[rows] *= _size_of(error_unit, unit.name or self.units.get(name, ""), name, table)
            converted = self._converted(
                table, name, unit.name, [value[rows], value[rows] + error[rows]]
            )
            if converted is not None:
                value[rows], error[rows] = converted[0], converted[1] - converted[0]
        return value, error

    def _converted(self, table: Table, name: str, unit: str, values: list[Array]) -> Array | None:
        """The values in their field's unit, or None if they stay as they are."""
        target = plain_unit(self.units.get(name, ""))
        if plain_unit(unit) == target:
            return None
        if not unit:
            remark = f"it states no unit, so {name} was taken to be in its field's, {target}."
            self.doubts.add(table.place, f"{remark} Set unit, or add a column unit.")
            return None
        try:
            converted = convert_units(values, name, unit, target)
        except InputError:
            own = f"its field is in {target!r}" if target else "its field states no unit"
            remark = f"{name} is in {unit!r}, but {own}. The values were used as they are."
            self.doubts.add(table.place, f"{remark} Convert them, or set units if that is right.")
            return None
        if needs_temperature([unit, target]):
            remark = (
                f"{name} was converted from {unit} to {target} at {USUAL_REFERENCE} K and 1 atm."
            )
            self.doubts.add(table.place, f"{remark} For other air, convert it yourself.")
        return converted

    def _weights(
        self, header: Header, table: Table, fields: Labels, name: str
    ) -> scipy.sparse.csr_array:
        is_own, layout = fields.test(name.__eq__), self.layouts[name]
        cells, shares = stencil(
            header, table.rows(is_own), name, layout, self.options.decimal, self.doubts
        )
        entries = shares.ravel(), (np.repeat(np.flatnonzero(is_own), cells.shape[1]), cells.ravel())
        weights = scipy.sparse.csr_array(entries, (len(table), math.prod(layout.shape)))
        weights.eliminate_zeros()
        return weights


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
