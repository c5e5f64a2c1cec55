"""From a measurement table's cells of values to blocks of readings."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.io.cells.labels import Labels
from pykalman900.io.cells.numerals import decimal_mark, dotted_thousands, read_numerals
from pykalman900.io.cells.table import NUMBER_ADVICE, UNCLEAR_POINT, Table
from pykalman900.io.headers.agency import is_among
from pykalman900.io.layouts.columns import Arrangement, ValueColumn
from pykalman900.io.layouts.findings import Block, Findings, Tally
from pykalman900.io.layouts.flags import flagged_rows
from pykalman900.io.layouts.periods import HOUR, Periods
from pykalman900.io.layouts.request import Variable
from pykalman900.io.layouts.value_units import Unit, unit_of
from pykalman900.io.names import WIND_DIRECTION
from pykalman900.io.options import ReadingOptions
from pykalman900.io.units import plain_unit

_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_COMPASS = {point: 22.5 * index for index, point in enumerate(_POINTS.split())}


@dataclass(frozen=True, eq=False)
class Part:
    """The cells of one variable: some of the columns that were read, in some of the rows."""

    variable: Variable
    columns: slice
    rows: Array | None = None  # None for all


class Values:
    """All columns of values are read as one, so that each distinct text is parsed once."""

    def __init__(
        self,
        arrangement: Arrangement,
        columns: list[ValueColumn],
        table: Table,
        options: ReadingOptions,
        findings: Findings,
    ) -> None:
        self._header, self._agency = arrangement.header, arrangement.header.agency
        self._columns, self._table = columns, table
        self._options, self._findings = options, findings
        self._lines = table.lines.astype(np.int32)
        cells = self._cells()
        self._mark = options.decimal or decimal_mark(cells.texts)
        if self._mark is None and not table.sheet.has_typed_numbers:
            self._mark = self._agency.decimal
        if self._agency.units_need_whole_numbers and self._mark:
            self._agency = replace(self._agency, units={})
        self._labels = cells if table.chosen is None else cells.compact()
        missing = [*options.missing_words, *self._agency.missing]
        self._numerals = read_numerals(self._labels.texts, self._mark, missing)
        stated = read_numerals(np.array([self._header.title.fact("missing") or ""], object), ".")
        self._is_code = np.isin(self._numerals.values, [*options.missing_codes, *stated.values])
        self._is_invalid = self._invalid_cells()

    def _cells(self) -> Labels:
        """The texts, as (columns, rows)."""
        further = self._header.columns_among(self._agency.further_values)
        cells = self._table.stacked([*(column.index for column in self._columns), *further])
        if not further:
            return cells
        first_filled = cells.is_blank().argmin(axis=0)[np.newaxis]
        return Labels(np.take_along_axis(cells.codes, first_filled, axis=0), cells.texts)

    def _invalid_cells(self) -> Array | None:
        shared = [role for role in ("validity", "flag") if role in self._table]
        if not shared and all(column.flag is None for column in self._columns):
            return None
        has_value = (self._numerals.is_unreadable | ~np.isnan(self._numerals.values))[
            self._labels.codes
        ]
        context = self._agency, self._options, self._findings.doubts
        is_invalid = np.zeros(has_value.shape, bool)
        has_any_value = np.asarray(has_value.any(axis=0))
        for role in shared:
            is_invalid |= flagged_rows(self._table, role, has_any_value, *context)
        for place, column in enumerate(self._columns):
            if column.flag is not None:
                is_invalid[place] |= flagged_rows(
                    self._table, column.flag, has_value[place], *context
                )
        self._findings.flagged += int(np.count_nonzero(is_invalid & has_value))
        return is_invalid

    def holds_only_text(self, place: int) -> bool:
        """Whether one of the columns has words, and not one number."""
        if not self._numerals.is_unreadable.any():
            return False
        codes = self._labels.codes[place]
        has_words = self._numerals.is_unreadable[codes].any()
        return bool(has_words and np.isnan(self._numerals.values[codes]).all())

    def add_block(self, part: Part, periods: Periods, stations: Labels) -> list[Unit]:
        """Add a part's readings to the findings, and return the units that they have."""
        assert part.variable.name is not None
        values, is_unreadable = self._numbers_for(part.variable)
        codes = self._labels.codes[part.columns]
        is_kept = (is_unreadable | ~np.isnan(values)).take(codes)
        if self._is_invalid is not None:
            is_kept &= ~self._is_invalid[part.columns]
        if part.rows is not None:
            codes, is_kept = codes[:, part.rows], is_kept[:, part.rows]
        cells = np.flatnonzero(is_kept)
        places = cells // is_kept.shape[1]
        rows = cells - places * is_kept.shape[1]
        found = _Cells(self._columns[part.columns], places, rows, codes.take(cells))
        if part.rows is not None:
            found = replace(found, rows=part.rows[rows])
        self._require_numbers(found, is_unreadable, part.variable)
        found = self._without_codes(found, part.variable.name)
        if not len(found.rows):
            return []

        stated = self._stated_units(found, part.variable)
        units = [unit_of(part.variable, own, self._agency, self._options) for own in stated.texts]
        numbers = values.take(found.codes)
        if any(unit.divisor != 1 for unit in units):
            numbers /= np.array([unit.divisor for unit in units])[stated.codes]
        block = Block(
            self._table.place,
            part.variable.name,
            self._lines,
            periods,
            found.rows.astype(np.min_scalar_type(len(self._table))),
            found.stations(stations),
            numbers,
            stated.renamed([unit.name for unit in units]),
        )
        self._findings.blocks.append(self._with_own_starts(block, found, part.variable))
        return units

    def _numbers_for(self, variable: Variable) -> tuple[Array, Array]:
        """The value of each distinct text, and whether it is unreadable."""
        values, is_unreadable = self._numerals.values, self._numerals.is_unreadable
        if variable.plain != WIND_DIRECTION or not is_unreadable.any():
            return values, is_unreadable
        values = values.copy()
        words = self._labels.texts[is_unreadable]
        values[is_unreadable] = [_COMPASS.get(word.lower(), np.nan) for word in words]
        return values, is_unreadable & np.isnan(values)

    def _require_numbers(self, found: _Cells, is_unreadable: Array, variable: Variable) -> None:
        if is_unreadable.any():
            forms = "1234.5 or NNE" if variable.plain == WIND_DIRECTION else "1234.5"
            problem = f"is not a plain number. Write it like {forms}, or leave it empty."
            self._refuse_any(found, is_unreadable.take(found.codes), problem)
        if self._mark is None and self._table.sheet.may_group_by_points:
            dotted = set(dotted_thousands(self._labels.texts[np.unique(found.codes)]))
            is_dotted = Labels(found.codes, self._labels.texts).test(dotted.__contains__)
            self._refuse_any(found, is_dotted, UNCLEAR_POINT)

    def _refuse_any(self, found: _Cells, is_bad: Array, problem: str) -> None:
        if is_bad.any():
            cell = int(is_bad.argmax())
            index = found.columns[found.places[cell]].index
            column = "value" if self._header.roles.get("value") == index else index
            text = self._labels.texts[found.codes[cell]]
            raise self._table.refusal(found.rows[cell], column, problem + NUMBER_ADVICE, text)

    def _without_codes(self, found: _Cells, name: str) -> _Cells:
        if not self._is_code.any():
            return found
        is_code = self._is_code[found.codes]
        if is_code.any():
            cell = int(is_code.argmax())
            value, line = (
                self._numerals.values[found.codes[cell]],
                self._table.lines[found.rows[cell]],
            )
            tally = self._findings.coded.setdefault(name, Tally(value, self._table.place, line))
            tally.count += int(is_code.sum())
        return found.chosen(~is_code)

    def _stated_units(self, found: _Cells, variable: Variable) -> Labels:
        """For each cell, the unit of its own row, or else that of its column."""
        table, title = self._table, self._header.title
        of_table = variable.label.unit or plain_unit(title.fact("unit") or "")
        of_columns = [
            column.heading.unit or title.above("unit", column.index) or of_table
            for column in found.columns
        ]
        units = Labels.of_texts(of_columns)[found.places]
        first = found.columns[0]
        if first.unit is not None and len(found.columns) == 1:
            of_rows = table.labels(first.unit)[found.rows]
        elif first.unit is not None:
            of_rows = found.of_companions(
                table, [column.unit or first.unit for column in found.columns]
            )
        elif "unit" in table:
            of_rows = table.labels("unit")[found.rows]
        elif first.flag is not None and self._agency.has_unit_in_flag:
            of_rows = table.labels(first.flag).map(lambda flag: flag.partition(" ")[2])[found.rows]
        else:
            return units.compact()
        return of_rows.joined(units, lambda of_row, of_column: of_row or of_column)

    def _with_own_starts(self, block: Block, found: _Cells, variable: Variable) -> Block:
        counted = np.array([column.hour for column in found.columns])
        if counted.any():
            block = block.shifted(HOUR * counted[found.places])
        if self._options.stamps is None and is_among(variable.label.key, self._agency.ending_sums):
            block = block.shifted(-HOUR * (block.hours == 1))
        return block


@dataclass(frozen=True, eq=False)
class _Cells:
    """Some cells, each with its column's place among ``columns``, its row and its text's code."""

    columns: list[ValueColumn]
    places: Array
    rows: Array
    codes: Array

    def chosen(self, is_chosen: Array) -> _Cells:
        return _Cells(
            self.columns, self.places[is_chosen], self.rows[is_chosen], self.codes[is_chosen]
        )

    def stations(self, of_rows: Labels) -> Labels:
        if not self.columns[0].station:
            return of_rows[self.rows].compact()
        return Labels.of_texts([column.station for column in self.columns])[self.places].compact()

    def of_companions(self, table: Table, indices: list[int]) -> Labels:
        return table.stacked(indices)[self.places, self.rows]
