"""Time and peak memory of reading the Beijing set, and ten copies of it under other names."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

READ = """
import resource, sys, time
from pykalman900 import read_observations
peak = lambda: 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
idle, start = peak(), time.perf_counter()
print(len(read_observations(sys.argv[1])), time.perf_counter() - start, peak() - idle)
"""

if __name__ == "__main__":
    files = list(Path(os.environ["PYKALMAN900_DATA"], "beijing").glob("PRSA_Data_*.csv"))
    figures = []
    with tempfile.TemporaryDirectory() as folder:
        for copy in range(10):
            for file in files:
                name = file.name.split("_")[2]
                Path(folder, f"{copy}{name}.csv").write_text(
                    file.read_text().replace(name, f"{name}{copy}")
                )
        for pattern in ("0*.csv", "*.csv"):
            shown = subprocess.check_output([sys.executable, "-c", READ, f"{folder}/{pattern}"])
            figures.append(values := list(map(float, shown.split())))
            print(f"{values[0]:,.0f} values: {values[1]:.1f} s, {values[2] / 1e9:.2f} GB")
    _, seconds, memory = (ten / one for one, ten in zip(*figures, strict=True))
    print(
        f"Ten times the data take {seconds:.1f} times the time and {memory:.1f} times the memory."
    )
