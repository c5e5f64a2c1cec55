"""The Fortran transport model: advection, diffusion, emission and inflow of an inert tracer."""

from dataclasses import dataclass

import numpy as np

from pykalman900._arrays import Array
from pykalman900._native import Call, core
from pykalman900.models.grid import Grid


@dataclass(frozen=True, eq=False)
class Flow:
    """The air's motion during one step, in m/s and m2/s."""

    u: Array  # on the faces across x, (nz, ny, nx + 1)
    v: Array  # on the faces across y, (nz, ny + 1, nx)
    kh: float
    kz: Array  # between the layers, (nz - 1)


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
) -> int:
    """Advance all members in place, and return the number of substeps that took.

    Each row of ``members`` starts with the (nz, ny, nx) field; what follows is left alone.
    ``emission``, in concentration times m/s, and ``inflow`` broadcast to (members, ny, nx).
    ``linear`` turns the limiter off, for perturbations.
    """
    if members.ndim != 2 or members.shape[1] < grid.size:
        raise ValueError(f"members of shape {members.shape} cannot hold a {grid.shape} field")
    surface = (len(members), grid.ny, grid.nx)
    call = Call()
    core(members.dtype).transport(
        call.buffer,
        members,
        np.broadcast_to(emission, surface),
        np.broadcast_to(inflow, surface),
        grid.spacing,
        grid.thickness,
        flow.u,
        flow.v,
        flow.kh,
        np.append(flow.kz, 0.0),  # f2py cannot pass the empty array of a single layer
        seconds,
        not linear,
    )
    call.check()
    return call.count
