"""Model noise, the transport step, the rainfall filter and the mesh."""

import time

import numpy as np
from analyses import MEMBERS, N, ensemble_of
from numpy_transport import advanced
from timing import Work, in_fresh_process, race, report, resident

import pykalman900 as pk
from pykalman900._runtime.kernels import Kernels, Noise
from pykalman900.models.grid import Grid
from pykalman900.models.transport import Flow, advance


def noise_pair() -> tuple[Work, Work]:
    """Ours is the routine that ``predict`` calls. NumPy draws a member at a time, into a buffer."""
    ensemble, variances, rng = ensemble_of(), np.full(N, 0.25), np.random.default_rng(0)
    deviations, draws, no_root = np.sqrt(variances), np.empty(N), np.empty((0, N))

    def theirs() -> None:
        for member in ensemble:
            member += np.multiply(rng.standard_normal(out=draws), deviations, out=draws)

    def ours() -> None:
        Kernels(float).add_noise(ensemble, Noise(variances, no_root), seed=1, step=0)

    for work in (ours, theirs):
        ensemble[:] = 0
        work()
        np.testing.assert_allclose([ensemble.mean(), ensemble.std()], [0, 0.5], atol=1e-3)
    return Work(ours), Work(theirs)


def noise() -> None:
    ours, theirs = race(*noise_pair(), rounds=5)
    report("Diagonal model noise: speed over NumPy", theirs / ours, least=3)


def transport_pair() -> tuple[Work, Work]:
    """An hour on 27,000 cells, which is the size of the Santiago twin."""
    rng, (nz, ny, nx) = np.random.default_rng(0), (16, 41, 41)
    grid = Grid(nx, ny, 2000.0, np.geomspace(30, 300, nz))
    winds = rng.normal(3, 0.1, (nz, ny, nx + 1)), rng.normal(-2, 0.1, (nz, ny + 1, nx))
    flow, first = Flow(*winds, 200.0, np.full(nz - 1, 20.0)), rng.random((MEMBERS, grid.size))
    members = first.copy()
    ours = Work(
        lambda: advance(grid, flow, 3600, members, 0.01, 0.5), lambda: np.copyto(members, first)
    )
    substeps = ours.run()
    theirs = Work(lambda: advanced(grid, flow, 3600 / substeps, substeps, first, 0.01, 0.5))
    np.testing.assert_allclose(theirs.run(), members, rtol=1e-10)
    return ours, theirs


def transport() -> None:
    ours, theirs = race(*transport_pair(), rounds=3)
    report("Transport step: speed over the same scheme in NumPy", theirs / ours, least=10)


def rainfall() -> None:
    rain = np.random.default_rng(0).gamma(0.3, 12, (3650, 40))
    large = Work(lambda: pk.chaos.penkf(rain, members=400))
    paper, one, two = race(Work(lambda: pk.chaos.penkf(rain[:520, :10])), large.on(1), large.on(2))
    report("PEnKF, 10 gauges, 520 days and 100 members, in seconds", paper, most=1)
    report("  two threads over one, 40 gauges, 3,650 days, 400 members", one / two, least=1.7)


def built(degree: int) -> tuple[float, int]:
    build, before, start = pk.topology.hexagonal, resident(), time.perf_counter()
    build("IB", degree)
    return time.perf_counter() - start, resident("VmHWM") - before


def mesh() -> None:
    small, large = np.array([[in_fresh_process(built, k) for _ in range(3)] for k in (130, 260)])
    report("A mesh of 1,014,000 cells, in seconds", small[:, 0])
    report("  time at 4 times the cells", large[:, 0] / small[:, 0])
    report("  memory at 4 times the cells", large[:, 1] / small[:, 1])
