"""Whole steps of ``run()`` at n = 1,000,000: the model, all checks, the analysis, the moments."""

import warnings

import numpy as np
from analyses import MEMBERS, N, ensemble_of
from timing import Work, race, report, unit

import pykalman900 as pk

STEPS = 4  # in one timed run


def decay(l: int, x: np.ndarray) -> np.ndarray:
    x *= 0.99
    return x


def thousand_observations() -> pk.Observations:
    rng = np.random.default_rng(1)
    return pk.Observations(
        lambda l: rng.standard_normal(1000), error=1.0, operator=np.arange(0, N, 1000)
    )


def report_steps(name: str, kf: pk.ENKF | pk.RRSQRTKF, most: float) -> None:
    warnings.simplefilter("ignore", pk.ApproximationWarning)  # of these made-up readings
    g, ours = race(unit(ensemble_of()), Work(lambda: kf.run(STEPS)), rounds=7)
    report(f"{name}, in G", ours / STEPS / g, most=most)


def ensemble_steps() -> None:
    for vectorized in (False, True):
        model = pk.Model(decay, vectorized=vectorized)
        kf = pk.ENKF(model, thousand_observations(), ensemble=ensemble_of(), seed=1)
        report_steps(f"A whole ENKF step{', vectorized' * vectorized}", kf, most=1.6)


def reduced_rank_steps() -> None:
    warnings.simplefilter("ignore", pk.ApproximationWarning)
    noise = pk.SquareRoot(np.random.default_rng(2).standard_normal((10, N)))
    cases = [("a tangent", lambda l, x, dx: decay(l, dx), 3.3), ("finite differences", None, 6)]
    for name, tangent, most in cases:
        for vectorized in (False, True):
            model = pk.Model(decay, tangent=tangent, error=noise, vectorized=vectorized)
            prior = pk.SquareRoot(ensemble_of())
            kf = pk.RRSQRTKF(model, thousand_observations(), np.ones(N), prior, modes=MEMBERS)
            report_steps(f"A whole RRSQRTKF step, {name}{', vectorized' * vectorized}", kf, most)
