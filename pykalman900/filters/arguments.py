"""The documentation of the arguments that several filters share, written once."""

import inspect
import re
from typing import TypeVar

Documented = TypeVar("Documented", bound=type)

_SHARED = """
model : Model
    Advances the state, and says how much error a step adds.
observations : Observations or None
    The measured values, their errors, and how they relate to the state. With None, hand each
    reading to ``correct``.
state : array_like
    The first guess at step 0, of any shape. Its dtype picks single or double precision.
covariance : float, array_like or SquareRoot
    The covariance of its error: a variance, one for each variable, a matrix or a root.
members : int, optional
    How many members to draw from ``state`` and ``covariance``. By default 50.
seed : int, optional
    The same seed gives the same run. By default one is chosen, and ``seed`` tells it.
ensemble : array_like, optional
    Your own members, ``(members, *shape)``, in place of ``state`` and ``covariance``.
inflation : float, RTPS or AdaptiveInflation, default 1
    Widens the spread: a factor on the forecast anomalies before each analysis, or one of the
    two rules. It acts only in an analysis, and can at most double a spread that none reduces.
localization : Localization, optional
    Lets each observation act only nearby.
rotate : bool, default False
    Mixes the members at random after each analysis, keeping their mean and covariance.
minimum : float or array_like, optional
    A bound, or one for each variable, that no member falls below. The mean is kept.
maximum : float or array_like, optional
    Likewise, a bound that no member rises above.
weights : array_like, optional
    Multiplies each variable before the modes are ranked, such as one over its typical
    error. Without weights, the variables with the largest unit take every mode.
window : int, default 3
    How many steps are assimilated together.
update : {"perturbed", "transform"}, default "perturbed"
    ``"perturbed"`` gives each member its own observations. ``"transform"`` minimizes one cost
    for the mean, and shapes the members by its Hessian: better for few members.
iterations : int, default 30
    The most iterations of a minimization.
tolerance : float, default 0.03
    The step, in standard deviations, below which a minimization has converged.
comm : mpi4py.MPI.Comm, optional
    The ranks that share the filter. Every one of them makes the same calls.
split : bool, default False
    With ``comm``: each rank gives and gets only its own slice of the state, and runs the model
    on that slice.
"""
_HEADING = "Parameters\n----------\n"


def with_shared_arguments(kind: Documented) -> Documented:
    """Complete the Parameters in a filter's docstring, which need only list its own arguments.

    An argument that it does not list is described as in its nearest base class, or else as above.
    """
    if kind.__doc__ is None:  # python -OO
        return kind
    entries = _entries(_SHARED)
    for base in reversed(kind.__mro__):
        entries |= _entries(_parts(base.__doc__ or "")[1])
    before, _, after = _parts(kind.__doc__)
    listed = "\n".join(entries[name] for name in inspect.signature(kind).parameters)
    kind.__doc__ = f"{before}\n\n{_HEADING}{listed}\n\n{after}\n"
    return kind


def _parts(docstring: str) -> tuple[str, str, str]:
    """What comes before the sections, the entries under Parameters, and the other sections."""
    before, *sections = re.split(r"\n\n(?=[A-Z][\w ]*\n-+\n)", inspect.cleandoc(docstring))
    own = "".join(text.removeprefix(_HEADING) for text in sections if text.startswith(_HEADING))
    return before, own, "\n\n".join(text for text in sections if not text.startswith(_HEADING))


def _entries(text: str) -> dict[str, str]:
    return {entry.split()[0]: entry for entry in re.findall(r"(?m)^\w+ : .*(?:\n .*)*", text)}
