"""The Fortran transport model: advection, diffusion, emission, inflow and chemistry."""

from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.native import Call, core
from pykalman900.models.grid import Grid

SPECIES = ("O3", "NO2", "NO", "VOC")  # as in fortran/models/chemistry.f90, in ppb


@dataclass(frozen=True, eq=False)
class Flow:
    """The air's motion during one step, in m/s and m2/s."""

    u: Array  # on the faces across x, (nz, ny, nx + 1)
    v: Array  # on the faces across y, (nz, ny + 1, nx)
    kh: float
    kz: Array  # between the layers, (nz - 1)
    sun: float = 0.0  # the cosine of its angle from the zenith
    recirculation: float = 0.0  # the share of the edge's own air in what enters through the sides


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
    profile: Array = core(np.float64).diffusivity(tops, hour, wind_speed, night_height, day_height)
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
    surface = (len(members), *[count] * reacting, grid.ny, grid.nx)
    sources = (len(members), count, grid.ny, grid.nx)
    call = Call()
    core(members.dtype).transport(
        call.buffer,
        members,
        np.broadcast_to(emission, surface).reshape(sources),
        np.broadcast_to(inflow, surface).reshape(sources),
        grid.spacing,
        grid.thickness,
        flow.u,
        flow.v,
        flow.kh,
        np.append(flow.kz, 0.0),  # f2py cannot pass the empty array of a single layer
        seconds,
        flow.sun,
        flow.recirculation,
        not linear,
    )
    call.check()
    return call.count


def pull_back(grid: Grid, flow: Flow, seconds: float, gradients: Array) -> Array:
    """The adjoint of ``advance(..., linear=True)`` for inert air, in place.

    Returns the gradients for the emission and for the inflow, (2, members, ny, nx).
    """
    if gradients.ndim != 2 or gradients.shape[1] < grid.size:
        raise ValueError(f"gradients of shape {gradients.shape} cannot hold a {grid.shape} field")
    call, pulls = Call(), np.zeros((2, len(gradients), grid.ny, grid.nx), gradients.dtype)
    air = flow.u, flow.v, flow.kh, np.append(flow.kz, 0.0), seconds, flow.recirculation
    core(gradients.dtype).transport_adjoint(
        call.buffer, gradients, pulls, grid.spacing, grid.thickness, *air
    )
    call.check()
    return pulls
