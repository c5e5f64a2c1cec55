"""The table of methods. Whatever lists, checks or builds a method by its name reads it here."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal

from pykalman900.errors import InputError


@dataclass(frozen=True)
class Method:
    """One row of the table."""

    name: str  # in an experiment file, on the command line and in a checkpoint
    location: str  # of its class: a module of this package, and a name in it
    # The form in which it holds the error covariance. A background is a fixed one, as it is given.
    holds: Literal["matrix", "modes", "members", "background"]
    options: tuple[str, ...]  # the arguments of its class that an experiment can set
    code: int | None = None  # of its analysis in fortran/analysis/methods.f90, if it is one of them
    in_experiments: bool = True  # whether the key `method` can name it for any model
    is_static: bool = False  # whether one covariance stands for the error of every forecast
    is_filter: bool = True  # or else a function, which takes all observations at once

    def filter_class(self) -> Any:
        """Return the class, which is loaded only now."""
        module, _, name = self.location.rpartition(".")
        return getattr(import_module(f"pykalman900.{module}"), name)

    @property
    def sees_later_observations(self) -> bool:
        """Whether it is a smoother, whose result is a reanalysis."""
        return "lag" in self.options or "window" in self.options or not self.is_filter


_MEMBERS = ("members", "seed", "minimum", "maximum")
_FIXED_ENSEMBLE = (*_MEMBERS, "inflation", "localization")
_ENSEMBLE = (*_FIXED_ENSEMBLE, "rotate")
_OF_4D = ("iterations", "window")
_OF_ESMDA = ("members", "seed", "iterations")
_REDUCED_RANK = ("modes", "weights")
_VARIATIONAL = (*_ENSEMBLE, "update", "iterations")

METHODS = {
    method.name: method
    for method in [
        Method("ekf", "filters.ekf.EKF", "matrix", ()),
        Method("rrsqrtkf", "filters.rrsqrtkf.RRSQRTKF", "modes", _REDUCED_RANK),
        Method("enkf", "filters.ensemble.ENKF", "members", _ENSEMBLE, code=1),
        Method("rrsqrtenkf", "filters.ensemble.RRSQRTENKF", "members", _ENSEMBLE + _REDUCED_RANK),
        Method("etkf", "filters.ensemble.ETKF", "members", _ENSEMBLE, code=2),
        Method("denkf", "filters.ensemble.DEnKF", "members", _ENSEMBLE, code=3),
        Method("enoi", "filters.enoi.EnOI", "members", _FIXED_ENSEMBLE, code=4, is_static=True),
        Method("ukf", "filters.ukf.UKF", "matrix", ()),
        Method("particle", "filters.particle.ParticleFilter", "members", _MEMBERS),
        Method("rts", "smoothers.rts.RTS", "matrix", ("lag",)),
        Method("enks", "smoothers.enks.EnKS", "members", (*_ENSEMBLE, "lag", "damping", "update")),
        Method("var3d", "smoothers.static.Var3D", "background", ("iterations",), is_static=True),
        Method("var4d", "smoothers.static.Var4D", "background", _OF_4D, is_static=True),
        Method("en3dvar", "smoothers.ensemble.En3DVar", "members", _VARIATIONAL),
        Method("en4dvar", "smoothers.ensemble.En4DVar", "members", (*_VARIATIONAL, "window")),
        Method("henf", "smoothers.ensemble.HEnF", "members", _VARIATIONAL),
        Method("hens", "smoothers.ensemble.HEnS", "members", (*_VARIATIONAL, "window")),
        Method("dualenkf", "dual.filter.DualENKF", "members", _ENSEMBLE, in_experiments=False),
        Method("chaos", "chaos.filter.ChaosFilter", "modes", (), in_experiments=False),
        Method(
            "esmda",
            "dual.calibration.calibrate",
            "members",
            _OF_ESMDA,
            in_experiments=False,
            is_filter=False,
        ),
    ]
}

# The ensemble analyses that need no model, as `analyse` offers them.
ANALYSIS_CODES = {name: method.code for name, method in METHODS.items() if method.code}
# Those that update the spread too, as a filter of members and their parameters needs.
FILTER_ANALYSES = tuple(name for name in ANALYSIS_CODES if not METHODS[name].is_static)


def analysis_code(name: Any) -> int:
    """Return the code by which Fortran knows an ensemble analysis."""
    if not isinstance(name, str) or name not in ANALYSIS_CODES:
        raise InputError(f"method must be one of {', '.join(ANALYSIS_CODES)}, not {name!r}.")
    return ANALYSIS_CODES[name]
