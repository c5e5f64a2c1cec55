"""Whether mpirun or srun started this process as one of several."""

import os

_RANK = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_SIZE = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def launched_rank() -> int | None:
    """None for a process on its own, or if PYKALMAN900_MPI=0 says to act as one."""
    if os.environ.get("PYKALMAN900_MPI") == "0" or _number(_SIZE) == 1:
        return None
    return _number(_RANK)


def _number(names: tuple[str, ...]) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)
