"""Lays the repository's Markdown out for Sphinx, so that the pages need no directives."""

import os
import re
import shutil
from pathlib import Path

from builder import ROOT, reference
from builder.reference import python

_LINK = re.compile(r"(?<=\]\()[^)#:]+(?=[)#])")  # the path of a link within the repository
_README = ROOT / "README.md"


def pages() -> list[Path]:
    """Return the manual's pages."""
    patterns = "*.md", "docs/**/*.md", "examples/README.md", "examples/*/README.md"
    return [page for pattern in patterns for page in sorted(ROOT.glob(pattern))]


def contents() -> dict[str, list[str]]:
    """Return the pages under each heading of the README's list, which is the site's sidebar."""
    listing = _README.read_text().partition("\n## Manual\n")[2]
    parts = re.findall(r"(?m)^### (.*)\n([^#]*)", listing)
    return {title: re.findall(r"(?m)^\| \[.*?\]\((.*?)\.md\)", table) for title, table in parts}


def stage(source: Path, figures: list[Path]) -> None:
    """Write all that Sphinx reads into a new folder. ``figures`` are those of the tutorials."""
    in_sidebar = {ROOT / f"{name}.md" for names in contents().values() for name in names}
    fresh = {ROOT / "docs/reference" / name: text for name, text in reference.pages().items()}
    for page in pages():
        text = _with_site_links(fresh.get(page) or page.read_text(), page, source)
        if page == _README:
            text += "".join(_toctree(names, title) for title, names in contents().items())
        elif page not in in_sidebar:
            text = "---\norphan: true\n---\n" + text
        staged = _staged(page, source)
        staged.parent.mkdir(parents=True, exist_ok=True)
        staged.write_text(text)

    for figure in figures:
        shutil.copy(figure, source / "docs/tutorials")
    written = python.write_name_pages(source / "docs/reference/python")
    with (source / "docs/reference/python.md").open("a") as index:
        index.write(_toctree([f"python/{name}" for name in written]))


def _staged(path: Path, source: Path) -> Path:
    return source / ("index.md" if path == _README else path.relative_to(ROOT))


def _with_site_links(text: str, page: Path, source: Path) -> str:
    """Lead a link to a folder to its README, and copy any linked file that is no page."""

    def site_link(link: re.Match[str]) -> str:
        target = Path(os.path.normpath(page.parent / link[0]))
        if target.is_dir():
            target /= "README.md"
        if not target.is_file():
            return link[0]  # for Sphinx to report
        staged = _staged(target, source)
        if target.suffix != ".md":
            staged.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(target, staged)
        return os.path.relpath(staged, _staged(page, source).parent)

    return _LINK.sub(site_link, text)


def _toctree(names: list[str], caption: str = "") -> str:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["", "```{toctree}", *options, "", *names, "```", ""])
