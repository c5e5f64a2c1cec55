"""3-D: the transport model as an executable, which the filters reach only through its files.

The truth emits twice as much as the filters' model.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
from comparison import compare, four_filters, parser, trajectory

import pykalman900 as pk

HERE, SHAPE, STEPS = Path(__file__).resolve().parent, (3, 6, 7), 16
PARTS = (
    "linalg/kinds.F90 linalg/status.f90 models/mixing.f90 models/advection.f90 "
    "models/chemistry.f90 models/transport.f90"
)

options = parser(__doc__, "three_d").parse_args()
with tempfile.TemporaryDirectory() as scratch:
    sources = [HERE.parents[1] / "fortran" / part for part in PARTS.split()]
    compiler = [os.environ.get("FC", "gfortran"), "-O2", "-o", "city"]
    subprocess.run([*compiler, *sources, HERE / "box/city.f90"], cwd=scratch, check=True)
    (template := Path(scratch, "template")).mkdir()
    shutil.copy(HERE / "box/city.nml", template)
    with scipy.io.FortranFile(template / "restart.unf", "w") as restart:
        restart.write_record(np.array(SHAPE[::-1], np.int32))
        restart.write_record(np.full(SHAPE, 300.0))

    def city(source: float, error: np.ndarray | None = None) -> pk.BlackBoxModel:
        return pk.BlackBoxModel(
            [Path(scratch, "city")],
            template,
            pk.Restart("restart.unf", format="unformatted", record=2, name="CO", shape=SHAPE),
            fill=["city.nml"],
            values=lambda l: {"hour": l + 0.5, "source": source},
            error=error,
        )

    z, y, x = np.indices(SHAPE).reshape(3, -1)
    distance = np.subtract.outer(x, x) ** 2 + np.subtract.outer(y, y) ** 2
    correlation = np.exp(-distance / 8 - np.abs(np.subtract.outer(z, z)))
    size = np.array([80.0, 30.0, 5.0])[z]
    model = city(source=5.0, error=correlation * np.outer(size, size))

    truth = trajectory(city(source=10.0), model.state, STEPS)
    stations = model.fields.indices("CO")[0, [1, 1, 2, 3, 4, 4], [1, 4, 2, 3, 1, 5]]
    values = truth[:, stations] + np.random.default_rng(0).normal(0, 30, (STEPS, len(stations)))
    observations = pk.Observations(values, operator=stations, error=30.0**2)
    prior = 100.0**2 * correlation
    estimates = four_filters(model, observations, model.state, prior, modes=20, members=40)
    estimates = {"free run": trajectory(city(source=5.0), model.state, STEPS), **estimates}

fields = {name: model.fields.unpack(states)["CO"] for name, states in estimates.items()}
compare("3-D: CO over a city", truth.reshape(STEPS, *SHAPE), fields, (0, 3, 2), options.plot)
