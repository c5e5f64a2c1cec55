"""Kalman filters for large models: tuned Fortran, driven from Python.

The names in ``__all__`` are the public interface. The modules that define them are private.
Their examples assume ``import numpy as np`` and ``import pykalman900 as pk``.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pykalman900._runtime.native import VERSION as __version__
from pykalman900.analysis import analyse
from pykalman900.builders import add_correlated_noise, correlated_root
from pykalman900.coupling.blackbox import BlackBoxModel
from pykalman900.coupling.compiled import CompiledModel
from pykalman900.coupling.restart import Restart
from pykalman900.covariances import SquareRoot
from pykalman900.derivatives import check_adjoint, check_tangent
from pykalman900.diagnostics import (
    coverage,
    crps,
    desroziers,
    innovation_statistics,
    rank_histogram,
)
from pykalman900.dual.calibrated import Calibration
from pykalman900.dual.calibration import calibrate
from pykalman900.dual.filter import DualENKF
from pykalman900.dual.fitting import Fit, fit
from pykalman900.dual.parameters import Forcing, Parameter
from pykalman900.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    IgnoredInputWarning,
    InputError,
    ModelError,
    NumericalError,
    UnusableFilterError,
)
from pykalman900.fields import Fields
from pykalman900.filters.ekf import EKF
from pykalman900.filters.enoi import EnOI
from pykalman900.filters.ensemble import ENKF, ETKF, RRSQRTENKF, DEnKF
from pykalman900.filters.particle import ParticleFilter
from pykalman900.filters.result import Estimate, ParameterEstimate, Result, Window
from pykalman900.filters.rrsqrtkf import RRSQRTKF
from pykalman900.filters.ukf import UKF
from pykalman900.hooks import Model
from pykalman900.inflation import RTPS, AdaptiveInflation
from pykalman900.localization import Localization
from pykalman900.models.lorenz import Lorenz63, Lorenz96
from pykalman900.observations import Observations
from pykalman900.quality import Innovations, QualityControl, RelativeError
from pykalman900.smoothers.enks import EnKS
from pykalman900.smoothers.ensemble import En3DVar, En4DVar, HEnF, HEnS
from pykalman900.smoothers.rts import RTS
from pykalman900.smoothers.static import Var3D, Var4D

if TYPE_CHECKING:
    from pykalman900 import chaos, plots
    from pykalman900.applications.running import Run, run_experiment
    from pykalman900.grids.model_grid import ModelGrid
    from pykalman900.io.measurements import read_observations
    from pykalman900.io.units import convert_units
    from pykalman900.models.runoff import Runoff

# These need pandas, matplotlib or much of SciPy, so they load on first use.
_LATE = {
    "read_observations": "io.measurements",
    "convert_units": "io.units",
    "plots": "plots",
    "chaos": "chaos",
    "topology": "topology",
    "ModelGrid": "grids.model_grid",
    "Run": "applications.running",
    "run_experiment": "applications.running",
    "Runoff": "models.runoff",
}

__all__ = [
    "EKF",
    "ENKF",
    "ETKF",
    "RRSQRTENKF",
    "RRSQRTKF",
    "RTPS",
    "RTS",
    "UKF",
    "AdaptiveInflation",
    "ApproximationWarning",
    "BlackBoxModel",
    "Calibration",
    "CompiledModel",
    "ConvergenceWarning",
    "DEnKF",
    "DualENKF",
    "En3DVar",
    "En4DVar",
    "EnKS",
    "EnOI",
    "Estimate",
    "Fields",
    "Fit",
    "Forcing",
    "HEnF",
    "HEnS",
    "IgnoredInputWarning",
    "Innovations",
    "InputError",
    "Localization",
    "Lorenz63",
    "Lorenz96",
    "Model",
    "ModelError",
    "ModelGrid",
    "NumericalError",
    "Observations",
    "Parameter",
    "ParameterEstimate",
    "ParticleFilter",
    "QualityControl",
    "RelativeError",
    "Restart",
    "Result",
    "Run",
    "Runoff",
    "SquareRoot",
    "UnusableFilterError",
    "Var3D",
    "Var4D",
    "Window",
    "__version__",
    "add_correlated_noise",
    "analyse",
    "calibrate",
    "chaos",
    "check_adjoint",
    "check_tangent",
    "convert_units",
    "correlated_root",
    "coverage",
    "crps",
    "desroziers",
    "fit",
    "innovation_statistics",
    "plots",
    "rank_histogram",
    "read_observations",
    "run_experiment",
    "topology",
]


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_LATE[name]}")
    return module if name == _LATE[name] else getattr(module, name)
