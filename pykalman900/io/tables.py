"""Delimited text as people and spreadsheets save it. Every reader decodes and parses here."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np
import pandas as pd

from pykalman900._arrays import Array
from pykalman900._memory import format_bytes
from pykalman900.errors import InputError

LARGEST_FILE = 10**9
_HEADER_WITHIN = 30  # lines
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def read_text(path: Path, encoding: str | None = None, advice: str = "") -> str:
    """A file's text with plain newlines. A byte-order mark outranks ``encoding``."""
    try:
        if (size := path.stat().st_size) > LARGEST_FILE:
            raise InputError(
                f"{path} has {format_bytes(size)}, and the limit is {format_bytes(LARGEST_FILE)} "
                "a file. Split it by station or by year."
            )
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive, not text. Save it as CSV.")
    codec = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding or "utf-8")
    try:
        text = raw.decode(codec)
        if "\0" in text:
            raise UnicodeDecodeError(codec, raw, max(raw.find(b"\0"), 0), 0, "")
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(
            f"{path}, line {line}: this is not {codec} text. Save it as UTF-8{advice}."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def clean_name(name: str) -> str:
    """A name without stray spaces, and with each accent in one spelling."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def name_key(name: str) -> str:
    """What two spellings of one column, station or variable have in common."""
    return clean_name(unicodedata.normalize("NFKC", name)).casefold().rstrip(".")


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as trimmed text. Columns go by ``name_key``, and rows by their line in the file."""

    path: Path
    cells: pd.DataFrame

    def refuse(self, bad: "pd.Series[bool]", column: str, problem: str) -> NoReturn:
        """Name the first row that is ``bad``."""
        line = bad.idxmax()
        raise InputError(
            f"{self.path}, line {line}: {column} {self.cells.at[line, column]!r} {problem}"
        )

    def rows(self, chosen: "pd.Series[bool]") -> "Table":
        return Table(self.path, self.cells[chosen])

    def names(self, column: str) -> "pd.Series[str]":
        text = self.cells[column]
        if (text == "").any():
            self.refuse(text == "", column, "is empty.")
        return text.map({name: clean_name(name) for name in text.unique()})

    def numbers(
        self, column: str, words: Mapping[str, float] | None = None, small: bool = False
    ) -> Array:
        """Numbers, with NaN for the missing.

        ``words`` gives the values of lower-case words. ``small`` says that none reaches 1,000.
        """
        codes, texts = pd.factorize(self.cells[column])
        known = dict.fromkeys(_MISSING, np.nan) | dict(words or {})
        plain = [text.lower().replace("\N{MINUS SIGN}", "-") for text in texts]
        # A comma is a decimal mark if the column has no points and it cannot be grouping thousands.
        grouped = all(_THOUSANDS.fullmatch(text) for text in plain if "," in text)
        if (small or not grouped) and not any("." in text for text in plain):
            plain = [text.replace(",", ".") for text in plain]
        values = np.array(pd.to_numeric(np.array(plain, object), errors="coerce"), float)
        worded = np.array([text in known for text in plain], bool)
        bad = ~np.isfinite(values) & ~worded
        if bad.any():
            forms = f"1234.5 or {list(words)[1].upper()}" if words else "1234.5"
            problem = f"is not a plain number. Write it like {forms}, or leave it empty."
            self.refuse(pd.Series(bad[codes], self.cells.index), column, problem)
        values[worded] = [known[text] for text in plain if text in known]
        return np.asarray(values[codes])


def read_table(
    path: Path, layouts: Sequence[Sequence[str]], wanted: Collection[str], encoding: str | None
) -> Table:
    """The table whose header has all columns of one of ``layouts``, with those and ``wanted``."""
    text = read_text(path, encoding, ', or set encoding under [observations], such as "cp1252"')
    start, separator, header = _find_header(path, text, layouts)
    keep = {name for layout in layouts for name in layout} | set(wanted)
    if twice := [name for name in keep if header.count(name) > 1]:
        raise InputError(f"{path}, line {start + 1}: the column {twice[0]!r} is there twice.")
    picks = [index for index, name in enumerate(header) if name in keep]
    while not header[-1]:
        header.pop()

    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    columns: list[list[str]] = [[] for _ in picks]
    lines = []
    try:
        for row in reader:
            if reader.line_num <= start + 1:
                continue
            if len(row) != len(header) and (len(row) < len(header) or any(row[len(header) :])):
                if not "".join(row).strip() or row[0].startswith("#"):
                    continue
                raise InputError(
                    f"{path}, line {reader.line_num}: the header has {len(header)} fields, but "
                    f"this line has {len(row)}."
                )
            lines.append(reader.line_num)
            for column, index in zip(columns, picks, strict=True):
                column.append(row[index].strip())
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Is a quote open?") from None
    cells = pd.DataFrame(
        {header[index]: column for index, column in zip(picks, columns, strict=True)},
        index=lines,
        dtype=object,
    )
    return Table(path, cells[(cells != "").any(axis=1)])


def _find_header(
    path: Path, text: str, layouts: Sequence[Sequence[str]]
) -> tuple[int, str, list[str]]:
    for number, line in enumerate(text[:100_000].split("\n")[:_HEADER_WITHIN]):
        for separator in ",;\t|":
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            header = [name_key(field) for field in fields]
            if any(set(layout) <= set(header) for layout in layouts):
                return number, separator, header
    expected = " or ".join(f"({', '.join(layout)})" for layout in layouts)
    first = text.lstrip()[:100].partition("\n")[0]
    found = f"it starts with {first!r}" if first else "it is empty"
    raise InputError(f"{path} has no header with the columns {expected}: {found}.")
