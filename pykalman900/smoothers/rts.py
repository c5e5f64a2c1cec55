"""The Rauch-Tung-Striebel smoother."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pykalman900._runtime.archive import RTS_FORMAT_VERSION, Archive
from pykalman900._runtime.arrays import Array, whole_number
from pykalman900._runtime.batch import Batch
from pykalman900._runtime.kernels import Chain
from pykalman900._runtime.memory import require_memory
from pykalman900.covariances import CovarianceLike, StateCovariance, matrix_root
from pykalman900.filters.arguments import with_shared_arguments
from pykalman900.filters.ekf import EKF
from pykalman900.filters.parts.compiled_loop import LoopTransition
from pykalman900.filters.parts.recorder import Recorder, Wanted
from pykalman900.filters.result import Result
from pykalman900.filters.snapshot import Snapshot
from pykalman900.hooks import Model
from pykalman900.observations import Observations
from pykalman900.smoothers.base import Smoother
from pykalman900.smoothers.links import Link, Links, from_format_1, new_records, padded_square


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
        observations: Observations | None,
        state: ArrayLike,
        covariance: CovarianceLike,
        *,
        lag: int | None = None,
        comm: Any = None,
        split: bool = False,
    ) -> None:
        self._lag = None if lag is None else whole_number(lag, "lag", 0)
        self._links = Links()  # no part of a snapshot, which is copied at every step
        super().__init__(model, observations, state, covariance, comm=comm, split=split)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"lag": self._lag}

    def _last_link(self) -> Link:
        """That of the present step, with its transform as ``rest``.

        At the start, its root comes from the covariance.
        """
        now = self._now
        root = now.carried.get("root")
        if root is None:
            root = matrix_root(self._covariance_of(None, np.float64), "the covariance")
        shift = now.carried.get("shift", np.zeros(len(root)))
        transform = now.carried.get("transform", np.eye(len(root)))
        mean = self._rows.whole(now.arrays[0]).astype(float)
        return Link(mean, shift, root, np.empty((0, len(root))), transform)

    def _require_room(self, steps: int) -> None:
        kept = len(self._steps_held()) - 1 + steps
        if self._lag is not None:
            kept = min(kept, self._lag + 1)
        size = 3 * 8 * self._n**2 * kept * self._communicator.ranks_on_node
        require_memory(size, "the RTS smoother", f"{kept:,} steps", "Set or shorten lag.")

    def _predict(self) -> None:
        if self._is_forecasting:  # which leaves no history
            super()._predict()
            return
        self._require_room(1)
        now, last, noise = self._now, self._last_link(), self._noise_now()
        pair = new_records(2, self._n)
        pair[0] = last.record()
        transform = padded_square(last.rest, self._n)
        inputs = self._own_moments(), self._whole_root(noise), transform, len(last.root), pair
        modes = self._kernels.join_link(self._model, now.step, *inputs)
        self._links.add(now.step, pair[:1].copy())
        self._predict_with(noise, _carrying(now.carried, pair[1], modes))

    def _whole_root(self, noise: StateCovariance) -> Array:
        if not any(self._communicator.allgather(noise.variances.size)):
            return self._rows.whole(noise.root).astype(float)
        deviations = np.sqrt(self._rows.whole(noise.variances))
        return np.asarray(np.diag(deviations)[deviations > 0])

    def _assimilate(self, batch: Batch, after: Snapshot) -> None:
        last = self._last_link()
        modes = len(last.root)
        if not batch.is_empty and modes:
            record = last.record()
            transform = self._kernels.analyse_link(
                batch, after.step, after.arrays[0], modes, record
            )
            after = replace(after, carried=_carrying(after.carried, record, modes, transform))
        super()._assimilate(batch, after)
        self._links.drop_before(self._final_after(self.step))

    def _final_after(self, analysis: int) -> int:
        return -1 if self._lag is None else analysis - self._lag

    def _steps_held(self) -> range:
        return range(self._links.first_step(self.step), self.step + 1)

    def _smoothed_moments(self, first: int, last: int) -> list[tuple[Array, Array]]:
        means, variances = np.empty((2, last - first + 1, *self._shape), self._dtype)
        self._smooth_into(first, means, variances)
        return list(zip(means, variances, strict=True))

    def _smooth_into(self, first: int, means: Array, variances: Array) -> None:
        """Fill in the moments of the steps from ``first`` on, given all observations so far."""
        end, last = first + len(means), self._last_link()
        if end > self.step:  # the filter's own, to the last bit
            means[-1], variances[-1] = self._moments()
        shift = Link.of_record(last.record()).shift  # both padded to n modes
        root = padded_square(last.rest, self._n)
        for start, records in self._links.backwards(first, self.step):
            wanted = max(min(len(records), end - start), 0)
            moments = self._kernels.smooth_backwards(records, shift, root, wanted)
            rows = slice(start - first, start - first + wanted)
            if wanted:
                means[rows], variances[rows] = self._rows.shown(moments[..., self._rows.mine])

    def _smoothed_covariances(self, first: int, last: int) -> list[Array]:
        """The backward pass goes link by link, since it gives back only the first one's root."""
        latest = self._last_link()
        shift, root = Link.of_record(latest.record()).shift, padded_square(latest.rest, self._n)
        covariances = {self.step: self._covariance_of(None)}
        for start, records in self._links.backwards(first, self.step):
            for place in reversed(range(len(records))):
                self._kernels.smooth_backwards(records[place : place + 1], shift, root, 0)
                if start + place <= last:
                    modes = root @ Link.of_record(records[place]).root
                    covariances[start + place] = (modes.T @ modes).astype(self._dtype)
        return [covariances[step] for step in range(first, last + 1)]

    # The compiled loop.

    def _has_compiled_loop(self) -> bool:
        return type(self) is RTS

    def _run(self, result: Result, wanted: Wanted) -> Result:
        if self._table_for_compiled_loop(wanted) is None:
            return super()._run(result, wanted)
        assert result.filtered_mean is not None
        assert result.filtered_variance is not None
        smoothed = replace(result, filtered_mean=None, filtered_variance=None)
        filtered = replace(smoothed, mean=result.filtered_mean, variance=result.filtered_variance)
        of_filter, count = Recorder(filtered, wanted), len(result.steps)
        first_step = self.step + 1
        row = final_rows = 0
        while row < count:
            steps = self._steps_for_compiled_loop(count - row) if row else 0
            if steps > 0:
                rows = slice(row, row + steps)
                self._exclusively(partial(self._run_chain, filtered, smoothed, rows))
                row += steps
                final_rows = max(self.final_step - first_step + 1, 0)
            else:
                of_filter.add(self._cycle(wanted))
                row += 1
            if row == count:
                self.finish()
            rows = slice(final_rows, max(self.final_step - first_step + 1, final_rows))
            if rows.stop > rows.start:
                self._smooth_into(
                    first_step + rows.start, smoothed.mean[rows], smoothed.variance[rows]
                )
            final_rows = rows.stop
        return result

    def _run_chain(self, filtered: Result, smoothed: Result, rows: slice) -> None:
        """Fill these rows of the filter's result, and those of the smoother's that become final."""
        now, last, loop = self._now, self._last_link(), self._loop_over(filtered, rows)
        links = len(loop.values) + 1
        chain = Chain(
            noise=self._whole_root(self._noise_now()),
            records=new_records(links, self._n),
            modes=np.full(links, len(last.root), np.intc),
            transforms=np.zeros((links if self._lag else 2, self._n, self._n)),
        )
        chain.records[0] = last.record()
        chain.transforms[0] = padded_square(last.rest, self._n)
        self._links.add(now.step, chain.records)
        call = self._kernels.new_call()
        self._snapshot = _ChainTransition(now, now, call, loop=loop, chain=chain)
        try:
            mean, covariance = now.arrays
            self._kernels.ekf_loop(call, loop, mean, covariance, chain)
        finally:
            self._snapshot = self._now
        if self._lag == 0:
            smoothed.mean[rows] = filtered.mean[rows]
            smoothed.variance[rows] = filtered.variance[rows]
        elif self._lag is not None and rows.stop > self._lag:
            final = slice(max(rows.start - self._lag, 0), rows.stop - self._lag)
            smoothed.mean[final], smoothed.variance[final] = self._lagged(final, self._lag, chain)
        self._links.drop_before(self._final_after(self.step))

    def _lagged(self, rows: slice, lag: int, chain: Chain) -> Array:
        """The moments of as many steps as these rows, the last of which lies ``lag`` steps back."""
        count = rows.stop - rows.start
        blocks = self._links.backwards(self.step - lag - count + 1, self.step + 1)
        records = np.concatenate([block for _, block in blocks][::-1])
        moments = self._kernels.smooth_with_lag(records, chain.transforms[-count:])
        return moments.reshape(2, count, *self._shape)

    # Checkpoints.

    def _add_to_archive(self, archive: Archive) -> None:
        steps = self._steps_held()[:-1]
        archive.header.update(format_version=RTS_FORMAT_VERSION, links=list(steps))
        for start, records in self._links.backwards(steps.start, steps.stop):
            for step, record in enumerate(records, start):
                for name, part in vars(Link.of_record(record)).items():
                    archive.arrays[f"link{step}_{name}"] = part

    def _restore(self, archive: Archive) -> None:
        arrays = dict(archive.arrays)
        of_format_1 = {
            int(name.removeprefix("carried_link")): arrays.pop(name)
            for name in archive.arrays
            if name.startswith("carried_link")
        }
        super()._restore(replace(archive, arrays=arrays))
        if "links" in archive.header:
            links = {
                step: Link(*(arrays[f"link{step}_{part.name}"] for part in fields(Link)))
                for step in archive.header["links"]
            }
        else:
            links = from_format_1(of_format_1, self._last_link())
        self._links = Links()
        for step, link in links.items():
            self._links.add(step, link.record()[np.newaxis])


def _carrying(
    carried: Mapping[str, Array], record: Array, modes: int, transform: Array | None = None
) -> dict[str, Array]:
    """What a snapshot carries once this is its link. That of a forecast has no transform."""
    link = Link.of_record(record)
    others = {name: own for name, own in carried.items() if name not in ("shift", "transform")}
    root = {"root": link.root[:modes].copy()}
    if transform is None:
        return others | root
    analysis = {"shift": link.shift[:modes].copy(), "transform": transform[:modes, :modes].copy()}
    return others | root | analysis


@dataclass(frozen=True)
class _ChainTransition(LoopTransition):
    chain: Chain = field(kw_only=True)

    def outcome(self) -> Snapshot:
        reached, chain = super().outcome(), self.chain
        place = reached.step - self.before.step
        transform = chain.transforms[place % len(chain.transforms)] if reached.corrected else None
        carried = _carrying(reached.carried, chain.records[place], chain.modes[place], transform)
        return replace(reached, carried=carried)
