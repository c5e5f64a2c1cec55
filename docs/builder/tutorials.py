"""Follows a tutorial as its reader does, in an empty folder.

- A block after the words "as `NAME`:" is saved under that name.
- Any other block of ``sh`` or ``python`` is run. Those of Python share one session.
- A block of ``text`` after the word "prints:" must be in what the last block printed.
- Every figure of the page must have been drawn.
"""

import contextlib
import io
import os
import re
import shutil
import subprocess
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from builder import ROOT

# What a reader downloads, as a folder under PYKALMAN900_DATA.
_DOWNLOADS = {"city.md": "madrid/raw"}
_NUMBER = re.compile(r"-?\d[\d,]*\.?\d*")
_TOLERANCE = 0.05


class TutorialError(Exception):
    """A tutorial does not do what it says."""


@dataclass(frozen=True)
class Block:
    """A fenced block, with the line of text that leads up to it."""

    lead: str
    language: str
    text: str


def follow_all(work: Path) -> list[Path]:
    """Follow each tutorial in a folder under ``work``, and return the figures."""
    data = os.environ.get("PYKALMAN900_DATA")
    figures = []
    for page in sorted(ROOT.glob("docs/tutorials/*.md")):
        folder = work / page.stem
        folder.mkdir(parents=True)
        if page.name in _DOWNLOADS and not data:
            print(f"{page.name} needs PYKALMAN900_DATA to run, so it keeps its stored figures.")
            continue
        if page.name in _DOWNLOADS:
            shutil.copytree(Path(data, _DOWNLOADS[page.name]), folder / "data")
        print(f"Following {page.name}.", flush=True)
        figures += follow(page, folder)
    return figures


def follow(page: Path, folder: Path) -> list[Path]:
    """Carry out one page's blocks in a folder, and return its figures."""
    text = page.read_text()
    session: dict[str, Any] = {"__name__": "tutorial"}
    printed = ""
    for block in _blocks(text):
        saved_as = re.search(r"as `([^`]+)`:$", block.lead)
        if saved_as:
            (folder / saved_as[1]).write_text(block.text)
        elif block.language == "sh":
            printed = _run_shell(block, page, folder)
        elif block.language == "python":
            printed = _run_python(block, page, folder, session)
        elif block.lead.endswith("prints:") and not is_shown_in(block.text, printed):
            raise TutorialError(f"{page.name} shows\n{block.text}but its code printed\n{printed}")

    figures = [folder / name for name in re.findall(r"!\[[^]]*\]\(([^)]+)\)", text)]
    for figure in figures:
        if not figure.exists():
            raise TutorialError(f"{page.name} shows {figure.name}, but its code does not draw it.")
    return figures


def is_shown_in(shown: str, printed: str) -> bool:
    """Whether each passage is in the output. Passages are parted by "...", and may be rewrapped."""
    words = printed.split()
    for passage in shown.split("..."):
        wanted = passage.split()
        stretches = (words[at : at + len(wanted)] for at in range(len(words) - len(wanted) + 1))
        if not any(all(map(_is_same_word, wanted, stretch)) for stretch in stretches):
            return False
    return True


def _is_same_word(shown: str, printed: str) -> bool:
    if _NUMBER.sub("#", shown) != _NUMBER.sub("#", printed):
        return False
    return all(map(_is_same_number, _NUMBER.findall(shown), _NUMBER.findall(printed)))


def _is_same_number(shown: str, printed: str) -> bool:
    """Another processor may round otherwise, or take other modes where their variances tie."""
    ours, theirs = (float(number.replace(",", "")) for number in (shown, printed))
    decimals = len(shown.partition(".")[2])
    last_digit = 10.0**-decimals if decimals else 0
    return abs(ours - theirs) <= _TOLERANCE * abs(theirs) + last_digit


def _blocks(text: str) -> Iterator[Block]:
    for lead, language, body in re.findall(r"(?m)^(.*)\n+```(\w+)\n((?s:.*?))(?=```)", text):
        yield Block(lead, language, body)


def _run_shell(block: Block, page: Path, folder: Path) -> str:
    done = subprocess.run(
        ["bash", "-e", "-c", block.text],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if done.returncode != 0:
        raise TutorialError(f"In {page.name}, this failed:\n{block.text}It said:\n{done.stdout}")
    return done.stdout


def _run_python(block: Block, page: Path, folder: Path, session: dict[str, Any]) -> str:
    """A warning counts as printed, and the page must then speak of its kind."""
    output, before = io.StringIO(), Path.cwd()
    os.chdir(folder)
    try:
        with contextlib.redirect_stdout(output), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            exec(compile(block.text, page.name, "exec"), session)
    finally:
        os.chdir(before)
    for warning in caught:
        line = f"{warning.category.__name__}: {warning.message}"
        if issubclass(warning.category, UserWarning) and line[:60] not in page.read_text():
            raise TutorialError(f"{page.name} does not show this warning of its code:\n{line}")
        print(line, file=output)
    return output.getvalue()
