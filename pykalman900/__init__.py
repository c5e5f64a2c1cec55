"""Kalman filters for large models: tuned Fortran, driven from Python.

The names in ``__all__`` are the public interface. The modules that define them are private.
"""

from pykalman900._native import VERSION as __version__
from pykalman900.analysis import analyse
from pykalman900.coupling.blackbox import BlackBoxModel
from pykalman900.coupling.compiled import CompiledModel
from pykalman900.coupling.restart import Restart
from pykalman900.covariances import SquareRoot
from pykalman900.errors import InputError, ModelError, NumericalError, UnusableFilterError
from pykalman900.fields import Fields
from pykalman900.filters.ekf import EKF
from pykalman900.filters.ensemble import ENKF, RRSQRTENKF
from pykalman900.filters.result import Estimate, Result
from pykalman900.filters.rrsqrtkf import RRSQRTKF
from pykalman900.hooks import Model
from pykalman900.observations import Observations

__all__ = [
    "EKF",
    "ENKF",
    "RRSQRTENKF",
    "RRSQRTKF",
    "BlackBoxModel",
    "CompiledModel",
    "Estimate",
    "Fields",
    "InputError",
    "Model",
    "ModelError",
    "NumericalError",
    "Observations",
    "Restart",
    "Result",
    "SquareRoot",
    "UnusableFilterError",
    "__version__",
    "analyse",
]
