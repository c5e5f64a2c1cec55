"""From the [parameters] section to the priors of a black-box model's uncertain inputs."""

from typing import Any

from pykalman900.applications.blackbox.settings import DUAL_OPTIONS, BlackBoxSettings
from pykalman900.dual.parameters import Parameter
from pykalman900.errors import InputError

OF_PARAMETER = "parameter "  # before its name, among the fields of a step's record


def priors_of(settings: BlackBoxSettings) -> dict[str, Parameter]:
    """Return each parameter's prior, by its name."""
    priors = {}
    for name, given in (settings.parameters or {}).items():
        try:
            priors[name] = Parameter(**given.model_dump(exclude_none=True))
        except InputError as error:
            raise InputError(f"[parameters.{name}]: {error}") from None
    return priors


def dual_options(settings: BlackBoxSettings) -> dict[str, Any] | None:
    """Return the further arguments of ``DualENKF``, or None if there are no parameters."""
    if not settings.parameters:
        return None
    given = settings.filter.model_dump(include=set(DUAL_OPTIONS), exclude_none=True)
    # A second run of each member would double the cost.
    return {"parameters": priors_of(settings), "joint": True} | given
