"""Tells a file's format by its content, and gives its tables."""

import re

from pykalman900.errors import InputError
from pykalman900.io.cells.archives import Content
from pykalman900.io.cells.delimited import DelimitedSheet
from pykalman900.io.cells.parquet import PARQUET_MARK, parquet_sheet
from pykalman900.io.cells.sheet import Sheet
from pykalman900.io.cells.workbooks import OLD_WORKBOOK_MARK, workbook_sheets
from pykalman900.io.doubts import Doubts
from pykalman900.io.text import as_utf8

_SEPARATORS = ",;\t| "
_ENCODING_ADVICE = ', or set encoding, such as "gbk"'
_OTHER_FORMATS = {
    b"CDF\x01": "NetCDF",
    b"CDF\x02": "NetCDF",
    b"CDF\x05": "NetCDF",
    b"\x89HDF": "NetCDF or HDF",
    b"%PDF": "PDF",
    b"7z\xbc\xaf": "7z",
    b"Rar!": "RAR",
}


def tables_in(content: Content, encoding: str | None, doubts: Doubts) -> list[list[Sheet]]:
    """For each table in the file, the ways to read it."""
    if content.is_workbook or content.raw.startswith(OLD_WORKBOOK_MARK):
        return [[sheet] for sheet in workbook_sheets(content, doubts)]
    if content.raw.startswith(PARQUET_MARK):
        return [[parquet_sheet(content)]]
    if content.raw[:4] in _OTHER_FORMATS:
        raise InputError(
            f"{content.place} is a {_OTHER_FORMATS[content.raw[:4]]} file, and not a table. Give "
            "delimited text, a workbook, Parquet, or a zip of those."
        )
    text = as_utf8(content.raw, content.place, encoding, _ENCODING_ADVICE, doubts)
    if re.match(rb"\s*<(!doctype|html|table|\?xml)", text[:200], re.IGNORECASE):
        raise InputError(
            f"{content.place} is a web page or XML, whatever its name says. If it shows a table, "
            "open it in a spreadsheet, and save it as CSV."
        )
    ways: list[Sheet] = [
        DelimitedSheet(
            place=content.place,
            name=content.stem,
            file_name=content.name,
            may_group_by_points=separator != ",",
            splits_at_spaces=separator == " ",
            content=text,
            separator=separator,
        )
        for separator in _SEPARATORS
        if separator == "," or separator.encode() in text
    ]
    return [ways]
