"""The Fortran rainfall-runoff model, lumped or on a raster."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.arrays import Array, real_array
from pykalman900._runtime.model_kernels import ModelKernels
from pykalman900._runtime.reprs import short_repr
from pykalman900._runtime.timing import MODEL
from pykalman900.dual.parameters import Parameter
from pykalman900.errors import InputError
from pykalman900.hooks import Model

_NO_FROST = 20.0  # degrees, where the forcing has no temperature


class Runoff(Model):
    """A day of snow, soil and routing in a river basin, for ``DualENKF``.

    Snow melts by degree days. The soil's capacity varies over a cell by a Pareto distribution, and
    what it cannot hold drains through three quick stores and a slow one. The state is
    ``(len(STORES), cells)``, in mm.

    Parameters
    ----------
    downstream : array_like of int, optional
        For each cell of a raster, the cell that it drains to, or -1 at an outlet. By default the
        basin is one cell.

    Attributes
    ----------
    STORES : tuple of str
        The rows of the state. The last is the day's flow.
    PRIORS : mapping of str to Parameter
        Each parameter's usual range.

    References
    ----------
    Moore (1985) for the soil. docs/parameters.md describes the stores and the parameters.

    Examples
    --------
    In frost, the day's precipitation stays as snow:

    >>> model, empty = pk.Runoff(), np.zeros((1, 8, 1))
    >>> weather = {"precipitation": 10.0, "evaporation": 0.0, "temperature": -20.0}
    >>> model.step(0, empty, {"snow_factor": 1.0}, weather)[0, model.STORES.index("snow")].round(2)
    array([10.])
    """

    STORES = ("snow", "soil", "waiting", "quick1", "quick2", "quick3", "slow", "flow")
    PRIORS: Mapping[str, Parameter] = {
        "capacity": Parameter(50, 1000, log=True),
        "unevenness": Parameter(0.05, 3, log=True),
        "quick_share": Parameter(0.05, 0.99),
        "quick_rate": Parameter(0.1, 0.9),
        "slow_rate": Parameter(0.002, 0.2, log=True),
        "evaporation_factor": Parameter(0.5, 2, log=True),
        "melt_rate": Parameter(0.5, 8, log=True),
        "melt_point": Parameter(-4, 4),
        "snow_factor": Parameter(0.7, 1.6),
        "delay": Parameter(0, 1),
    }

    def __init__(self, downstream: ArrayLike = (-1,)) -> None:
        super().__init__(self.step, vectorized=True)  # type: ignore[arg-type]
        below = np.ravel(downstream)
        if (
            below.dtype.kind not in "iu"
            or not below.size
            or not (-1 <= below.min() <= below.max() < len(below))
        ):
            raise InputError("downstream must have the index of a cell, or -1, for each cell.")
        distance, reach = (
            (below >= 0).astype(int),
            np.where(below >= 0, below, np.arange(len(below))),
        )
        for _ in range(len(below).bit_length()):
            distance, reach = distance + distance[reach], reach[reach]
        loop = below[reach] >= 0
        if loop.any():
            raise InputError(f"the water of cell {loop.argmax()} runs in a circle.")
        self._network = np.array([np.argsort(-distance, kind="stable"), below], np.intc) + 1

    def __repr__(self) -> str:
        return short_repr(self, cells=self._network.shape[1])

    @MODEL
    def step(
        self, l: int, x: Any, parameters: Mapping[str, Any], forcing: Mapping[str, Any]
    ) -> Array:
        """Advance the stores by a day. Each value below is a number, (members) or (members, cells).

        Parameters
        ----------
        l : int
            The day, on which the model does not depend.
        x : array_like
            ``(members, stores, cells)``.
        parameters : mapping
            Those of ``PRIORS``. One that is not given has the middle of its prior.
        forcing : mapping
            ``precipitation`` and potential ``evaporation`` in mm/day. Optionally ``temperature`` in
            degrees Celsius, and ``routing``, a factor on the stores that drain.

        Returns
        -------
        ndarray
            The new stores.
        """
        states, cells = np.array(real_array(x, "x"), order="C"), self._network.shape[1]
        if states.shape[1:] != (len(self.STORES), cells):
            raise InputError(
                f"the state must have the shape ({len(self.STORES)}, {cells}), not "
                f"{states.shape[1:]}."
            )
        unknown = set(parameters) - set(self.PRIORS)
        if unknown:
            raise InputError(f"the runoff model has no parameter {min(unknown)!r}.")
        absent = {"precipitation", "evaporation"} - set(forcing)
        if absent:
            raise InputError(f"the runoff model needs the forcing {min(absent)}.")
        given = [parameters.get(name, prior.middle) for name, prior in self.PRIORS.items()]
        given += [
            forcing["precipitation"],
            forcing["evaporation"],
            forcing.get("temperature", _NO_FROST),
        ]
        inputs = np.empty((len(states), len(given) + 1, cells))
        for index, value in enumerate(map(np.asarray, [*given, forcing.get("routing", 1.0)])):
            inputs[:, index] = value.reshape(len(states), -1) if value.ndim else value
        states[:, 3:7] *= inputs[:, -1:]
        ModelKernels(states.dtype).runoff(states, self._network, inputs)
        return states
