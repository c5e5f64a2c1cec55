"""Rows of text cells, from delimited text or from a workbook's sheets."""

import csv
import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pykalman900.errors import InputError
from pykalman900.io.text import check_size, read_text

_HEADER_WITHIN = 30  # rows
_LARGEST_WORKBOOK = 3 * 10**8  # bytes, unpacked
_ENCODING_ADVICE = ', or set encoding, such as "gbk"'
Rows = Iterator[tuple[int, list[str]]]  # each with its line


@dataclass(frozen=True)
class Sheet:
    """A text file gives one for each separator that it might have."""

    place: str  # for messages
    name: str  # of the sheet, or else of the file
    rows: Callable[[], Rows]
    ragged: bool = False  # a row may end with its last value
    may_group_by_points: bool = False  # 1.073 may be 1073, as where the comma is the decimal mark

    def head(self) -> list[tuple[int, list[str]]]:
        """The rows among which the header is, as far as they can be read."""
        head = []
        try:
            for row in itertools.islice(self.rows(), _HEADER_WITHIN):
                head.append(row)
        except InputError:
            pass
        return head


def read_sheets(path: Path, encoding: str | None, doubts: list[str] | None) -> list[list[Sheet]]:
    """For each table in the file, the ways to read it."""
    if path.is_file() and zipfile.is_zipfile(path):
        return [[sheet] for sheet in _workbook(path)]
    text = read_text(path, encoding, _ENCODING_ADVICE, doubts)
    name = Path(path.name.removesuffix(".gz")).stem
    marks = ",;\t|" + " " * (not set(text[:2000]) & set(",;\t|"))
    return [
        [
            Sheet(str(path), name, _delimited(path, text, mark), may_group_by_points=mark != ",")
            for mark in marks
        ]
    ]


def _delimited(path: Path, text: str, separator: str) -> Callable[[], Rows]:
    def lines() -> Iterator[str]:
        start = 0
        while start < len(text):  # in pieces, since StringIO takes four bytes a character
            end = text.find("\n", start + 2**16) + 1 or len(text)
            yield from io.StringIO(text[start:end])
            start = end

    def rows() -> Rows:
        reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
        try:
            for row in reader:
                yield reader.line_num, row
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}. Is a quote open?") from None

    return rows


def _workbook(path: Path) -> list[Sheet]:
    import openpyxl

    sheets = []
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
            with zipfile.ZipFile(file) as archive:
                size = sum(entry.file_size for entry in archive.infolist())
            check_size(path, size, _LARGEST_WORKBOOK)
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                rows = [
                    (line, [_cell_text(value) for value in row])
                    for line, row in enumerate(sheet.iter_rows(values_only=True), 1)
                    if any(value is not None for value in row)
                ]
                if rows:
                    place = f"{path}, sheet {sheet.title!r}"
                    sheets.append(Sheet(place, sheet.title, rows.__iter__, ragged=True))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise InputError(f"{path} is not an xlsx workbook that can be read: {error}") from None
    if not sheets:
        raise InputError(f"{path} is an empty workbook.")
    return sheets


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        if value.year <= 1900:  # how Excel keeps 24:00
            return "24:00"
        return (value + datetime.timedelta(milliseconds=500)).isoformat(timespec="seconds")
    if isinstance(value, datetime.timedelta):
        return "{:02}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)
