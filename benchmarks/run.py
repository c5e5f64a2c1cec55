"""Runs the benchmarks, each part in a process of its own. By default, those of speed and memory."""

import argparse
import importlib
import subprocess
import sys
from pathlib import Path

import threadpoolctl

SPEED = {
    "analyses": ["global_analyses", "reduced_rank", "local_analysis", "calibration"],
    "columns": ["columns", "few_stations"],
    "steps": ["ensemble_steps", "reduced_rank_steps"],
    "cycles": ["small_ekf", "large_ekf", "matrix_models", "lorenz"],
    "released": ["whole_jobs"],
    "models": ["noise", "transport", "rainfall", "mesh"],
    "scaling": ["threads", "ten_million", "streaming", "smoother", "plot"],
}
MODULES = {part: module for module, parts in SPEED.items() for part in parts}
# The last five of these need data.
SCRIPTS = ["coupling", "parallel", "reading", "experiments", "cities", "water", "background"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"all, or of: {', '.join([*MODULES, *SCRIPTS])}")
    parts = parser.parse_args().parts or [*MODULES]
    parts = [*MODULES, *SCRIPTS] if parts == ["all"] else parts
    if unknown := set(parts) - {*MODULES, *SCRIPTS}:
        parser.error(f"there is no part {min(unknown)!r}")
    if len(parts) == 1 and parts[0] in MODULES:
        getattr(importlib.import_module(MODULES[parts[0]]), parts[0])()
        return 0
    importlib.import_module("pykalman900")
    pools = {f"{pool['prefix']} {pool['num_threads']}" for pool in threadpoolctl.threadpool_info()}
    print(f"Threads: {', '.join(sorted(pools))}. Medians, with their quartiles.", flush=True)
    folder = Path(__file__).parent
    commands = ([__file__, part] if part in MODULES else [folder / f"{part}.py"] for part in parts)
    return max(subprocess.run([sys.executable, *command]).returncode != 0 for command in commands)


if __name__ == "__main__":
    sys.exit(main())
