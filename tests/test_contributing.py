"""The recipes of CONTRIBUTING.md work, on a copy of the installed package."""

import json
import os
import re
import subprocess
import sys
from importlib import resources
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
GUIDE = (ROOT / "CONTRIBUTING.md").read_text()
FLOWS = np.random.default_rng(14).uniform(1, 3, (12, 3)).round(2)
SURPRISE = (np.eye(3) + 1) / 2


def copy_tree(source, target):
    """An editable install has no one folder that shutil could copy."""
    target.mkdir()
    for entry in source.iterdir():
        if entry.is_file():
            (target / entry.name).write_bytes(entry.read_bytes())
        elif entry.name != "__pycache__":
            copy_tree(entry, target / entry.name)


def follow(heading, root):
    """Write the section's files and add its rows. Return the new files and the changed ones."""
    section = GUIDE.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    new_files = re.findall(r"```\w+\n# (pykalman900/\S+)\n(.*?)```", section, re.DOTALL)
    for name, text in new_files:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    rows = re.findall(r"(?m)^--- (\S+)\n (.*\n)\+(.*\n)", section)
    for name, before, added in rows:
        text = (root / name).read_text()
        assert text.count(before) == 1
        (root / name).write_text(text.replace(before, before + added))
    return {name for name, _ in new_files}, {name for name, _, _ in rows}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    copy_tree(resources.files("pykalman900"), folder / "pykalman900")
    new, changed = follow("Add a method", folder)
    assert len(new | changed) == 3
    new, changed = follow("Add a kind of model", folder)
    assert (len(new), len(changed)) == (4, 1)
    return folder


def python(root, code, *arguments, cwd):
    builds = os.pathsep.join(str(folder) for folder in ROOT.glob("build/cp3*"))
    environment = os.environ | {"PYTHONPATH": str(root), "MESONPY_EDITABLE_SKIP": builds}
    command = [sys.executable, "-c", code, *arguments]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def command(root, *arguments, cwd):
    code = "import sys; from pykalman900.cli import main; sys.exit(main(sys.argv[1:]))"
    python(root, code, *arguments, cwd=cwd)


def textbook_analyses(method, used):
    """Those of the recession model, by a Kalman filter or by optimal interpolation."""
    mean, covariance, operator, means = np.ones(3), SURPRISE, np.eye(3)[used], []
    for flows in FLOWS:
        mean = 0.9 * mean
        covariance = SURPRISE if method == "oi" else 0.81 * covariance + SURPRISE
        total = operator @ covariance @ operator.T + 0.04 * np.eye(len(used))
        gain = covariance @ operator.T @ np.linalg.inv(total)
        mean = mean + gain @ (flows[used] - operator @ mean)
        covariance = covariance - gain @ operator @ covariance
        means.append(mean)
    return np.array(means)


@pytest.mark.parametrize("method", ["oi", "rrsqrtkf"])
def test_the_new_kind_gets_the_runners_features_with_any_method(root, tmp_path, method):
    command(root, "init", "recession", ".", cwd=tmp_path)
    days = pd.date_range("2020-01-01", periods=len(FLOWS), name="time")
    table = pd.DataFrame(FLOWS, days, pd.Index(["A", "B", "C"], name="station"))
    table.stack().rename("flow").to_csv(tmp_path / "flow.csv")
    with (tmp_path / "experiment.toml").open("a") as file:
        file.write(f'withhold = ["B"]\n[filter]\nmethod = "{method}"\nlag = 3\n')
        file.write("[forecast]\ndays = 2\n")
    command(root, "run", "experiment.toml", "--cross-validate", cwd=tmp_path)

    series = pd.read_csv(tmp_path / "output/series.csv")
    found = series.pivot(index="time", columns="station", values="analysis")
    assert_allclose(found, textbook_analyses(method, [0, 2]), rtol=1e-6)
    folds = [[1, 2], [0, 2], [0, 1]]
    blind = np.transpose([textbook_analyses(method, used)[:, k] for k, used in enumerate(folds)])
    summary = json.loads((tmp_path / "output/scores.json").read_text())
    scores = summary["variables"]["flow"]
    rmse = np.sqrt(np.mean((blind - FLOWS) ** 2))
    assert scores["cross_validation"]["analysis"]["rmse"] == pytest.approx(rmse)
    assert "lag under [filter]" in " ".join(summary["warnings"])
    ahead = pd.read_csv(tmp_path / "output/forecast.csv")["forecast"]
    assert_allclose(ahead, np.outer([0.9, 0.81], found.iloc[-1]).ravel(), rtol=1e-6)


def test_the_new_method_gets_checkpoints_and_its_parameters_in_help(root, tmp_path):
    code = """
import pykalman900 as pk
problem = pk.Model(lambda l, x: x), pk.Observations([2.0, 3.0], error=1), [0.0], 1.0
first, second = pk.OI(*problem), pk.OI(*problem)
first.run(1)
first.save("oi.checkpoint")
second.load("oi.checkpoint")
print(round(second.run().mean.item(), 12), "split : bool" in pk.OI.__doc__)
"""
    assert python(root, code, cwd=tmp_path).split() == ["2.0", "True"]
