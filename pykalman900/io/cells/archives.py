"""The files in a zip or a gzip, which count against the size limit as they are unpacked."""

import gzip
import io
import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from pykalman900.errors import InputError
from pykalman900.io import text

GZIP_MARK, ZIP_MARK = b"\x1f\x8b", b"PK"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_MOST_MEMBERS = 100_000
_DEEPEST = 3  # archives within each other
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    struct.error,
    EOFError,
    OSError,
    RuntimeError,  # a password, or an unknown compression
    ValueError,
    OverflowError,
)


@dataclass(frozen=True, eq=False)
class Content:
    """One file, unpacked."""

    place: str  # for messages
    name: str  # without its folders
    raw: bytes
    is_workbook: bool = False  # of the kinds that are zip archives themselves

    @property
    def stem(self) -> str:
        """The name without its endings."""
        return PurePosixPath(self.name.removesuffix(".gz")).stem


class _Allowance:
    """The bytes that one file on disk may still unpack to."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._used = 0

    @property
    def left(self) -> int:
        return text.LARGEST_FILE - self._used

    def spend(self, size: int) -> None:
        self._used += size
        text.check_size(self._path, self._used, text.LARGEST_FILE)


def contents(path: Path) -> Iterator[Content]:
    """Yield the file itself, or each file of an archive."""
    # A name with bytes of another encoding must not spoil the messages and the tables.
    place, name = (own.encode(errors="replace").decode() for own in (str(path), path.name))
    yield from _unpacked(Content(place, name, text.read_bytes(path)), _Allowance(path), 0)


def read_text(path: Path) -> str:
    """Return the text of one file in UTF-8, UTF-16 or UTF-32, which may be packed."""
    first, *others = contents(path)
    if others or first.is_workbook:
        raise InputError(f"{path} is a workbook or an archive of several files, and not a text.")
    return text.as_utf8(first.raw, first.place).decode()


def unpacked_size(path: Path) -> int:
    """Return the size that a file states for its content, and refuse one past the limit."""
    size = path.stat().st_size
    text.check_size(path, size, text.LARGEST_FILE)
    try:
        with path.open("rb") as file:
            mark = file.read(2)
            if mark == GZIP_MARK:
                file.seek(-4, io.SEEK_END)
                # Only unpacking proves this figure, which damage may have changed.
                return min(int.from_bytes(file.read(4), "little"), 50 * size)
            if mark == ZIP_MARK:
                with zipfile.ZipFile(file) as archive:
                    size = sum(entry.file_size for entry in archive.infolist())
    except _DAMAGE:
        return size  # reading it will say what is wrong
    text.check_size(path, size, text.LARGEST_FILE)
    return size


def workbook_parts(content: Content, prefix: str) -> Iterator[bytes]:
    """Yield those files within a workbook whose names start so."""
    try:
        with zipfile.ZipFile(io.BytesIO(content.raw)) as archive:
            for entry in archive.infolist():
                if entry.filename.startswith(prefix):
                    with archive.open(entry) as file:
                        yield file.read(entry.file_size + 1)
    except _DAMAGE as error:
        raise InputError(f"{content.place} is a workbook that cannot be read: {error}.") from None


def _unpacked(content: Content, allowance: _Allowance, depth: int) -> Iterator[Content]:
    is_gzip = content.raw.startswith(GZIP_MARK)
    is_zip = content.raw.startswith((b"PK\x03\x04", b"PK\x05\x06"))
    if not is_gzip and not is_zip:
        yield content
        return
    if depth == _DEEPEST:
        raise InputError(f"{content.place} has archives within archives. Unpack it.")
    try:
        members = _gunzipped(content, allowance) if is_gzip else _unzipped(content, allowance)
        for member in members:
            if member.is_workbook:
                yield member
            else:
                yield from _unpacked(member, allowance, depth + 1)
    except InputError:
        raise
    except _DAMAGE as error:
        kind = "a gzip file" if is_gzip else "a workbook or an archive"
        raise InputError(
            f"{content.place} is {kind} that cannot be read: {error}. Is it truncated?"
        ) from None


def _gunzipped(content: Content, allowance: _Allowance) -> Iterator[Content]:
    with gzip.GzipFile(fileobj=io.BytesIO(content.raw)) as file:
        allowance.spend(file.seek(allowance.left + 1))  # which holds little of it in memory
    yield Content(content.place, content.name, gzip.decompress(content.raw))


def _unzipped(content: Content, allowance: _Allowance) -> Iterator[Content]:
    with zipfile.ZipFile(io.BytesIO(content.raw)) as archive:
        entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
        size = sum(entry.file_size for entry in entries)
        allowance.spend(size)
        if _WORKBOOK_PARTS & set(archive.namelist()):
            text.check_size(content.place, size, text.LARGEST_WORKBOOK)
            yield Content(content.place, content.name, content.raw, is_workbook=True)
            return
        files = [entry for entry in entries if not _is_clutter(entry)]
        if not 0 < len(files) <= _MOST_MEMBERS:
            raise InputError(
                f"{content.place} has {len(files):,} files, and may have 1 to {_MOST_MEMBERS:,}."
            )
        for entry in files:
            with archive.open(entry) as file:
                raw = file.read(entry.file_size + 1)  # never more than was counted
            name = PurePosixPath(entry.filename).name
            yield Content(f"{content.place}, file {entry.filename!r}", name, raw)


def _is_clutter(entry: zipfile.ZipInfo) -> bool:
    """Folders, and what file managers add unasked."""
    path = PurePosixPath(entry.filename)
    is_hidden = path.name.startswith(".") or "__MACOSX" in path.parts
    return entry.filename.endswith("/") or is_hidden or path.name.lower() == "thumbs.db"
