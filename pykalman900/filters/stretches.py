"""Steps that differ only in their observed values run in one call into Fortran."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from pykalman900._runtime.values import TableValues
from pykalman900.filters.result import Result
from pykalman900.filters.snapshot import Snapshot, Transition

if TYPE_CHECKING:
    from pykalman900.filters.base import Filter

_LONGEST, _LARGEST = 1000, 2**18  # steps in a call; numbers in a filter that still gains from it


@dataclass(frozen=True)
class _Stretch(Transition):
    """Fortran counts its predictions and corrections, and leaves the arrays at the last."""

    def outcome(self) -> Snapshot:
        done = self.call.count
        step, corrected = self.before.step + (done + 1) // 2, done % 2 == 0
        return replace(self.before, step=step, corrected=corrected)


def steps_alike(kf: "Filter", count: int) -> list[int]:
    """For each of the next steps, how many of those after it can follow it in one call."""
    given, alike = kf._feed, np.zeros(count, int)
    if (
        kf._can_stretch()
        and kf._communicator.size == 1
        and kf._now.arrays[-1].size <= _LARGEST
        and kf._model.stateless
        and not callable(kf._noise)
        and given.fixed_table
        and len(missing := np.isnan(given.fixed_table.table[kf.step :][:count])) > 1
    ):
        changes = (missing[1:] != missing[:-1]).reshape(len(missing) - 1, -1).any(axis=1)
        lasts, steps = np.append(np.flatnonzero(changes), len(changes)), np.arange(len(missing))
        alike[steps] = (lasts[np.searchsorted(lasts, steps)] - steps).clip(max=_LONGEST)
    return list(alike.tolist())


def run_stretch(kf: "Filter", result: Result, rows: slice) -> None:
    """Fills these rows. The step before them was like them, and has passed all checks."""
    now, noise, call = kf._now, kf._noise_now(), kf._communicator.call()
    batch, count = kf._feed.batch(now.step), rows.stop - rows.start
    given, steps = kf._feed.hooks.values, slice(now.step, now.step + count)
    assert isinstance(given, TableValues)
    given.check_unchanged(steps)
    values = given.table[steps].reshape(count, -1)
    outputs = (array[rows].reshape(count, -1) for array in (result.mean, result.variance))
    hooks = kf._model, batch.callback
    head = [part for hook in hooks for part in (call.guard(hook.apply), hook.has_tangent)]
    inputs = now.step, noise.variances, noise.root, values[:, batch.present], batch.error
    entry, settings = getattr(kf._core, f"{kf._family}_run"), kf._stretch_settings(batch)
    result.variance_kept[rows] = 1
    with kf._model.attached(call):
        kf._snapshot = _Stretch(now, now, call)
        entry(call.buffer, *head, *inputs, *outputs, *now.arrays, *settings)
    kf._snapshot = now = kf._now
    call.check(now.step, kf._column_name, batch.present)
    kf._review_analysis(call, batch)
