import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pykalman900.cli import main

EXAMPLE = Path(__file__).parents[2] / "examples/beijing/experiment.toml"
GROUPS = [
    '"Guanyuan", "Wanliu", "Changping"',
    '"Dongsi", "Gucheng", "Huairou"',
    '"Tiantan", "Aotizhongxin", "Dingling"',
    '"Nongzhanguan", "Wanshouxigong", "Shunyi"',
]
INTERPOLATION = 654  # ug/m3, by inverse distance squared on the same readings


def test_the_example_matches_interpolation_at_withheld_stations(data, tmp_path):
    (tmp_path / "data").symlink_to(data / "beijing")
    runs, squares, count = [], 0, 0
    for number, group in enumerate(GROUPS):
        (file := tmp_path / "run.toml").write_text(EXAMPLE.read_text().replace(GROUPS[0], group))
        assert main(["run", str(file), "--output", str(tmp_path / str(number))]) == 0
        runs.append(pd.read_csv(tmp_path / f"{number}/series.csv").query("withheld"))
        scores = json.loads((tmp_path / f"{number}/scores.json").read_text())
        baseline = scores["variables"]["CO"]["withheld"]["inverse_distance"]
        squares += baseline["count"] * baseline["rmse"] ** 2
        count += baseline["count"]
    pooled = pd.concat(runs)
    assert len(pooled) == 12 * 13 * 24
    rmse = np.sqrt((pooled[["analysis", "free_run"]].sub(pooled["observed"], axis=0) ** 2).mean())
    assert np.sqrt(squares / count) == pytest.approx(INTERPOLATION, abs=1)
    assert rmse["analysis"] < min(1.05 * INTERPOLATION, rmse["free_run"])
