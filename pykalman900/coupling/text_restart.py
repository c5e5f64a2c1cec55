"""The numbers of a restart file that is text, as Fortran writes them."""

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
        self._label_ends: set[int] = set()  # where the values of each row with labels start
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
        self._refuse_decimal_commas()
        require_memory(8 * found, str(file), "its numbers", "Check its repeat counts.", copies=4)

    def _candidates(self, start: int, skip_columns: int) -> Iterator[Match]:
        if not skip_columns:
            yield from _NUMBER.finditer(self._content, start)
            return
        first_row: list[Match] = []
        for row in _ROW.finditer(self._content, start):
            words = list(_WORD.finditer(self._content, *row.span()))
            first_row = first_row or words
            for label, first in zip(words[:skip_columns], first_row, strict=False):
                is_odd = _PLAIN.fullmatch(label[0]) and not _PLAIN.fullmatch(first[0])
                if is_odd and (b"." in label[0] or len(words) != len(first_row)):
                    raise self._refusal(
                        label,
                        "is a value, but skip_columns takes it for a label. Each row must have "
                        "its labels, and may not go on in the next line.",
                    )
            if words:
                values_start = words[:skip_columns][-1].end()
                self._label_ends.add(values_start)
                yield from _NUMBER.finditer(self._content, values_start, row.end())

    def _refuse_decimal_commas(self) -> None:
        """Between semicolons, 12,5 would pass for two values."""
        if b";" not in self._content or any(b"." in match["digits"] for match in self._matches):
            return
        start, end = self._matches[0].start(), self._matches[-1].end()
        comma = _DECIMAL_COMMA.search(self._content, start, end + 1)
        if comma:
            raise self._refusal(comma, "has a decimal comma. Let the model write points.")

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
            own = texts[cell : cell + count]
            cell += count
            if any(own):
                text = self._in_place_of(match, own, is_fixed=bool(number_format))
                pieces += [self._content[done : match.start()], text]
                done = match.end()
        return bytearray().join([*pieces, self._content[done:]])

    def _in_place_of(self, match: Match, texts: list[bytes | None], is_fixed: bool) -> bytes:
        """The new text for a number, or for its repeats, and the blanks before it."""
        gap = match["gap"] or b" "
        if match["count"]:
            # Without labels each gets a line of its own, which no record length can cut.
            separator = b" " if self._label_ends else b"\n "
            return gap + separator.join(_written_out(match, texts))
        text = texts[0] or b""
        if not is_fixed:
            return gap + text
        if match.start() not in self._label_ends:
            return text  # with its own width
        # The blanks after a label belong to the label's column, so the number ends where it did.
        fits = len(text) <= len(match[0]) or text.startswith(b" ")
        return text.rjust(len(match[0])) if fits else b" " + text


def _value(match: Match) -> float:
    digits, exponent, bare_exponent = match.group("digits", "exponent", "bare_exponent")
    return float(b"%be%b" % (digits, exponent or bare_exponent or b"0"))


def _written_out(match: Match, texts: list[bytes | None]) -> list[bytes]:
    """The repeats of a number such as 3*0.0, one by one."""
    words = [text or match["number"] for text in texts]
    beyond = int(match["count"]) - len(texts)  # repeats that follow the field
    if beyond:
        words.append(b"%d*%b" % (beyond, match["number"]))
    return words
