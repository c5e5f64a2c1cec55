"""The reference of the Python package: a list of its public names, and a page for each."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from surface import public_objects

from builder.reference import markdown

# Each topic has the names whose modules start with one of these. The first that fits counts.
_TOPICS = {
    "Models and observations": ["hooks", "observations", "fields", "derivatives"],
    "Results": ["filters.result"],
    "Filters": ["filters", "analysis"],
    "Smoothers and variational methods": ["smoothers"],
    "Errors, localization and inflation": ["covariances", "builders", "localization", "inflation"],
    "Quality control and scores": ["quality", "diagnostics"],
    "Parameters": ["dual"],
    "Compiled and black-box models": ["coupling"],
    "Experiments, files and plots": ["applications", "grids", "io", "plots"],
    "Built-in models": ["models"],
    "Polynomial chaos": ["chaos"],
    "Meshes and graphs": ["topology"],
    "Exceptions and warnings": ["errors"],
}
_NOT_OURS = "BaseException, Exception, Warning, object"  # whose members are not listed


def page() -> Iterator[str]:
    """Yield the list of names by topic, each with the first line of its docstring."""
    yield "# Python names"
    yield (
        "These are all public names. The modules that define them are private. On the site each\n"
        "has a page of its own, and `help(pk.ENKF)` prints the same. The examples there assume\n"
        "`import numpy as np` and `import pykalman900 as pk`."
    )
    rows: dict[str, list[list[str]]] = {topic: [] for topic in _TOPICS}
    for name, value in public_objects().items():
        summary = markdown.from_docstring(inspect.getdoc(value).partition("\n\n")[0])
        rows[_topic_of(value)].append([f"`pk.{name}`", summary])
    for topic, own in rows.items():
        yield f"## {topic}"
        yield markdown.table(["Name", "Summary"], own)


def _topic_of(value: Any) -> str:
    module = value.__module__.removeprefix("pykalman900.")
    for topic, prefixes in _TOPICS.items():
        if module.startswith(tuple(prefixes)):
            return topic
    raise LookupError(f"{value.__module__} has a public name, but no topic in {__file__}.")


def write_name_pages(folder: Path) -> list[str]:
    """Write the directives that make a page of each docstring. Return the pages' names."""
    folder.mkdir()
    written = []
    objects = public_objects()
    for name in sorted(objects, key=str.casefold):
        lines = [name, "=" * len(name), ""]
        is_class = inspect.isclass(objects[name])
        if is_class:
            lines += [f".. autoclass:: pykalman900.{name}", "   :members:"]
            lines += [f"   :inherited-members: {_NOT_OURS}"]
        else:
            lines += [f".. autofunction:: pykalman900.{name}"]
        # Fit and fit must not share a file where names ignore case.
        file_name = name if is_class else f"{name}-function"
        (folder / f"{file_name}.rst").write_text("\n".join(lines) + "\n")
        written.append(file_name)
    return written
