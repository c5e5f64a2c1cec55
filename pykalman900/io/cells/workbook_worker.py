"""Turns the workbook on standard input into JSON on standard output: a CSV text for each sheet.

It runs as a process of its own. A damaged or very sparse workbook can make the library ask for any
amount of memory, and the library ends its process when that is refused.
"""

import contextlib
import csv
import datetime
import io
import json
import resource
import sys
from typing import Any


def cell_text(value: Any) -> str:
    """Spell a cell as the text of a CSV file would."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    if isinstance(value, str):
        return value.replace("\n", " ").replace("\r", " ")  # a row stays one line
    if isinstance(value, datetime.date) and value.year <= 1900:
        return "24:00"  # as Excel keeps it
    if isinstance(value, datetime.datetime):
        rounded = value + datetime.timedelta(milliseconds=500)
        return rounded.isoformat(timespec="seconds")
    if isinstance(value, datetime.date):
        return f"{value.isoformat()}T00:00:00"
    if isinstance(value, datetime.timedelta):
        hours, minutes = divmod(round(value.total_seconds() / 60), 60)
        return f"{hours:02}:{minutes:02}"
    return str(value)


def main(most_bytes: str, *search_path: str) -> None:
    """Convert the workbook, within this much memory."""
    sys.path[:] = search_path
    import python_calamine

    for kind, limit in ((resource.RLIMIT_AS, int(most_bytes)), (resource.RLIMIT_CORE, 0)):
        with contextlib.suppress(ValueError, OSError):  # a lower limit is in force already
            resource.setrlimit(kind, (limit, limit))
    book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    sheets = {}
    for name in book.sheet_names:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(cell_text, row) for row in rows)
        sheets[name] = text.getvalue()
    json.dump(sheets, sys.stdout)


if __name__ == "__main__":
    main(*sys.argv[1:])
