"""Reading the Beijing set beside pandas, and ten copies of it under other names.

Every figure is the median of five fresh processes. Imports are not timed. The memory is the peak of
the whole process, with Python and its libraries.

A virtual machine may hand memory that has been free for a moment back to its host, and take a
second or more for each GB to get it again. So each case is timed twice: after a pause, and straight
after itself. The time outside the kernel is free of that.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

MEASURE = """
import glob, resource, sys, time
import pandas as pd
from pykalman900 import read_observations

def with_pandas(pattern):
    tables = []
    for path in sorted(glob.glob(pattern)):
        table = pd.read_csv(path)
        table["time"] = pd.to_datetime(table[["year", "month", "day", "hour"]])
        tables.append(table.melt(["time", "station"], sys.argv[3:]))
    return pd.concat(tables, ignore_index=True)

read = read_observations if sys.argv[1] == "pykalman900" else with_pandas
start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF)
count = len(read(sys.argv[2]))
seconds, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF)
print(count, seconds, 1024 * after.ru_maxrss, after.ru_utime - before.ru_utime)
"""
# pandas melts only the numbers. It leaves out the wind's compass points, keeps the gaps, and does
# not sort, so it has less to do than the reader.
NUMBERS = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3", "WSPM"]
ROUNDS = 5
PAUSE_SECONDS = 4


def measure(reader: str, pattern: str) -> list[float]:
    command = [sys.executable, "-c", MEASURE, reader, pattern, *NUMBERS]
    return list(map(float, subprocess.check_output(command).split()))


def twice(reader: str, pattern: str) -> list[list[float]]:
    time.sleep(PAUSE_SECONDS)
    return [measure(reader, pattern), measure(reader, pattern)]


if __name__ == "__main__":
    files = list(Path(os.environ["PYKALMAN900_DATA"], "beijing").glob("PRSA_Data_*.csv"))
    with tempfile.TemporaryDirectory() as folder:
        for copy in range(10):
            for file in files:
                name = file.name.split("_")[2]
                Path(folder, f"{copy}{name}.csv").write_text(
                    file.read_text().replace(name, f"{name}{copy}")
                )
        cases = {
            "pandas": ("pandas", f"{folder}/0*.csv"),
            "read_observations": ("pykalman900", f"{folder}/0*.csv"),
            "ten times the data": ("pykalman900", f"{folder}/*.csv"),
        }
        rounds = [[twice(*case) for case in cases.values()] for _ in range(ROUNDS)]
    medians = np.median(rounds, axis=0).swapaxes(0, 1)
    for when, figures in zip(("After a pause", "Straight after itself"), medians, strict=True):
        print(f"{when}:")
        for name, (count, seconds, memory, _) in zip(cases, figures, strict=True):
            print(f"  {name}: {count:,.0f} rows, {seconds:.2f} s, {memory / 1e9:.2f} GB")
        pandas, one, ten = figures
        print(f"  The reader takes {one[1] / pandas[1]:.2f} times the time of pandas.")
        _, slower, larger, busier = ten / one
        print(
            f"  Ten times the data take {slower:.1f} times the time, {busier:.1f} times the time "
            f"outside the kernel, and {larger:.1f} times the memory."
        )
