"""A whole ES-MDA of 1,000,000 parameters, 50 members, 1,000 observations and 4 iterations."""

import warnings

import numpy as np
from analyses import MEMBERS, N, ensemble_of
from timing import Work, race, report

import pykalman900 as pk
from pykalman900._runtime.kernels import Kernels

P, ITERATIONS = 1000, 4


def calibration() -> None:
    """The simulation only picks parameters. Each side has its own layout, and keeps the prior."""
    import peers

    warnings.filterwarnings("ignore", "50 members are too few", pk.ApproximationWarning)
    prior, y = ensemble_of(), np.random.default_rng(1).normal(size=P)
    columns, stride = np.ascontiguousarray(prior.T), N // P

    def ours(vectorized: bool) -> np.ndarray:
        options = {"iterations": ITERATIONS, "seed": 1, "vectorized": vectorized}
        found = pk.calibrate(lambda x: x[..., ::stride], prior, y, 1.0, final_run=False, **options)
        return np.asarray(found.ensemble)

    def theirs(has_our_draws: bool = False) -> np.ndarray:
        smoother, members = peers.ESMDA(np.ones(P), y, alpha=ITERATIONS, seed=1), columns.copy()
        for step in range(1, ITERATIONS + 1):
            draws = Kernels(float).perturbations(1, step, MEMBERS, P).T if has_our_draws else None
            predicted = members[::stride].copy()
            smoother.prepare_assimilation(
                Y=predicted, truncation=1.0, observation_perturbations=draws
            )
            members = smoother.assimilate_batch(X=members, overwrite=True)
        return members

    np.testing.assert_allclose(ours(False), theirs(has_our_draws=True).T, atol=1e-9)
    works = Work(lambda: ours(False)), Work(lambda: ours(True)), Work(theirs)
    in_turn, at_once, peer = race(*works, rounds=7)
    report("Speed of calibrate over iterative_ensemble_smoother", peer / in_turn, least=2)
    report("  with a vectorized simulation", peer / at_once, least=2)
    report("  calibrate, in seconds", in_turn)
