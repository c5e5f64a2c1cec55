"""The Rauch-Tung-Striebel smoother."""

from typing import Any

import numpy as np

from pykalman900._arrays import Array, whole_number
from pykalman900._memory import require_memory
from pykalman900.covariances import matrix_root
from pykalman900.filters.ekf import EKF
from pykalman900.smoothers.base import Smoother


class RTS(Smoother, EKF):
    """The EKF, and then a backward pass over the whole run or over the last ``lag`` steps.

    With ``G = Pa M^T Pf^-1``, a step's mean moves by ``G (xs - xf)`` of the next, and its
    covariance by ``G (Ps - Pf) G^T``. It keeps three n x n matrices a step, whole on every rank.
    """

    _name = "rts"

    def __init__(self, *problem: Any, lag: int | None = None, **options: Any) -> None:
        self._lag = None if lag is None else whole_number(lag, "lag", 0)
        super().__init__(*problem, **options)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"lag": self._lag}

    def _whole(self) -> Array:
        """The covariance, with the mean as one more row."""
        return np.vstack(
            [self._covariance_of(None, np.float64), self._rows.whole(self._now.arrays[0])]
        )

    def _predict(self) -> None:
        from scipy.linalg import pinvh

        step, n, analysis = self.step, self._n, self._whole()
        kept = sum(name.startswith("link") for name in self._now.carried) + 1
        require_memory(
            24 * n * n * kept * self._team.neighbours,
            "the RTS smoother",
            f"{kept:,} steps",
            "Set lag.",
        )
        root = matrix_root(analysis[:-1], "the covariance")
        moved = np.array(root[:, self._rows.mine], self._dtype, order="C")
        call, none = self._team.call(len(moved)), np.empty((0, self._rows.count), self._dtype)
        arrays = self._now.arrays[0].copy(), moved, n, none.ravel()
        self._run_hook("rrsqrtkf_predict", call, self._model, step, np.empty(0), none, *arrays)
        super()._predict()

        forecast = self._whole()
        deviation = np.sqrt(forecast.diagonal())
        inverse = np.divide(1, deviation, np.zeros(n), where=deviation > 0)
        correlation = forecast[:-1] * np.outer(inverse, inverse)
        gain = root.T @ (self._rows.whole(moved) * inverse) @ pinvh(correlation) * inverse
        old = {} if self._lag is None else {f"link{step - self._lag}": None}
        self._carrying(**{f"link{step}": np.vstack([analysis, forecast, gain]), **old})

    @property
    def _final_step(self) -> int:
        return -1 if self._lag is None else self.step - self._lag

    def _smoothed(self, first: int, last: int) -> list[tuple[Array, Array]]:
        smoothed, n, moments = self._whole(), self._n, []
        for step in range(self.step, first - 1, -1):
            if step < self.step:
                analysis, forecast, gain = np.split(
                    self._now.carried[f"link{step}"], [n + 1, 2 * n + 2]
                )
                change = (smoothed - forecast) @ gain.T
                smoothed = analysis + np.vstack([gain @ change[:-1], change[-1]])
            if step <= last:
                pair = np.array([smoothed[-1], smoothed.diagonal().clip(0)], self._dtype)
                mean, variance = self._rows.shown(pair[:, self._rows.mine])
                moments.append((mean, variance))
        return moments[::-1]
