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
import pyproj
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


def against_rewriting(folder: Path, names: list[str], options: str, name: str, most: float) -> None:
    """Report the time and the memory of one analysis of these files."""

    def measured(*command: str | Path) -> list[float]:
        shutil.rmtree(folder / "out", ignore_errors=True)
        os.sync()
        return list(map(float, output_of(folder, sys.executable, "-c", MEASURE, *command).split()))

    times, peaks = [], []
    for _ in range(ROUNDS):
        theirs, _ = measured(sys.executable, "-c", REWRITE, *names)
        ours, peak = measured("pykalman900", "analyse", *names, *options.split(), "--output", "out")
        times.append(ours / theirs)
        peaks.append(peak)
    with xr.open_dataset(folder / names[0]) as first:
        size = len(names) * sum(field.nbytes for field in first.data_vars.values())
    report(f"{name} ({ours:.1f} s), over rewriting with xarray", times, most)
    report(
        f"  its peak memory ({peak / 1e6:.0f} MB), over the ensemble's size",
        [own / size for own in peaks],
        0.25,
    )


def offline_analysis(folder: Path) -> None:
    rng, size = np.random.default_rng(0), int(np.prod(SHAPE))
    names = [f"member{number}.nc" for number in range(MEMBERS)]
    for name in names:
        xr.Dataset({"T": (("z", "y", "x"), rng.standard_normal(SHAPE))}).to_netcdf(folder / name)
    rows = [f"T,{index},0.5,1" for index in range(0, size, size // 1000)]
    (folder / "obs.csv").write_text("\n".join(["variable,index,value,error", *rows]))
    against_rewriting(folder, names, "--observations obs.csv --variables T", "analyse", 2)


def local_analysis(folder: Path) -> None:
    """40 members on a Lambert grid of 300 x 300 x 40 cells of 12 km, with 1,000 stations."""
    rng, names = np.random.default_rng(0), [f"member{number}.nc" for number in range(40)]
    lambert = pyproj.Proj(proj="lcc", lat_1=33, lat_2=45, lat_0=40, lon_0=-97, R=6_370_000)
    east, north = lambert(*12e3 * (np.indices((300, 300))[::-1] - 150), inverse=True)
    places = np.transpose(lambert(*rng.uniform(-1.78e6, 1.78e6, (2, 1000)), inverse=True))
    rows = [
        f"2024-07-01T12:00Z,S{at},{y},{x},O3,{40 + at % 7},ppb" for at, (x, y) in enumerate(places)
    ]
    header = "time,station,latitude,longitude,variable,value,unit"
    (folder / "obs.csv").write_text("\n".join([header, *rows]))
    dims = "Time", "bottom_top", "south_north", "west_east"
    axes = {"XLAT": (dims[2:], north.astype("f4")), "XLONG": (dims[2:], east.astype("f4"))}
    axes["XTIME"] = "Time", [np.datetime64("2024-07-01T12:00", "ns")]
    options = "--observations obs.csv --variables o3 --radius-km 150 --minimum 0"
    for dtype in ("float64", "float32"):
        for name in names:
            ozone = (0.04 + 0.005 * rng.standard_normal((1, 40, 300, 300))).astype(dtype)
            xr.Dataset({"o3": (dims, ozone, {"units": "ppmv"})}, axes).to_netcdf(folder / name)
        against_rewriting(folder, names, options, f"local analyse, {dtype}", 3)
    against_rewriting(folder, names, f"{options} --radius-levels 5", "the same over 5 levels", 3)


if __name__ == "__main__":
    for benchmark in (compiled_model, offline_analysis, local_analysis):
        with tempfile.TemporaryDirectory() as scratch:
            benchmark(Path(scratch))
