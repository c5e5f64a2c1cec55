"""From the [errors] section to the covariances of a black-box model's state."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.memory import require_memory
from pykalman900._runtime.warnings import warn
from pykalman900.applications.blackbox.settings import FieldErrorSettings
from pykalman900.covariances import CovarianceLike, SquareRoot
from pykalman900.errors import ApproximationWarning, InputError
from pykalman900.fields import Fields

_SMOOTH_MODES = 100


@dataclass(frozen=True, eq=False)
class StateErrors:
    """Each variable's standard deviations, and the cells over which they are correlated."""

    fields: Fields
    initial: Array
    model: Array
    length: float

    @property
    def largest(self) -> Array:
        """For each variable, the larger of the two."""
        return np.asarray(np.maximum(self.initial, self.model))

    def weights(self) -> Array:
        """Return the weights that rank the modes, so that fields of any unit count alike."""
        sizes = self.largest
        return np.asarray(1 / np.where(sizes > 0, sizes, sizes.max() or 1))

    def covariance(self, deviations: Array, seed: int) -> CovarianceLike:
        """Return independent errors, or a sample of smooth fields with exactly these variances."""
        if self.length == 0:
            return deviations**2
        needed, purpose = 8 * _SMOOTH_MODES * self.fields.size, "each sample of smooth errors"
        require_memory(needed, "this model", purpose, "Set length_cells to 0.", copies=5)
        rng = np.random.default_rng(seed)
        modes = self.fields.pack({name: self._smooth(name, rng) for name in self.fields.names})
        return SquareRoot(modes * (deviations / np.linalg.norm(modes, axis=0)))

    def _smooth(self, name: str, rng: np.random.Generator) -> Array:
        shape = self.fields.indices(name).shape
        # A patch of this many cells along each axis has about one independent error.
        patch = math.sqrt(math.pi) * self.length
        patches = math.prod(max(extent / patch, 1) for extent in shape)
        if patches > _SMOOTH_MODES:
            warn(
                f"With length_cells = {self.length:g}, {name} has about {patches:,.0f} independent "
                f"errors, and a sample of {_SMOOTH_MODES} smooth fields stands in for them. Each "
                "cell has its variance, but distant cells are tied by about 0.1. Set "
                "localization_cells with an ensemble method, or raise length_cells.",
                ApproximationWarning,
            )
        white = rng.standard_normal((_SMOOTH_MODES, *shape))
        widths = [0] + [self.length / 2**0.5] * len(shape)
        return np.asarray(scipy.ndimage.gaussian_filter(white, widths))


def state_errors(given: FieldErrorSettings, fields: Fields, ensemble: Array | None) -> StateErrors:
    """Check the section against the model's fields. A first ensemble has its own spread."""
    if ensemble is None:
        initial = _deviations(given.initial or 0.0, "initial", fields)
    else:
        initial = ensemble.std(axis=0, ddof=1, dtype=float)
    return StateErrors(
        fields, initial, _deviations(given.model, "model", fields), given.length_cells
    )


def _deviations(given: float | dict[str, float], key: str, fields: Fields) -> Array:
    by_field = given if isinstance(given, dict) else dict.fromkeys(fields.names, given)
    if set(by_field) != set(fields.names):
        raise InputError(f"{key} under [errors] must name exactly: {', '.join(fields.names)}.")
    shapes = {name: fields.indices(name).shape for name in fields.names}
    return fields.pack({name: np.full(shapes[name], by_field[name], float) for name in shapes})
