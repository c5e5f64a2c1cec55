"""From the user's mpi4py communicator, or none, to ours."""

from typing import Any

from pykalman900._runtime.communicator import SERIAL, Communicator
from pykalman900._runtime.native import HAS_MPI
from pykalman900._runtime.warnings import as_flag, warn_no_effect
from pykalman900.errors import InputError

HOW_TO_GET_MPI = (
    "Run scripts/setup --mpi, or install Open MPI and ScaLAPACK and then, in the source folder: "
    "pip install '.[mpi]' -Csetup-args=-Dmpi=true"
)


def communicator_of(comm: Any, split: Any = False) -> Communicator:
    """Wrap the user's ``comm``, or stand for this process alone. ``split`` is only checked."""
    if as_flag(split, "split") and comm is None:
        warn_no_effect("split", "there is no comm to split the state over")
    if comm is None:
        return SERIAL
    if not HAS_MPI:
        raise InputError(f"comm needs the MPI build, and this one is serial. {HOW_TO_GET_MPI}")
    try:
        from pykalman900.parallel.mpi import wrapped
    except ImportError as error:
        raise InputError(f"comm needs mpi4py ({error}). {HOW_TO_GET_MPI}") from None
    return wrapped(comm)
