"""Writes a filter's estimate to a file, and goes on from one."""

from __future__ import annotations

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.archive import Archive, Stream, read_archive, require_same, write_archive
from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.filters.losses.watch import Watch
from pykalman900.filters.parts.readout import ReadableState
from pykalman900.filters.snapshot import Snapshot

_PROGRESS = ("columns", "step", "corrected", "kept")
_OF_THE_STEP = ("analyses", "log_likelihood")  # which an older checkpoint lacks


class CheckpointedState(ReadableState):
    """A filter's state, with ``save`` and ``load``."""

    _name: str  # in the table of methods
    _array_names: tuple[str, ...]  # of the snapshot's arrays, in a checkpoint
    _tall_carried: tuple[str, ...] = ()  # prefixes of what in ``carried`` is split by rows

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. It holds the estimate and the step, but not the hooks.

        Parameters
        ----------
        path : str or path
            The file, which is replaced in one step.

        Examples
        --------
        >>> problem = pk.Model(lambda l, x: x), pk.Observations([2.0], error=1), [0.0], 1.0
        >>> first, second = pk.EKF(*problem), pk.EKF(*problem)
        >>> result = first.run()
        >>> first.save("run.checkpoint")
        >>> second.load("run.checkpoint")
        >>> second.step, second.mean
        (1, array([1.]))
        """
        rank = self._communicator.rank
        self._exclusively(lambda: write_archive(Path(path), self.to_archive(), rank))

    def load(self, path: str | os.PathLike[str]) -> None:
        """Go on from a checkpoint of a filter with the same class, shape and settings.

        Parameters
        ----------
        path : str or path
            A file that ``save`` has written, on any number of ranks.
        """
        ranks = self._communicator.rank, self._communicator.size
        self._exclusively(lambda: self._restore(read_archive(Path(path), *ranks)))

    def to_archive(self) -> Archive:
        """Return what ``save`` writes, for a program that keeps it in a checkpoint of its own.

        Returns
        -------
        Archive
            A header of plain values, and arrays by name. They are the filter's own, not copies.
        """
        self._require_no_forecast("a checkpoint")
        now = self._now
        progress = {name: getattr(now, name) for name in _PROGRESS}
        progress |= {name: getattr(now, name) for name in _OF_THE_STEP}
        arrays: dict[str, Any] = dict(zip(self._array_names, self._streams(), strict=True))
        for name, array in now.carried.items():
            is_tall = name.startswith(self._tall_carried)
            arrays[f"carried_{name}"] = self._rows.stream(array) if is_tall else array
        archive = Archive(self._identity() | progress | {"watch": asdict(self._watch)}, arrays)
        self._add_to_archive(archive)
        return archive

    def load_archive(self, archive: Archive) -> None:
        """Go on from a checkpoint that has been read already.

        Parameters
        ----------
        archive : Archive
            A file's content, which includes what ``to_archive`` gave.
        """
        self._exclusively(lambda: self._restore(archive))

    def _identity(self) -> dict[str, Any]:
        """The settings that a checkpoint must share with this filter."""
        return {"filter": self._name, "shape": self._rows.whole_shape, "dtype": self._dtype.name}

    def _add_to_archive(self, archive: Archive) -> None:
        """Store what a method keeps outside its snapshot."""

    def _restore(self, archive: Archive) -> None:
        self._require_no_forecast("loading a checkpoint")
        header, arrays, path = archive.header, archive.arrays, archive.path
        require_same(path, header, self._identity())
        if not (header.keys() >= set(_PROGRESS) and arrays.keys() >= set(self._array_names)):
            raise InputError(f"{path} is damaged: parts of it are missing.")
        stored = [arrays[name] for name in self._array_names]
        is_whole = all(array.shape[-1:] == (self._n,) for array in stored)
        if not is_whole or header["columns"] > len(stored[-1]):
            raise InputError(f"{path} is damaged: its arrays do not have the shape that it states.")
        self._communicator.require_same({"the checkpoint's step": header["step"]})

        carried = self._first_carried()
        for key, array in arrays.items():
            if key.startswith("carried_"):
                name = key.removeprefix("carried_")
                is_tall = name.startswith(self._tall_carried)
                carried[name] = _in_memory(array[..., self._rows.mine] if is_tall else array)
        own = tuple(map(_in_memory, self._own_parts(stored)))
        progress = {name: header[name] for name in _PROGRESS + _OF_THE_STEP if name in header}
        self._commit(Snapshot(own, **progress, carried=carried))
        if "watch" in header:
            self._watch = Watch(**header["watch"])
        self._feed.take_arrivals()

    def _streams(self) -> list[Stream]:
        return [self._rows.stream(array) for array in self._now.arrays]

    def _own_parts(self, stored: list[Array]) -> list[Array]:
        return [array[..., self._rows.mine] for array in stored]


def _in_memory(array: Array) -> Array:
    """Several ranks map the file, and Fortran needs a plain array that it can write."""
    return np.require(array, None, ["C", "W", "E"])
