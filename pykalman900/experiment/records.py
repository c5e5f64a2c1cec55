"""What a cycle yields for each analysis time, and its form in a journal or a checkpoint."""

import io
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array

Fields = dict[str, Array]  # an application's own arrays, by name
MAPS = ("analysis", "spread", "free_run", "emission")  # those of them that can be large
# The arrays of a record that have a value for each site.
AT_SITES = (
    "forecast",
    "forecast_spread",
    "analysis",
    "spread",
    "free_run",
    "error",
    "flag",
    "reason",
)


@dataclass(frozen=True, eq=False)
class Outlook:
    """A free forecast at the sites: of one step, or of several along a first axis."""

    values: Array
    spread: Array
    error: Array  # the standard deviation that a reading would have
    fields: Fields = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class PendingRecord:
    """All that is known of an analysis time while a smoother may still change its estimate.

    The arrays have a value for each site, in its variable's unit. A spread and an error are
    standard deviations.
    """

    row: int  # of the network
    forecast: Array  # just before the analysis
    forecast_spread: Array
    free_run: Array
    error: Array  # of each reading
    flag: Array  # what the filter made of each reading
    reason: Array
    variance_kept: float = 1.0  # the least since the analysis time before
    notes: Array = field(default_factory=lambda: np.array([], str))  # of the model's runs
    fields: Fields = field(default_factory=dict)
    outlook: Outlook | None = None  # if a free forecast starts here


@dataclass(frozen=True, eq=False, kw_only=True)
class StepRecord(PendingRecord):
    """An analysis time whose estimate is final."""

    analysis: Array
    spread: Array
    converged: bool = True

    @property
    def has_maps(self) -> bool:
        """False for a step that an earlier run has done, and whose maps are in its files."""
        return "analysis" in self.fields

    def without_maps(self) -> "StepRecord":
        """Return what a finished run keeps of it."""
        small = {name: own for name, own in self.fields.items() if name not in MAPS}
        return replace(self, fields=small)


def flattened(record: PendingRecord | Outlook) -> dict[str, Array]:
    """Return a record as arrays by name. The names of its parts' arrays have a dot."""
    arrays: dict[str, Array] = {}
    for name, value in vars(record).items():
        if isinstance(value, dict | Outlook):
            inner = value if isinstance(value, dict) else flattened(value)
            arrays |= {f"{name}.{key}": np.asarray(array) for key, array in inner.items()}
        elif value is not None:
            arrays[name] = np.asarray(value)
    return arrays


def unflattened(arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Return the fields of the record that ``flattened`` made these of."""
    found: dict[str, Any] = {
        name: array if array.ndim else array.item()
        for name, array in arrays.items()
        if "." not in name
    }
    found["fields"] = with_prefix(arrays, "fields.")
    of_outlook = with_prefix(arrays, "outlook.")
    if of_outlook:
        found["outlook"] = Outlook(**unflattened(of_outlook))
    return found


def with_prefix(arrays: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    """Return the arrays whose names start with the prefix, by the rest of those names."""
    return {
        name.removeprefix(prefix): array
        for name, array in arrays.items()
        if name.startswith(prefix)
    }


def encoded(record: StepRecord) -> bytes:
    """Return a line of JSON that lists the arrays, and then their bytes.

    NumPy's own files would take longer to write than a small model takes to run.
    """
    arrays = flattened(record)
    listing = [[name, array.dtype.str, array.shape] for name, array in arrays.items()]
    content = [array.tobytes() for array in arrays.values()]
    return b"".join([json.dumps(listing).encode(), b"\n", *content])


def decoded(content: bytes) -> StepRecord:
    """Return the record that ``encoded`` made this of."""
    start = content.index(b"\n") + 1
    arrays = {}
    for name, dtype, shape in json.loads(content[:start]):
        arrays[name] = np.frombuffer(content, dtype, math.prod(shape), start).reshape(shape)
        start += arrays[name].nbytes
    return StepRecord(**unflattened(arrays))


def of_format_1(content: bytes) -> dict[str, Array] | None:
    """Return the arrays of a journal's entry if it is of format 1, which is NumPy's npz."""
    if not content.startswith(b"PK"):
        return None
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        return dict(stored)
