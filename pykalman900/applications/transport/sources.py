"""What enters the air: emissions from the ground, and the inflow through the grid's edges."""

from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900.applications.transport import constants
from pykalman900.applications.transport.inputs.emission import GriddedEmission

_SHARPNESS = constants.RUSH_SHARPNESS
_MEAN_OF_PEAKS = len(constants.RUSH_HOURS) * np.i0(_SHARPNESS) * np.exp(-_SHARPNESS)


def daily_cycle(hour: float) -> float:
    """Return the emissions over their daily mean: a floor, and a peak at each rush hour."""
    angles = (hour - np.array(constants.RUSH_HOURS)) * np.pi / 12
    peaks = np.exp(_SHARPNESS * (np.cos(angles) - 1)).sum()
    return float(1 - constants.RUSH_SHARE + constants.RUSH_SHARE * peaks / _MEAN_OF_PEAKS)


@dataclass(frozen=True, eq=False)
class Sources:
    """In the model's unit. Inert air has one emitter, and reacting air has NOx and VOC."""

    emission: Array  # the daily mean, times m/s, (emitters, ny, nx)
    inflow: Array  # (species,)
    inventories: tuple[GriddedEmission | None, ...] = (None, None)  # these give the time's shape

    @property
    def speciation(self) -> Array:
        """Each emitter's share in each species, (emitters, species)."""
        if len(self.inflow) == 1:
            return np.ones((1, 1))
        as_no2 = constants.NOX_EMITTED_AS_NO2
        return np.array([[0, as_no2, 1 - as_no2, 0], [0, 0, 0, 1]])

    def emitted(self, row: int, solar_hour: float) -> Array:
        """Return each emitter's flux in this row's hour."""
        cycle = daily_cycle(solar_hour)
        fluxes = self.emission * cycle
        for flux, mean, inventory in zip(fluxes, self.emission, self.inventories, strict=False):
            if inventory:
                own_cycle = 1 if inventory.hourly else cycle
                flux[...] = inventory.at(row) * (own_cycle * mean.sum() / inventory.mean.sum())
        return fluxes
