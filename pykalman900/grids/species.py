"""Which measured species a model's variable is, by the names that chemistry models use."""

import re

from pykalman900.io.names import POLLUTANTS, plain_variable

# The forms of a name, the surest first. The group is the species.
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        r"(.+)",
        r"(?:SpeciesRst|SpeciesConcVV|SpeciesConc|SPC)_(.+)",  # GEOS-Chem
        r"(.+)_conc|g(o3)",  # CAMS
        r"(.+?)_?(?:vmr|mmr)|(?:vmr|mmr|conc|surf_ppb|surf_ug)_?(.+)",
        r"(.+)_(?:dry|tot)",  # particles in WRF-Chem and CMAQ
        r"(.+)_(?:8hrmax|1hrmax|mda8|avg)",  # CMAQ's daily files
    )
]
_OTHER_NAMES = {"pm2p5": "PM2.5", "atotij": "PM2.5"}
_STANDARD_NAME = re.compile(r"(?:mole|mass)_(?:fraction|concentration)_of_(.+?)_in_air")
_PARTICLES = re.compile(r"_(ambient|dry|dried)_aerosol.*")


def species_of(name: str, standard_name: str) -> tuple[str, int] | None:
    """Return the species, and a rank that is lower for a surer name."""
    labels = []
    for form in _FORMS:
        match = form.fullmatch(name)
        labels.append(match[match.lastindex or 0] if match else "")
    described = _STANDARD_NAME.fullmatch(standard_name)
    labels.append(_PARTICLES.sub("", described[1]) if described else "")
    for rank, label in enumerate(labels):
        plain = _OTHER_NAMES.get(label.lower()) or plain_variable(label)
        if plain in POLLUTANTS:
            return plain, rank
    return None
