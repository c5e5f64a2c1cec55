"""The ways to give an ensemble back the spread that its small size loses."""

from dataclasses import dataclass
from typing import TypeAlias

from pykalman900._runtime.arrays import real_number


@dataclass(frozen=True)
class RTPS:
    """Relaxation to prior spread: each variable gets back ``share`` of the spread it has lost."""

    share: float

    def __post_init__(self) -> None:
        real_number(self.share, "RTPS's share", 0, 1)


@dataclass(frozen=True)
class AdaptiveInflation:
    """A factor between 1 and ``largest``, estimated from the innovations as the filter runs.

    ``deviation`` is how much its square may be expected to change from one analysis to the next.
    With localization, each position has its own factor.
    """

    deviation: float = 0.04
    largest: float = 2.0

    def __post_init__(self) -> None:
        real_number(self.deviation, "AdaptiveInflation's deviation", 0, 10)
        real_number(self.largest, "AdaptiveInflation's largest", 1, 100)


InflationLike: TypeAlias = float | RTPS | AdaptiveInflation
