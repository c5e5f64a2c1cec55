"""Reading the Beijing set beside pandas, and ten copies of it under other names.

Every figure is the best of five fresh processes in a row. A virtual machine is slow to hand out
memory that nothing has used lately, and so no case pays for that. Imports are not timed. The memory
is the peak of the whole process, with Python and its libraries.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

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
start = time.perf_counter()
count = len(read(sys.argv[2]))
print(count, time.perf_counter() - start, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
# pandas melts only the numbers. It leaves out the wind's compass points, keeps the gaps, and does
# not sort, so it has less to do than the reader.
NUMBERS = ["PM2.5", "PM10", "SO2", "NO2", "CO", "O3", "WSPM"]
ROUNDS = 5


def measure(reader: str, pattern: str) -> list[float]:
    command = [sys.executable, "-c", MEASURE, reader, pattern, *NUMBERS]
    return list(map(float, subprocess.check_output(command).split()))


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
        runs = [[measure(*case) for _ in range(ROUNDS)] for case in cases.values()]
    best = [min(own, key=lambda run: run[1]) for own in runs]
    for name, (count, seconds, memory) in zip(cases, best, strict=True):
        print(f"{name}: {count:,.0f} rows, {seconds:.2f} s, {memory / 1e9:.2f} GB")
    pandas, one, ten = best
    print(f"The reader takes {one[1] / pandas[1]:.2f} times the time of pandas.")
    print(
        f"Ten times the data take {ten[1] / one[1]:.1f} times the time and {ten[2] / one[2]:.1f} "
        "times the memory."
    )
