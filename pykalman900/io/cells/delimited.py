"""Delimited text, split into columns by Arrow's parser."""

from __future__ import annotations

import collections
import csv
import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.io.cells.sheet import Body, Row, Sheet
from pykalman900.io.text import name_key

_HEAD_ROWS, _HEAD_LINES = 60, 5000  # the rows do not count comments
_BLOCK_BYTES = 2**24  # no row may be longer
_PIECE_BYTES = 2**16  # which the cache holds
_MOST_COLUMNS = 100_000
_TITLE_LINES = 8  # of a table that stands below another
_FOOTER_LINES = 20
_NUMBER = re.compile(r"\s*[-+]?\d+([.,]\d*)?\s*")
_FACT = re.compile(rb"[A-Za-z][A-Za-z ]*: ")
_DATE = re.compile(rb"\d[-/.]\d+[-/.]\d")


@dataclass(frozen=True, eq=False, kw_only=True)
class DelimitedSheet(Sheet):
    """``content`` is UTF-8 with plain newlines. The table begins at byte ``start``."""

    content: bytes
    separator: str
    start: int = 0
    first_line: int = 1
    _ends: dict[int, int] = field(default_factory=dict)  # of tables, by the line of their header

    def head(self) -> list[Row]:
        """Return the first rows, among which the header is, as far as they can be read."""
        return self._head

    @functools.cached_property
    def _head(self) -> list[Row]:
        lines = (line.decode() for line in self._lines())
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        head: list[Row] = []
        counted = 0
        try:
            for fields in reader:
                head.append(Row(self.first_line + reader.line_num - 1, fields))
                counted += bool(fields) and not fields[0].startswith("#")
                if counted == _HEAD_ROWS or len(head) == _HEAD_LINES:
                    break
        except csv.Error:
            pass  # the header may stand before it, and reading the body will name the line
        return head

    def _lines(self) -> Iterator[bytes]:
        position = self.start
        while position < len(self.content):
            end = self._line_end(position)
            yield self.content[position:end]
            position = end

    def _line_end(self, position: int) -> int:
        return self.content.find(b"\n", position) + 1 or len(self.content)

    def _start_of(self, line: int) -> int:
        position = self.start
        for _ in range(line - self.first_line):
            position = self._line_end(position)
        return position

    def _fields(self, text: str, line: int) -> list[str]:
        try:
            return next(csv.reader([text], delimiter=self.separator, skipinitialspace=True), [])
        except csv.Error as error:
            raise InputError(f"{self.place}, line {line}: {error}. Is a quote open?") from None

    def body(self, header: Row, after: int, indices: Sequence[int]) -> Body:
        """Return these columns of the rows that follow line ``after``."""
        width = _width(header.fields)
        if len(header.fields) > _MOST_COLUMNS:
            raise InputError(f"{self.place} is past the limit of {_MOST_COLUMNS:,} columns.")
        start = self._start_of(after + 1)
        text = self._plain(start, self._next_table(header))
        count = self._usual_count(after, width)
        # What stands beyond the header is read too, to see that it is empty.
        kept = sorted({*indices, *range(width, count)})
        columns, lines, odd_rows = self._split(text, count, after + 1, kept)
        return self._with_odd_rows(Body(columns, lines), odd_rows, width)

    def below(self, header: Row) -> Sheet | None:
        """Return the rest of the sheet, if a further table stands below this header's."""
        start = self._next_table(header)
        if start == len(self.content):
            return None
        line = self.first_line + self.content.count(b"\n", self.start, start)
        return replace(self, start=start, first_line=line)

    def _next_table(self, header: Row) -> int:
        if header.line not in self._ends:
            self._ends[header.line] = self._search_next_table(header)
        return self._ends[header.line]

    def _search_next_table(self, header: Row) -> int:
        """Where another table begins, whose header starts as this one's but goes on otherwise."""
        start = self._start_of(header.line + 1)
        own = self.content[self._start_of(header.line) : start]
        first_name = own.partition(self.separator.encode())[0]
        if not first_name.strip(b'" \n'):
            return len(self.content)
        needle = b"\n" + first_name
        keys = [name_key(cell) for cell in header.fields if cell.strip()]
        position = self.content.find(needle, start) + 1
        while position:
            text = self.content[position : self._line_end(position)].decode()
            fields = [cell for cell in self._fields(text, header.line) if cell.strip()]
            own_keys = [name_key(cell) for cell in fields]
            is_other = own_keys != keys and own_keys[:1] == keys[:1]
            has_own_title = own_keys == keys and self._facts_start(start, position) < position
            if has_own_title:
                return self._facts_start(start, position)
            if is_other and len(fields) > 1 and not any(map(_NUMBER.fullmatch, fields)):
                return self._title_start(start, position)
            position = self.content.find(needle, position) + 1
        return len(self.content)

    def _facts_start(self, least: int, header_start: int) -> int:
        """Where the lines such as "Station: Park" begin that stand straight above a header."""
        position = header_start
        while position > least:
            previous = max(self.content.rfind(b"\n", least, position - 1) + 1, least)
            line = self.content[previous:position].strip(b'" \n' + self.separator.encode())
            if not _FACT.match(line) or self.separator.encode() in line:
                break
            position = previous
        return position

    def _title_start(self, least: int, header_start: int) -> int:
        """A lower table's title is the words between its header and an empty line above that."""
        position = header_start
        for _ in range(_TITLE_LINES):
            previous = self.content.rfind(b"\n", least, position - 1) + 1
            line = self.content[previous:position].strip(b'" \n' + self.separator.encode())
            if not previous or line[:1].isdigit() or _DATE.search(line):
                break
            if not line:
                return previous
            position = previous
        return header_start

    def _plain(self, start: int, end: int) -> Array:
        """These bytes without the spaces that Arrow would not skip, and with a last newline."""
        content, separator = self.content, self.separator.encode()
        # One byte is found far faster than two.
        has_spaced_quote = b" " in content and b'"' in content and b' "' in content
        if separator != b" " and not has_spaced_quote and content.endswith(b"\n", start, end):
            return np.frombuffer(content, np.uint8)[start:end]
        text = content[start:end]
        if separator == b" ":
            text = re.sub(rb"  +", b" ", text).replace(b"\n ", b"\n").replace(b" \n", b"\n")
            text = text.strip(b" ")
        elif has_spaced_quote:
            text = re.sub(rb"(^|" + re.escape(separator) + rb') +"', rb'\1"', text, flags=re.M)
        return np.frombuffer(text if text.endswith(b"\n") else text + b"\n", np.uint8)

    def _usual_count(self, after: int, width: int) -> int:
        """The number of fields that most rows have, with any empty ones at their end."""
        if self.separator == " ":
            return width
        counts = [len(row.fields) for row in self._head if row.line > after]
        usual = collections.Counter(count for count in counts if count >= width).most_common(1)
        return usual[0][0] if usual else width

    def _split(
        self, text: Array, count: int, first_line: int, kept: Sequence[int]
    ) -> tuple[dict[int, pa.ChunkedArray], Array, list[Row]]:
        """The columns and the lines of the rows with ``count`` fields, and the other rows."""
        table, odd = self._parsed(text, count, kept, first_line)
        heights = np.ones(len(table) + len(odd), np.int64)  # of each row, in lines
        is_usual = np.ones(len(heights), bool)
        is_usual[list(odd)] = False
        if len(heights) != _count(text, "\n"):  # a quoted cell has a line break
            whole, _ = self._parsed(text, count, range(count), first_line)
            heights[is_usual] += sum(pc.count_substring(own, "\n").to_numpy() for own in whole)
            heights[~is_usual] += np.array([row.count("\n") for row in odd.values()], np.int64)
        lines = first_line + np.cumsum(heights) - heights
        if heights.max(initial=1) > 1 and _count(text, '"') % 2:
            line = lines[np.argmax(heights > 1)]
            raise InputError(f"{self.place}, line {line}: a cell never ends. Is a quote open?")
        odd_lines = {int(lines[at]): row for at, row in odd.items()}
        odd_rows = [Row(line, self._fields(row, line)) for line, row in odd_lines.items()]
        return {index: table[str(index)] for index in kept}, lines[is_usual], odd_rows

    def _parsed(
        self, text: Array, count: int, kept: Sequence[int], first_line: int
    ) -> tuple[pa.Table, dict[int, str]]:
        """The rows with ``count`` fields, and the text of each other row by its place."""
        odd: dict[int, str] = {}

        def set_aside(row: Any) -> str:
            odd[row.number - 1] = row.text
            return "skip"

        names = [str(index) for index in kept]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(pa.py_buffer(text)),
                # With threads, Arrow cannot tell which row is an odd one.
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=_BLOCK_BYTES,
                    column_names=[str(index) for index in range(count)],
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self.separator,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=set_aside,
                ),
                pyarrow.csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=names,
                ),
            )
        except pa.ArrowInvalid:
            raise InputError(
                f"{self.place} has a row that never ends, after line {first_line - 1}. Is a quote "
                "open?"
            ) from None
        return table, odd

    def _with_odd_rows(self, body: Body, odd_rows: list[Row], width: int) -> Body:
        """Put in the rows that differ only by empty fields at the end, and refuse the others."""
        for index in [index for index in body.columns if index >= width]:
            is_filled = pc.not_equal(pc.utf8_trim_whitespace(body.columns[index]), "").to_numpy()
            if is_filled.any():
                raise self._wrong_count(int(body.lines[is_filled.argmax()]), width, index + 1)
        columns = {index: cells for index, cells in body.columns.items() if index < width}
        rows = [row for row in odd_rows if not _is_remark(row.fields)]
        fitting = [row for row in rows if len(row.fields) >= width >= _width(row.fields)]
        misfits = [row for row in rows if not len(row.fields) >= width >= _width(row.fields)]
        footer = misfits[0] if misfits else None
        if footer and not _are_footer(misfits, fitting, body):
            raise self._wrong_count(footer.line, width, len(footer.fields))
        if not fitting:
            return Body(columns, body.lines, footer)
        lines = np.concatenate([body.lines, [row.line for row in fitting]])
        order = np.argsort(lines)
        for index, cells in columns.items():
            added = pa.array([row.fields[index] for row in fitting], pa.string())
            columns[index] = pa.chunked_array([*cells.chunks, added]).take(order)
        return Body(columns, lines[order], footer)

    def _wrong_count(self, line: int, width: int, count: int) -> InputError:
        return InputError(
            f"{self.place}, line {line}: the header has {width} fields, but this line has {count}."
        )


def _count(text: Array, character: str) -> int:
    pieces = (text[at : at + _PIECE_BYTES] for at in range(0, len(text), _PIECE_BYTES))
    return sum(int(np.count_nonzero(piece == ord(character))) for piece in pieces)


def _width(fields: list[str]) -> int:
    """The number of fields up to the last that is not empty."""
    return max((index + 1 for index, cell in enumerate(fields) if cell.strip()), default=0)


def _is_remark(fields: list[str]) -> bool:
    text = "".join(fields).strip()
    return not text or text.startswith("#") or text.lower() == "end"


def _are_footer(misfits: list[Row], fitting: list[Row], body: Body) -> bool:
    """Whether these are a few sentences below the table, and not rows that were cut short."""
    first = misfits[0].line
    are_sentences = all(re.match(r"\D\S* ", row.fields[0]) for row in misfits)
    if len(misfits) > _FOOTER_LINES or not are_sentences or any(r.line > first for r in fitting):
        return False
    later = int(np.searchsorted(body.lines, first))
    cells = (cell for own in body.columns.values() for cell in own.slice(later).to_pylist())
    return not any(cell.strip() for cell in cells)
