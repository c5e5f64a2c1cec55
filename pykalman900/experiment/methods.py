"""From the [filter] section to a filter."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import pykalman900 as pk
from pykalman900._runtime.archive import Archive
from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import collecting, warn
from pykalman900.covariances import CovarianceLike
from pykalman900.experiment.outputs.workspace import Record
from pykalman900.experiment.settings import FilterSettings
from pykalman900.inflation import InflationLike

_SMOOTHED_STEPS = 6


class FilterAndFreeRun:
    """The state of an experiment, as a checkpoint holds it.

    A smoother's records wait in ``_waiting``, by step, until their estimate is final.
    """

    _filter: Any
    _free: Array
    _waiting: dict[int, Record]

    def checkpoint(self) -> Archive:
        archive = self._filter.to_archive()
        for step, record in self._waiting.items():
            for name, value in record.items():
                archive.arrays[f"waiting {step} {name}"] = np.asarray(value)
        archive.arrays["free_run"] = self._free
        return archive

    def can_restore(self, arrays: dict[str, Array]) -> bool:
        return True

    def restore(self, archive: Archive) -> None:
        self._filter.load_archive(archive)
        arrays = archive.arrays
        self._free = np.array(arrays["free_run"])
        for key, array in arrays.items():
            if key.startswith("waiting "):
                _, step, name = key.split()
                self._waiting.setdefault(int(step), {})[name] = (
                    np.array(array) if array.ndim else array.item()
                )

    def losses(self) -> list[str]:
        """What the filter has warned of. A checkpoint holds it, so it covers the whole run."""
        findings = self._filter.warnings_given
        return [message for topic, message in findings.items() if topic != "minimum"]

    def notes_on_bound(self) -> list[str]:
        """Clean air and empty stores lie at zero by nature, so that bound gets only a note."""
        if "minimum" not in self._filter.warnings_given:
            return []
        return [
            f"{self._filter.raised[0]:,} values of members were lifted to zero, with their mean "
            "kept where that was possible. Near zero the spread is narrower for that."
        ]

    def _correct(self, last_step: int, innovations: bool = False) -> None:
        self._filter.correct(innovations=innovations)
        if self._filter.step == last_step:
            self._filter.finish()

    def _released(self, last_step: int) -> Iterator[tuple[int, Record, Array, Array]]:
        """Takes the records that are final off the queue. Each has its step, mean and variance."""
        kf = self._filter
        final = kf.final_step if kf.step < last_step else kf.step
        if not (steps := [step for step in self._waiting if step <= final]):
            return
        estimates = kf.smoothed(steps[0], final)
        for step in steps:
            found = estimates[step - steps[0]]
            converged = found.window is None or found.window.converged
            yield (
                step,
                self._waiting.pop(step) | {"converged": converged},
                found.mean,
                found.variance,
            )


def filter_sizes(chosen: FilterSettings, modes: int, members: int) -> dict[str, int]:
    """Defaults for the sizes that this method has."""
    sizes = {}
    if chosen.has_members:
        sizes["members"] = chosen.members or max(members, chosen.modes or 0)
    if chosen.method.startswith("rrsqrt"):
        sizes["modes"] = min(modes, sizes.get("members", modes))
    return sizes | {key: _SMOOTHED_STEPS for key in ("lag", "window") if key in chosen.own_keys}


def new_filter(
    chosen: FilterSettings,
    problem: tuple[pk.Model, pk.Observations, Array, CovarianceLike],
    weights: Array,
    comm: Any,
    **for_ensembles: Any,
) -> Any:
    options: dict[str, Any] = {"comm": comm}
    if chosen.method.startswith("rrsqrt"):
        options |= {"modes": chosen.modes, "weights": weights}
    if chosen.has_members:
        options |= {"members": chosen.members, "seed": chosen.seed, "rotate": bool(chosen.rotate)}
        options |= {"inflation": _inflation(chosen), **for_ensembles}
    options |= {
        key: value for key in chosen.own_keys if (value := getattr(chosen, key)) is not None
    }
    name = next(name for name in pk.__all__ if name.lower() == chosen.method)
    with collecting() as said:
        kf = getattr(pk, name)(*problem, **options)
    for message in said:
        if not message.startswith("weights"):  # those are ours, and no key of the user's
            warn(message, pk.IgnoredInputWarning)
    return kf


def _inflation(chosen: FilterSettings) -> InflationLike:
    if isinstance(chosen.inflation, str):
        return pk.AdaptiveInflation()
    return pk.RTPS(chosen.relaxation) if chosen.relaxation else chosen.inflation or 1.0
