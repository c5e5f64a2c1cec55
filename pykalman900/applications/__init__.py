"""The kinds of model that an experiment file can name. Each has a folder here, and a row below.

A folder holds the kind's settings, its ``Application``, and in starter/ what ``init`` copies.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Kind:
    """One row of the table."""

    name: str  # the value of `kind` under [model], and the name of its folder
    class_name: str  # in that folder's application.py
    starter: str  # its name for `pykalman900 init`

    def application(self) -> Any:
        """Return the class, which is loaded only now, with pandas and matplotlib."""
        return getattr(import_module(f"{__name__}.{self.name}.application"), self.class_name)


KINDS = {
    kind.name: kind
    for kind in [
        Kind("transport", "Transport", starter="air-quality"),
        Kind("background", "Background", starter="background"),
        Kind("blackbox", "BlackBox", starter="blackbox"),
        Kind("runoff", "Runoff", starter="runoff"),
        Kind("rainfall", "Rainfall", starter="rainfall"),
    ]
}
DEFAULT_KIND = "transport"
