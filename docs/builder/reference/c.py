"""The reference of the C functions: the header, with its comments as the text."""

import re
from collections.abc import Iterator

from builder import ROOT
from builder.reference import markdown

_COMMENT = re.compile(r"(?ms)^/\*(.*?)\*/\n")  # one that has its lines to itself


def page() -> Iterator[str]:
    """Yield the header's comments and declarations in turn, for double precision."""
    header = (ROOT / "fortran/api/pykalman900.h").read_text()
    header = re.split(r"/\* =+ Single precision", header)[0]
    header = re.sub(r'(?m)^(#.*|extern "C" \{|/\* =.*)\n', "", header)

    yield "# C"
    yield (
        "This is [pykalman900.h](../../fortran/api/pykalman900.h) in double precision. Each name\n"
        "also exists with `pk_s` and `float`. [The guide](../fortran.md#fortran-77-and-c) has an\n"
        "example."
    )
    _, introduction, *parts = _COMMENT.split(header)
    for part in _text(introduction.partition("\n *\n")[2]):
        yield re.sub(r"^([A-Z]+)\.\s*", lambda word: f"## {word[1].capitalize()}\n\n", part).strip()
    yield "## Declarations"
    for index, part in enumerate(parts):
        if index % 2:
            yield from _text(part)
        elif part.strip():
            yield markdown.fenced("c", part)


def _text(comment: str) -> Iterator[str]:
    lines = [re.sub(r"^ (\* ?)?", "", line) for line in comment.rstrip().split("\n")]
    # C's names, arrays and pointers would otherwise be taken for links and emphasis.
    code = r"(?<![\w`])(\*\w+|\w+(\[\w+\])+|(pk|PK|MPI)_\w*|options\.\w+)"
    marked = [re.sub(code, r"`\g<0>`", line) for line in lines]
    yield from markdown.from_comment(marked)
