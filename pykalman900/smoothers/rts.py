"""The Rauch-Tung-Striebel smoother."""

from __future__ import annotations

import itertools
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.archive import RTS_FORMAT_VERSION, Archive
from pykalman900._runtime.arrays import Array, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.memory import require_memory
from pykalman900.covariances import CovarianceLike, StateCovariance, matrix_root
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.ekf import EKF
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.observations import Observations
from pykalman900.smoothers.base import Smoother
from pykalman900.smoothers.links import Link, from_format_1, joined, last_link, smoothed_backwards


@with_shared_arguments
class RTS(Smoother, EKF):
    """The Rauch-Tung-Striebel smoother: the EKF, and then a pass backwards in time.

    For a linear model it gives each step the exact estimate from all observations. The pass is in
    square-root form and inverts no covariance, so errors of low rank and vague priors are safe.
    It keeps three n x n matrices a step, whole on every rank.

    Parameters
    ----------
    lag : int, optional
        How many steps back an observation reaches. By default, over the whole run.

    References
    ----------
    Rauch, Tung and Striebel (1965).

    Examples
    --------
    >>> observations = pk.Observations([3.0, 3.0], error=1.0)
    >>> result = pk.RTS(pk.Model(lambda l, x: x), observations, [0.0], 1.0).run()
    >>> result.filtered_mean[0].round(6), result.mean[0].round(6)
    (array([1.5]), array([2.]))
    """

    _name = "rts"
    _changing = ("_snapshot", "_watch", "_links")

    def __init__(
        self,
        model: Model,
        observations: Observations,
        state: ArrayLike,
        covariance: CovarianceLike,
        *,
        lag: int | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        self._lag = None if lag is None else whole_number(lag, "lag", 0)
        # By step. They are no part of a snapshot, which is copied at every step. A step that is
        # undone leaves a link behind, but the next prediction from there replaces it.
        self._links: dict[int, Link] = {}
        super().__init__(model, observations, state, covariance, comm=comm, split=split)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"lag": self._lag}

    def _last_link(self) -> Link:
        """That of the present step. At the start, its root comes from the covariance."""
        now = self._now
        root = now.carried.get("root")
        if root is None:
            root = matrix_root(self._covariance_of(None, np.float64), "the covariance")
        shift = now.carried.get("shift", np.zeros(len(root)))
        transform = now.carried.get("transform", np.eye(len(root)))
        mean = self._rows.whole(now.arrays[0]).astype(float)
        return last_link(mean, root, shift, transform)

    def _require_room(self, steps: int) -> None:
        kept = len(self._links) + steps
        if self._lag is not None:
            kept = min(kept, self._lag + 1)
        size = 3 * 8 * self._n**2 * kept * self._communicator.ranks_on_node
        require_memory(size, "the RTS smoother", f"{kept:,} steps", "Set or shorten lag.")

    def _predict(self) -> None:
        if self._is_forecasting:  # which leaves no history
            super()._predict()
            return
        self._require_room(1)
        now, rows = self._now, self._rows
        last = self._last_link()
        noise = self._noise_now()
        analysis_root = (last.rest @ last.root)[:, rows.mine]
        # What an exact observation has left of a spread is rounding, and must not pass for real.
        _, variance = self._own_moments()
        analysis_root[:, variance == 0] = 0
        _, moved = self._kernels.advance_modes(self._model, now.step, now.arrays[0], analysis_root)
        linked = joined(last, rows.whole(moved), self._whole_root(noise))
        self._links[now.step], forecast_root = self._communicator.broadcast(linked)

        of_analysis = ("shift", "transform")
        carried = {name: array for name, array in now.carried.items() if name not in of_analysis}
        self._predict_with(noise, carried | {"root": forecast_root})

    def _whole_root(self, noise: StateCovariance) -> Array:
        if not any(self._communicator.allgather(noise.variances.size)):
            return self._rows.whole(noise.root).astype(float)
        deviations = np.sqrt(self._rows.whole(noise.variances))
        return np.asarray(np.diag(deviations)[deviations > 0])

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        root = self._last_link().root
        if not batch.is_empty and len(root):
            own_root = np.array(root[:, self._rows.mine], self._dtype, order="C")
            mean = after.arrays[0]
            shift, transform = self._kernels.mode_weights(batch, after.step, mean, own_root)
            weights = {"root": root, "shift": shift, "transform": transform}
            after = replace(after, carried={**after.carried, **weights})
        super()._assimilate(batch, after)

        oldest = self._final_after(self.step)
        too_old = itertools.takewhile(lambda step: step < oldest, self._links)
        for step in list(too_old):
            del self._links[step]

    def _final_after(self, analysis: int) -> int:
        return -1 if self._lag is None else analysis - self._lag

    def _steps_held(self) -> range:
        return range(next(iter(self._links), self.step), self.step + 1)

    def _smoothed_moments(self, first: int, last: int) -> list[tuple[Array, Array]]:
        earlier = (self._links[step] for step in range(self.step - 1, first - 1, -1))
        backwards = smoothed_backwards(itertools.chain([self._last_link()], earlier))
        moments = []
        for link, departure, error_root in itertools.islice(backwards, self.step - last, None):
            root = link.root[:, self._rows.mine]
            mean = link.mean[self._rows.mine] + departure @ root
            variance = np.square(error_root @ root).sum(axis=0)
            mean, variance = self._rows.shown(np.array([mean, variance], self._dtype))
            moments.append((mean, variance))
        if last == self.step:  # the filter's own, to the last bit
            mean, variance = self._moments()
            moments[0] = mean, variance
        return moments[::-1]

    def _add_to_archive(self, archive: Archive) -> None:
        steps = [step for step in self._links if step < self.step]
        archive.header.update(format_version=RTS_FORMAT_VERSION, links=steps)
        for step in steps:
            for name, part in vars(self._links[step]).items():
                archive.arrays[f"link{step}_{name}"] = part

    def _restore(self, archive: Archive) -> None:
        arrays = dict(archive.arrays)
        of_format_1 = {
            int(name.removeprefix("carried_link")): arrays.pop(name)
            for name in archive.arrays
            if name.startswith("carried_link")
        }
        super()._restore(replace(archive, arrays=arrays))
        if "links" not in archive.header:
            self._links = from_format_1(of_format_1, self._last_link())
            return
        self._links = {
            step: Link(*(np.array(arrays[f"link{step}_{part.name}"]) for part in fields(Link)))
            for step in archive.header["links"]
        }
