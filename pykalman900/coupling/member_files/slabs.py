"""A variable in pieces, so that memory does not grow with it."""

import contextlib
import math
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from pykalman900._runtime.arrays import Array, Shape
from pykalman900.io.netcdf.files import naming

Slab = tuple[slice, ...]  # with a start and a stop along every axis


def whole(shape: Shape) -> Slab:
    """Return the slab that has all of an array."""
    return tuple(slice(0, extent) for extent in shape)


def shape_of(slab: Slab) -> Shape:
    """Return its extents."""
    return tuple(part.stop - part.start for part in slab)


def slabs(block: Slab, most: int, order: Sequence[int] | None = None) -> Iterator[Slab]:
    """Cut a block into pieces of at most so many values.

    Those axes are cut first that come first in ``order``. By default the pieces are contiguous.
    """
    axes, extents = list(range(len(block)) if order is None else order), shape_of(block)
    if math.prod(extents) <= most:
        if all(extents):
            yield block
        return
    axis = next(axis for axis in axes if extents[axis] > 1)
    thickness = max(most // (math.prod(extents) // extents[axis]), 1)
    for start in range(block[axis].start, block[axis].stop, thickness):
        part = slice(start, min(start + thickness, block[axis].stop))
        yield from slabs((*block[:axis], part, *block[axis + 1 :]), most, axes)


@contextlib.contextmanager
def random_access(
    stored: Any, block: Slab, scratch: Path, shown: Path, writing: bool
) -> Iterator[Any]:
    """Compressed chunks would be unpacked for every slab, so those go through a plain file."""
    chunks = stored.chunking()
    if not isinstance(chunks, list):
        yield stored
        return
    stored.set_var_chunk_cache(size=1)
    if not any((stored.filters() or {}).values()):
        yield stored
        return
    # Whole rows of chunks, along the first axis on which a chunk is thicker than one cell.
    axis = next((axis for axis, extent in enumerate(chunks) if extent > 1), 0)
    pieces = list(slabs(block, chunks[axis] * math.prod(stored.shape[axis + 1 :])))
    with tempfile.TemporaryFile(dir=scratch) as file:
        with naming(shown, writing=True):
            for piece in pieces:
                file.write(np.ascontiguousarray(stored[piece], stored.dtype).data)
            file.flush()
        spool = _Spool(file, block, stored.dtype)
        yield spool
        with naming(shown, writing=True):
            for piece in pieces if writing else ():
                stored[piece] = spool[piece]


@dataclass
class _Spool:
    """A block in a file. It is mapped only for each access, so that its pages do not add up."""

    file: IO[bytes]
    block: Slab
    dtype: np.dtype[Any]

    def _mapped(self, slab: Slab) -> Array:
        within = tuple(
            slice(part.start - outer.start, part.stop - outer.start)
            for part, outer in zip(slab, self.block, strict=True)
        )
        return np.memmap(self.file, self.dtype, "r+", shape=shape_of(self.block))[within]

    def __getitem__(self, slab: Slab) -> Array:
        return np.array(self._mapped(slab))

    def __setitem__(self, slab: Slab, values: Array) -> None:
        self._mapped(slab)[...] = values
