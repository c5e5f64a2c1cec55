"""What the model carries: one inert variable, or ozone and its precursors together."""

from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.errors import InputError
from pykalman900.experiment.settings import ModelSettings, Settings
from pykalman900.io.units import (
    USUAL_REFERENCE,
    convert_units,
    likelier_units,
    needs_temperature,
    plain_variable,
)
from pykalman900.models.transport import SPECIES
from pykalman900.network.monitoring import Network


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


def mixtures(network: Network, settings: Settings, notes: list[str]) -> list[Mixture]:
    """The network's variables in groups that run together. What is assumed goes to ``notes``."""
    given = settings.observations.reference_temperature
    found = _grouped(network, settings.model, given or USUAL_REFERENCE, notes)
    converted = {*network.in_mixed_units} | {
        name
        for mixture in found
        for name in mixture.variables
        if mixture.reacting and needs_temperature([network.units[name], "ppb"])
    }
    if converted and given is None:
        notes.append(
            f"Masses of {' and '.join(sorted(converted))} were converted to mixing ratios at "
            f"{USUAL_REFERENCE} K, as in the European Union. Set reference_temperature under "
            "[observations] to 298.15 for the US, or to 273.15 for China before September 2018."
        )
    elif given is not None and not converted:
        reason = "no mass is converted to a mixing ratio"
        warn_no_effect("reference_temperature under [observations]", reason)
    return found


def _grouped(
    network: Network, model: ModelSettings, temperature: float, notes: list[str]
) -> list[Mixture]:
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
    scales = [
        float(convert_units(1.0, name, "ppb", network.units[name], temperature=temperature))
        for name in reactive
    ]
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
