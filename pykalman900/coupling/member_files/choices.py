"""All that a user can choose of an analysis of member files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pykalman900.coupling.reach import ByName, Reach
from pykalman900.grids.levels import End
from pykalman900.io.options import ReadingOptions


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The flags of ``pykalman900 analyse``, by their names."""

    members: Sequence[Path]
    observations: Sequence[str]  # names or patterns
    variables: Sequence[str]
    output: Path
    method: str = "etkf"
    background: Path | None = None
    inflation: float = 1.0
    relaxation: float | None = None
    seed: int | None = None
    reach: Reach = field(default_factory=Reach)
    minimum: ByName = None
    maximum: ByName = None
    reading: ReadingOptions = field(default_factory=ReadingOptions)
    stations: Path | None = None
    mapping: Mapping[str, str] = field(default_factory=dict)
    model_units: Mapping[str, str] = field(default_factory=dict)
    surface: End | None = None
    time: str | None = None
    window_hours: float | None = None
    relative_error: float | None = None
    quality_control: bool | None = None  # None checks the readings of measurement files alone
    withhold: Sequence[str] = ()
    diagnostics: Path | None = None
