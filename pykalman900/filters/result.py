"""What a run gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pykalman900._runtime.arrays import Array
from pykalman900.errors import InputError
from pykalman900.quality import Innovations

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class Window:
    """How a variational method fared on the steps after ``start``, up to ``end``."""

    start: int
    end: int
    iterations: int
    converged: bool
    cost: float
    adjoint: bool  # whether the gradient came from an adjoint


@dataclass(frozen=True, eq=False)
class ParameterEstimate:
    """``lower`` to ``upper`` is the 90% interval. In a result, the steps are the first axis."""

    mean: Array
    spread: Array
    lower: Array
    upper: Array
    held: Array  # the steps so far at which its spread was kept from collapsing


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The analysis at one step. Its arrays are its own, and have the state's shape."""

    step: int
    mean: Array
    variance: Array
    variance_kept: float
    innovations: Innovations | None = None
    filtered_mean: Array | None = None  # of a smoother: without the later observations
    filtered_variance: Array | None = None
    window: Window | None = None
    parameters: Mapping[str, ParameterEstimate] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """The analyses of a run. Row ``k`` of each array belongs to step ``steps[k]``."""

    steps: Array
    mean: Array
    variance: Array
    variance_kept: Array
    innovations: Innovations | None = None
    probability: Array | None = None  # of a forecast, to lie above its threshold
    filtered_mean: Array | None = None  # of a smoother: without the later observations
    filtered_variance: Array | None = None
    windows: tuple[Window, ...] = ()
    parameters: Mapping[str, ParameterEstimate] | None = None

    def to_xarray(self, dims: Sequence[str] | None = None) -> "xarray.Dataset":
        """The result with labels. ``dims`` names the axes of the state."""
        import xarray

        rank = self.mean.ndim - 1
        if dims is None:
            dims = ["state"] if rank == 1 else [f"axis_{axis}" for axis in range(rank)]
        names = ["step", dims] if isinstance(dims, str) else ["step", *dims]
        if len(names) != rank + 1:
            raise InputError(f"dims has {len(names) - 1} names, but the state has {rank} axes.")
        kinds = "mean", "variance", "probability", "filtered_mean", "filtered_variance"
        arrays = {name: getattr(self, name) for name in kinds}
        return xarray.Dataset(
            {name: (names, array) for name, array in arrays.items() if array is not None}
            | {"variance_kept": (["step"], self.variance_kept)},
            coords={"step": self.steps},
        )
