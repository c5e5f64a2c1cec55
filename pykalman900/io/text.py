"""A file's text, whatever it was saved as, and names, however they were typed."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from pykalman900._runtime.memory import format_bytes
from pykalman900.errors import InputError

LARGEST_FILE = 10**9
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def check_size(path: Path, size: int, largest: int = LARGEST_FILE) -> None:
    """Refuse a file of more than ``largest`` bytes."""
    if size > largest:
        raise InputError(
            f"{path} holds {format_bytes(size)} or more, and the limit is {format_bytes(largest)} "
            "a file. Split it by station or by year."
        )


def read_text(
    path: Path, encoding: str | None = None, advice: str = "", doubts: list[str] | None = None
) -> str:
    """A file's text with plain newlines. A byte-order mark outranks ``encoding``.

    Given ``doubts``, text that reads well in the Western code page is taken so, and noted there.
    """
    raw = _read_bytes(path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive that cannot be read. Save it as CSV.")
    codec = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding or "utf-8")
    if codec == "utf-8" and len(raw) > 8 and not (any(raw[:8:2]) and any(raw[1:8:2])):
        codec = "utf-16-le" if any(raw[:8:2]) else "utf-16-be"
    try:
        text = raw.decode(codec)
        if "\0" in text:
            raise UnicodeDecodeError(codec, raw, max(raw.find(b"\0"), 0), 0, "")
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        problem = f"{path}, line {line}: this is not {codec} text"
        text = raw.decode("cp1252", "replace")
        if doubts is None or encoding or not _is_western(text):
            raise InputError(f"{problem}. Save it as UTF-8{advice}.") from None
        doubts.append(f"{problem}, and was read as cp1252. If names look wrong, set encoding.")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _read_bytes(path: Path) -> bytes:
    try:
        check_size(path, path.stat().st_size)
        raw = path.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            with gzip.open(path) as file:
                check_size(path, file.seek(LARGEST_FILE + 1))
            raw = gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}.") from None
    return raw


def _is_western(text: str) -> bool:
    """Accents and unit signs come in ones and twos. Other scripts give runs, or odd signs."""
    runs = set(re.findall(r"[^\x01-\x7f]+", text))
    return all(
        len(run) < 3 and (sign.isalpha() or sign in "\xa0\xb0\xb2\xb3\xb7\u2019")
        for run in runs
        for sign in run
    )


def clean_name(name: str) -> str:
    """A name without stray spaces, and with each accent in one spelling."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def name_key(name: str) -> str:
    """What two spellings of one column, station or variable have in common."""
    return clean_name(unicodedata.normalize("NFKC", name)).casefold().rstrip(".")


def bare_key(name: str) -> str:
    """A name's letters and digits alone, so that ``Site Name`` and ``site_name`` are one."""
    return re.sub(r"[\W_]", "", name_key(name))
