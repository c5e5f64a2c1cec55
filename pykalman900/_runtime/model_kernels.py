"""A typed method for each compiled routine of the built-in models. They run on one rank."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.native import Call, extension


@dataclass(frozen=True, eq=False)
class Flow:
    """The air's motion during one step, in m/s and m2/s."""

    u: Array  # on the faces across x, (nz, ny, nx + 1)
    v: Array  # on the faces across y, (nz, ny + 1, nx)
    kh: float
    kz: Array  # between the layers, (nz - 1)
    sun: float = 0.0  # the cosine of its angle from the zenith
    recirculation: float = 0.0  # the share of the edge's own air in what enters through the sides


class ModelKernels:
    """The routines of one precision. They change their first argument in place."""

    def __init__(self, dtype: DTypeLike = np.float64) -> None:
        self._fortran = extension(np.dtype(dtype).itemsize, False)

    def transport(
        self,
        members: Array,
        emission: Array,
        inflow: Array,
        spacing: float,
        thickness: Array,
        flow: Flow,
        seconds: float,
        limited: bool,
    ) -> int:
        """Advance the members, and return the number of substeps. See models/transport.f90."""
        call = Call()
        inputs = members, emission, inflow, spacing, thickness, *_motion(flow), seconds
        self._fortran.transport(call.buffer, *inputs, flow.sun, flow.recirculation, limited)
        call.check()
        return call.count

    def transport_adjoint(
        self,
        gradients: Array,
        of_sources: Array,
        spacing: float,
        thickness: Array,
        flow: Flow,
        seconds: float,
    ) -> None:
        """Pull gradients back through a step, and fill in those of the emission and the inflow."""
        call = Call()
        inputs = gradients, of_sources, spacing, thickness, *_motion(flow), seconds
        self._fortran.transport_adjoint(call.buffer, *inputs, flow.recirculation)
        call.check()

    def diffusivity(
        self, heights: Array, hour: float, wind_speed: float, night_height: float, day_height: float
    ) -> Array:
        """Return the vertical diffusivity at these heights. See models/mixing.f90."""
        inputs = heights, hour, wind_speed, night_height, day_height
        return np.asarray(self._fortran.diffusivity(*inputs))

    def lorenz(
        self,
        states: Array,
        about: Array,
        system: int,
        derivative: int,
        substeps: int,
        dt: float,
        parameters: Array,
    ) -> None:
        """Apply a Lorenz model, its tangent or its adjoint. The codes are in models/lorenz.f90."""
        self._fortran.lorenz(states, about, system, derivative, substeps, dt, parameters)

    def runoff(self, states: Array, network: Array, inputs: Array) -> None:
        """Advance the stores of each member's basin by a day. See models/runoff.f90."""
        self._fortran.runoff(states, network, inputs)

    def penkf(
        self,
        estimates: Array,
        rain: Array,
        mixing: Array,
        autocorrelation: float,
        wetness: float,
        error_variance: float,
        members: int,
        seed: int,
    ) -> None:
        """Filter a whole record of rain. See filters/penkf.f90."""
        call = Call()
        numbers = autocorrelation, wetness, error_variance, members, seed
        self._fortran.penkf(call.buffer, rain, mixing, *numbers, estimates)
        call.check()


def _motion(flow: Flow) -> tuple[Array, Array, float, Array]:
    vertical = np.append(flow.kz, 0.0)  # f2py cannot pass the empty array of a single layer
    return flow.u, flow.v, flow.kh, vertical
