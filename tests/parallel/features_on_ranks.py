"""Likelihoods, readings, periods and whole covariances give on any ranks what they give on one."""

import sys
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.testing import assert_allclose

import pykalman900 as pk

sys.path.insert(0, str(Path(__file__).parents[1]))
from twins import METHODS, SEQUENTIAL_FILTERS, Twin, build

WORLD, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])
TWIN = Twin(n=5, steps=4, errors="matrix", gaps=0.3, level=179)


def on_the_cut(method, comm, **options):
    def step(l, x):
        return (TWIN.step(l, x % 360) + 180) % 360 - 180

    model = pk.Model(step, error=TWIN.covariance(0.4), vectorized=True, period=360)
    _, observations, state, prior = TWIN.problem()
    options |= {"members": 200} if method == "ParticleFilter" else {}
    return build(method, model, observations, state, prior, comm=comm, **options)


def results(method, comm):
    kf = on_the_cut(method, comm)
    result = kf.run(3, innovations=True, likelihood=True, covariance=True)
    kf.save(path := FOLDER / f"{method}{WORLD.rank if comm is None else ''}")
    (kf := on_the_cut(method, comm)).load(path)
    if method in SEQUENTIAL_FILTERS:
        kf.mean += 0.5
        kf.covariance = 0.5
        kf.correct([179.0], error=1, operator=[3]), kf.correct([-179.0], error=1, operator=[0])
    found = result.mean, result.covariance, result.innovations.analysis, result.log_likelihood
    return *found, kf.run().mean


def bounded_mean(comm):
    return [pk.UKF(*TWIN.problem(), maximum=179, comm=comm).run().mean]


def local_reading(comm):
    kf = on_the_cut("EnOI", comm, localization=pk.Localization(range(5), TWIN.seen, 2))
    kf.correct([178.0], error=1, operator=[4], innovations=True)
    return [kf.mean]


def many_correlated_readings(comm):
    """Their error's factor is in blocks on the ranks."""
    seen = pk.Observations([np.ones(600)], operator=[0, 1] * 300, error=np.eye(600) + 0.3)
    kf = pk.EKF(pk.Model(np.eye(2)), seen, [0.0, 0], 1.0, comm=comm)
    return [kf.run(likelihood=True).log_likelihood]


warnings.simplefilter("ignore")
works = {method: lambda comm, method=method: results(method, comm) for method in METHODS}
for name, work in (
    works | {"local": local_reading, "bounds": bounded_mean, "blocks": many_correlated_readings}
).items():
    for shared, serial in zip(work(WORLD), work(None), strict=True):
        assert_allclose(shared, serial, rtol=0, atol=1e-6, err_msg=name)
print("agreed")
