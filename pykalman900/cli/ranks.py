"""What a command does when mpirun or srun has started several copies of it."""

import argparse
import sys
from importlib import util
from pathlib import Path

from pykalman900._runtime.native import HAS_MPI
from pykalman900.parallel.communicators import HOW_TO_GET_MPI
from pykalman900.parallel.launcher import can_reach_other_ranks, launched_rank


def takes_part(options: argparse.Namespace) -> bool:
    """Sets ``comm`` and ``rank``. Without a communicator, rank 0 does the work alone."""
    options.comm, options.rank = None, 0
    rank = launched_rank()
    if rank is None:
        return True
    if options.command not in ("run", "analyse"):
        reason = f"{options.command} runs on one process, so rank 0 does it alone."
    elif not can_reach_other_ranks():
        reason = (
            "srun started several tasks with no PMI, so rank 0 runs alone. Use mpirun or "
            "srun --mpi=pmix. If each task is a job of its own, set PYKALMAN900_MPI=0."
        )
    elif not (HAS_MPI and util.find_spec("mpi4py")):
        reason = f"this build has no MPI, so rank 0 runs alone. {HOW_TO_GET_MPI}"
    else:
        from mpi4py import MPI

        # Ranks that were given other output folders have other jobs.
        jobs = MPI.COMM_WORLD.allgather(Path(options.output).resolve())
        comm = MPI.COMM_WORLD.Split(jobs.index(jobs[MPI.COMM_WORLD.rank]))
        if MPI.COMM_WORLD.size == 1 and rank > 0:
            reason = "MPI does not see the other ranks, so rank 0 runs alone. Check the launcher."
        else:
            options.comm, options.rank = comm, comm.rank
            return True
    if rank == 1:
        print(f"pykalman900: {reason}", file=sys.stderr)
    return rank == 0
