"""The headers of all tables in a file: in its sheets, its archived files, or one below another."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from pykalman900.errors import InputError
from pykalman900.io.cells.archives import contents
from pykalman900.io.cells.formats import tables_in
from pykalman900.io.cells.numerals import is_numeral
from pykalman900.io.cells.sheet import Sheet
from pykalman900.io.cells.times import is_time
from pykalman900.io.doubts import Doubts
from pykalman900.io.headers.header import Header

# From the ways to read a table, and the title of any table above it. It refuses if there is none.
HeaderFinder = Callable[[list[Sheet], Sequence[list[str]]], Header]


def headers_in(
    path: Path, encoding: str | None, find: HeaderFinder, doubts: Doubts
) -> Iterator[Header]:
    """Yield each table's header. A part with none is named in a doubt, unless all have none."""
    refusals: list[InputError] = []
    has_any = False
    for content in contents(path):
        try:
            tables = tables_in(content, encoding, doubts)
        except InputError as error:
            refusals.append(error)
            continue
        for ways in tables:
            try:
                for header in _one_below_another(ways, find):
                    has_any = True
                    _doubt_rows_above(header, doubts)
                    yield header
            except InputError as error:
                refusals.append(error)
    if not has_any:
        raise refusals[0]
    for refusal in refusals:
        doubts.add(str(path), f"a part of it was left out. {refusal}", kind=f"part of {path}")


def _one_below_another(ways: list[Sheet], find: HeaderFinder) -> Iterator[Header]:
    header = first = find(ways, ())
    while True:
        yield header
        rest = header.sheet.below(header.row)
        if rest is None:
            return
        header = find([rest], first.title.rows)


def _doubt_rows_above(header: Header, doubts: Doubts) -> None:
    dated = [
        row for row in header.title.rows if any(map(is_time, row)) and any(map(is_numeral, row))
    ]
    if len(dated) > 1:
        remark = (
            f"{len(dated)} lines above this header look like data, and were left out. Give them a "
            "header, or a file of their own."
        )
        doubts.add(header.place, remark, header.row.line, "rows above")


def sole_header(path: Path, encoding: str | None, find: HeaderFinder, doubts: Doubts) -> Header:
    """Return the header of a file that should hold one table, and doubt any further one."""
    first, *others = headers_in(path, encoding, find, doubts)
    for other in others:
        remark = "only the file's first table is read. Move these rows there, if they belong to it."
        doubts.add(other.place, remark, other.row.line)
    return first
