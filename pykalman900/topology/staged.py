"""The staged directed graphs of Cessna (2010), chapter 4."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from pykalman900._runtime.arrays import Array, whole_number
from pykalman900._runtime.reprs import short_repr
from pykalman900.errors import InputError
from pykalman900.topology.graph import links_to

# A gate's channels to the next stage, as offsets in the dimensions whose turn it is.
_CHANNELS = {
    "degree2": [[0], [1]],
    "degree3": [[-1], [0], [1]],
    "double-twist": [[0, 0], [1, 0], [0, 1]],
}
_MOST_DIMENSIONS, _MOST_STAGES, _MOST_GATES, _MOST_VISITS = 26, 10**5, 10**8, 2 * 10**9


def _channels(family: str, dimensions: int) -> Array:
    if not isinstance(family, str) or family not in _CHANNELS:
        raise InputError(f"family must be one of {', '.join(_CHANNELS)}, not {family!r}.")
    channels = np.array(_CHANNELS[family])
    if whole_number(dimensions, "the dimensions", 1, _MOST_DIMENSIONS) % channels.shape[1]:
        raise InputError(f"a double twist needs an even number of dimensions, not {dimensions}.")
    return channels


class Staged:
    """A directed graph in stages, each with a gate at every point of a periodic lattice.

    A signal starts at gate 0, and each stage passes it on along some of the lattice's dimensions.

    Parameters
    ----------
    family : {"degree2", "degree3", "double-twist"}
        Which channels lead from a gate to the next stage.
    sizes : sequence of int
        The gates along each dimension. It is an attribute too.

    References
    ----------
    Cessna (2010), chapter 4.

    Examples
    --------
    >>> pk.topology.Staged("degree2", [2, 2, 2]).spread(4)
    [2, 4, 8, 8]
    """

    def __init__(self, family: str, sizes: Sequence[int]) -> None:
        self.sizes = tuple(whole_number(size, "each size", 1) for size in np.ravel(sizes).tolist())
        self._channels = _channels(family, len(self.sizes))
        if math.prod(self.sizes) > _MOST_GATES:
            raise InputError(f"a stage would have over {_MOST_GATES:,} gates, which is the limit.")

    def __repr__(self) -> str:
        return short_repr(self, sizes=self.sizes)

    def _moved(self, gates: Array, stage: int, way: int = 1) -> Iterator[Array]:
        width = self._channels.shape[1]
        axes = tuple((stage * width + k) % len(self.sizes) for k in range(width))
        return (np.roll(gates, way * offset, axes) for offset in self._channels)

    def _walk(self, stages: int, kind: type) -> Iterator[Array]:
        """What reaches each gate of stages 0, 1, ...: with ``bool``, whether anything does."""
        visits = whole_number(stages, "stages", 0, _MOST_STAGES) * math.prod(self.sizes)
        if visits * (1000 if kind is object else 1) > _MOST_VISITS:
            raise InputError(f"{stages:,} stages of this size would take too long to walk.")
        gates: Array = np.zeros(self.sizes, kind)
        gates.flat[0] = 1
        yield gates
        for stage in range(stages):
            moved = self._moved(gates, stage)
            gates = sum(moved, next(moved))
            yield gates

    def adjacency(self, stage: int) -> sparse.csr_array:
        """Return the channels from one stage to the next.

        Parameters
        ----------
        stage : int
            Counted from 0.

        Returns
        -------
        scipy.sparse.csr_array
            With a 1 at ``(i, j)`` for a channel from gate i to gate j. Gates are numbered in C
            order.
        """
        gates = np.arange(math.prod(self.sizes)).reshape(self.sizes)
        moved = self._moved(gates, whole_number(stage, "stage", 0), -1)
        return links_to(np.column_stack([ends.ravel() for ends in moved]))

    def spread(self, stages: int) -> list[int]:
        """Count the gates that the signal reaches.

        Parameters
        ----------
        stages : int
            The last stage to count.

        Returns
        -------
        list of int
            For each stage from 1 on.
        """
        return [int(np.count_nonzero(gates)) for gates in self._walk(stages, bool)][1:]

    @property
    def saturation_length(self) -> int:
        """The first stage in which the signal reaches every gate."""
        enough = len(self.sizes) * max(self.sizes)
        return next(stage for stage, gates in enumerate(self._walk(enough, bool)) if gates.all())

    def paths(self, stages: int) -> Array:
        """Count the paths from the start to each gate of a stage.

        Parameters
        ----------
        stages : int
            That stage.

        Returns
        -------
        ndarray
            Exact whole numbers, in the shape ``sizes``.
        """
        small = whole_number(stages, "stages", 0) * math.log2(len(self._channels)) < 63
        return next(itertools.islice(self._walk(stages, int if small else object), stages, None))


def spread(family: str, dimensions: int, stages: int) -> list[int]:
    """Count the gates that a signal reaches on a lattice too large to wrap around.

    Parameters
    ----------
    family : {"degree2", "degree3", "double-twist"}
        As in ``Staged``.
    dimensions : int
        Those of the lattice.
    stages : int
        The last stage to count.

    Returns
    -------
    list of int
        For each stage from 1 on.

    References
    ----------
    Cessna (2010), Table 4.1.

    Examples
    --------
    >>> pk.topology.spread("degree3", dimensions=2, stages=4)
    [3, 9, 15, 25]
    """
    channels = _channels(family, dimensions)
    groups, stages = dimensions // channels.shape[1], whole_number(stages, "stages", 0)
    turns = [len(range(group, min(stages, _MOST_STAGES), groups)) for group in range(groups)]
    sizes = 1 + np.ptp(channels) * np.repeat(turns, channels.shape[1])
    return Staged(family, sizes.tolist()).spread(stages)
