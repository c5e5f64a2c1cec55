"""What the model carries: one inert variable, or ozone and its precursors together."""

from dataclasses import dataclass

import numpy as np

from pykalman900.errors import InputError
from pykalman900.experiment.network import Network
from pykalman900.experiment.settings import ModelSettings
from pykalman900.io.units import convert_units, likelier_units, plain_variable
from pykalman900.models.transport import SPECIES


@dataclass(frozen=True)
class Habits:
    """How a kind of pollutant behaves. docs/transport.md says how these were chosen."""

    offset: float  # relative errors are of the value plus this share of its mean
    reading: float  # a reading's error, over the scatter between nearest neighbours
    common: float  # the share of the model's error that the whole grid has in common
    nugget: float  # of the kriging that spreads the stations' daily corrections
    pattern: float  # how broad the emissions are, over the grid's width
    upwind_km: float


_EMITTED = Habits(offset=0.4, reading=0.68, common=0.1, nugget=0.33, pattern=0.2, upwind_km=30)
_REGIONAL = Habits(offset=1.0, reading=0.55, common=0.35, nugget=0.1, pattern=0.9, upwind_km=100)


@dataclass(frozen=True)
class Mixture:
    """The variables that are assimilated together. The other lists have an entry for each."""

    variables: list[str]
    species: list[int]  # its field in the state
    scales: list[float]  # its unit, in one of the model's: ppb if they react, or else its own
    reacting: bool

    @property
    def fields(self) -> int:
        return len(SPECIES) if self.reacting else 1

    @property
    def habits(self) -> Habits:
        return _REGIONAL if self.reacting else _EMITTED

    @property
    def name(self) -> str:
        return " and ".join(self.variables)


def mixtures(network: Network, model: ModelSettings, notes: list[str]) -> list[Mixture]:
    reactive = [name for name in network.values if plain_variable(name) in SPECIES]
    obstacle = _obstacle(reactive, network, model)
    if obstacle and model.chemistry:
        raise InputError(f"chemistry under [model] cannot be used: {obstacle}.")
    if obstacle or model.chemistry is False:
        if reactive:
            reason = obstacle or "chemistry is off"
            notes.append(
                f"{' and '.join(reactive)} react in the air, but are taken as inert: {reason}."
            )
        return [Mixture([name], [0], [1.0], False) for name in network.values]
    reactive.sort(key=lambda name: SPECIES.index(plain_variable(name)))
    species = [SPECIES.index(plain_variable(name)) for name in reactive]
    scales = [float(convert_units(1.0, name, "ppb", network.units[name])) for name in reactive]
    inert = [Mixture([name], [0], [1.0], False) for name in network.values if name not in reactive]
    return [*inert, Mixture(reactive, species, scales, True)]


def _obstacle(reactive: list[str], network: Network, model: ModelSettings) -> str | None:
    if "O3" not in map(plain_variable, reactive):
        return "O3 is not one of variables"
    if model.emission is not None:
        return "emission is set, and O3 has none"
    for name in reactive:
        unit = network.units[name]
        try:
            convert_units(1.0, name, unit, "ppb")
        except InputError:
            return f"{name} needs a unit such as ppb or ug/m3. Set unit or units"
        if likelier_units(name, unit, float(np.nanmedian(network.usable(name)))) is not None:
            return f"{name} cannot be in {unit}. Set units"
    return None
