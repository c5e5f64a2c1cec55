"""The Lorenz models, in Fortran, with exact tangents and adjoints."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pykalman900._runtime.arrays import Array, Shape, real_array, real_number
from pykalman900._runtime.callbacks import Callback
from pykalman900._runtime.model_kernels import ModelKernels
from pykalman900._runtime.reprs import short_repr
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

    def __repr__(self) -> str:
        substeps, dt, _ = self._settings
        return short_repr(self, interval=round(substeps * dt, 12), error=self.as_hooks().error)

    def step(self, l: int, x: Any) -> Array:
        """Advance by one interval.

        Parameters
        ----------
        l : int
            The step, on which these models do not depend.
        x : array_like
            One state, or many along a first axis.

        Returns
        -------
        ndarray
            New states of the same shape.
        """
        return self._apply(_NONLINEAR, None, x)

    def tangent(self, l: int, x: Any, dx: Any) -> Array:
        """Apply the exact derivative of ``step``.

        Parameters
        ----------
        l : int
            The step.
        x : array_like
            The state to take it at: one, or one for each ``dx``.
        dx : array_like
            One change of the state, or many along a first axis.

        Returns
        -------
        ndarray
            Those changes after the interval.
        """
        return self._apply(_TANGENT, x, dx)

    def adjoint(self, l: int, x: Any, dx: Any) -> Array:
        """Apply the transpose of ``tangent``.

        Parameters
        ----------
        l : int
            The step.
        x : array_like
            The state at the interval's start: one, or one for each ``dx``.
        dx : array_like
            One gradient at the interval's end, or many along a first axis.

        Returns
        -------
        ndarray
            Those gradients at its start.
        """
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
        """Return the hook by which a filter advances its states.

        Parameters
        ----------
        shape : tuple of int
            The shape of one state.
        dtype : numpy.dtype
            Its precision.
        may_drop : bool
            Whether the filter can do without a member whose run has failed.

        Returns
        -------
        Callback
            What the kernels call.
        """
        self._check(shape)
        return super().make_callback(shape, dtype, may_drop)


class Lorenz63(_Lorenz):
    """The chaotic model of three variables, compiled, with its exact tangent and adjoint.

    It is ``x' = sigma (y - x)``, ``y' = rho x - y - x z`` and ``z' = x y - beta (z + phi)``.

    Parameters
    ----------
    interval : float, default 0.25
        The time that one step lasts.
    dt : float, default 0.01
        The longest of the Runge-Kutta steps within it.
    sigma, rho, beta : float
        By default the classic 10, 28 and 8/3.
    phi : float, default 0
        With ``rho=0`` and this in its place, the model has the shifted form.
    error : float, array_like, SquareRoot or callable, optional
        As in ``Model``.

    References
    ----------
    Lorenz (1963), and Cessna (2010) eq. 1.27 for the shifted form.

    Examples
    --------
    The centre of a wing is a fixed point:

    >>> pk.Lorenz63().step(0, [72**0.5, 72**0.5, 27.0]).round(3)
    array([ 8.485,  8.485, 27.   ])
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
    """The chaotic model on a ring of any size, compiled, with its exact tangent and adjoint.

    It is ``x[i]' = (x[i + 1] - x[i - 2]) x[i - 1] - x[i] + forcing``.

    Parameters
    ----------
    interval : float, default 0.05
        The time that one step lasts.
    dt : float, default 0.05
        The longest of the Runge-Kutta steps within it.
    forcing : float, default 8
        At 8, a ring of 40 variables is chaotic.
    error : float, array_like, SquareRoot or callable, optional
        As in ``Model``.

    References
    ----------
    Lorenz (1996).

    Examples
    --------
    >>> pk.Lorenz96().step(0, np.full(5, 8.0))
    array([8., 8., 8., 8., 8.])
    """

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
