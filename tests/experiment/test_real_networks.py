"""The examples on real data. benchmarks/experiments.py has the full comparison."""

import json
from pathlib import Path

import pandas as pd
import pytest

from pykalman900.cli import main

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(data, tmp_path, example, *flags, changes=()):
    text = (EXAMPLES / example).read_text()
    for old, new in changes:
        text = text.replace(old, new)
    (tmp_path / "data").symlink_to(data / Path(example).parent)
    (file := tmp_path / "run.toml").write_text(text)
    assert main(["run", str(file), "--output", str(tmp_path / "out"), *flags]) == 0
    assert (tmp_path / "out/report.html").stat().st_size < 10**7
    return json.loads((tmp_path / "out/scores.json").read_text())["variables"]


def test_beijing_co_beats_interpolation_with_an_honest_interval(data, tmp_path):
    scores = run(data, tmp_path, "beijing/experiment.toml", "--cross-validate")["CO"]
    ours, theirs = (scores["cross_validation"][key] for key in ("analysis", "inverse_distance"))
    assert theirs["rmse"] == pytest.approx(654, abs=1)  # worked out apart from the package
    assert ours["rmse"] < theirs["rmse"]
    assert 0.85 < ours["coverage"] < 0.95


def test_beijing_ozone_is_forecast_better_than_by_persistence(data, tmp_path):
    changes = [("days = 13", "days = 4\n[filter]\ninterval_hours = 3")]
    used = run(data, tmp_path, "beijing/ozone.toml", changes=changes)["O3"]["used"]
    assert used["forecast"]["rmse"] < 0.75 * used["persistence"]["rmse"]


def test_santiago_leaves_out_each_of_its_seven_stations(data, tmp_path):
    changes = [("days = 13", "days = 3")]
    scores = run(data, tmp_path, "santiago/experiment.toml", "--cross-validate", changes=changes)
    table = pd.read_csv(tmp_path / "out/cross_validation.csv").query("withheld")
    assert table.groupby("fold")["station"].nunique().tolist() == [1] * 7
    assert table.set_index(["station", "time"])["observed"]["Pudahuel"].iloc[0] == 1.18695
    found = scores["CO"]["cross_validation"]
    assert found["analysis"]["rmse"] < found["free_run"]["rmse"]


@pytest.mark.parametrize(
    ("case", "variable", "period", "model", "most"),
    [
        ("cmaq_o3_conus_20160715", "O3", "", 8.42, 4.95),
        ("cmaq_pm25_atlanta_2004", "PM2.5", "", 7.22, 4.3),
        ("cmaq_o3_southeast_2005", "O3", "[period]\nstart = 2005-08-01", 9.91, 5.8),
    ],
)
def test_a_corrected_cmaq_run_beats_kriging(data, tmp_path, case, variable, period, model, most):
    (tmp_path / "data").symlink_to(data / "model_output" / case)
    names = sorted(pd.read_csv(tmp_path / "data/stations.csv")["station"])
    text = (EXAMPLES / "ozone_us/experiment.toml").read_text().replace('"O3"', f'"{variable}"')
    text = text if "conus" in case else text.replace('variables = { O3 = "O3_8HRMAX" }', "")
    folds = json.dumps([names[first::5] for first in range(5)])
    (file := tmp_path / "run.toml").write_text(f"{text}folds = {folds}\n{period}")
    assert main(["run", str(file), "--output", str(tmp_path / "out"), "--cross-validate"]) == 0
    scores = json.loads((tmp_path / "out/scores.json").read_text())["variables"][variable]
    tested = scores["cross_validation"]
    assert tested["free_run"]["rmse"] == pytest.approx(model, abs=0.01)  # from the data's own notes
    assert tested["analysis"]["rmse"] <= most
    assert 0.85 <= tested["analysis"]["coverage"] <= 0.95
    assert not period or scores["used"]["forecast"]["rmse"] <= 8.4
