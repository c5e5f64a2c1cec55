"""Whether mpirun or srun started this process as one of several, and what they left in it."""

import os

_MPI_RANK = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")
_SIZE = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
# The starts of the variables by which a process takes itself for a rank. Those of the Slurm job
# stay, so that a child can start a step of its own in it.
_LAUNCHER_VARIABLES = (
    *("OMPI_", "PMIX_", "PMI_", "ORTE_", "PRTE_", "HYDI_", "HYDRA_", "MPI_LOCAL", "MPIR_CVAR_CH3_"),
    *("SLURM_PROCID", "SLURM_LOCALID", "SLURM_STEP", "SLURM_SRUN_COMM", "SLURM_PMI"),
)


def launched_rank() -> int | None:
    """None for a process on its own, or if PYKALMAN900_MPI=0 says to act as one."""
    if os.environ.get("PYKALMAN900_MPI") == "0" or _number(_SIZE) == 1:
        return None
    return _number(_MPI_RANK) if can_reach_other_ranks() else _slurm_task()


def can_reach_other_ranks() -> bool:
    """Whether the launcher has a process manager, which plain ``srun`` may lack."""
    return _number(_MPI_RANK) is not None


def environment_for_children() -> dict[str, str]:
    """Our environment, without what would make a child take itself for this rank.

    With no launcher, such variables are the user's own settings of MPI, and they stay.
    """
    if not can_reach_other_ranks() and _slurm_task() is None:
        return dict(os.environ)
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_LAUNCHER_VARIABLES)
    }


def _slurm_task() -> int | None:
    """A batch script itself is task 0 too, but of no step."""
    task = _number(("SLURM_PROCID",))
    return None if task == 0 and "SLURM_STEP_NUM_TASKS" not in os.environ else task


def _number(names: tuple[str, ...]) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)
