"""From the [filter] section to a filter."""

from pathlib import Path
from typing import Any

import numpy as np

import pykalman900 as pk
from pykalman900._archive import Contents
from pykalman900._arrays import Array
from pykalman900.covariances import CovarianceLike
from pykalman900.experiment.settings import FilterSettings


class FilterAndFreeRun:
    """The state of an experiment, as a checkpoint holds it."""

    _filter: Any
    _free: Array

    def checkpoint(self) -> tuple[dict[str, Any], Contents]:
        header, arrays = self._filter._checkpoint()
        return header, arrays | {"free_run": self._free}

    def restore(self, path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._filter._restore(path, header, arrays)
        self._free = np.array(arrays["free_run"])


def filter_sizes(chosen: FilterSettings, modes: int, members: int) -> dict[str, int]:
    """Defaults for the sizes that this method has."""
    sizes = {}
    if chosen.method.endswith("enkf"):
        sizes["members"] = chosen.members or max(members, chosen.modes or 0)
    if chosen.method.startswith("rrsqrt"):
        sizes["modes"] = min(modes, sizes.get("members", modes))
    return sizes


def new_filter(
    chosen: FilterSettings,
    model: pk.Model,
    observations: pk.Observations,
    state: Array,
    covariance: CovarianceLike,
    weights: Array,
    comm: Any,
) -> Any:
    options: dict[str, Any] = {"comm": comm}
    if chosen.method.startswith("rrsqrt"):
        options |= {"modes": chosen.modes, "weights": weights}
    if chosen.method.endswith("enkf"):
        options |= {"members": chosen.members, "seed": chosen.seed}
    return getattr(pk, chosen.method.upper())(model, observations, state, covariance, **options)


def variance_at(kf: Any, sampler: Any) -> Array:
    """The variance of ``sampler @ state``, for a sparse sampler."""
    used = np.unique(sampler.indices)
    picked = sampler[:, used]
    if isinstance(kf, pk.EKF):
        return np.asarray((picked * (picked @ kf._covariance_of(used))).sum(axis=1).clip(0))
    if isinstance(kf, pk.RRSQRTKF):
        return np.asarray(np.square(picked @ kf._rows.picked(kf._root(), used).T).sum(axis=1))
    return np.asarray((picked @ kf._rows.picked(kf._members(), used).T).var(axis=1, ddof=1))
