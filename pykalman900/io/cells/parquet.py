"""A Parquet file, as the text table that it would be if it were saved as CSV."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pykalman900.errors import InputError
from pykalman900.io import text
from pykalman900.io.cells.archives import Content
from pykalman900.io.cells.sheet import Body, Row, Sheet

PARQUET_MARK = b"PAR1"
_HEAD_ROWS = 30
_BYTES_A_CELL = 4  # at least, as text


@dataclass(frozen=True, eq=False, kw_only=True)
class ParquetSheet(Sheet):
    """The names of the columns are line 1, and the first row is line 2."""

    file: Any  # a pyarrow.parquet.ParquetFile

    def head(self) -> list[Row]:
        """Return the names of the columns, and the first rows."""
        return self._head

    @functools.cached_property
    def _head(self) -> list[Row]:
        with _naming(self.place):
            head = [Row(1, list(map(_heading, self.file.schema_arrow)))]
            batch = next(self.file.iter_batches(_HEAD_ROWS, use_threads=False), None)
            columns = [] if batch is None else [_as_text(own).to_pylist() for own in batch.columns]
        return head + [Row(at, list(row)) for at, row in enumerate(zip(*columns, strict=True), 2)]

    def body(self, header: Row, after: int, indices: Sequence[int]) -> Body:
        """Return these columns of the rows that follow line ``after``."""
        if header.line > 1:
            raise InputError(f"{self.place}: its row {header.line - 1} looks like a header.")
        names = {index: self.file.schema_arrow.names[index] for index in indices}
        with _naming(self.place):
            table = self.file.read(list(names.values()), use_threads=False).slice(after - 1)
            columns = {index: _as_text(table[name]) for index, name in names.items()}
        return Body(columns, np.arange(len(table)) + after + 1)


def parquet_sheet(content: Content) -> ParquetSheet:
    """Open the file, and refuse one whose cells would be past the size limit."""
    import pyarrow.parquet  # which takes a while, and most runs do not need

    with _naming(content.place):
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(content.raw))
        about = file.metadata
        stored = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
    size = max(stored, _BYTES_A_CELL * about.num_rows * about.num_columns)
    text.check_size(content.place, size, text.LARGEST_FILE)
    return ParquetSheet(
        place=content.place,
        name=content.stem,
        file_name=content.name,
        has_typed_numbers=True,
        file=file,
    )


def _heading(column: Any) -> str:
    """An index of times that had no name in pandas gets one."""
    is_time_index = column.name == "__index_level_0__" and pa.types.is_temporal(column.type)
    return "time" if is_time_index else str(column.name)


def _as_text(cells: Any) -> Any:
    if pa.types.is_nested(cells.type):
        return pa.chunked_array([pa.repeat("a list", len(cells))])
    if pa.types.is_decimal(cells.type):  # a zero would be spelt 0E-18, and others with 18 places
        cells = pc.cast(pc.cast(cells, pa.string()), pa.float64())
    as_text = pc.cast(cells, pa.string())
    as_text.validate(full=True)
    return as_text.fill_null("")


@contextlib.contextmanager
def _naming(place: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, KeyError, ValueError) as error:
        reason = str(error).strip().partition("\n")[0][:200].rstrip(".")
        raise InputError(f"{place} is a Parquet file that cannot be read: {reason}.") from None
