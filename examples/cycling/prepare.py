"""Set the twin up in a new folder: the model, its members, and readings of a true run."""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import pykalman900 as pk

HERE, FOLDER = Path(__file__).resolve().parent, Path(sys.argv[1]).resolve()
TIMES = pd.date_range("2024-07-01T12:00", periods=5, freq="3h")
FIRST = "restart_2024-07-01_12.nc"
SPECIES = {"o3": "O3", "no2": "NO2"}

subprocess.run(["pykalman900", "init", "members", FOLDER], check=True, stdout=subprocess.DEVNULL)
for name in ("cycle.sh", "experiment.toml", "README.md"):
    shutil.copyfile(HERE / name, FOLDER / name)

# The template has the executable, its namelist, and a first guess: the members' mean.
template = FOLDER / "template"
template.mkdir()
flags = shlex.split(subprocess.check_output(["nf-config", "--fflags", "--flibs"], text=True))
subprocess.run(
    ["gfortran", "-O2", HERE / "model.f90", *flags, "-o", template / "model"], check=True
)
shutil.copyfile(HERE / "namelist.input", template / "namelist.input")
members = [xr.load_dataset(path) for path in sorted(FOLDER.glob(f"members/*/{FIRST}"))]
guess = members[0].copy(deep=True)
for name in SPECIES:
    guess[name].values = np.mean([member[name] for member in members], axis=0)
guess.drop_encoding().to_netcdf(
    template / FIRST, encoding={"Times": {"char_dim_name": "DateStrLen"}}
)

restart = pk.Restart(
    "restart_{{time:%Y-%m-%d_%H}}.nc",
    output="restart_{{next_time:%Y-%m-%d_%H}}.nc",
    variables=list(SPECIES),
)
model = pk.BlackBoxModel(
    ["./model"],
    template,
    restart,
    fill=["namelist.input"],
    values=lambda step: {"time": TIMES[step], "next_time": TIMES[step + 1]},
)
stations, rng = pd.read_csv(FOLDER / "stations.csv"), np.random.default_rng(1)
grid = pk.ModelGrid.open(template / FIRST, "o3")
operator = grid.operator(stations["latitude"], stations["longitude"])
truth, tables = model.fields.pack(xr.load_dataset(FOLDER / "truth" / FIRST)), []
for step, time in enumerate(TIMES[1:]):
    truth = model.advance(step, truth)
    for name, field in model.fields.unpack(truth).items():
        ppb = 1000 * (operator @ field.ravel()) * rng.normal(1, 0.05, len(stations))
        columns = {"time": f"{time.isoformat()}Z", "variable": SPECIES[name], "value": ppb}
        tables.append(stations[["station"]].assign(**columns, unit="ppb"))
pd.concat(tables).to_csv(FOLDER / "readings.csv", index=False, float_format="%.2f")
