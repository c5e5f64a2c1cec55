"""What all formats have in common: rows of text cells, with the line of each."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from pykalman900._runtime.arrays import Array


class Row(NamedTuple):
    """One line of a sheet."""

    line: int
    fields: list[str]


@dataclass(frozen=True, eq=False)
class Body:
    """Some columns of the rows below a header, as text."""

    columns: dict[int, pa.ChunkedArray]  # by their place in the header
    lines: Array
    footer: Row | None = None  # the first of some last lines that are no rows of the table


@dataclass(frozen=True, eq=False, kw_only=True)
class Sheet(ABC):
    """A table's source. A text file gives one for each separator that it might have."""

    place: str  # for messages
    name: str  # of the workbook's sheet, or else of the file without its ending
    file_name: str
    has_typed_numbers: bool = False  # so their decimal mark is the point
    may_group_by_points: bool = False  # 1.073 may be 1073, as where the comma is the decimal mark
    splits_at_spaces: bool = False

    @abstractmethod
    def head(self) -> list[Row]:
        """Return the first rows, among which the header is, as far as they can be read."""

    @abstractmethod
    def body(self, header: Row, after: int, indices: Sequence[int]) -> Body:
        """Return these columns of the rows that follow line ``after``."""

    def below(self, header: Row) -> Sheet | None:
        """Return the rest of the sheet, if a further table stands below this header's."""
        return None

    def opening(self) -> str:
        """Say how the sheet starts, for a message."""
        first = next((",".join(row) for _, row in self.head() if "".join(row).strip()), "")
        return f"it starts with {first[:100]!r}" if first else "it is empty"
