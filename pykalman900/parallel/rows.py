"""Which of the state's variables this rank holds."""

import math
import zlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from pykalman900._runtime.archive import Stream
from pykalman900._runtime.arrays import MOST_STATES, Array, Shape, finite_array
from pykalman900._runtime.communicator import Communicator
from pykalman900.covariances import StateCovariance, state_covariance
from pykalman900.errors import InputError
from pykalman900.labels import Axis, axes_of, check_arrangement, in_order, names_of

T = TypeVar("T")
_PIECE_BYTES = 2**23


class Rows:
    """The flat state in one run of variables for each rank, in the ranks' order.

    The user's arrays have ``shape``. They are whole states, which are shared out evenly, or with
    ``split`` each rank's own slice.
    """

    def __init__(
        self,
        communicator: Communicator,
        shape: Shape,
        dtype: np.dtype[Any],
        split: bool,
        axes: tuple[Axis, ...] = (),
    ) -> None:
        self.axes = axes  # of the user's state, if it had labels
        communicator.require_same({"split": bool(split), "the state's dtype": dtype.name})
        self.communicator, self.shape, self.dtype, self.split = (
            communicator,
            shape,
            dtype,
            bool(split),
        )
        n = math.prod(shape)
        if split:
            self.counts = communicator.allgather(n)
        else:
            communicator.require_same({"the state's shape": shape})
            self.counts = np.diff(
                n * np.arange(communicator.size + 1) // communicator.size
            ).tolist()
        self.total, self.count = sum(self.counts), self.counts[communicator.rank]
        if self.total > MOST_STATES:
            raise InputError(f"the ranks have {self.total:,} variables, above {MOST_STATES:,}.")
        first = sum(self.counts[: communicator.rank])
        self.mine = slice(first, first + self.count)
        self.whole_shape = (self.total,) if split and communicator.size > 1 else shape

    def own(self, flat: Array) -> Array:
        """Return this rank's part of a user's array, whose last axis is the flat state or empty."""
        if self.split or self.communicator.size == 1 or flat.shape[-1] == 0:
            return flat
        return flat[..., self.mine].copy()

    def watched(self, hook: Callable[..., T]) -> Callable[..., T]:
        """A user's hook. That of a split model may wait for the same hook on other ranks."""
        return self.communicator.watched(hook) if self.split else hook

    def whole(self, own: Array) -> Array:
        """A tall array with the variables of all ranks."""
        return self.communicator.concatenate(own, self.counts)

    def summed(self, own: Array) -> Array:
        """The sum of a small array over the ranks."""
        return np.asarray(np.sum(self.communicator.allgather(own), axis=0))

    def shown(self, own: Array) -> Array:
        """The inverse of ``own``, with the state's shape. It may share the memory of ``own``."""
        if not self.split:
            with self.communicator.together():
                own = self.whole(own)
        return own.reshape(*own.shape[:-1], *self.shape)

    def picked(self, own: Array, indices: Array) -> Array:
        """Some variables of a tall array, by their rising indices in the whole state."""
        start, stop = np.searchsorted(indices, [self.mine.start, self.mine.stop])
        parts = self.communicator.allgather(own[..., indices[start:stop] - self.mine.start])
        return np.concatenate(parts, axis=-1)

    def square(self, root: Array, indices: Array | None) -> Array:
        """The covariance that these modes give some variables, or all."""
        modes = self.whole(root) if indices is None else self.picked(root, indices)
        return np.asarray(modes.T @ modes)

    def diagonal_root(self, deviations: Array) -> Array:
        """Return this rank's rows of one mode for each deviation of the state that is not 0."""
        uncertain = np.flatnonzero(deviations)
        root = np.zeros((len(uncertain), self.total), self.dtype)
        root[np.arange(len(uncertain)), uncertain] = deviations[uncertain]
        return np.ascontiguousarray(root[:, self.mine])

    def bytes_here(self, lines: int) -> int:
        """What a tall array takes on this machine."""
        return lines * self.count * self.communicator.ranks_on_node * self.dtype.itemsize

    def arranged(self, value: Any, name: str) -> Any:
        """Return a user's input on the state, in the order of the state's names if it has those."""
        if not self.axes:
            return value
        value = in_order(value, names_of(self.axes))
        if not isinstance(value, np.ndarray):
            check_arrangement(axes_of(value)[-len(self.axes) :], self.axes, name)
        return value

    def covariance(self, value: Any, name: str, dtype: Any = None) -> StateCovariance:
        """Return this rank's rows of a user's covariance."""
        sliced = self.split and self.communicator.size > 1
        value = self.arranged(value, name)
        given = state_covariance(value, name, self.shape, dtype or self.dtype, matrix=not sliced)
        form = "variances" if given.variances.size else f"{len(given.root)} modes"
        self.communicator.require_same({f"the form of {name}": form})
        return StateCovariance(self.own(given.variances), self.own(given.root))

    def total_variance(self, covariance: StateCovariance, weights: Array) -> float:
        """The sum of its variances over all ranks, with any weights of the reduction."""
        variances = covariance.diagonal
        own = np.einsum("i,i,i", variances, weights, weights) if weights.size else variances.sum()
        return sum(self.communicator.allgather(float(own)))

    def weights(self, value: Any) -> tuple[Array, int]:
        """Return this rank's weights for the reduction, or none, and the checksum of all."""
        self.communicator.require_same({"whether there are weights": value is not None})
        if value is None:
            return np.empty(0, self.dtype), 0
        weights = finite_array(value, "weights")
        if weights.shape not in (self.shape, (math.prod(self.shape),)):
            raise InputError(
                f"weights must have the state's shape {self.shape}, not {weights.shape}."
            )
        if (weights <= 0).any():
            raise InputError(f"weights must be positive, but the smallest is {weights.min():g}.")
        largest = max(self.communicator.allgather(weights.max()))
        own, checksum = np.array(self.own(weights.ravel()) / largest, self.dtype), 0
        for rank in range(self.communicator.size):
            checksum = self.communicator.broadcast(zlib.crc32(own.tobytes(), checksum), rank)
        return own, checksum

    def stream(self, own: Array, lines: Array | None = None, places: Any = None) -> Stream:
        """The whole array, piece by piece on the first rank.

        It is tall, or an n x n matrix of which this rank has the given lines and places.
        """
        shape = (*own.shape[:-1], self.total) if lines is None else (self.total, self.total)
        if self.communicator.size == 1:
            return Stream(shape, own.dtype, [own])
        own = np.atleast_2d(own)
        held = np.arange(len(own)) if lines is None else lines
        where = self.mine if places is None else places
        return Stream(shape, own.dtype, self._pieces(own, held, where, math.prod(shape[:-1])))

    def _pieces(self, own: Array, lines: Array, places: Any, count: int) -> Iterator[Array]:
        length = max(1, _PIECE_BYTES // (self.total * own.itemsize))
        for first in range(0, count, length):
            start, stop = np.searchsorted(lines, [first, first + length])
            parts = self.communicator.gather((lines[start:stop] - first, places, own[start:stop]))
            piece = np.empty((min(length, count - first) * bool(parts), self.total), own.dtype)
            for its_lines, its_places, values in parts:
                for line, row in zip(its_lines, values, strict=True):
                    piece[line, its_places] = row
            yield piece
