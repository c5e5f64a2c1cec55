"""The observations of one step, as Fortran takes them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.callbacks import Callback, LinearCallback


@dataclass(frozen=True)
class Prediction:
    """What the observation operator makes of an estimate."""

    mean: Array  # (p,)
    root: Array  # of its covariance, (modes, p)
    images: Array  # as Fortran gave them: a row for each member, or the mean and then each mode

    @classmethod
    def of_members(cls, images: Array) -> "Prediction":
        """Return that of an ensemble, from the image of each member."""
        mean = images.mean(axis=0, dtype=float)
        return cls(mean, (images - mean) / math.sqrt(len(images) - 1), images)

    @classmethod
    def of_modes(cls, images: Array) -> "Prediction":
        """Return that of a mean with modes, from their images in this order."""
        return cls(images[0], images[1:], images)

    def of(self, chosen: Array) -> "Prediction":
        """Return that of some of the observations."""
        return Prediction(self.mean[chosen], self.root[:, chosen], self.images[:, chosen])


@dataclass(frozen=True)
class Batch:
    """The ``p`` observations of a step that are not missing."""

    y: Array
    error: Array  # their covariance matrix, or its diagonal as one row
    present: NDArray[np.intp]  # their places among all of the step's observations
    callback: Callback  # the observation operator
    count: int = 0  # with the missing ones
    forecast: Prediction | None = None  # if it is known, the corrector does not predict it again
    wants_density: bool = False  # whether the corrector is to give its log density too
    earlier: int = 0  # the analyses that its step has had before it
    sites: Array | None = None  # the positions of all `count`, in place of the localization's own

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to assimilate."""
        return len(self.y) == 0

    @property
    def is_diagonal(self) -> bool:
        """Whether the errors are independent."""
        return len(self.error) == 1

    @property
    def variances(self) -> Array:
        """The error variance of each observation."""
        return np.asarray(self.error[0] if self.is_diagonal else self.error.diagonal())

    @property
    def known_images(self) -> Array:
        """The forecast's images, or no rows."""
        return np.empty((0, len(self.y))) if self.forecast is None else self.forecast.images

    def without_forecast(self) -> "Batch":
        """Return the same observations, for an estimate that has changed."""
        return replace(self, forecast=None)


_NONE = np.empty(0, np.intp)
NO_OBSERVATIONS = Batch(np.empty(0), np.empty((1, 0)), _NONE, LinearCallback(_NONE))
