"""What became of each column: it is used, known to be irrelevant, or named in a warning."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from pykalman900.io.cells.numerals import as_whole, is_numeral, is_stated
from pykalman900.io.cells.table import Table
from pykalman900.io.doubts import Doubts, listing
from pykalman900.io.headers.agency import is_among
from pykalman900.io.headers.header import Header
from pykalman900.io.headers.roles import REMARKS, REPEATABLE_ROLES, ROW_NUMBER
from pykalman900.io.text import name_key

NOT_UNDERSTOOD = "not understood, and left out"
COLUMN_ADVICE = "Give a column its role with the setting columns, or list it in the setting ignore."
_ROLE_WORDS = {
    "end": "end of each mean",
    "end_date": "date on which each mean ends",
    "code": "station's other name",
    "aliases": "station's other name",
    "type": "station's type",
    "zone": "time zone",
    "averaging": "length of each mean",
    "validity": "flag",
}


@dataclass(frozen=True)
class ColumnFate:
    """One line of what ``inspect`` shows."""

    place: str
    heading: str
    fate: str


class Account:
    """The fate of each column of one header, filled in as it is understood."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._fates: dict[int, str] = {}
        self._twins: list[tuple[int, int]] = []  # columns with one heading
        for role, index in header.roles.items():
            self.note_role(index, role)

    def note(self, index: int, fate: str) -> None:
        """Say what became of a column."""
        self._fates[index] = fate

    def note_role(self, index: int, role: str) -> None:
        """Say that a column has a role."""
        self.note(index, f"the {_ROLE_WORDS.get(role, role)}")

    def add(self, indices: list[int], details: list[str], most: int = 12) -> None:
        """Say more of some columns that have a fate."""
        more = [f"and {len(details) - most:,} more"] if len(details) > most else []
        text = ", ".join([*details[:most], *more])
        for index in indices:
            self._fates[index] += f", {text}" if text.startswith("in ") else f": {text}"

    def reopen(self, index: int) -> None:
        """Take back what was said of a column."""
        self._fates.pop(index, None)

    @property
    def open(self) -> list[int]:
        """The columns that have no fate yet."""
        return [index for index in range(len(self._header.headings)) if index not in self._fates]

    def set_aside_irrelevant(
        self, usual_keys: Mapping[str, str], ignore: Collection[str], spared: Collection[str] = ()
    ) -> None:
        """Note the columns that are known not to matter, unless their key is ``spared``."""
        header = self._header
        ignored = {name_key(name) for name in ignore}
        repeats = {
            key: role
            for role, keys in usual_keys.items()
            for key in keys.split()
            if role in REPEATABLE_ROLES
        }
        for index in self.open:
            own = header.headings[index]
            if {name_key(own.text), name_key(own.label)} & ignored:
                self.note(index, "left out, by the setting ignore")
            elif ROW_NUMBER.fullmatch(own.key) and self._counts_rows(index):
                self.note(index, "irrelevant: the row's number")
            elif own.key in spared:
                continue
            elif own.key in repeats:
                self._note_any_twin(index)
                self.note(index, f"irrelevant: the {repeats[own.key]} again")
            elif is_among(own.key, header.agency.irrelevant):
                self.note(index, f"irrelevant in a file of this layout, {header.agency.name}")
            elif REMARKS.fullmatch(own.key) and not is_numeric(header.sample_of(index)):
                self.note(index, "irrelevant: a remark")

    def _note_any_twin(self, index: int) -> None:
        names = [name_key(own.text) for own in self._header.headings]
        first = names.index(names[index])
        if first < index:
            self._twins.append((first, index))

    def _require_equal_twins(self, table: Table) -> None:
        """Two columns "Date" that differ belong to two tables, which stand side by side."""
        for first, second in self._twins:
            cells = table.labels(second)
            differs = (table.labels(first).to_array() != cells.to_array()) & ~cells.is_blank()
            problem = (
                "differs from the first column of that name, as where tables stand side by side. "
                "Put each on a sheet or in a file of its own."
            )
            table.require(~differs, second, problem)

    def _counts_rows(self, index: int) -> bool:
        cells = list(map(as_whole, self._header.sample_of(index)))
        if not cells or not all(cell.isascii() and cell.isdigit() for cell in cells):
            return False
        own = self._header.headings[index]
        # Under these headings it is one even if rows were taken out or put in another order.
        is_agencys = (
            own.key == "no" and (own.text == "No" or index == 0) and self._header.agency.marks
        )
        if own.text in ("", "Unnamed: 0") or is_agencys:
            return True
        numbers = [int(cell[:18]) for cell in cells]
        least = 10 if own.key == "no" else 3  # nitric oxide may rise by one for a while
        return len(cells) >= least and numbers == list(range(numbers[0], numbers[0] + len(cells)))

    def close(self, table: Table, advice: str, doubts: Doubts) -> list[ColumnFate]:
        """Warn of the columns that are still open, unless they are empty, and return all fates."""
        self._require_equal_twins(table)
        headings, unexplained = self._header.headings, []
        for index in self.open:
            if self._is_empty(table, index):
                self.note(index, "empty")
            else:
                self.note(index, NOT_UNDERSTOOD)
                unexplained.append(headings[index].text or f"number {index + 1}")
        if unexplained:
            subject = "column {} was" if len(unexplained) == 1 else "columns {} were"
            text = f"the {subject.format(listing(unexplained, 40))} {NOT_UNDERSTOOD}. {advice}"
            doubts.add(table.place, text)
        return [
            ColumnFate(table.place, own.text, self._fates[index])
            for index, own in enumerate(headings)
        ]

    def read_roles(
        self, usual_keys: Mapping[str, str], ignore: Collection[str], advice: str, doubts: Doubts
    ) -> Table:
        """Read a table of which only the roles are used, and account for its other columns."""
        self.set_aside_irrelevant(usual_keys, ignore)
        table = self._header.read(self.to_check(), doubts)
        self.close(table, advice, doubts)
        return table

    def to_check(self) -> list[int]:
        """Return the columns that ``close`` needs: those that may be empty, or repeat another."""
        sample_of = self._header.sample_of
        perhaps_empty = [index for index in self.open if not has_content(sample_of(index))]
        return [*perhaps_empty, *(index for pair in self._twins for index in pair)]

    def _is_empty(self, table: Table, index: int) -> bool:
        return index in table.body.columns and not has_content(table.labels(index).texts)


def has_content(cells: Collection[str]) -> bool:
    """Whether any of these cells is more than a word for "missing"."""
    return any(map(is_stated, cells))


def is_numeric(cells: Collection[str]) -> bool:
    """Whether some of these cells hold a number, as a column of values does."""
    return any(map(is_numeral, cells))
