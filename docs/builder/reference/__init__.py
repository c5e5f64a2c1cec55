"""The reference, which is made from the code. docs/reference holds a copy for the repository."""

from pathlib import Path

from builder.reference import c, commands, fortran, keys, python

_NOTICE = "<!-- Made by scripts/docs --update. Change the source, not this page. -->\n\n"


def pages() -> dict[str, str]:
    """Return each page's Markdown, by its file's name."""
    makers = {
        "python.md": python.page,
        "keys.md": keys.page,
        "commands.md": commands.page,
        "fortran.md": fortran.modules_page,
        "fortran77.md": fortran.flat_page,
        "algorithm900.md": fortran.classic_page,
        "c.md": c.page,
    }
    return {name: _NOTICE + "\n\n".join(make()) + "\n" for name, make in makers.items()}


def write_pages(folder: Path) -> None:
    """Write them into a folder."""
    for name, text in pages().items():
        (folder / name).write_text(text)
