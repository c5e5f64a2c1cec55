"""Tables as people and spreadsheets save them. Every reader finds its cells and numbers here."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import warn
from pykalman900.errors import IgnoredInputWarning, InputError
from pykalman900.io.sheets import Sheet, read_sheets
from pykalman900.io.text import clean_name, name_key

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "---", "no data", "nodata"}
_MISSING |= {"missing", "n.a.", "n/d", "nd", "\N{EN DASH}", "\N{EM DASH}"}
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '\xa0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '\xa0\u202f]\d{3})+(,\d*)?"),
}
_ONLY_DECIMAL = re.compile(r"[-+]?(\d*|[\d., '\xa0\u202f]+)([.,])\d+(e[-+]?\d+)?")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark that some of these numbers can only have as their decimal one, if there is one."""
    found = (_ONLY_DECIMAL.fullmatch(t.lower()) for t in texts if not _EITHER.fullmatch(t))
    marks = {match[2] for match in found if match}
    return "." if "." in marks else next(iter(marks), None)


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as trimmed text. Columns go by ``name_key``, and rows by their line in the file."""

    path: Path | str
    cells: pd.DataFrame
    decimal: str | None = None  # if it is known
    may_group_by_points: bool = False  # see Sheet

    def refuse(self, bad: "pd.Series[bool]", column: str, problem: str) -> NoReturn:
        """Name the first row that is ``bad``."""
        raise InputError(self.describe(bad, column, problem))

    def describe(self, bad: "pd.Series[bool]", column: str, problem: str) -> str:
        """Return a message about the first bad cell of a column."""
        line = bad.idxmax()
        return f"{self.path}, line {line}: {column} {self.cells.at[line, column]!r} {problem}"

    def rows(self, chosen: "pd.Series[bool]") -> "Table":
        """Return the table of the chosen rows."""
        return replace(self, cells=self.cells[chosen])

    def names(self, column: str) -> "pd.Series[str]":
        """Return a column as cleaned names, and refuse an empty one."""
        text = self.cells[column]
        if (text == "").any():
            self.refuse(text == "", column, "is empty.")
        return text.map({name: clean_name(name) for name in text.unique()})

    def numbers(
        self,
        column: str,
        words: Mapping[str, float] | None = None,
        small: bool = False,
        advice: str = "",
    ) -> Array:
        """Numbers, with NaN for the missing.

        ``words`` gives the values of lower-case words. ``small`` says that none reaches 1,000.
        ``advice`` names the settings that decide an unclear number, if this route has any.
        """
        codes, texts = pd.factorize(self.cells[column])
        known = dict.fromkeys(_MISSING, np.nan) | dict(words or {})
        worded = np.array([text.lower() in known for text in texts], bool)
        plain = [text.replace("\N{MINUS SIGN}", "-") for text in texts]
        mark = self.decimal or decimal_mark(plain)
        unclear = self.may_group_by_points and mark is None and not small
        dotted = _dotted_thousands(plain) if unclear else None
        if dotted:
            problem = "could be a thousand times as large, beside the whole numbers."
            doubt = self.describe(self.cells[column].isin(dotted), column, problem)
            if advice:
                raise InputError(doubt + advice)
            remedy = "Its point is read as a decimal one. If it groups thousands, remove it."
            warn(f"{doubt} {remedy}", IgnoredInputWarning)
        if mark is None and any("." in text for text in plain) != small:
            mark = "," if small else "."
        if mark:
            plain = [_ungrouped(text, mark) if not small else text for text in plain]
            plain = [t.replace(",", ".") for t in plain] if mark == "," else plain
        values = np.array(pd.to_numeric(np.array(plain, object), errors="coerce"), float)
        bad = ~np.isfinite(values) & ~worded
        if bad.any():
            forms = "1234.5 or NNE" if "nne" in known else "1234.5"
            problem = f"is not a plain number. Write it like {forms}, or leave it empty.{advice}"
            self.refuse(pd.Series(bad[codes], self.cells.index), column, problem)
        values[worded] = [known[text.lower()] for text in texts[worded]]
        return np.asarray(values[codes])


def _dotted_thousands(texts: list[str]) -> list[str]:
    """Numbers such as 1.073 among others such as 628 and 990."""
    hundreds = [text for text in texts if len(text) == 3 and text.isdecimal()]
    return [t for t in texts if "." in t and _EITHER.fullmatch(t)] if len(hundreds) > 1 else []


def _ungrouped(text: str, mark: str) -> str:
    return re.sub(rf"[^-+\d{mark}]", "", text) if _GROUPED[mark].fullmatch(text) else text


def read_table(
    path: Path,
    layouts: Sequence[Sequence[str]],
    wanted: Collection[str],
    encoding: str | None,
    doubts: list[str] | None = None,
    synonyms: Mapping[str, str] | None = None,
) -> Table:
    """The table whose header has all columns of one of ``layouts``, with those and ``wanted``."""
    keep = {name for layout in layouts for name in layout} | set(wanted)
    sheets = [sheet for ways in read_sheets(path, encoding, doubts) for sheet in ways]
    for sheet in sheets:
        for line, fields in sheet.head():
            keys = [name_key(field) for field in fields]
            meant = [(synonyms or {}).get(key, key) for key in keys]
            header = [
                key if other in keys else other for key, other in zip(keys, meant, strict=True)
            ]
            if any(set(layout) <= set(header) for layout in layouts):
                picks = [(name, index) for index, name in enumerate(header) if name in keep]
                return take_cells(sheet, line, fields, picks)
    expected = " or ".join(f"({', '.join(layout)})" for layout in layouts)
    raise InputError(f"{path} has no header with the columns {expected}: {opening(sheets[0])}.")


def opening(sheet: Sheet) -> str:
    """Say how a sheet starts, for a message."""
    first = next((",".join(row) for _, row in sheet.head() if "".join(row).strip()), "")
    return f"it starts with {first[:100]!r}" if first else "it is empty"


def take_cells(sheet: Sheet, start: int, header: list[str], picks: list[tuple[str, int]]) -> Table:
    """The rows below the header on line ``start``. ``picks`` names the columns to keep."""
    names = [name for name, _ in picks]
    twice = [name for name in names if names.count(name) > 1]
    if twice:
        raise InputError(f"{sheet.place}, line {start}: the column {twice[0]!r} is there twice.")
    width = max(index for index, name in enumerate(header) if name.strip()) + 1
    columns: list[list[str]] = [[] for _ in picks]
    lines: list[int] = []
    shared: dict[str, str] = {}  # equal cells share one string
    for line, row in sheet.rows():
        if line <= start or row == header:
            continue
        if len(row) != width and (len(row) < width or "".join(row[width:]).strip()):
            text = "".join(row).strip()
            if not text or text.startswith("#") or text.lower() == "end":
                continue
            if len(row) > width or not sheet.ragged:
                raise InputError(
                    f"{sheet.place}, line {line}: the header has {width} fields, but this line "
                    f"has {len(row)}."
                )
            row = row + [""] * (width - len(row))
        elif row[0].startswith(("#", "End")) and not "".join(row[1:]).strip():
            continue
        lines.append(line)
        for column, (_, index) in zip(columns, picks, strict=True):
            cell = row[index].strip()
            column.append(shared.setdefault(cell, cell))
    cells = pd.DataFrame(dict(zip(names, columns, strict=True)), index=lines, dtype=object)
    return Table(sheet.place, cells[(cells != "").any(axis=1)], None, sheet.may_group_by_points)
