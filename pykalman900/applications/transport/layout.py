"""Where each part of the transport model's state lies in its vector.

The parts follow one another in this order.

fields        the concentrations of each species
emission      coefficients of smooth random fields that multiply the first guess's emission
inflow        the same for its inflow
own_errors    each station's own slowly changing error
readings      what each station should read of each variable, in the variable's unit
daily_sums    the sums so far towards the daily means

The three in the middle are the coefficients. They have unit variance, and each is an AR(1) process.
With the last two parts in the state, every observation is one of its entries.
"""

import itertools

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.models.grid import Grid


class Layout:
    """Each part is a slice. ``is_daily`` is (variables, stations)."""

    def __init__(
        self, grid: Grid, species: int, coefficients: tuple[int, int, int], is_daily: Array
    ) -> None:
        self._field_shape = species, len(grid.z), grid.nx * grid.ny
        self.daily = np.flatnonzero(is_daily)  # the readings that are daily means
        sizes = [species * grid.size, *coefficients, is_daily.size, len(self.daily)]
        edges = np.cumsum([0, *sizes]).tolist()
        parts = [slice(*pair) for pair in itertools.pairwise(edges)]
        self.fields, self.emission, self.inflow = parts[:3]
        self.own_errors, self.readings, self.daily_sums = parts[3:]
        self.coefficients = slice(self.emission.start, self.own_errors.stop)
        self.size: int = edges[-1]
        # The entry that each reading is compared with.
        self.observed = np.arange(self.readings.start, self.readings.stop)
        self.observed[self.daily] = np.arange(self.daily_sums.start, self.size)

    def species(self, states: Array) -> Array:
        """Return a view of the fields, (..., species, nz, ny * nx)."""
        return states[..., self.fields].reshape(*states.shape[:-1], *self._field_shape)
