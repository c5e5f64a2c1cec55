"""Polynomial chaos, after Sanchez et al. (2015): expansions, a filter, and rainfall."""

from pykalman900.chaos.density import fokker_planck
from pykalman900.chaos.expansion import Expansion, quadrature
from pykalman900.chaos.families import (
    Charlier,
    Family,
    Hahn,
    Hermite,
    Jacobi,
    Krawtchouk,
    Laguerre,
    Legendre,
    Meixner,
)
from pykalman900.chaos.filter import ChaosFilter
from pykalman900.chaos.rainfall import Rainfall, penkf

__all__ = [
    "ChaosFilter",
    "Charlier",
    "Expansion",
    "Family",
    "Hahn",
    "Hermite",
    "Jacobi",
    "Krawtchouk",
    "Laguerre",
    "Legendre",
    "Meixner",
    "Rainfall",
    "fokker_planck",
    "penkf",
    "quadrature",
]
