"""Skill of the runoff and rainfall experiments, with default settings, on real records.

The data: hydrology/ and rainfall/ in $PYKALMAN900_DATA.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from pykalman900.cli import main

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
DATA = Path(os.environ["PYKALMAN900_DATA"]).resolve()


def scores(folder: Path, text: str) -> dict[str, Any]:
    (folder / "run.toml").write_text(text)
    output = tempfile.mkdtemp(dir=folder)
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(["run", str(folder / "run.toml"), "--output", output]) == 0
    return next(iter(json.loads(Path(output, "scores.json").read_text())["variables"].values()))


def flow(title: str, folder: Path, text: str) -> None:
    used = scores(folder, text)["used"]
    rivals = [name for name in ("forecast", "persistence", "published") if name in used]
    efficiencies = ", ".join(f"{name} {used[name]['nse']:.3f}" for name in rivals)
    print(f"{title}: NSE {efficiencies}; coverage {used['forecast']['coverage']:.1%}", flush=True)


def runoff(folder: Path) -> None:
    (folder / "data").symlink_to(DATA / "hydrology")
    prepare = [sys.executable, EXAMPLES / "runoff/prepare_leaf.py", "data/LeafRiverDaily.txt"]
    subprocess.run(prepare, cwd=folder, check=True)
    leaf = (EXAMPLES / "runoff/leaf.toml").read_text()
    for first, last in ((2, 10), (11, 20), (21, 30), (31, 40)):
        start, end = (pd.Timestamp(1948 + years, 10, 1) for years in (first - 2, last))
        text = leaf.replace("1957-10-01", f"{start:%F}").replace("4018", str((end - start).days))
        flow(f"Leaf River, years {first} to {last}", folder, text)
        flow("  joint", folder, text + "[filter]\njoint = true\n")
    camels = (EXAMPLES / "runoff/camels.toml").read_text()
    for gauge in ("01031500", "13331500"):
        flow(f"CAMELS {gauge}", folder, camels.replace("01031500", gauge))


def rainfall(folder: Path) -> None:
    stations = pd.read_csv(DATA / "rainfall/stations.csv").set_index("station")
    stations.loc[[f"V{k}" for k in range(1, 12) if k != 6]].to_csv(folder / "stations.csv")
    (folder / "data").symlink_to(DATA / "rainfall")
    text = (EXAMPLES / "rainfall/experiment.toml").read_text()
    for joint in ("false", "true"):
        found = scores(folder, text + f"[filter]\njoint = {joint}\n")
        print(f"Ten gauges, joint = {joint}: {found['forecast_coverage']:.1%} in the 90% interval")
        for name in ("analysis", "forecast", "climatology", "persistence"):
            errors = found["used"][name]
            label = name + " (in-sample)" * (name == "analysis")
            print(f"  {label}: RMSE {errors['rmse']:.2f}, MAE {errors['mae']:.2f} mm")


if __name__ == "__main__":
    for part in (rainfall, runoff):
        with tempfile.TemporaryDirectory() as scratch:
            part(Path(scratch))
