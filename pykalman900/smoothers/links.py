"""The history of the RTS smoother. fortran/smoothers/links.f90 says what a link holds, and why."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Link:
    """One step. Its state is ``mean + d @ root``, where ``d = f_next @ onward + e @ rest``."""

    mean: Array  # of the analysis, (n,)
    shift: Array  # (modes,)
    root: Array  # of the forecast covariance, (modes, n)
    onward: Array  # (the next step's modes, modes)
    rest: Array  # (any, modes)

    @classmethod
    def of_record(cls, record: Array) -> "Link":
        """Return the views of a record's parts. They are padded to ``n`` modes."""
        return cls(record[0], record[1], *np.split(record[2:], 3))

    def record(self) -> Array:
        """Return it as Fortran holds it."""
        record: Array = new_records(1, len(self.mean))[0]
        for name, padded in vars(Link.of_record(record)).items():
            own = getattr(self, name)
            padded[tuple(map(slice, own.shape))] = own
        return record


def new_records(count: int, n: int) -> Array:
    """Return room for the links of so many steps."""
    return np.zeros((count, 3 * n + 2, n))


def padded_square(matrix: Array, n: int) -> Array:
    """Return a copy with zeros to make it ``(n, n)``."""
    square = np.zeros((n, n))
    square[: matrix.shape[0], : matrix.shape[1]] = matrix
    return square


class Links:
    """The records of consecutive steps, in blocks, so that a longer history is never copied.

    A step that is undone leaves its link behind, but the next prediction from there replaces it.
    """

    def __init__(self) -> None:
        self._blocks: dict[int, Array] = {}  # by their first step, in its order

    def first_step(self, default: int) -> int:
        """Return the earliest step that is held, if any is."""
        return next(iter(self._blocks), default)

    def add(self, first: int, records: Array) -> None:
        """Hold these from this step on, in place of any from there."""
        while self._blocks and next(reversed(self._blocks)) >= first:
            self._blocks.popitem()
        self._blocks[first] = records

    def drop_before(self, step: int) -> None:
        """Forget the earlier steps."""
        while self.first_step(step) < step:
            starts = iter(self._blocks)
            first = next(starts)
            end = next(starts, first + len(self._blocks[first]))
            if end > step:
                kept = self._blocks.pop(first)[step - first :].copy()
                self._blocks = {step: kept, **self._blocks}
            else:
                del self._blocks[first]

    def backwards(self, first: int, end: int) -> Iterator[tuple[int, Array]]:
        """Yield the blocks of these steps, the latest first, each with its first step."""
        for start in reversed(self._blocks):
            if end <= first:
                return
            if start < end:
                yield max(start, first), self._blocks[start][max(first - start, 0) : end - start]
                end = start


def from_format_1(stored: Mapping[int, Array], last: Link) -> dict[int, Link]:
    """The links of a checkpoint that has each step's analysis, forecast and textbook gain.

    The first two are a covariance with the mean below it. ``last`` follows them, with no shift.
    """
    n, following, links = len(last.mean), last, {}
    for step in sorted(stored, reverse=True):
        analysis, forecast, gain = np.split(stored[step], [n + 1, 2 * n + 2])
        mean = analysis[-1] + (following.mean - forecast[-1]) @ gain.T
        variances, directions = np.linalg.eigh(analysis[:-1] - gain @ forecast[:-1] @ gain.T)
        rest = (directions * np.sqrt(variances.clip(0))).T
        links[step] = Link(mean, np.zeros(n), np.eye(n), following.root @ gain.T, rest)
        following = links[step]
    return dict(sorted(links.items()))
