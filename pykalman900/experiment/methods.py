"""From the [filter] section to a filter."""

from pathlib import Path
from typing import Any

import numpy as np

import pykalman900 as pk
from pykalman900._archive import Contents
from pykalman900._arrays import Array
from pykalman900.covariances import CovarianceLike
from pykalman900.experiment.settings import FilterSettings
from pykalman900.inflation import InflationLike


class FilterAndFreeRun:
    """The state of an experiment, as a checkpoint holds it."""

    _filter: Any
    _free: Array

    def checkpoint(self) -> tuple[dict[str, Any], Contents]:
        header, arrays = self._filter._checkpoint()
        return header, arrays | {"free_run": self._free}

    def can_restore(self, arrays: dict[str, Array]) -> bool:
        return True

    def restore(self, path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._filter._restore(path, header, arrays)
        self._free = np.array(arrays["free_run"])


def filter_sizes(chosen: FilterSettings, modes: int, members: int) -> dict[str, int]:
    """Defaults for the sizes that this method has."""
    sizes = {}
    if chosen.has_members:
        sizes["members"] = chosen.members or max(members, chosen.modes or 0)
    if chosen.method.startswith("rrsqrt"):
        sizes["modes"] = min(modes, sizes.get("members", modes))
    return sizes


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
    name = next(name for name in pk.__all__ if name.lower() == chosen.method)
    return getattr(pk, name)(*problem, **options)


def _inflation(chosen: FilterSettings) -> InflationLike:
    if isinstance(chosen.inflation, str):
        return pk.AdaptiveInflation()
    return pk.RTPS(chosen.relaxation) if chosen.relaxation else chosen.inflation or 1.0


def variance_at(kf: Any, sampler: Any) -> Array:
    """The variance of ``sampler @ state``, for a sparse sampler."""
    used = np.unique(sampler.indices)
    picked = sampler[:, used]
    if isinstance(kf, pk.EKF):
        return np.asarray((picked * (picked @ kf._covariance_of(used))).sum(axis=1).clip(0))
    if isinstance(kf, pk.RRSQRTKF):
        return np.asarray(np.square(picked @ kf._rows.picked(kf._root(), used).T).sum(axis=1))
    return np.asarray((picked @ kf._rows.picked(kf._members(), used).T).var(axis=1, ddof=1))
