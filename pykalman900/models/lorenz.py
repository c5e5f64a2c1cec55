"""The Lorenz models, in Fortran, with exact tangents and adjoints."""

import math
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, Shape, real_array, real_number
from pykalman900._runtime.callbacks import Callback
from pykalman900._runtime.model_kernels import ModelKernels
from pykalman900.covariances import ErrorLike
from pykalman900.errors import InputError
from pykalman900.hooks import Model

_NONLINEAR, _TANGENT, _ADJOINT = range(3)  # as in fortran/models/lorenz.f90


class _Lorenz(Model):
    _system: int

    def __init__(
        self, parameters: dict[str, float], interval: float, dt: float, error: Any
    ) -> None:
        super().__init__(
            self.step,
            error=error,
            tangent=self.tangent,
            adjoint=self.adjoint,
            vectorized=True,
            paired=True,
        )
        interval, dt = (
            real_number(interval, "interval", 1e-12, 1e6),
            real_number(dt, "dt", 1e-12, 1e6),
        )
        if interval > 1e6 * dt:
            raise InputError("interval must be at most 1,000,000 times dt.")
        substeps = math.ceil(round(interval / dt, 9))
        numbers = [real_number(value, name, -1e12, 1e12) for name, value in parameters.items()]
        self._settings = substeps, interval / substeps, np.resize(numbers, 4)

    def step(self, l: int, x: Any) -> Array:
        """One state, or many along a first axis, after one interval."""
        return self._apply(_NONLINEAR, None, x)

    def tangent(self, l: int, x: Any, dx: Any) -> Array:
        return self._apply(_TANGENT, x, dx)

    def adjoint(self, l: int, x: Any, dx: Any) -> Array:
        return self._apply(_ADJOINT, x, dx)

    def _apply(self, kind: int, about: Any, states: Any) -> Array:
        result = np.array(real_array(states, "the state"), order="C", ndmin=1)
        self._check(result.shape[-1:])
        rows = result.reshape(-1, result.shape[-1])
        if kind == _NONLINEAR:
            about = rows[:0]
        elif np.shape(about) in (result.shape, result.shape[-1:]):
            about = np.broadcast_to(about, result.shape).reshape(rows.shape)
        else:
            raise InputError(
                f"x must be one state, or one for each dx, not of shape {np.shape(about)}."
            )
        ModelKernels(result.dtype).lorenz(rows, about, self._system, kind, *self._settings)
        return result

    def _check(self, shape: Shape) -> None:
        if len(shape) != 1 or (shape[0] != 3 if self._system == 1 else shape[0] < 4):
            wanted = "3 variables" if self._system == 1 else "a vector of 4 variables or more"
            raise InputError(f"{type(self).__name__} needs {wanted}, not the shape {shape}.")

    def make_callback(self, shape: Shape, dtype: np.dtype[Any], may_drop: bool) -> Callback:
        self._check(shape)
        return super().make_callback(shape, dtype, may_drop)


class Lorenz63(_Lorenz):
    """``x' = sigma (y - x)``, ``y' = rho x - y - x z``, ``z' = x y - beta (z + phi)``.

    A step lasts ``interval``, in Runge-Kutta steps of at most ``dt``. With ``rho=0`` and ``phi`` in
    its place, this is the shifted form of Cessna (2010) eq. 1.27.
    """

    _system = 1

    def __init__(
        self,
        interval: float = 0.25,
        *,
        dt: float = 0.01,
        sigma: float = 10.0,
        rho: float = 28.0,
        beta: float = 8 / 3,
        phi: float = 0.0,
        error: ErrorLike | None = None,
    ) -> None:
        super().__init__(
            {"sigma": sigma, "rho": rho, "beta": beta, "phi": phi}, interval, dt, error
        )
        self._settings[2][3] *= beta


class Lorenz96(_Lorenz):
    """``x[i]' = (x[i + 1] - x[i - 2]) x[i - 1] - x[i] + forcing``, on a ring of any size."""

    _system = 2

    def __init__(
        self,
        interval: float = 0.05,
        *,
        dt: float = 0.05,
        forcing: float = 8.0,
        error: ErrorLike | None = None,
    ) -> None:
        super().__init__({"forcing": forcing}, interval, dt, error)
