"""A small synthetic network in files, for runs that take a moment."""

import json
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pandas as pd

from pykalman900._runtime.communicator import SERIAL
from pykalman900.applications.loading import load_experiment
from pykalman900.applications.transport.application import Transport
from pykalman900.cli import main
from pykalman900.experiment.report import figures

STATIONS = {"North": (45.06, 7.0), "East": (45.0, 7.08), "South": (44.94, 7.0), "Mid": (45.0, 7.01)}


class Town:
    """Three days of an episode that all stations share, rising to the east, with 3% noise."""

    def __init__(self, folder):
        self.folder, rng = folder, np.random.default_rng(5)
        self.stations = pd.DataFrame(
            [(name, *place) for name, place in STATIONS.items()],
            columns=["station", "latitude", "longitude"],
        )
        rows = []
        for hour, time in enumerate(pd.date_range("2021-05-01", periods=72, freq="h")):
            for name, (_, longitude) in STATIONS.items():
                level = (600 + 400 * np.sin(hour / 7)) * (1 + 3 * (longitude - 7))
                values = {"CO": round(level * rng.normal(1, 0.03)), "wind_speed": 2}
                values["wind_direction"] = 270
                rows += [(time.isoformat(), name, key, float(v)) for key, v in values.items()]
        self.readings = pd.DataFrame(rows, columns=["time", "station", "variable", "value"])
        self.settings = {
            "observations": {"files": "*.csv", "stations": "stations.csv", "variables": ["CO"]},
            "period": {"start": "2021-05-02T00:00:00", "days": 1, "spin_up_days": 0.5},
            "model": {"nx": 6, "ny": 7, "layers": 3},
        }
        self.settings["observations"] |= {"withhold": ["Mid"], "unit": "ug/m3"}
        self.runs = 0

    def write(self, **sections):
        self.stations.to_csv(self.folder / "stations.csv", index=False)
        self.readings.to_csv(self.folder / "readings.csv", index=False)
        lines = []
        for name in self.settings | sections:
            keys = self.settings.get(name, {}) | sections.get(name, {})
            lines += [f"[{name}]"]
            lines += [f"{key} = {json.dumps(v)}" for key, v in keys.items() if v is not None]
        (path := self.folder / "experiment.toml").write_text("\n".join(lines))
        return path

    def application(self, **sections):
        """The experiment as it is after reading its inputs."""
        path = self.write(**sections)
        return Transport(load_experiment(path).settings, path, SERIAL)

    def run(self, draw=False, **sections):
        """Drawing takes most of the time, so the report has its pictures only on request."""
        self.runs += 1
        self.output = self.folder / f"out{self.runs}"
        blank = mock.patch.object(figures, "embedded", return_value="data:,")
        with nullcontext() if draw else blank:
            assert main(["run", str(self.write(**sections)), "--output", str(self.output)]) == 0
        self.scores = json.loads((self.output / "scores.json").read_text())
        return pd.read_csv(self.output / "series.csv")
