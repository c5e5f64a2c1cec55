"""The starting points of `pykalman900 init`, and the examples from 0-D to 3-D."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from pykalman900.cli import main

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def run(*command, cwd):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("kind", "more", "largest"),
    [
        ("fortran", [], 0.1),
        ("classic", ["PRECISION=single"], 0.3),
        ("python", [], 1.5),
        ("blackbox", [], 0.4),
        ("air-quality", [], 0.4),
        ("background", [], 0.6),
        ("runoff", [], 0.7),
        ("rainfall", [], 0.9),
    ],
)
def test_a_starting_point_runs_by_its_readme(tmp_path, capsys, kind, more, largest):
    folder = tmp_path / "mon départ"
    assert [main(["init", kind, str(folder)]) for _ in range(2)] == [0, 2]
    command = re.search(r"^    (.+)", (folder / "README.md").read_text(), re.MULTILINE)[1]
    output = run(*command.split(), *more, cwd=folder)
    if command.startswith("pykalman900"):
        scores = json.loads((folder / "output/scores.json").read_text())
        groups = next(iter(scores["variables"].values()))
        group, ours = ("withheld", "analysis") if groups["withheld"] else ("used", "forecast")
        assert scores["twin"]
        assert groups[group][ours]["rmse"] < largest * groups[group]["free_run"]["rmse"]
    else:
        assert float(re.findall(r"error +(\S+)", output)[-1]) < largest


def test_lorenz_96_gives_the_published_scores(tmp_path):
    output = run(sys.executable, ROOT / "examples/lorenz/lorenz96.py", "600", cwd=tmp_path)
    scores = re.findall(r"\d+ (0\.\d{3})  +(0\.\d\d) ", output)
    assert [float(ours) / float(theirs) for ours, theirs in scores] == pytest.approx(
        [1] * 4, abs=0.1
    )


def test_iteration_pays_on_lorenz_63_and_the_thesis_example_draws(tmp_path):
    output = run(sys.executable, ROOT / "examples/lorenz/lorenz63.py", "300", cwd=tmp_path)
    plain, iterated, few, many = map(float, re.findall(r"RMSE (\S+)", output))
    assert (few < 1.1 * 0.38, many < 1.1 * 0.28) == (True, True)
    assert iterated < min(0.37, 0.7 * plain)
    output = run(sys.executable, ROOT / "examples/lorenz/thesis.py", "100", cwd=tmp_path)
    assert float(re.search(r"energy, HEnS over EnKS: (\S+)", output)[1]) < 1
    assert (tmp_path / "thesis.png").read_bytes().startswith(b"\x89PNG")


def test_the_manual_shows_the_whole_fortran_program_in_40_lines():
    program = (ROOT / "pykalman900/starters/fortran/main.f90").read_text()
    assert len(program.splitlines()) <= 40
    assert program in (ROOT / "docs/fortran.md").read_text()


@pytest.mark.parametrize("example", ["zero_d", "one_d", "two_d", "three_d"])
def test_every_filter_beats_the_free_run(tmp_path, example):
    seeds = ["--seeds", "1"] if example == "two_d" else []
    output = run(sys.executable, ROOT / f"examples/ladder/{example}.py", *seeds, cwd=tmp_path)
    free_run, *filters = map(float, re.findall(r"RMS error (\S+)", output))
    assert len(filters) == 4
    assert max(filters) < 0.8 * free_run
    assert (tmp_path / f"{example}.png").read_bytes().startswith(b"\x89PNG")


def test_the_members_twin_runs_by_its_readme_and_comes_closer_to_its_truth(tmp_path):
    assert main(["init", "members", str(tmp_path)]) == 0
    command = re.search(r"^    (.+)", (tmp_path / "README.md").read_text(), re.MULTILINE)[1]
    assert "withheld" in run("sh", "-c", command, cwd=tmp_path)

    def error(folder):
        mean = np.mean([xr.load_dataset(path)["o3"] for path in tmp_path.glob(folder)], axis=0)
        return np.std(mean - xr.load_dataset(next(tmp_path.glob("truth/*")))["o3"])

    assert error("analysis/*/*") < 0.6 * error("members/*/*")


def test_a_shell_loop_and_the_black_box_give_one_analysis_and_beat_the_free_run(tmp_path):
    """The executable stops at a negative value, or at a restart of another time."""
    run(sys.executable, ROOT / "examples/cycling/prepare.py", "work", cwd=tmp_path)
    work = tmp_path / "work"
    assert "values of no2 were brought within the bounds" in run("sh", "cycle.sh", cwd=work)
    run("pykalman900", "run", "experiment.toml", cwd=work)

    ours = xr.load_dataset(work / "output/analysis.nc")
    scores = json.loads((work / "output/scores.json").read_text())["variables"]
    diagnostics = pd.concat(map(pd.read_csv, work.glob("diagnostics/*.csv")))
    for name in ("o3", "no2"):
        for step, folder in enumerate(sorted(work.glob("analysis/*"))):
            members = np.array([xr.load_dataset(path)[name] for path in folder.glob("*/*.nc")])
            assert members.min() >= 0
            assert_allclose(ours[f"{name}_analysis"][step], members.mean(axis=0), 1e-4, 2e-7)
            assert_allclose(ours[f"{name}_spread"][step], members.std(axis=0, ddof=1), 1e-3, 2e-7)
        tested = scores[name]["withheld"]
        assert tested["analysis"]["rmse"] < 0.7 * tested["free_run"]["rmse"]
        own = diagnostics.query("flag == 'withheld' and model_variable == @name")
        ppb = np.sqrt(np.mean((own["analysis"] - own["observed"]) ** 2))
        assert ppb / 1000 == pytest.approx(tested["analysis"]["rmse"], rel=1e-3)
    assert (step, ours["o3_analysis"]["latitude"].shape) == (3, (24, 30))

    no_bound = (work / "experiment.toml").read_text().replace("minimum = 0", "")
    (work / "unbounded.toml").write_text(no_bound)
    with pytest.raises(AssertionError, match="a concentration is negative"):
        run("pykalman900", "run", "unbounded.toml", "--overwrite", cwd=work)
