"""Skill on real networks: ``experiments.py [METHOD ...]``.

Each run is a cross-validation of an example. Interpolation and persistence are worked out here from
its table, apart from the package's own scores. The data: beijing/ and santiago/ in
$PYKALMAN900_DATA.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def timed_run(output: Path, *more: Path | str) -> float:
    command = [Path(sys.executable).with_name("pykalman900"), "run", *more, "--output", output]
    start = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def validated(
    example: str, variable: str, method: str, interval: int
) -> tuple[pd.DataFrame, float]:
    """The rows of all folds with both baselines, and the seconds of one run."""
    data = Path(os.environ["PYKALMAN900_DATA"], Path(example).parent).resolve()
    text = re.sub(r"\[(filter|forecast)\][^\[]*", "", (EXAMPLES / example).read_text())
    with tempfile.TemporaryDirectory() as name:
        ((folder := Path(name)) / "data").symlink_to(data)
        chosen = f'[filter]\nmethod = "{method}"\ninterval_hours = {interval}\n'
        (folder / "run.toml").write_text(text + chosen)
        seconds = timed_run(folder / "out", folder / "run.toml", "--cross-validate")
        table = pd.read_csv(folder / "out/cross_validation.csv").query(f"variable == {variable!r}")
    stations = pd.read_csv(data / "stations.csv", index_col="station")
    east = stations["longitude"] * np.cos(np.radians(stations["latitude"].mean()))
    place, parts = east + 1j * stations["latitude"], []
    for (_, name), rows in table.groupby(["fold", "station"]):
        others = table[(table["fold"] == rows["fold"].iat[0]) & ~table["withheld"]]
        others = others[others["station"] != name].pivot(index="time", columns="station")[
            "observed"
        ]
        weights = (place[others.columns] - place[name]).abs() ** -2
        interpolated = (others.fillna(0) @ weights) / (others.notna() @ weights)
        baselines = {
            "interpolation": interpolated.to_numpy(),
            "last": rows["observed"].ffill().shift(),
        }
        parts.append(rows.assign(**baselines))
    return pd.concat(parts), seconds / (table["fold"].max() + 1)


def compared(rows: pd.DataFrame, ours: str, theirs: str) -> str:
    errors = rows[[ours, theirs]].astype(float).sub(rows["observed"], axis=0).dropna()
    first, second = np.sqrt((errors**2).mean())
    return f"{first:.4g} over {second:.4g} = {first / second:.3f}"


def main() -> None:
    if "PYKALMAN900_DATA" not in os.environ:
        sys.exit("Set PYKALMAN900_DATA to run the experiments on real data.")
    for method in sys.argv[1:] or ["rrsqrtkf"]:
        for example, variable, targets in (
            ("beijing/experiment.toml", "CO", (0.95, 0.88)),
            ("beijing/ozone.toml", "O3", (0.98, 0.65)),
            ("santiago/experiment.toml", "CO", None),
        ):
            table, seconds = validated(example, variable, method, 1)
            withheld = table.query("withheld").dropna(subset="observed")
            inside = withheld["observed"].between(withheld["lower"], withheld["upper"]).mean()
            print(f"{example}, {method}: {seconds:.0f} s a run; targets {targets}")
            print(
                f"  withheld, over interpolation: {compared(withheld, 'analysis', 'interpolation')}"
            )
            print(f"  inside the 90% interval: {inside:.1%}", flush=True)
            if targets:
                used = validated(example, variable, method, 3)[0].query("not withheld")
                print(f"  3-hour forecast, over persistence: {compared(used, 'forecast', 'last')}")


if __name__ == "__main__":
    main()
