"""The sheets of a workbook: xlsx, xlsb, the old binary xls, or ods."""

import json
import re
import subprocess
import sys
from pathlib import Path

from pykalman900._runtime.memory import memory_limit
from pykalman900.errors import InputError
from pykalman900.io.cells.archives import Content, workbook_parts
from pykalman900.io.cells.delimited import DelimitedSheet
from pykalman900.io.doubts import Doubts
from pykalman900.io.text import LARGEST_WORKBOOK, check_size

OLD_WORKBOOK_MARK = b"\xd0\xcf\x11\xe0"
_WORKER = Path(__file__).with_name("workbook_worker.py")
_LOST_CELL = re.compile(rb"<v>#(?!N/A)[A-Z]|(?:</f>|<f[^<>]*/>)(?:<v ?/>|<v></v>)?</c>")
_LEAST_MEMORY, _MEMORY_FOR_A_BYTE = 2**30, 300  # of the file, which may be compressed


def workbook_sheets(content: Content, doubts: Doubts) -> list[DelimitedSheet]:
    """Return the sheets that are not empty. A row's line is its number in the workbook."""
    check_size(content.place, len(content.raw), LARGEST_WORKBOOK)
    memory = min(_LEAST_MEMORY + _MEMORY_FOR_A_BYTE * len(content.raw), memory_limit())
    command = [sys.executable, "-I", "-S", str(_WORKER), str(memory), *filter(None, sys.path)]
    worker = subprocess.run(command, input=content.raw, capture_output=True, check=False)
    if worker.returncode:
        raise InputError(
            f"{content.place} is a workbook that cannot be read: {_reason(worker.stderr)}. Open it "
            "in a spreadsheet, and save it again or as CSV."
        )
    sheets = [
        DelimitedSheet(
            place=f"{content.place}, sheet {name!r}",
            name=name,
            file_name=content.name,
            has_typed_numbers=True,
            content=text.encode(errors="replace").replace(b"\0", b""),
            separator=",",
        )
        for name, text in json.loads(worker.stdout).items()
        if text.strip('",\n')
    ]
    if not sheets:
        raise InputError(f"{content.place} is an empty workbook.")
    if content.is_workbook:
        _doubt_lost_cells(content, doubts)
    return sheets


def _doubt_lost_cells(content: Content, doubts: Doubts) -> None:
    """The library gives an error, or a formula that was never calculated, as an empty cell."""
    sheets = workbook_parts(content, "xl/worksheets/sheet")
    count = sum(len(_LOST_CELL.findall(sheet)) for sheet in sheets)
    if count:
        remark = (
            f"{count:,} cells hold an error, or a formula that was never calculated, and were "
            "taken as empty. Open it in a spreadsheet, mend them, and save it."
        )
        doubts.add(content.place, remark)


def _reason(complaint: bytes) -> str:
    text = complaint.decode(errors="replace").strip()
    if any(sign in text for sign in ("memory allocation", "MemoryError", "Cell limit")):
        return "it is damaged, or has a stray cell very far from its table"
    last_line = text.rpartition("\n")[2]
    return last_line.partition(": ")[2][:200].rstrip(".") or "it is damaged"
