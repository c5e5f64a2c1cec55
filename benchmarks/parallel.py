"""What MPI gains: speed on 2 ranks, the balance of the farm on 4, and memory per rank on 4.

It needs the MPI build and Linux, and starts mpirun itself. Every rank has one thread.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from timing import resident

import pykalman900 as pk

ROUNDS = 5
NAPS = np.random.default_rng(0).lognormal(np.log(0.05), 0.7, 50)  # seconds, one for each member


def busy_model(comm: Any) -> float:
    """Seconds for one cycle with a model that computes for some 20 ms a member."""

    def step(l: int, x: np.ndarray) -> np.ndarray:
        for _ in range(200):
            x += 0.001 * np.sin(np.roll(x, 1))
        return x

    observations = pk.Observations(np.ones((1, 100)), operator=range(0, 10_000, 100), error=1.0)
    model = pk.Model(step, error=0.01)
    kf = pk.ENKF(model, observations, np.zeros(10_000), 1.0, members=50, seed=1, comm=comm)
    start = time.perf_counter()
    kf.run()
    return time.perf_counter() - start


def gains(comm: Any) -> list[float]:
    """One rank and all take short turns, since a shared machine's speed drifts."""
    ratios = []
    for _ in range(4 * ROUNDS + 1):
        alone = busy_model(None) if comm.rank == 0 else 0
        waiting = comm.Ibarrier()
        while not waiting.Test():
            time.sleep(0.01)
        ratios.append(alone / max(comm.allgather(busy_model(comm))))
    return ratios


def sleeping_model(comm: Any) -> float:
    """Seconds for one prediction in which each member sleeps for as long as its state says."""

    def step(l: int, x: np.ndarray) -> np.ndarray:
        time.sleep(x[0])
        return x

    members = np.repeat(NAPS[:, None], 1000, axis=1)
    kf = pk.ENKF(pk.Model(step), pk.Observations({}, error=1.0), ensemble=members, comm=comm)
    start = time.perf_counter()
    kf.predict()
    return time.perf_counter() - start


def peak_memory(comm: Any, kind: type, n: int, **options: int) -> float:
    """Bytes above the idle level, to build a filter and run two cycles."""
    Path("/proc/self/clear_refs").write_text("5")
    idle = resident("VmRSS")
    model = pk.Model(lambda l, x: 0.9 * np.roll(x, 1), error=0.01)
    observations = pk.Observations(np.ones((2, 100)), operator=range(0, n, n // 100), error=1.0)
    kf = kind(model, observations, np.zeros(n), 1.0, comm=comm, **options)
    for _ in range(2):
        kf.predict()
        kf.correct()
    return resident("VmHWM") - idle


JOBS = {
    "busy": gains,
    "sleeping": sleeping_model,
    "ensemble": lambda comm: peak_memory(comm, pk.ENKF, 4_000_000, members=50, seed=1),
    "ekf": lambda comm: peak_memory(comm, pk.EKF, 4000),
}


def measured(job: str, ranks: int) -> Any:
    """The largest figure of any rank."""
    launch = ["mpirun", "--oversubscribe", "--timeout", "600", "-n", str(ranks)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [*launch, sys.executable, __file__, job]
    return json.loads(subprocess.check_output(command, env=environment))


def report(name: str, ratios: list[float], target: str) -> None:
    low, middle, high = np.percentile(ratios, [0, 50, 100])
    print(f"{name:62} {middle:.2f} (range {low:.2f}-{high:.2f})  target {target}", flush=True)


def main() -> None:
    report("speed of 2 ranks over 1, with a busy model", measured("busy", 2), "at least 1.8")
    bound = max(NAPS.sum() / 4, NAPS.max())  # no schedule is shorter
    delays = [measured("sleeping", 4) / bound for _ in range(ROUNDS)]
    report("uneven tasks on 4 ranks, over the best schedule", delays, "at most 1.15")
    for job in ("ensemble", "ekf"):
        serial = measured(job, 1)
        name = f"{job}: peak memory of a rank of 4, over the serial {serial / 1e6:,.0f} MB"
        report(name, [measured(job, 4) / serial], "at most 0.40")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        from mpi4py import MPI

        figure = max(MPI.COMM_WORLD.allgather(JOBS[sys.argv[1]](MPI.COMM_WORLD)))
        if MPI.COMM_WORLD.rank == 0:
            print(figure)
