"""Checks a classic NetCDF file before the library sees it.

The library trusts every count in the header, so a damaged one can crash it. And past the end of a
truncated file it reads zeros, without a word.
"""

import math
from pathlib import Path
from typing import BinaryIO

from pykalman900.errors import InputError

_ITEM_SIZES = dict(enumerate([1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8], 1))  # by the code of the type
_LONGEST_NAME, _MOST_AXES = 256, 1024


class _DamageError(Exception):
    """The header cannot be that of a sound file."""


def check_classic(path: Path, shown: Path) -> None:
    """Refuse a classic file that is damaged or truncated. Any other file passes."""
    size = path.stat().st_size
    with path.open("rb") as file:
        mark = file.read(4)
        if mark not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return
        try:
            least = _Header(file, size, version=mark[3]).least_size()
        except _DamageError:
            raise InputError(f"{shown} is truncated, or its header is damaged.") from None
    if size < least:
        raise InputError(f"{shown} is truncated: it has {size:,} of {least:,} bytes.")


class _Header:
    """Walks through the header, which lists the axes, the attributes and the variables."""

    def __init__(self, file: BinaryIO, size: int, version: int) -> None:
        self._file, self._size = file, size
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def least_size(self) -> int:
        """Return where the last value ends."""
        records = self._count()
        if records == 256**self._count_bytes - 1:  # a file that is streamed does not know
            records = 0
        lengths = [self._axis() for _ in range(self._list_length())]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in range(self._list_length())]
        in_records = [size for _, size, has_records in variables if has_records]
        # A record of one variable is not padded.
        record_size = sum(in_records if len(in_records) == 1 else map(_padded, in_records))
        ends = [
            start + size + (records - 1) * record_size * has_records
            for start, size, has_records in variables
            if records or not has_records
        ]
        return max(ends, default=0)

    def _whole(self, size: int) -> int:
        raw = self._file.read(size)
        if len(raw) < size:
            raise _DamageError
        return int.from_bytes(raw, "big")

    def _count(self, most: float = math.inf) -> int:
        count = self._whole(self._count_bytes)
        if count > most:
            raise _DamageError
        return count

    def _skip(self, size: int) -> None:
        if self._file.tell() + size > self._size:
            raise _DamageError
        self._file.seek(_padded(size), 1)

    def _list_length(self) -> int:
        self._whole(4)  # which list it is
        return self._count(most=self._size / 8)

    def _item_size(self) -> int:
        code = self._whole(4)
        if code not in _ITEM_SIZES:
            raise _DamageError
        return _ITEM_SIZES[code]

    def _axis(self) -> int:
        self._skip(self._count(most=_LONGEST_NAME))
        return self._count()

    def _skip_attributes(self) -> None:
        for _ in range(self._list_length()):
            self._skip(self._count(most=_LONGEST_NAME))
            item_size = self._item_size()
            self._skip(item_size * self._count())

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Its start, the size of all of it or of one record, and whether it has records."""
        self._skip(self._count(most=_LONGEST_NAME))
        axes = [self._count(most=len(lengths) - 1) for _ in range(self._count(most=_MOST_AXES))]
        shape = [lengths[axis] for axis in axes]
        self._skip_attributes()
        size = self._item_size() * math.prod(length for length in shape if length)
        self._count()  # the size again, which overflows for a large variable
        return self._whole(self._offset_bytes), size, shape[:1] == [0]


def _padded(size: int) -> int:
    return size + -size % 4
