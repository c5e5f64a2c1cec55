"""A black-box twin: three boxes in a row, whose inventory is too low by a factor of 1.6."""

import json
from pathlib import Path

import numpy as np

from pykalman900.cli import main

CITY = """awk -v clock=$(cat clock) '{c[NR] = $1} END {for (i = 1; i <= 3; i++) printf "%.17g\\n",
    0.6*c[i] + 0.2*c[i - 1] + {{emission}}*(4 - i)*(1 + sin(clock)/2)}' c.txt > y; mv y c.txt
expr $(cat clock) + 1 > next; mv next clock""".replace(",\n", ",")
EXPERIMENT = """
[model]
kind = "blackbox"
command = ["sh", "run.sh"]
template = "template"
fill = ["run.sh"]
persist = true
restart = [{ path = "c.txt", format = "text", name = "co" }]

[parameters.emission]
low = 0.2
high = 5
log = true

[observations]
files = "readings.csv"
withhold = ["B"]
synthetic = true

[period]
start = 2024-01-01T00:00:00
step_seconds = 3600

[filter]
method = "etkf"
members = 12
minimum = 0
checkpoint_seconds = 0
"""


def city(l, x, emission):
    upwind = np.concatenate([0 * x[..., :1], x[..., :-1]], axis=-1)
    return 0.6 * x + 0.2 * upwind + emission * np.array([3, 2, 1]) * (1 + np.sin(l) / 2)


def twin_readings(seed, steps):
    truth = [np.full(3, 5.0)]
    for l in range(steps):
        truth.append(city(l, truth[-1], 1.6))
    return np.random.default_rng(seed).normal(truth[1:], 0.5)


def write_twin(text=EXPERIMENT, steps=12):
    Path("template").mkdir(exist_ok=True)
    for name, content in {"run.sh": CITY, "c.txt": "5\n5\n5\n", "clock": "0\n"}.items():
        Path("template", name).write_text(content)
    rows = [
        f"{row + 1},{'ABC'[cell]},co,{cell},{value},0.5"
        for (row, cell), value in np.ndenumerate(twin_readings(0, steps))
    ]
    Path("readings.csv").write_text("\n".join(["step,station,variable,index,value,error", *rows]))
    Path("experiment.toml").write_text(text)


def scores_of(*flags, output="output"):
    assert main(["run", "experiment.toml", "--output", output, *flags]) == 0
    return json.loads(Path(output, "scores.json").read_text())
