"""A twin of a global CO plume: ``plume.py``, or ``mpirun -n 4 python -m mpi4py plume.py --mpi``.

The wind crosses the poles. The model knows nothing of the fire that feeds the plume.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pykalman900 as pk
from pykalman900.topology import Tracer, hexagonal

STEPS, SECONDS, STATIONS, BACKGROUND, ERROR = 32, 6 * 3600, 200, 80.0, 3.0  # ppb


def wind(latitude: np.ndarray, longitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A solid rotation at up to 20 m/s, about an axis that leans by 60 degrees."""
    north, east, lean = np.radians(latitude), np.radians(longitude), np.radians(60)
    eastward = np.cos(north) * np.cos(lean) + np.sin(north) * np.cos(east) * np.sin(lean)
    return 20 * eastward, -20 * np.sin(east) * np.sin(lean)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--mpi", action="store_true", help="split the globe over 4 ranks")
mesh, comm = hexagonal("IB", 8).split(hexagonal("TA", 1)), None
if parser.parse_args().mpi:
    from mpi4py import MPI

    comm = mesh.communicator(MPI.COMM_WORLD)

rng, truth = np.random.default_rng(0), [np.full(len(mesh), BACKGROUND)]
fire = 3e-3 * np.exp(-np.square(mesh.positions - [0.17, -0.98, 0.0]).sum(axis=1) / 0.04)
nature = Tracer(mesh, wind, SECONDS, source=fire)
for step in range(STEPS):
    truth.append(nature.step(step, truth[-1]))
stations = rng.choice(len(mesh), STATIONS, replace=False)
values = rng.normal(np.array(truth)[1:, stations], ERROR)

mine = mesh.owners == comm.rank if comm else slice(None)
noise = pk.SquareRoot(pk.correlated_root(6371 * mesh.positions, 10.0, 1500).modes[:, mine])
model = Tracer(mesh, wind, SECONDS, error=noise, comm=comm)
places = mesh.coordinates
analysis = pk.ETKF(
    model,
    pk.Observations(values, operator=stations, error=ERROR**2),
    truth[0][mine],
    noise,
    members=30,
    seed=1,
    localization=pk.Localization(places[mine], places[stations], 4000, great_circle=True),
    comm=comm,
    split=bool(comm),
).run()

free_run = truth[0][mine]
for step in range(STEPS):
    free_run = model.step(step, free_run)
fields = np.array([truth[-1][mine], analysis.mean[-1], free_run])
if comm:
    fields = np.hstack(comm.allgather(fields))
if not comm or comm.rank == 0:
    weights = mesh.areas * ~np.isin(np.arange(len(mesh)), stations)
    figure, panels = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained")
    for name, field, axes in zip(("Truth", "Analysis", "Free run"), fields, panels, strict=True):
        cells = mesh.draw(field, axes, centre=(35, -70), clim=(BACKGROUND, fields[0].max()))
        axes.set_title(name)
        if name != "Truth":
            error = np.average((field - fields[0]) ** 2, weights=weights) ** 0.5
            print(f"{name}: RMSE {error:.12g} ppb where there is no station")
    figure.colorbar(cells, label="CO, ppb")
    figure.suptitle(f"A twin after {STEPS * SECONDS // 86400} days, with {STATIONS} stations")
    figure.savefig("plume.png")
