"""A column of cells as its distinct texts, so that each text is understood only once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pykalman900._runtime.arrays import Array

_SAMPLE = 20_000  # cells


@dataclass(frozen=True, eq=False)
class Labels:
    """Cell ``i`` is ``texts[codes[i]]``. The codes may have any shape."""

    codes: Array
    texts: Array  # distinct, of Python strings

    @classmethod
    def of_cells(cls, cells: pa.ChunkedArray) -> Labels:
        """Encode a column, without the spaces around its cells."""
        encoded = pc.dictionary_encode(cells).combine_chunks()
        trimmed = pc.utf8_trim_whitespace(encoded.dictionary)
        labels = cls(encoded.indices.to_numpy(), trimmed.to_numpy(zero_copy_only=False))
        return labels if trimmed.equals(encoded.dictionary) else labels.renamed(labels.texts)

    @classmethod
    def of_numbers(cls, cells: pa.ChunkedArray) -> Labels:
        """The same, but numbers that hardly repeat each keep a text, as finding repeats is slow."""
        if len(cells) <= _SAMPLE or len(pc.unique(cells.slice(0, _SAMPLE))) < 0.9 * _SAMPLE:
            return cls.of_cells(cells)
        texts = pc.utf8_trim_whitespace(cells).to_numpy()
        return cls(np.arange(len(cells), dtype=np.int32), texts)

    @classmethod
    def of_texts(cls, texts: Sequence[str] | Array) -> Labels:
        """Encode some texts as they are."""
        codes, distinct = pd.factorize(np.array(texts, object))
        return cls(codes.astype(np.int32), distinct)

    @classmethod
    def repeating(cls, text: str, count: int) -> Labels:
        """Return one text for so many cells, which takes no memory."""
        return cls(np.broadcast_to(np.int32(0), count), np.array([text], object))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, chosen: Any) -> Labels:
        if len(self.texts) == 1 and self.codes.ndim == 1 and isinstance(chosen, np.ndarray):
            count = np.count_nonzero(chosen) if chosen.dtype == bool else len(chosen)
            return Labels.repeating(self.texts[0], int(count))
        return Labels(self.codes[chosen], self.texts)

    def at(self, cell: Any) -> str:
        """Return the text of one cell."""
        return str(self.texts[self.codes[cell]])

    def to_array(self) -> Array:
        """Return the text of every cell."""
        return np.asarray(self.texts[self.codes])

    def compact(self) -> Labels:
        """Keep only the texts that are in use, in the order of their first cells."""
        if len(self.texts) == 1 and self.codes.size:
            return self
        codes, used = pd.factorize(self.codes.ravel())
        return Labels(codes.astype(np.int32).reshape(self.codes.shape), self.texts[used])

    def renamed(self, texts: Sequence[str] | Array) -> Labels:
        """Give each distinct text a new one. Those need not be distinct."""
        new = Labels.of_texts(texts)
        if len(new.texts) == len(self.texts):
            return Labels(self.codes, new.texts)
        return Labels(new.codes[self.codes], new.texts)

    def map(self, change: Callable[[str], str]) -> Labels:
        """Change each distinct text."""
        return self.renamed([change(text) for text in self.texts])

    def test(self, holds: Callable[[str], Any]) -> Array:
        """Return for each cell whether this holds of its text."""
        return np.asarray(np.array([bool(holds(text)) for text in self.texts], bool)[self.codes])

    def is_blank(self) -> Array:
        """Return for each cell whether it is empty."""
        return np.asarray((self.texts == "")[self.codes])

    def pairs_with(self, other: Labels) -> list[tuple[str, str]]:
        """Return the distinct pairs of this column's cells and another's."""
        return self._paired(other)[1]

    def joined(self, other: Labels, join: Callable[[str, str], str]) -> Labels:
        """Make one text of each cell's two. ``join`` sees each distinct pair once."""
        codes, pairs = self._paired(other)
        new = Labels.of_texts([join(*pair) for pair in pairs])
        return Labels(new.codes[codes], new.texts)

    def _paired(self, other: Labels) -> tuple[Array, list[tuple[str, str]]]:
        """The place of each cell's pair among the distinct pairs, and those."""
        size = len(other.texts)
        codes, pairs = pd.factorize(self.codes.astype(np.int64) * size + other.codes)
        return codes, list(zip(self.texts[pairs // size], other.texts[pairs % size], strict=True))
