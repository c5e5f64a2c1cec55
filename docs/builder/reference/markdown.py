"""Small pieces of Markdown."""

import re
from collections.abc import Iterable, Iterator, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table, with each row on one line."""
    lines = [header, ["---"] * len(header), *rows]
    cells = [[" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def fenced(language: str, text: str) -> str:
    """Return a block of code."""
    return f"```{language}\n{text.strip(chr(10))}\n```"


def listed(names: Iterable[str]) -> str:
    """Return names as code, with commas between them."""
    return ", ".join(f"`{name}`" for name in names)


def from_docstring(text: str) -> str:
    """Return a docstring's plain text, whose code has two backticks, as one paragraph."""
    return " ".join(text.replace("``", "`").split())


def from_comment(lines: list[str]) -> Iterator[str]:
    """Yield the paragraphs and tables of a comment, given without its comment signs.

    An indented line of a name and, after two spaces or more, its meaning starts a table's row.
    """
    paragraph: list[str] = []
    rows: list[list[str]] = []
    for line in [*lines, ""]:
        row = re.fullmatch(r" {2}(\S.*?) {2,}(.*)", line)
        if row:
            rows.append([listed(row[1].split(", ")), row[2]])
        elif rows and line.startswith("   "):
            rows[-1][1] += line
        elif line.strip():
            paragraph.append(line.strip())
        else:
            if paragraph:
                yield "\n".join(paragraph)
            if rows:
                yield table(["Name", "Meaning"], rows)
            paragraph, rows = [], []
