"""Numbers as people and spreadsheets spell them, and the words for a missing one."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pykalman900._runtime.arrays import Array

MISSING_WORDS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "---", "no data"}
MISSING_WORDS |= {"nodata", "missing", "n.a.", "n/d", "nd", "<na>", "\N{EN DASH}", "\N{EM DASH}"}
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '\xa0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '\xa0\u202f]\d{3})+(,\d*)?"),
}
_ONLY_DECIMAL = re.compile(r"[-+\u2212]?(\d*|[\d., '\xa0\u202f]+)([.,])\d+([eE][-+]?\d+)?")
_EITHER = re.compile(r"[-+\u2212]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]\d)")
_NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d[\d., '\xa0\u202f]*([eEdD][-+]?\d+)?")
# The minus of print, and the full-width forms of East Asian text.
_PLAIN_SIGNS = {0x2212: "-"} | {ord(sign) + 0xFEE0: sign for sign in "0123456789.-+"}


@dataclass(frozen=True, eq=False)
class Numerals:
    """What some distinct texts mean as numbers."""

    values: Array  # NaN for the missing and the unreadable
    is_unreadable: Array


def is_numeral(text: str) -> bool:
    """Whether this looks like a number, with whichever decimal mark."""
    return bool(_NUMERAL.fullmatch(text.strip()))


def is_stated(text: str) -> bool:
    """Whether a cell is more than empty, or than a word for "missing"."""
    return text.lower() not in MISSING_WORDS


def as_whole(text: str) -> str:
    """Return a code or a count without the ".0" that a program may have given it."""
    return text[:-2] if text.endswith(".0") and text[:-2].isdecimal() else text


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark that some of these numbers can only have as their decimal one, if there is one."""
    mark = None
    for text in texts:
        has_mark = "." in text or (mark is None and "," in text)
        match = has_mark and not _EITHER.fullmatch(text) and _ONLY_DECIMAL.fullmatch(text)
        if match and match[2] == ".":
            return "."
        if match:
            mark = ","
    return mark


def dotted_thousands(texts: Array) -> list[str]:
    """Numbers such as 1.073 among others such as 628 and 990."""
    dotted = [text for text in texts if "." in text and _EITHER.fullmatch(text)]
    if not dotted:
        return []
    hundreds = [text for text in texts if len(text) == 3 and text.isdecimal()]
    return dotted if len(hundreds) > 1 else []


def read_numerals(
    texts: Array, mark: str | None, missing: Collection[str] = (), small: bool = False
) -> Numerals:
    """Read distinct texts, with the decimal ``mark`` if that is known.

    ``missing`` has further lower-case words for no value. ``small`` says that no number reaches
    1,000, so that a comma cannot group thousands.
    """
    if mark is None:
        has_point = any("." in text for text in texts)
        if has_point:
            mark = "."
        elif small:
            mark = ","
    values = _parsed(texts) if mark != "," else np.full(len(texts), np.nan)
    odd = np.flatnonzero(np.isnan(values))
    values[odd] = _parsed(np.array([_plain(text, mark, small) for text in texts[odd]], object))

    words = MISSING_WORDS | set(missing)
    is_missing = np.zeros(len(texts), bool)
    suspects = np.arange(len(texts)) if any(map(is_numeral, missing)) else odd
    is_missing[suspects] = [text.lower() in words for text in texts[suspects]]
    is_unreadable = ~np.isfinite(values) & ~is_missing
    values[is_missing | is_unreadable] = np.nan
    return Numerals(values, is_unreadable)


def _parsed(texts: Array) -> Array:
    # Another parser could differ in the last bit, and then a stored run would not resume.
    return np.array(pd.to_numeric(texts, errors="coerce"), float)


def _plain(text: str, mark: str | None, small: bool) -> str:
    text = _FORTRAN_EXPONENT.sub("e", text.translate(_PLAIN_SIGNS))
    if mark and not small and _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-+\d{mark}]", "", text)
    return text.replace(",", ".") if mark == "," else text
