"""Which values their flags call invalid."""

import re

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.io.cells.table import Table
from pykalman900.io.doubts import Doubts, listing
from pykalman900.io.headers.agency import Agency
from pykalman900.io.options import ReadingOptions

_VALID = {
    "",
    "valid",
    "ok",
    "good",
    "true",
    "yes",
    "y",
    "v",
    "r",
    "p",
    "p*",
    "ratified",
    "verified",
}
_INVALID = {"invalid", "bad", "false", "no", "i", "s", "suspect", "missing", "-1", "-99"}
# Under a heading such as "valid", numbers and N have a meaning too.
_VALID_IF_ASKED, _INVALID_IF_ASKED = {"1", "2", "3", "4"}, {"0", "n"}


def flagged_rows(
    table: Table,
    column: str | int,
    has_value: Array,
    agency: Agency,
    options: ReadingOptions,
    doubts: Doubts,
) -> Array:
    """Return which rows this column of flags calls invalid, and doubt flags that are not known."""
    flags = table.labels(column)
    verdicts = [_verdict(text, column == "validity", agency, options) for text in flags.texts]
    is_unknown = np.array([verdict is None for verdict in verdicts], bool)
    if is_unknown.any() and (is_unknown[flags.codes] & has_value).any():
        row = int((is_unknown[flags.codes] & has_value).argmax())
        others = [text for text in flags.texts[is_unknown] if text != flags.at(row)]
        also = f" Nor are {listing(others)}." if others else ""
        problem = f"is not a known flag, so its value was kept.{also} Set valid_flags."
        table.doubt(row, column, problem, doubts)
    return np.asarray(np.array([verdict is False for verdict in verdicts], bool)[flags.codes])


def flagged_note(count: int) -> str:
    """Say how many readings their flags took out."""
    return f"{count:,} readings that their files flag as invalid were left out."


def _verdict(
    text: str, asks_if_valid: bool, agency: Agency, options: ReadingOptions
) -> bool | None:
    """Whether a value with this flag is valid, or None if the flag is not known."""
    flag = re.sub(r"\.0+$", "", text.lower())
    if agency.has_unit_in_flag:
        flag = flag.partition(" ")[0]
    if options.valid_flags is not None:
        given = [own.lower() if isinstance(own, str) else f"{own:g}" for own in options.valid_flags]
        return flag in given or text.lower() in given
    if agency.valid_flags and re.fullmatch(agency.valid_flags, flag):
        return True
    if agency.invalid_flags and re.fullmatch(agency.invalid_flags, flag):
        return False
    if flag in _VALID or (asks_if_valid and flag in _VALID_IF_ASKED):
        return True
    if flag in _INVALID or (asks_if_valid and flag in _INVALID_IF_ASKED):
        return False
    return None
