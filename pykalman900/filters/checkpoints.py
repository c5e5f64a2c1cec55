"""Writes a filter's estimate to a file, and goes on from one."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.archive import Contents, Stream, read_archive, require_same, write_archive
from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.filters.snapshot import Snapshot
from pykalman900.filters.state import FilterState
from pykalman900.filters.watch import Watch

_PROGRESS = ("columns", "step", "corrected", "kept")


class CheckpointedState(FilterState):
    """A filter's state, with ``save`` and ``load``."""

    _name: str  # in a checkpoint
    _tall_carried: tuple[str, ...] = ()  # prefixes of what in ``carried`` is split by rows
    _array_names: tuple[str, ...]  # in a checkpoint

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. It holds the estimate and the step, but not the hooks."""
        self._exclusively(
            lambda: write_archive(Path(path), *self._checkpoint(), self._communicator.rank)
        )

    def load(self, path: str | os.PathLike[str]) -> None:
        """Go on from a checkpoint of a filter with the same class, shape and settings."""
        ranks = self._communicator.rank, self._communicator.size
        self._exclusively(lambda: self._restore(Path(path), *read_archive(Path(path), *ranks)))

    def _identity(self) -> dict[str, Any]:
        """The settings that a checkpoint must share with this filter."""
        return {"filter": self._name, "shape": self._rows.whole_shape, "dtype": self._dtype.name}

    def _checkpoint(self) -> tuple[dict[str, Any], Contents]:
        now = self._now
        progress = {name: getattr(now, name) for name in _PROGRESS}
        arrays: dict[str, Array | Stream] = dict(
            zip(self._array_names, self._streams(), strict=True)
        )
        for name, array in now.carried.items():
            arrays[f"carried_{name}"] = (
                self._rows.stream(array) if name.startswith(self._tall_carried) else array
            )
        return self._identity() | progress | {"watch": asdict(self._watch)}, arrays

    def _restore(self, path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        require_same(path, header, self._identity())
        if not (header.keys() >= set(_PROGRESS) and arrays.keys() >= set(self._array_names)):
            raise InputError(f"{path} is damaged: parts of it are missing.")
        stored = [arrays[name] for name in self._array_names]
        if any(a.shape[-1:] != (self._n,) for a in stored) or header["columns"] > len(stored[-1]):
            raise InputError(f"{path} is damaged: its arrays do not have the shape that it states.")
        self._communicator.require_same({"the checkpoint's step": header["step"]})
        own = tuple(np.require(part, None, ["C", "W", "E"]) for part in self._own_parts(stored))
        carried = self._first_carried()
        for key in (key for key in arrays if key.startswith("carried_")):
            name = key.removeprefix("carried_")
            part = (
                arrays[key][..., self._rows.mine]
                if name.startswith(self._tall_carried)
                else arrays[key]
            )
            carried[name] = np.require(part, None, ["C", "W", "E"])
        progress = {name: header[name] for name in _PROGRESS}
        self._snapshot = Snapshot(own, **progress, carried=carried)
        if "watch" in header:
            self._watch = Watch(**header["watch"])
        self._feed.take_arrivals()
        self._share_moments()

    def _streams(self) -> list[Stream]:
        return [self._rows.stream(array) for array in self._now.arrays]

    def _own_parts(self, stored: list[Array]) -> list[Array]:
        return [array[..., self._rows.mine] for array in stored]
