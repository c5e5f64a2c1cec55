"""The Rauch-Tung-Striebel smoother."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from pykalman900._runtime.archive import RTS_FORMAT_VERSION, Contents
from pykalman900._runtime.arrays import Array, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.memory import require_memory
from pykalman900.covariances import StateCovariance, matrix_root
from pykalman900.filters.ekf import EKF
from pykalman900.filters.snapshot import Snapshot
from pykalman900.smoothers.base import Smoother
from pykalman900.smoothers.links import Link, from_format_1, joined, last_link, smoothed_backwards
from pykalman900.smoothers.sweeps import advanced_modes


class RTS(Smoother, EKF):
    """The EKF, and then a backward pass over the whole run or over the last ``lag`` steps.

    The pass is in square-root form and inverts no covariance, so errors of low rank and vague
    priors are safe. It keeps three n x n matrices a step, whole on every rank.
    """

    _name = "rts"
    _changing = (*EKF._changing, "_links")

    def __init__(self, *problem: Any, lag: int | None = None, **options: Any) -> None:
        self._lag = None if lag is None else whole_number(lag, "lag", 0)
        # By step. They are no part of a snapshot, which is copied at every step. A step that is
        # undone leaves a link behind, but the next prediction from there replaces it.
        self._links: dict[int, Link] = {}
        self._is_forecasting = False
        super().__init__(*problem, **options)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"lag": self._lag}

    def _last_link(self) -> Link:
        """The present step. At the start, its root comes from the covariance."""
        now = self._now
        root = now.carried.get("root")
        if root is None:
            root = matrix_root(self._covariance_of(None, np.float64), "the covariance")
        shift = now.carried.get("shift", np.zeros(len(root)))
        transform = now.carried.get("transform", np.eye(len(root)))
        return last_link(self._rows.whole(now.arrays[0]).astype(float), root, shift, transform)

    def _require_room(self, steps: int) -> None:
        kept = len(self._links) + steps
        kept = kept if self._lag is None else min(kept, self._lag + 1)
        size = 24 * self._n**2 * kept * self._communicator.ranks_on_node
        require_memory(size, "the RTS smoother", f"{kept:,} steps", "Set or shorten lag.")

    def _predict(self) -> None:
        if self._is_forecasting:
            return super()._predict()
        self._require_room(1)
        now, last, noise, rows = self._now, self._last_link(), self._noise_now(), self._rows
        analysis_root = (last.rest @ last.root)[:, rows.mine]
        # What an exact observation has left of a spread is rounding, and must not pass for real.
        analysis_root[:, self._own_moments()[1] == 0] = 0
        _, moved = advanced_modes(self, now.step, now.arrays[0], analysis_root)
        link, root = self._communicator.broadcast(
            joined(last, rows.whole(moved), self._whole_root(noise))
        )
        self._links[now.step] = link
        carried = {k: v for k, v in now.carried.items() if k not in ("shift", "transform")}
        return self._predict_with(noise, carried | {"root": root})

    def _whole_root(self, noise: StateCovariance) -> Array:
        if not any(self._communicator.allgather(noise.variances.size)):
            return self._rows.whole(noise.root).astype(float)
        deviations = np.sqrt(self._rows.whole(noise.variances))
        return np.asarray(np.diag(deviations)[deviations > 0])

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        last = self._last_link()
        if len(batch.y) and len(last.root):
            own_root = np.array(last.root[:, self._rows.mine], self._dtype, order="C")
            shift, transform = np.empty_like(last.shift), np.empty_like(last.rest)
            arguments = batch.y, batch.error, after.arrays[0], own_root, shift, transform
            call, hook = self._communicator.call(), batch.callback
            self._run_hook(
                "mode_weights", call, hook, after.step, *arguments, present=batch.present
            )
            weights = {"root": last.root, "shift": shift, "transform": transform}
            after = replace(after, carried={**after.carried, **weights})
        super()._assimilate(batch, after)
        if self._lag is not None:
            oldest = after.step - self._lag
            for step in list(itertools.takewhile(lambda step: step < oldest, self._links)):
                del self._links[step]

    @contextlib.contextmanager
    def _excursion(self) -> Iterator[None]:
        try:
            self._is_forecasting = True
            with super()._excursion():
                yield
        finally:
            self._is_forecasting = False

    @property
    def _final_step(self) -> int:
        return -1 if self._lag is None else self.step - self._lag

    def _smoothed(self, first: int, last: int) -> list[tuple[Array, Array]]:
        earlier = (self._links[step] for step in range(self.step - 1, first - 1, -1))
        steps = smoothed_backwards(itertools.chain([self._last_link()], earlier))
        moments = []
        for link, departure, error_root in itertools.islice(steps, self.step - last, None):
            root = link.root[:, self._rows.mine]
            mean = link.mean[self._rows.mine] + departure @ root
            variance = np.square(error_root @ root).sum(axis=0)
            mean, variance = self._rows.shown(np.array([mean, variance], self._dtype))
            moments.append((mean, variance))
        if last == self.step:  # the filter's own, to the last bit
            mean, variance = self._moments()
            moments[0] = mean, variance
        return moments[::-1]

    def _checkpoint(self) -> tuple[dict[str, Any], Contents]:
        header, arrays = super()._checkpoint()
        steps = [step for step in self._links if step < self.step]
        history = {
            f"link{step}_{name}": part
            for step in steps
            for name, part in vars(self._links[step]).items()
        }
        return header | {"format_version": RTS_FORMAT_VERSION, "links": steps}, {
            **arrays,
            **history,
        }

    def _restore(self, path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        old_names = {name for name in arrays if name.startswith("carried_link")}
        super()._restore(path, header, {k: v for k, v in arrays.items() if k not in old_names})
        if header["format_version"] < RTS_FORMAT_VERSION:
            stored = {int(name.removeprefix("carried_link")): arrays[name] for name in old_names}
            self._links = from_format_1(stored, self._last_link())
            return
        self._links = {
            step: Link(*(np.array(arrays[f"link{step}_{part.name}"]) for part in fields(Link)))
            for step in header["links"]
        }
