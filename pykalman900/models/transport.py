"""The Fortran transport model: advection, diffusion, emission, inflow and chemistry."""

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.model_kernels import Flow as Flow
from pykalman900._runtime.model_kernels import ModelKernels
from pykalman900.models.grid import Grid

SPECIES = ("O3", "NO2", "NO", "VOC")  # as in fortran/models/chemistry.f90, in ppb


def sun_height(latitude: float, day: Array, solar_hour: Array) -> Array:
    """The cosine of the sun's angle from the zenith, on a day of the year."""
    north, tilt = np.radians(latitude), np.radians(-23.44 * np.cos(2 * np.pi * (day + 10) / 365.25))
    turn = np.cos((solar_hour - 12) * np.pi / 12)
    return np.asarray(np.sin(north) * np.sin(tilt) + np.cos(north) * np.cos(tilt) * turn)


def daily_mixing(
    grid: Grid, hour: float, wind_speed: float, night_height: float, day_height: float
) -> Array:
    """Vertical diffusivity between the layers, at an hour of local solar time."""
    tops = np.cumsum(grid.thickness)
    profile = ModelKernels().diffusivity(tops, hour, wind_speed, night_height, day_height)
    return profile[:-1]


def advance(
    grid: Grid,
    flow: Flow,
    seconds: float,
    members: Array,
    emission: Array | float,
    inflow: Array | float,
    *,
    linear: bool = False,
    reacting: bool = False,
) -> int:
    """Advance all members in place, and return the number of substeps that took.

    Each row of ``members`` starts with the (nz, ny, nx) field; what follows is left alone.
    ``emission``, in concentration times m/s, and ``inflow`` broadcast to (members, ny, nx).
    ``linear`` turns the limiter off, for perturbations. With ``reacting`` the rows start with a
    field for each of ``SPECIES``, and the sources broadcast to (members, species, ny, nx).
    """
    count = len(SPECIES) if reacting else 1
    if members.ndim != 2 or members.shape[1] < count * grid.size:
        raise ValueError(f"members of shape {members.shape} cannot hold a {grid.shape} field")
    sources_shape = (len(members), count, grid.ny, grid.nx)
    given_shape = sources_shape if reacting else (len(members), grid.ny, grid.nx)
    emitted = np.broadcast_to(emission, given_shape).reshape(sources_shape)
    entering = np.broadcast_to(inflow, given_shape).reshape(sources_shape)
    return ModelKernels(members.dtype).transport(
        members, emitted, entering, grid.spacing, grid.thickness, flow, seconds, limited=not linear
    )


def pull_back(grid: Grid, flow: Flow, seconds: float, gradients: Array) -> Array:
    """The adjoint of ``advance(..., linear=True)`` for inert air, in place.

    Returns the gradients for the emission and for the inflow, (2, members, ny, nx).
    """
    if gradients.ndim != 2 or gradients.shape[1] < grid.size:
        raise ValueError(f"gradients of shape {gradients.shape} cannot hold a {grid.shape} field")
    of_sources = np.zeros((2, len(gradients), grid.ny, grid.nx), gradients.dtype)
    ModelKernels(gradients.dtype).transport_adjoint(
        gradients, of_sources, grid.spacing, grid.thickness, flow, seconds
    )
    return of_sources
