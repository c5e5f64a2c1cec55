"""kind = "background": its skill on real CMAQ runs, and its cost on a large grid.

The skill needs PYKALMAN900_DATA. Stations are sorted by name, and the i-th is in fold i mod 5.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from coupling import MEASURE
from timing import report

COMMAND = Path(sys.executable).with_name("pykalman900")
# Each folder's variable, its period, and the most RMSE at withheld stations.
CASES = {
    "cmaq_o3_southeast_2005": ("O3", "start = 2005-08-01", 5.80),
    "cmaq_o3_conus_20160715": ("O3", "", 4.95),
    "cmaq_pm25_atlanta_2004": ("PM2.5", "", 4.3),
}
CELLS, STATIONS, HOURS = 300, 1000, 48


def run(folder: Path, data: Path, variable: str, more: str, *flags: str) -> tuple[float, float]:
    """Return the seconds and the peak bytes of a run with default settings."""
    files = [json.dumps(str(data / name)) for name in ("model.nc", "readings.csv*", "stations.csv")]
    (folder / "experiment.toml").write_text(
        f'[model]\nkind = "background"\nfiles = {files[0]}\n[observations]\nfiles = {files[1]}\n'
        f'stations = {files[2]}\nvariables = ["{variable}"]\n{more}\n'
    )
    command = COMMAND, "run", "experiment.toml", "--overwrite", *flags
    said = subprocess.check_output([sys.executable, "-c", MEASURE, *command], cwd=folder, text=True)
    seconds, peak = map(float, said.split())
    return seconds, peak


def skill(folder: Path, data: Path) -> None:
    for case, (variable, period, most) in CASES.items():
        names = sorted(pd.read_csv(data / case / "stations.csv", dtype=str)["station"])
        folds = json.dumps([names[first::5] for first in range(5)])
        more = f"folds = {folds}\n[period]\n{period}"
        seconds, _ = run(folder, data / case, variable, more, "--cross-validate")
        scores = json.loads((folder / "output/scores.json").read_text())["variables"][variable]
        tested = scores["cross_validation"]
        print(f"{case}: {tested['analysis']['count']:,} readings")
        report("  RMSE of the model", tested["free_run"]["rmse"])
        print(f"  RMSE at withheld stations {tested['analysis']['rmse']:.3f}, at most {most}")
        report("  share inside the 90% interval", tested["analysis"]["coverage"], 0.95, 0.85)
        report("  seconds, for the run and its five folds", seconds, 60)
        if period:
            report("  RMSE one day ahead", scores["used"]["forecast"]["rmse"], 8.4)


def cost(folder: Path) -> None:
    """Hourly readings, so that the bias has its daily cycle, and the state its full size."""
    rng, times = np.random.default_rng(0), pd.date_range("2024-07-01", periods=HOURS, freq="h")
    axes = {"lat": np.linspace(25, 55, CELLS), "lon": np.linspace(-120, -80, CELLS)}
    hour, north, east = np.meshgrid(np.arange(HOURS), *axes.values(), indexing="ij", sparse=True)
    model = 45 + 10 * np.sin(north / 2 + hour / 9) * np.cos(east / 3) + 8 * np.sin(hour / 3.82)
    field = ("time", *axes), model.astype("f4"), {"units": "ppb"}
    xr.Dataset({"o3": field}, {"time": times, **axes}).to_netcdf(folder / "model.nc")
    rows, columns = rng.integers(CELLS, size=(2, STATIONS))
    places = {"latitude": axes["lat"][rows], "longitude": axes["lon"][columns]}
    pd.DataFrame(places).rename_axis("station").to_csv(folder / "stations.csv")
    truth = 0.8 * model + 5 * np.sin(north + hour / 5) * np.sin(east / 2)
    values = truth[:, rows, columns] + rng.normal(0, 2, (HOURS, STATIONS))
    table = pd.DataFrame(values, times.rename("time")).rename_axis(columns="station").stack()
    table = table.rename("value").reset_index().assign(variable="O3", unit="ppb")
    table.to_csv(folder / "readings.csv", index=False)

    seconds, peak = run(folder, folder, "O3", "")
    subject = f"{CELLS} x {CELLS} cells, {STATIONS:,} stations"
    report(f"{subject}: seconds an hour, from command to report", seconds / HOURS, 1)
    report(
        f"  peak memory ({peak / 1e9:.2f} GB), over a matrix of cells by cells", peak / 8 / CELLS**4
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        cost(Path(scratch))
        skill(Path(scratch), Path(os.environ["PYKALMAN900_DATA"], "model_output").resolve())
