"""What the model carries: one inert variable, or ozone and its precursors together."""

from dataclasses import dataclass

import numpy as np

from pykalman900._runtime.warnings import warn_no_effect
from pykalman900.applications.transport.constants import EMITTED, REGIONAL, SpeciesDefaults
from pykalman900.applications.transport.settings import ModelSettings, TransportSettings
from pykalman900.errors import InputError
from pykalman900.io.names import plain_variable
from pykalman900.io.units import USUAL_REFERENCE, convert_units, likelier_units, needs_temperature
from pykalman900.models.transport import SPECIES
from pykalman900.network.hourly import HourlyNetwork

O3, NO2 = SPECIES.index("O3"), SPECIES.index("NO2")


@dataclass(frozen=True)
class SpeciesGroup:
    """The variables that are assimilated together. The other lists have an entry for each."""

    variables: list[str]
    species: list[int]  # its field in the state
    scales: list[float]  # its unit, in one of the model's: ppb if they react, or else its own
    reacting: bool

    @classmethod
    def inert(cls, variable: str) -> "SpeciesGroup":
        """Return the group of a variable that goes by itself."""
        return cls([variable], [0], [1.0], reacting=False)

    @property
    def fields(self) -> int:
        """How many species the state has."""
        return len(SPECIES) if self.reacting else 1

    @property
    def defaults(self) -> SpeciesDefaults:
        """The constants that suit it."""
        return REGIONAL if self.reacting else EMITTED

    @property
    def name(self) -> str:
        """For messages."""
        return " and ".join(self.variables)


def species_groups(
    network: HourlyNetwork, settings: TransportSettings, notes: list[str]
) -> list[SpeciesGroup]:
    """Split the variables into groups that run together. What is assumed goes to ``notes``."""
    given = settings.observations.reference_temperature
    found = _grouped(network, settings.model, given or USUAL_REFERENCE, notes)
    converted = {*network.in_mixed_units} | {
        name
        for group in found
        for name in group.variables
        if group.reacting and needs_temperature([network.units[name], "ppb"])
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
    network: HourlyNetwork, model: ModelSettings, temperature: float, notes: list[str]
) -> list[SpeciesGroup]:
    reactive = [name for name in network.units if plain_variable(name) in SPECIES]
    obstacle = _obstacle(reactive, network, model)
    if obstacle and model.chemistry:
        raise InputError(f"chemistry under [model] cannot be used: {obstacle}.")
    if obstacle or model.chemistry is False:
        if reactive:
            reason = obstacle or "chemistry is off"
            verbs = "react in the air, but are" if reactive[1:] else "reacts in the air, but is"
            notes.append(f"{' and '.join(reactive)} {verbs} taken as inert: {reason}.")
        return [SpeciesGroup.inert(name) for name in network.units]
    reactive.sort(key=lambda name: SPECIES.index(plain_variable(name)))
    species = [SPECIES.index(plain_variable(name)) for name in reactive]
    scales = [
        float(convert_units(1.0, name, "ppb", network.units[name], temperature=temperature))
        for name in reactive
    ]
    inert = [SpeciesGroup.inert(name) for name in network.units if name not in reactive]
    return [*inert, SpeciesGroup(reactive, species, scales, True)]


def _obstacle(reactive: list[str], network: HourlyNetwork, model: ModelSettings) -> str | None:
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
