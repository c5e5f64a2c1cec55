"""Contenders take turns, and each round gives one ratio. A line has their median and quartiles."""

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


@dataclass
class Work:
    run: Callable[[], Any]
    prepare: Callable[[], Any] = lambda: None  # not timed
    threads: int | None = None

    def on(self, threads: int) -> "Work":
        return Work(self.run, self.prepare, threads)

    def seconds(self) -> float:
        with threadpoolctl.threadpool_limits(self.threads):
            self.prepare()
            time.sleep(0.2)  # BLAS threads spin for a while after a call, and would slow the next
            start = time.perf_counter()
            self.run()
            return time.perf_counter() - start


def race(*works: Work, rounds: int = 9) -> np.ndarray:
    """The seconds of each work in each round, after one round that warms up."""
    return np.array([[work.seconds() for work in works] for _ in range(rounds + 1)])[1:].T


def best(*times: np.ndarray) -> np.ndarray:
    return min(times, key=np.median)


def report(name: str, ratios: Any, most: float | None = None, least: float | None = None) -> None:
    low, middle, high = np.percentile(ratios, [25, 50, 75])
    line = f"{name:66} {middle:8.3g} {f'({low:.3g} to {high:.3g})' * (np.size(ratios) > 1):20}"
    if most is not None:
        line += f"at most {most}: {'met' if middle <= most else 'MISSED'}  "
    if least is not None:
        line += f"at least {least}: {'met' if middle >= least else 'MISSED'}"
    print(line.rstrip(), flush=True)


def unit(ensemble: np.ndarray) -> Work:
    """G: one threaded product of a square matrix with the ensemble, into a preallocated array."""
    matrix, product = np.random.default_rng(2).random((len(ensemble),) * 2), ensemble.copy()
    return Work(lambda: np.matmul(matrix, ensemble, out=product))


def resident(field: str = "VmRSS") -> int:
    """Bytes in memory now or, with VmHWM, at the peak."""
    return 1024 * int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(function, *arguments).result()
