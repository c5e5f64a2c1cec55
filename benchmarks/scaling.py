"""How cost grows with threads, with the state, with members, observations and steps."""

from pathlib import Path

import numpy as np
from analyses import MEMBERS, N, analysis, ensemble_of, letkf, observed, reduction
from cycles import large_ekf_pair
from models import noise_pair, transport_pair
from timing import Work, in_fresh_process, race, report, resident

import pykalman900 as pk


def threads() -> None:
    cases = {
        "global analysis, 1,000 observations": lambda: analysis(ensemble_of(), 1000),
        "global analysis, 100,000 observations": lambda: analysis(ensemble_of(), 100_000),
        "RRSQRTKF": reduction,
        "LETKF": letkf,
        "model noise": lambda: noise_pair()[0],
        "transport": lambda: transport_pair()[0],
        "EKF, 2,000 states": lambda: large_ekf_pair()[0],
    }
    for name, make in cases.items():
        work = make()
        one, two = race(work.on(1), work.on(2))
        report(f"Two threads over one: {name}", one / two, least=1.7)


def memory(n: int) -> tuple[int, int]:
    """The ensemble's bytes, and what a process's first analysis adds to its peak."""
    predicted, y = observed(ensemble := ensemble_of(n), 1000)
    before = resident()
    pk.analyse(ensemble, predicted, y, 1.0, overwrite=True)
    return ensemble.nbytes, resident("VmHWM") - before


def ten_million() -> None:
    large, small = race(*(analysis(ensemble_of(n), 1000) for n in (10 * N, N)), rounds=5)
    report("Time at n = 10,000,000 over that at 1,000,000", large / small, most=11)
    large, small = (in_fresh_process(memory, n) for n in (10 * N, N))
    report("  memory, likewise", sum(large) / sum(small), most=11)
    report("  extra memory over the ensemble's", large[1] / large[0], most=0.05)
    report("  the same at 1,000,000", small[1] / small[0], most=0.05)


def streamed() -> float:
    rng, sizes = np.random.default_rng(0), {}
    observations = pk.Observations(lambda l: rng.normal(2, 3, 40), error=9.0)
    kf = pk.ETKF(pk.Lorenz96(error=0.1), observations, np.ones(40), 1.0, members=20, seed=0)
    for estimate in kf.iterate(100_000):
        if estimate.step in (1000, 100_000):
            sizes[estimate.step] = resident()
    return sizes[100_000] / sizes[1000]


def streaming() -> None:
    report("Memory after 100,000 streamed steps, over 1,000", in_fresh_process(streamed), most=1.01)


def smoothing(steps: int) -> Work:
    """A level and its slope, smoothed over the whole record."""
    transition = np.array([[1.0, 1.0], [0.0, 0.9]])
    model = pk.Model(lambda l, x: x @ transition.T, error=0.01, vectorized=True)
    readings = np.random.default_rng(0).normal(size=(steps, 1))
    observations = pk.Observations(readings, error=1.0, operator=[0])
    return Work(lambda: pk.RTS(model, observations, np.zeros(2), 1.0).run(steps))


def smoother() -> None:
    long, short = race(smoothing(16_000), smoothing(2_000), rounds=3)
    report("RTS: time of 16,000 steps over that of 2,000", long / short, most=8.8)


def plot() -> None:
    from matplotlib import figure, ticker

    usual = {"n": N, "members": MEMBERS, "observations": 1000}
    tried = [10**4, 10**5, 10**6, 10**7], [10, 25, 50, 100, 200], [1, 10, 100, 1000, 10**4, 10**5]
    drawing = figure.Figure(figsize=(10, 3.2), layout="constrained")
    for axes, name, sizes in zip(drawing.subplots(1, 3, sharey=True), usual, tried, strict=True):
        cases = ((usual | {name: size}).values() for size in sizes)
        times = [race(analysis(ensemble_of(n, m), p), rounds=3)[0] for n, m, p in cases]
        axes.loglog(sizes, np.median(times, axis=1), "o-")
        axes.set(xlabel=name, xticks=sizes)
        axes.xaxis.set(major_formatter=ticker.EngFormatter(sep=""))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    drawing.supylabel("seconds", size="medium")
    drawing.suptitle("One ETKF analysis: n = 1M, 50 members and 1k observations, but for the axis")
    drawing.savefig(file := Path("cost.png").resolve(), dpi=90)
    print(f"The plot of cost is {file}")
