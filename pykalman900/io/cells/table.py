"""Some columns of a sheet. Every reader finds its names and numbers here."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.io.cells.labels import Labels
from pykalman900.io.cells.numerals import decimal_mark, dotted_thousands, read_numerals
from pykalman900.io.cells.sheet import Body, Row, Sheet
from pykalman900.io.doubts import Doubts
from pykalman900.io.text import clean_name, name_key

NUMBER_ADVICE = " The settings decimal and missing say how else to read it."
UNCLEAR_POINT = "could be a thousand times as large, beside the whole numbers."
_FIELD_FORMAT = re.compile(r"\d+[sdn]")  # the line below the header of an RDB file


@dataclass(frozen=True, eq=False)
class Table:
    """Columns go by their role, such as "time", or by their place in the header."""

    sheet: Sheet
    header: Row
    roles: Mapping[str, int]
    body: Body
    chosen: Array | None = None  # of the body's rows, or None for all
    _encoded: dict[int, Labels] = field(default_factory=dict)  # shared with tables of fewer rows

    @classmethod
    def read(
        cls,
        sheet: Sheet,
        header: Row,
        after: int,
        roles: Mapping[str, int],
        further: Collection[int],
        doubts: Doubts,
    ) -> Table:
        """Read the columns of these roles, and some further ones, below line ``after``."""
        picked = sorted({*roles.values(), *further})
        table = cls(sheet, header, roles, sheet.body(header, after, sorted({0, *picked})))
        if table.body.footer:
            table.doubt_footer(table.body.footer.line, table.body.footer.fields[0], doubts)
        is_row = ~(table._is_empty(picked) | table._is_no_row(picked))
        return table.rows(is_row).without_total(doubts)

    def without_total(self, doubts: Doubts) -> Table:
        """Return the table without a last row that sums up the others, as spreadsheets have."""
        first = self.body.columns[0]
        last = len(self) - 1 if self.chosen is None or not len(self) else int(self.chosen[-1])
        text = first[last].as_py() if len(self) > 1 else ""
        if text.strip().lower() != "total" or pc.sum(pc.equal(first, text)).as_py() > 1:
            return self
        self.doubt_footer(int(self.lines[-1]), text, doubts)
        return self.rows(np.arange(len(self)) < len(self) - 1)

    def _is_empty(self, columns: Sequence[int], rows: Array | None = None) -> Array:
        """Which of the body's rows, among these, have nothing in the columns."""
        rows = np.arange(len(self.body.lines)) if rows is None else rows
        for index in columns:
            if not len(rows):
                break
            cells = self.body.columns[index]
            cells = cells if len(rows) == len(cells) else cells.take(rows)
            rows = rows[pc.equal(pc.utf8_trim_whitespace(cells), "").to_numpy()]
        is_empty = np.zeros(len(self.body.lines), bool)
        is_empty[rows] = True
        return is_empty

    def _is_no_row(self, picked: Sequence[int]) -> Array:
        """Comments, repeats of the header, and the formats of an RDB file's fields."""
        first = pc.utf8_trim_whitespace(self.body.columns[0])
        others = [index for index in picked if index]
        is_comment = pc.or_(pc.starts_with(first, "#"), pc.starts_with(first, "End")).to_numpy()
        is_no_row = self._is_empty(others, np.flatnonzero(is_comment))
        if len(is_no_row) and first[0].as_py().startswith("#"):  # it may be a row of units
            cells = (self.body.columns[index][0].as_py() for index in picked)
            is_no_row[0] |= not any(cell.strip()[:1].isdigit() for cell in cells)
        is_header = pc.equal(first, self.header.fields[0].strip()).to_numpy()
        for index in others:
            if is_header.any():
                column = pc.utf8_trim_whitespace(self.body.columns[index])
                is_header = (
                    is_header & pc.equal(column, self.header.fields[index].strip()).to_numpy()
                )
        is_no_row |= is_header
        for row in [0, *(np.flatnonzero(is_header) + 1)]:
            if row < len(is_no_row):
                cells = (self.body.columns[index][row].as_py().strip() for index in picked)
                is_no_row[row] |= all(map(_FIELD_FORMAT.fullmatch, cells))
        return is_no_row

    def doubt_footer(self, line: int, text: str, doubts: Doubts) -> None:
        """Say that the lines from this one on were left out."""
        remark = (
            f"the lines from {text[:40]!r} on are no rows of the table, and were left out. If they "
            "hold data, mend them."
        )
        doubts.add(self.place, remark, line, "footer")

    @property
    def place(self) -> str:
        """The file, and any sheet, for messages."""
        return self.sheet.place

    @property
    def lines(self) -> Array:
        """The line of each row in its file."""
        return self.body.lines if self.chosen is None else self.body.lines[self.chosen]

    def __len__(self) -> int:
        return len(self.body.lines if self.chosen is None else self.chosen)

    def __contains__(self, role: Hashable) -> bool:
        return role in self.roles

    def rows(self, is_chosen: Array) -> Table:
        """Return the table of the chosen rows."""
        if is_chosen.all():
            return self
        rows = np.flatnonzero(is_chosen)
        return replace(self, chosen=rows if self.chosen is None else self.chosen[rows])

    def _index(self, column: str | int) -> int:
        return self.roles[column] if isinstance(column, str) else column

    def labels(self, column: str | int) -> Labels:
        """Return a column's cells, trimmed."""
        index = self._index(column)
        if index not in self._encoded:
            self._encoded[index] = Labels.of_cells(self.body.columns[index])
        whole = self._encoded[index]
        return whole if self.chosen is None else whole[self.chosen].compact()

    def stacked(self, indices: Sequence[int]) -> Labels:
        """Return several columns as (columns, rows). Their texts are those of all of the body."""
        chunks = [chunk for index in indices for chunk in self.body.columns[index].chunks]
        whole = Labels.of_numbers(pa.chunked_array(chunks, pa.string()))
        codes = whole.codes.reshape(len(indices), -1)
        return Labels(codes if self.chosen is None else codes[:, self.chosen], whole.texts)

    def names(self, column: str | int) -> Labels:
        """Return a column as cleaned names, and refuse an empty one."""
        labels = self.labels(column)
        if (labels.texts == "").any():
            self.refuse(labels.is_blank(), column, "is empty.")
        return labels.map(clean_name)

    def numbers(
        self,
        column: str | int,
        decimal: str | None = None,
        missing: Collection[str] = (),
        small: bool = False,
        advice: str = "",
        doubts: Doubts | None = None,
    ) -> Array:
        """Return a column's numbers, with NaN for the missing.

        ``small`` says that none reaches 1,000. ``advice`` names the settings that decide an unclear
        number, and ``doubts`` takes a point that may group thousands.
        """
        labels = self.labels(column)
        mark = decimal or decimal_mark(labels.texts)
        if doubts is not None and mark is None and self.sheet.may_group_by_points and not small:
            dotted = set(dotted_thousands(labels.texts))
            if dotted:
                row = int(labels.test(dotted.__contains__).argmax())
                remedy = "Its point is read as a decimal one. If it groups thousands, remove it."
                self.doubt(row, column, f"{UNCLEAR_POINT} {remedy}{advice}", doubts)
        numerals = read_numerals(labels.texts, mark, missing, small)
        if numerals.is_unreadable.any():
            problem = f"is not a plain number. Write it like 1234.5, or leave it empty.{advice}"
            self.refuse(numerals.is_unreadable[labels.codes], column, problem)
        return np.asarray(numerals.values[labels.codes])

    def _quoted(self, row: int, column: str | int, text: str | None = None) -> str:
        name = column if isinstance(column, str) else name_key(self.header.fields[column])
        cell = self.labels(column).at(row) if text is None else text
        return f"{name} {cell[:200]!r}"

    def refusal(
        self, row: int, column: str | int, problem: str, text: str | None = None
    ) -> InputError:
        """Return the error for one cell, which holds ``text`` if that is given."""
        where = f"{self.place}, line {self.lines[row]}"
        return InputError(f"{where}: {self._quoted(row, column, text)} {problem}")

    def refuse(self, is_bad: Array, column: str | int, problem: str) -> NoReturn:
        """Name the first row that is bad, with its cell in this column."""
        raise self.refusal(int(np.argmax(is_bad)), column, problem)

    def require(self, is_good: Array, column: str | int, problem: str) -> None:
        """Refuse unless every row is good."""
        if not is_good.all():
            self.refuse(~is_good, column, problem)

    def doubt(self, row: int, column: str | int, problem: str, doubts: Doubts) -> None:
        """Note a doubt about one cell."""
        remark = f"{self._quoted(row, column)} {problem}"
        doubts.add(self.place, remark, int(self.lines[row]), problem)
