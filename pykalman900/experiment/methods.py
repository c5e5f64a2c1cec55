"""From the [filter] section to a filter, by the table of methods."""

from dataclasses import dataclass
from typing import Any

from pykalman900._runtime.arrays import Array
from pykalman900._runtime.warnings import collecting, warn
from pykalman900.covariances import CovarianceLike
from pykalman900.errors import IgnoredInputWarning
from pykalman900.experiment.settings import PLAIN_OPTIONS, FilterSettings
from pykalman900.filters.base import Filter
from pykalman900.hooks import Model
from pykalman900.inflation import RTPS, AdaptiveInflation, InflationLike
from pykalman900.localization import Localization
from pykalman900.methods import METHODS
from pykalman900.observations import Observations

_SMOOTHED_STEPS = 6


@dataclass(frozen=True, eq=False)
class Problem:
    """What a model offers to any method. Each takes the parts that apply to it."""

    model: Model
    state: Array
    covariance: CovarianceLike | None
    weights: Array
    localization: Localization | None = None
    minimum: Array | None = None
    maximum: Array | None = None
    ensemble: Array | None = None  # which then stands for the state and its covariance
    dual: dict[str, Any] | None = None  # the arguments of DualENKF, if the model has parameters


def filter_sizes(chosen: FilterSettings, modes: int, members: int) -> dict[str, int]:
    """Return defaults for the sizes that this method has."""
    options, sizes = chosen.row.options, {}
    if "members" in options:
        sizes["members"] = chosen.members or max(members, chosen.modes or 0)
    if "modes" in options:
        sizes["modes"] = min(modes, sizes.get("members", modes))
    return sizes | {key: _SMOOTHED_STEPS for key in ("lag", "window") if key in options}


def new_filter(
    chosen: FilterSettings, problem: Problem, observations: Observations, comm: Any
) -> Filter:
    """Return the chosen method, with those options that its row lists."""
    offered = {key: getattr(chosen, key) for key in (*PLAIN_OPTIONS, "seed", "rotate")}
    offered |= {"inflation": _inflation(chosen), "weights": problem.weights}
    offered |= {"localization": problem.localization}
    offered |= {"minimum": problem.minimum, "maximum": problem.maximum}
    options = {key: offered[key] for key in chosen.row.options if offered[key] is not None}
    first: tuple[Any, ...] = problem.state, problem.covariance
    if problem.ensemble is not None:  # a fixed one stands only for the covariance
        first = (problem.state,) if chosen.row.is_static else ()
    options |= {} if problem.ensemble is None else {"ensemble": problem.ensemble}
    row = chosen.row
    if problem.dual is not None:
        row = METHODS["dualenkf"]
        options |= problem.dual | {"method": chosen.method}
    with collecting() as said:
        kf: Filter = row.filter_class()(problem.model, observations, *first, **options, comm=comm)
    for message in said:
        if not message.startswith("weights"):  # those are ours, and no key of the user's
            warn(message, IgnoredInputWarning)
    return kf


def _inflation(chosen: FilterSettings) -> InflationLike | None:
    if isinstance(chosen.inflation, str):
        return AdaptiveInflation()
    return RTPS(chosen.relaxation) if chosen.relaxation else chosen.inflation
