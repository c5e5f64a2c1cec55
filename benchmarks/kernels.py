"""Time and memory of the analysis at n = 1,000,000, with 50 members in double precision.

G is one threaded NumPy product of a 50 x 50 matrix with the ensemble, into a preallocated array.
Each round times G and every contender once; a ratio is the median over the rounds.
The peers are timed if they are installed (scripts/setup --benchmarks).
"""

import importlib.util
import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

import pykalman900 as pk

N, MEMBERS, ROUNDS = 1_000_000, 50, 9


@dataclass
class Work:
    name: str
    run: Callable[[], Any]
    prepare: Callable[[], Any] = lambda: None
    target: float | None = None


def problem(p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    ensemble = rng.standard_normal((MEMBERS, N))
    return ensemble, ensemble[:, :: N // p].copy(), rng.standard_normal(p)


def analyses(p: int, target: float) -> list[Work]:
    prior, predicted, y = problem(p)
    ensemble, variances = prior.copy(), np.ones(p)

    def ours(method: str) -> Work:
        return Work(
            f"analyse, {method}, {p:,} observations",
            lambda: pk.analyse(ensemble, predicted, y, variances, method=method, overwrite=True),
            lambda: np.copyto(ensemble, prior),
            target,
        )

    works = [ours("etkf"), ours("enkf")]
    if importlib.util.find_spec("dapper"):
        # Importing DAPPER puts the whole process on one thread. Leaving the block undoes that.
        with threadpoolctl.threadpool_limits(None):
            from dapper.da_methods.ensemble import EnKF_analysis
            from dapper.tools.randvars import GaussRV

        noise = GaussRV(C=1.0, M=p)
        works.append(
            Work("  DAPPER, Sqrt", lambda: EnKF_analysis(prior, predicted, noise, y, "Sqrt"))
        )
        np.testing.assert_allclose(works[-1].run(), pk.analyse(prior, predicted, y, 1), atol=1e-9)
    if importlib.util.find_spec("iterative_ensemble_smoother"):
        from iterative_ensemble_smoother import ESMDA

        columns = np.ascontiguousarray(prior.T)  # its own layout

        def esmda() -> None:
            smoother = ESMDA(variances, y, alpha=1, seed=0)
            smoother.prepare_assimilation(Y=predicted.T.copy(), truncation=1.0)
            smoother.assimilate_batch(X=columns, overwrite=True)

        works.append(
            Work("  iterative_ensemble_smoother", esmda, lambda: np.copyto(columns, prior.T))
        )
    return works


def rrsqrt_correction(p: int) -> Work:
    rng = np.random.default_rng(1)
    model = pk.Model(
        lambda l, x: x,
        tangent=lambda l, x, dx: np.roll(dx, 1),  # keeps the new noise out of the modes' span
        error=pk.SquareRoot(rng.standard_normal((10, N))),
    )
    values = rng.standard_normal((ROUNDS + 1, p))
    observations = pk.Observations(values, error=1.0, operator=np.arange(0, N, N // p))
    prior = pk.SquareRoot(rng.standard_normal((MEMBERS, N)))
    kf = pk.RRSQRTKF(model, observations, np.zeros(N), prior, modes=MEMBERS)
    return Work(f"RRSQRTKF correct, 60 to 50 modes, {p:,} observations", kf.correct, kf.predict, 3)


def seconds(work: Work) -> float:
    work.prepare()
    time.sleep(0.3)  # BLAS threads spin for a while after a call, and would slow the next
    start = time.perf_counter()
    work.run()
    return time.perf_counter() - start


def extra_memory(p: int) -> float:
    """Growth of the peak resident size during a process's first analysis, over the ensemble's."""

    def resident(field: str) -> int:
        status = Path("/proc/self/status").read_text()
        return 1024 * int(re.findall(rf"{field}:\s+(\d+)", status)[0])

    ensemble, predicted, y = problem(p)
    before = resident("VmRSS")
    pk.analyse(ensemble, predicted, y, 1.0, overwrite=True)
    return (resident("VmHWM") - before) / ensemble.nbytes


def main() -> None:
    ensemble, matrix = problem(1)[0], np.random.default_rng(2).random((MEMBERS, MEMBERS))
    product = np.empty_like(ensemble)
    unit = Work("G", lambda: np.matmul(matrix, ensemble, out=product))
    works = [unit, *analyses(1000, 1.3), *analyses(8, 0.8), *map(rrsqrt_correction, (1000, 8))]
    times = np.array([[seconds(work) for work in works] for _ in range(ROUNDS + 1)])[1:]
    threads = sorted({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
    print(f"G = {np.median(times[:, 0]):.3f} s, with thread pools of {threads}")
    for work, ratios in zip(works[1:], (times / times[:, :1]).T[1:], strict=True):
        low, middle, high = np.percentile(ratios, [25, 50, 75])
        target = f"  target {work.target} G" if work.target else ""
        print(f"{work.name:54} {middle:5.2f} G  (quartiles {low:.2f}-{high:.2f}){target}")

    if Path("/proc/self/status").exists():
        for p in (1000, 8):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                share = fresh.submit(extra_memory, p).result()
            print(f"{f'extra memory of analyse, {p:,} observations':54} {share:6.1%}  target 15%")


if __name__ == "__main__":
    main()
