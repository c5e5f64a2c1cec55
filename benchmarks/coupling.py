"""What coupling costs: a compiled model from Python, and `pykalman900 analyse` on large files.

It builds the library, and needs 5 GB in the temporary folder.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import pykalman900 as pk

HERE, PROGRAMS, ROUNDS = Path(__file__).resolve().parent, Path(sys.executable).parent, 5
MEMBERS, SHAPE = 50, (40, 250, 400)
REWRITE = """
import sys, pathlib, xarray
pathlib.Path("out").mkdir()
for name in sys.argv[1:]:
    xarray.load_dataset(name).to_netcdf(f"out/{name}")
"""
# A child starts with its parent's peak memory, so a small process in between does the measuring.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def output_of(folder: Path, *command: str | Path) -> str:
    environment = os.environ | {"PATH": f"{PROGRAMS}:{os.environ['PATH']}"}
    return subprocess.check_output(command, cwd=folder, env=environment, text=True)


def report(name: str, ratios: list[float], target: float) -> None:
    low, middle, high = np.percentile(ratios, [0, 50, 100])
    print(f"{name:58} {middle:.2f} (range {low:.2f}-{high:.2f})  target {target}", flush=True)


def compiled_model(folder: Path) -> None:
    options = f"--prefix={folder}", "--libdir=lib", "-Dnative=true"
    output_of(folder, "meson", "setup", "build", HERE.parent, *options)
    output_of(folder, "meson", "install", "-C", "build")
    flags = output_of(folder, "pkg-config", "--cflags", "--libs", "lib/pkgconfig/pykalman900.pc")
    sources = HERE / "diffusion.f90", HERE / "cycle.f90"
    output_of(folder, "gfortran", "-O2", *sources, *flags.split(), "-o", "cycle")

    n, ratios = 100_000, []
    model = pk.CompiledModel(sources[0], "diffuse", error=0.01)
    observations = pk.Observations(np.ones((20, 100)), operator=range(0, n, n // 100), error=1)
    for _ in range(ROUNDS):
        seconds, total = map(float, output_of(folder, "./cycle").split())
        kf = pk.ENKF(model, observations, np.zeros(n), 1.0, members=MEMBERS, seed=1)
        start = time.perf_counter()
        result = kf.run()
        ratios.append((time.perf_counter() - start) / seconds)
        np.testing.assert_allclose(result.mean[-1].sum(), total, rtol=1e-8)
    report("compiled model from Python, over the pure Fortran program", ratios, 1.1)


def offline_analysis(folder: Path) -> None:
    rng, size = np.random.default_rng(0), int(np.prod(SHAPE))
    names = [f"member{number}.nc" for number in range(MEMBERS)]
    for name in names:
        xr.Dataset({"T": (("z", "y", "x"), rng.standard_normal(SHAPE))}).to_netcdf(folder / name)
    rows = [f"T,{index},0.5,1" for index in range(0, size, size // 1000)]
    (folder / "obs.csv").write_text("\n".join(["variable,index,value,error", *rows]))

    def measured(*command: str | Path) -> list[float]:
        shutil.rmtree(folder / "out", ignore_errors=True)
        os.sync()
        return list(map(float, output_of(folder, sys.executable, "-c", MEASURE, *command).split()))

    options = "--observations", "obs.csv", "--variables", "T", "--output", "out"
    times, memory = [], []
    for _ in range(ROUNDS):
        theirs, _ = measured(sys.executable, "-c", REWRITE, *names)
        ours, peak = measured("pykalman900", "analyse", *names, *options)
        times.append(ours / theirs)
        memory.append(peak / (8 * MEMBERS * size))
    report(f"analyse ({ours:.1f} s), over reading and rewriting with xarray", times, 2)
    report("its peak memory, over the ensemble's size", memory, 0.25)


if __name__ == "__main__":
    for benchmark in (compiled_model, offline_analysis):
        with tempfile.TemporaryDirectory() as scratch:
            benchmark(Path(scratch))
