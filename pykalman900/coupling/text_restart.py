"""The numbers of a restart file that is text, as Fortran writes them."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900.errors import InputError

Match = re.Match[bytes]

# These would pass for several numbers that have run together.
_DATE = rb"(?:(?:19|20)\d\d[-.][01]?\d[-.][0-3]?\d|[0-3]?\d[-.][0-3]?\d[-.](?:19|20)\d\d)(?![\d.])"
# Fortran writes 1.0D+00, drops the letter from 1.0-100, and runs fixed-width numbers together.
# Its list-directed output writes three equal values as 3*0.0. Any other word has no `digits`.
_NUMBER = re.compile(
    rb"(?P<gap>[ \t]*)(?!%b)(?:(?P<count>[1-9]\d{0,11})\*)?"
    rb"(?P<number>(?P<digits>[-+]?(?:\d+\.?\d*|\.\d+))"
    rb"(?:[eEdD](?P<exponent>[-+]?\d+)|(?P<bare_exponent>[-+]\d{3})(?![\d.]))?)|[^\s,;]+" % _DATE
)
_WORD = re.compile(rb"""\"[^"]*"|'[^']*'|[^\s,;]+""")
_REAL = re.compile(rb"[-+]?\d*\.\d+(?:[eEdD][-+]?\d+)?")
_PLAIN = re.compile(rb"[-+]?\d*\.?\d*(?:[eEdD][-+]?\d+)?")  # a label may be a number too
_DECIMAL_COMMA = re.compile(rb"(?<=;)[ \t]*[-+]?\d+,\d+|[-+]?\d+,\d+(?=[ \t]*;)")
_ROW = re.compile(rb"[^\r\n]+")


class TextField:
    """The ``count`` numbers, or all, that follow some lines and each row's first words."""

    def __init__(
        self, file: Path, content: bytes, skip_lines: int, skip_columns: int, count: int | None
    ) -> None:
        self._file = file
        self._content = content
        self._matches: list[Match] = []
        self._repeats: list[int] = []  # how many of each one's repeats belong to the field

        start = sum(len(line) + 1 for line in content.split(b"\n", skip_lines)[:skip_lines])
        start = start or 3 * content.startswith(b"\xef\xbb\xbf")
        wanted = math.inf if count is None else count
        found = 0
        for match in self._candidates(start, skip_columns):
            digits, stated_count = match.group("digits", "count")
            if digits is None:
                raise self._refusal(
                    match,
                    "is not a number. Check offset and shape. If each row starts with a date or "
                    "a label, set skip_columns to the number of such words.",
                )
            repeats = 1 if stated_count is None else int(min(int(stated_count), wanted - found))
            self._matches.append(match)
            self._repeats.append(repeats)
            found += repeats
            if found == wanted:
                break
        if found < (count or 1):
            advice = " Or is skip_columns too large?" * bool(skip_columns)
            raise InputError(f"{file} has {found:,} numbers, too few. Is it truncated?{advice}")
        comma = _DECIMAL_COMMA.search(
            content, self._matches[0].start(), self._matches[-1].end() + 1
        )
        if comma and not any(b"." in match["digits"] for match in self._matches):
            raise self._refusal(comma, "has a decimal comma. Let the model write points.")
        require_memory(8 * found, str(file), "its numbers", "Check its repeat counts.", copies=4)

    def _candidates(self, start: int, skip_columns: int) -> Iterator[Match]:
        if not skip_columns:
            yield from _NUMBER.finditer(self._content, start)
            return
        first_labels: list[Match] = []
        for row in _ROW.finditer(self._content, start):
            words = _WORD.finditer(self._content, *row.span())
            labels = list(itertools.islice(words, skip_columns))
            first_labels = first_labels or labels
            for label, first in zip(labels, first_labels, strict=False):
                if _REAL.fullmatch(label[0]) and not _PLAIN.fullmatch(first[0]):
                    raise self._refusal(
                        label,
                        "is a value, but skip_columns takes it for a label. Each row must have "
                        "its labels, and may not go on in the next line.",
                    )
            if labels:
                yield from _NUMBER.finditer(self._content, labels[-1].end(), row.end())

    def _refusal(self, match: Match, problem: str) -> InputError:
        line = self._content.count(b"\n", 0, match.start()) + 1
        word = match[0][:30].decode(errors="replace")
        return InputError(f"{self._file}, line {line}: {word!r} {problem}")

    def values(self) -> Array:
        """Return the field's values."""
        return np.repeat(list(map(_value, self._matches)), self._repeats)

    def replaced(self, values: Array, number_format: str | None) -> bytearray:
        """Return the text with new values. A number whose new value is NaN stays as it is."""
        if sum(self._repeats) != len(values):
            raise InputError(f"{self._file.name} no longer has {len(values):,} numbers.")
        spelling = number_format or ".16E"
        texts = [None if math.isnan(x) else format(x, spelling).encode() for x in values.tolist()]
        pieces, done, cell = [], 0, 0
        for match, count in zip(self._matches, self._repeats, strict=True):
            gap, stated_count = match.group("gap", "count")
            text = _written_out(match, texts[cell : cell + count]) if stated_count else texts[cell]
            cell += count
            if text is not None:
                has_own_width = number_format and not stated_count
                before = self._content[done : match.start()]
                pieces += [before, b"" if has_own_width else gap or b" ", text]
                done = match.end()
        return bytearray().join([*pieces, self._content[done:]])


def _value(match: Match) -> float:
    digits, exponent, bare_exponent = match.group("digits", "exponent", "bare_exponent")
    return float(b"%be%b" % (digits, exponent or bare_exponent or b"0"))


def _written_out(match: Match, texts: list[bytes | None]) -> bytes | None:
    """The repeats of a number such as 3*0.0, each on a line of its own, or None if none is new."""
    if not any(texts):
        return None
    lines = [text or match["number"] for text in texts]
    beyond = int(match["count"]) - len(texts)  # repeats that follow the field
    if beyond:
        lines.append(b"%d*%b" % (beyond, match["number"]))
    return b"\n ".join(lines)
