"""What the reduced-rank filters share: the cut to the leading modes, and the account of it."""

from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.kernels import Reduction
from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.filters.losses.watch import Watch
from pykalman900.parallel.rows import Rows


class Truncation:
    """The user's ``modes`` and ``weights``. A covariance here has at most ``rank`` modes."""

    def __init__(self, rows: Rows, modes: int, weights: Any, rank: int, advice: str) -> None:
        self.modes = modes
        self.weights, self._checksum = rows.weights(weights)
        self.can_lose = modes < rank
        self._rows = rows
        self._advice = advice
        if weights is not None and not self.can_lose:
            warn_no_effect("weights", f"{modes} modes hold all, so none is ranked")

    def to(self, modes: int) -> Reduction:
        """Return the kernel's settings for a cut to so many modes."""
        return Reduction(modes, self.weights)

    def identity(self) -> dict[str, Any]:
        """Return what a checkpoint must share with it."""
        return {"modes": self.modes, "the checksum of weights": self._checksum}

    def note(self, watch: Watch, step: int, kept: float, dropped: float, worst_loss: float) -> None:
        """Tell the watch of a cut. With weights, the user has said which variables count."""
        advice = self._advice
        if self.weights.size:
            worst_loss = 0.0
        else:
            advice += " If the variables differ in unit, give weights."
        watch.note_reduction(step, f"{self.modes} modes", kept, dropped, worst_loss, advice)

    def shown(self, root: Array) -> Array:
        """Return a copy for the user. Where the rank is below ``modes``, the rest are zero."""
        padded = np.zeros((max(self.modes, len(root)), root.shape[1]), root.dtype)
        padded[: len(root)] = root
        return self._rows.shown(padded)
