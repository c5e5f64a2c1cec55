"""A file's text, whatever it was saved as, and names, however they were typed."""

import codecs
import functools
import re
import unicodedata
from pathlib import Path

from pykalman900._runtime.memory import format_bytes
from pykalman900.errors import InputError
from pykalman900.io.doubts import Doubts

LARGEST_FILE, LARGEST_WORKBOOK = 10**9, 3 * 10**8  # bytes, unpacked
_FORMULA_STARTS = ("=", "+", "-", "@")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def check_size(path: Path | str, size: int, largest: int) -> None:
    """Refuse a file that holds more than ``largest`` bytes, once it is unpacked."""
    if size > largest:
        raise InputError(
            f"{path} holds {format_bytes(size)} or more, and the limit is {format_bytes(largest)} "
            "a file. Split it by station or by year."
        )


def read_bytes(path: Path) -> bytes:
    """Return a file's content, unless it is past the size limit."""
    try:
        check_size(path, path.stat().st_size, LARGEST_FILE)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def as_utf8(
    raw: bytes,
    place: str,
    encoding: str | None = None,
    advice: str = "",
    doubts: Doubts | None = None,
) -> bytes:
    """Text as UTF-8 with plain newlines. A byte-order mark outranks ``encoding``.

    Given ``doubts``, text that reads well in the Western code page is taken so, and noted there.
    """
    if encoding or not raw.isascii() or b"\0" in raw:
        # Files that were joined have a byte-order mark at the start of each.
        text = _decoded(raw, place, encoding, advice, doubts).replace("\ufeff", "")
        raw = text.encode(errors="replace")
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.rstrip(b"\x1a")


def _decoded(
    raw: bytes, place: str, encoding: str | None, advice: str, doubts: Doubts | None
) -> str:
    codec = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding or "utf-8")
    if codec == "utf-8" and len(raw) > 8 and not (any(raw[:8:2]) and any(raw[1:8:2])):
        codec = "utf-16-le" if any(raw[:8:2]) else "utf-16-be"
    try:
        text = raw.decode(codec)
        if "\0" in text:
            raise UnicodeDecodeError(codec, raw, max(raw.find(b"\0"), 0), 0, "")
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        problem = f"this is not {codec} text"
        text = raw.decode("cp1252", "replace")
        if doubts is None or encoding or not _is_western(text):
            raise InputError(
                f"{place}, line {line}: {problem}. Save it as UTF-8{advice}."
            ) from None
        remark = f"{problem}, and was read as cp1252. If names look wrong, set encoding."
        doubts.add(place, remark, line)
    return text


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


@functools.lru_cache(maxsize=2**14)
def name_key(name: str) -> str:
    """What two spellings of one column, station or variable have in common."""
    return clean_name(unicodedata.normalize("NFKC", name)).casefold().rstrip(".")


@functools.lru_cache(maxsize=2**14)
def bare_key(name: str) -> str:
    """A name's letters and digits alone, so that ``Site Name`` and ``site_name`` are one."""
    return re.sub(r"[\W_]", "", name_key(name))


def guarded(name: str) -> str:
    """Return a name for a CSV file. A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) else name


def unguarded(cell: str) -> str:
    """Return the name that ``guarded`` made this cell of."""
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def printable(text: str) -> str:
    """Return a text with its control characters spelt out, which a terminal or XML would act on."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff]", _spelt_out, text)


def _spelt_out(match: re.Match[str]) -> str:
    return match[0].encode("unicode_escape").decode()
