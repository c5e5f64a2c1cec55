"""What a user may have stored: checkpoints, pickles, calibrations and runs.

``python tests/stored.py FOLDER`` writes them with the installed version, as a release's fixtures.
"""

import contextlib
import pickle
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import surface

import pykalman900 as pk

ENSEMBLE = {"members": 6, "seed": 3}
OPTIONS = {
    "EKF": {},
    "RRSQRTKF": {"modes": 3},
    "ENKF": ENSEMBLE | {"inflation": 1.1, "minimum": -9},
    "ETKF": ENSEMBLE | {"inflation": pk.AdaptiveInflation()},
    "DEnKF": ENSEMBLE,
    "RRSQRTENKF": ENSEMBLE | {"modes": 2},
    "RTS": {},
    "EnKS": ENSEMBLE | {"lag": 2},
    "Var3D": {},
    "Var4D": {"window": 2},
    "En3DVar": ENSEMBLE,
    "HEnF": ENSEMBLE,
    "En4DVar": ENSEMBLE | {"window": 2},
    "HEnS": ENSEMBLE | {"window": 2},
    "DualENKF": ENSEMBLE | {"parameters": {"drift": pk.Parameter(0, 1)}},
    "ChaosFilter": {"degree": 1},
    "UKF": {"minimum": -9},
    "ParticleFilter": {"members": 40, "seed": 3},
    "EnOI": ENSEMBLE,
}
VALUES = np.sin(np.arange(12.0)).reshape(6, 2)
SAVED_AT = 3  # which is inside a window
UNFINISHED = {
    "blackbox": {
        'method = "enkf"': 'method = "enks"\nlag = 2\ncheckpoint_seconds = 0',
        "members = 20": "members = 4\n[period]\nsteps = 6",
    },
    "runoff": {"[filter]": "[period]\ndays = 70\n[filter]\nmembers = 8\ncheckpoint_seconds = 0"},
    "air-quality": {
        "[model] ": "[model]\nnx = 4\nny = 4\nlayers = 2\n",
        "interval_hours = 1": "checkpoint_seconds = 0",
    },
}
FINISHED_AFTER = 3  # steps of a black box, whose run is then continued


def ring(l, x, parameters=None):
    return 0.6 * x + 0.3 * np.roll(x, 1) + (parameters["drift"] if parameters else 0)


def new_filter(method):
    kind = pk.chaos.ChaosFilter if method == "ChaosFilter" else getattr(pk, method)
    observations = pk.Observations(VALUES, operator=[0, 2], error=0.3, check=pk.QualityControl())
    return kind(pk.Model(ring), observations, np.zeros(3), 1.0, **OPTIONS[method])


def objects():
    """Those that hold no function of the user's."""
    return {
        "model": pk.Lorenz63(0.05, error=0.1),
        "observations": pk.Observations(
            VALUES, operator=[0, 2], error=pk.RelativeError(1, floor=1)
        ),
        "covariance": pk.SquareRoot(np.tril(np.ones((3, 3)))),
        "localization": pk.Localization(np.arange(3), [0, 2], 2.5),
        "inflation": pk.RTPS(0.5),
        "parameter": pk.Parameter(1, 9, log=True),
        "forcing": pk.Forcing(np.arange(6), 0.1),
        "fields": pk.Fields({"a": [1, np.nan], "b": [2, 3]}),
        "expansion": pk.chaos.Expansion.project(np.exp, pk.chaos.Krawtchouk(4, 0.5), 2),
        "mesh": pk.topology.hexagonal("TA", 1),
    }


def use(given):
    """Numbers that depend on every one of those objects."""
    state = given["fields"].pack({"a": [1, 0], "b": [2, 3]})
    options = {name: given[name] for name in ("localization", "inflation")} | ENSEMBLE
    problem = given["observations"], state, given["covariance"]
    driven = pk.Model(lambda l, x, parameters, forcing: x / parameters["a"] + forcing["b"])
    inputs = {"parameters": {"a": given["parameter"]}, "forcing": {"b": given["forcing"]}}
    return [
        *pk.ETKF(given["model"], *problem, **options).run().mean[-1],
        *pk.DualENKF(driven, *problem, **inputs, **ENSEMBLE).run().mean[-1],
        *given["expansion"].moment(3),
        *given["mesh"].split(given["mesh"]).owners,
    ]


def write_unfinished(kind, folder):
    """A run that is interrupted as its third checkpoint is put in place."""
    replace, checkpoints = Path.replace, []

    def interrupting(source, target):
        if Path(target).suffix == ".checkpoint":
            checkpoints.append(target)
            if len(checkpoints) == 3:
                raise KeyboardInterrupt
        return replace(source, target)

    with tempfile.TemporaryDirectory() as name:
        file, output = surface.starter(kind, Path(name), UNFINISHED[kind]), Path(name, "out")
        with mock.patch.object(Path, "replace", interrupting):
            assert surface.quietly("run", file, "--output", output) == 130
        shutil.copytree(
            output / ".unfinished", folder, ignore=shutil.ignore_patterns("*.nc", "lock")
        )


def continued_experiment(folder, steps):
    changes = {"members = 20": f"members = 4\n[period]\nsteps = {steps}"}
    return surface.starter("blackbox", folder, changes)


def write_finished(folder):
    with tempfile.TemporaryDirectory() as name:
        file = continued_experiment(Path(name), FINISHED_AFTER)
        assert surface.quietly("run", file, "--output", folder) == 0


def calibration(checkpoint, most_runs=None):
    """With ``most_runs`` it is interrupted. The result comes with the runs that it has made."""
    runs = []

    def simulate(parameters):
        if len(runs) == most_runs:
            raise KeyboardInterrupt
        runs.append(parameters)
        return np.exp(-parameters["rate"] * np.arange(3))

    problem = simulate, {"rate": pk.Parameter(0, 1)}, [1, 0.7, 0.5], 0.01
    return pk.calibrate(*problem, checkpoint=checkpoint, **ENSEMBLE), len(runs)


def write_calibrations(folder):
    with contextlib.suppress(KeyboardInterrupt):
        calibration(folder / "calibrate.checkpoint", most_runs=2 * ENSEMBLE["members"])
    calibration(None)[0].save(folder / "finished.calibration")


def write_all(folder):
    expected = {}
    for method in OPTIONS:
        kf = new_filter(method)
        for _ in range(SAVED_AT):
            kf.predict()
            kf.correct()
        kf.save(folder / f"{method}.checkpoint")
        expected[method] = kf.run().mean
    results = {
        "dual": new_filter("DualENKF").run(innovations=True),
        "window": new_filter("En4DVar").run(),
        "estimate": next(new_filter("EKF").iterate()),
    }
    content = {
        "expected": expected,
        "results": results,
        "objects": objects(),
        "use": use(objects()),
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(content))
    for kind in UNFINISHED:
        write_unfinished(kind, folder / kind)
    write_finished(folder / "finished")
    write_calibrations(folder)


if __name__ == "__main__":
    write_all(Path(sys.argv[1]))
