"""Time of the built-in twin, and skill on Beijing CO: ``experiments.py [METHOD ...]``.

Each group of stations is withheld in turn, and the errors are pooled. Interpolation is worked out
here from series.csv, apart from the package's own scores. The data: $PYKALMAN900_DATA/beijing.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

GROUPS = [
    ["Guanyuan", "Wanliu", "Changping"],
    ["Dongsi", "Gucheng", "Huairou"],
    ["Tiantan", "Aotizhongxin", "Dingling"],
    ["Nongzhanguan", "Wanshouxigong", "Shunyi"],
]


def timed_run(output: Path, *file: Path) -> float:
    command = [Path(sys.executable).with_name("pykalman900"), "run", *file, "--output", output]
    start = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def withheld_errors(series: pd.DataFrame, stations: pd.DataFrame, group: list[str]) -> pd.DataFrame:
    observed = series.pivot(index="time", columns="station", values="observed")
    others = observed.drop(columns=group)
    east = stations["longitude"] * np.cos(np.radians(stations["latitude"].mean()))
    place = east + 1j * stations["latitude"]
    errors = []
    for name in group:
        weights = (place[others.columns] - place[name]).abs() ** -2
        rows = series[series["station"] == name].set_index("time")[["analysis", "free_run"]]
        rows["interpolation"] = (others.fillna(0) @ weights) / (others.notna() @ weights)
        errors.append(rows.sub(observed[name], axis=0).dropna())
    return pd.concat(errors)


def beijing(data: Path, scratch: Path, method: str) -> None:
    stations = pd.read_csv(data / "stations.csv", index_col="station")
    errors, seconds = [], []
    for number, group in enumerate(GROUPS):
        file, output = scratch / "experiment.toml", scratch / f"{method}{number}"
        file.write_text(f"""
            [observations]
            files = {json.dumps(str(data / "PRSA_Data_*.csv"))}
            stations = {json.dumps(str(data / "stations.csv"))}
            variables = ["CO"]
            withhold = {json.dumps(group)}
            [period]
            start = 2016-01-04T00:00:00
            days = 13
            [filter]
            method = "{method}"
        """)
        seconds.append(timed_run(output, file))
        errors.append(withheld_errors(pd.read_csv(output / "series.csv"), stations, group))
    rmse = np.sqrt((pd.concat(errors).astype(float) ** 2).mean())
    print(
        f"Beijing, {method}: RMSE {rmse['analysis']:.0f} ug/m3, free run {rmse['free_run']:.0f}, "
        f"interpolation {rmse['interpolation']:.0f}; ratio "
        f"{rmse['analysis'] / rmse['interpolation']:.3f} (target 1.05); slowest run "
        f"{max(seconds):.0f} s (target 60)",
        flush=True,
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        print(f"Santiago twin: {timed_run(Path(scratch, 'twin')):.0f} s (target 60)", flush=True)
        if "PYKALMAN900_DATA" not in os.environ:
            sys.exit("Set PYKALMAN900_DATA to run the Beijing experiments.")
        data = Path(os.environ["PYKALMAN900_DATA"], "beijing").resolve()
        for method in sys.argv[1:] or ["rrsqrtkf"]:
            beijing(data, Path(scratch), method)


if __name__ == "__main__":
    main()
