"""The starting points of `pykalman900 init`, and the examples from 0-D to 3-D."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from compliance_checker.runner import CheckSuite, ComplianceChecker
from launching import run
from numpy.testing import assert_allclose

from pykalman900.cli import main

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def first_command(folder):
    return re.search(r"^    (.+)", (folder / "README.md").read_text(), re.MULTILINE)[1]


@pytest.mark.parametrize(
    ("kind", "more", "largest"),
    [
        ("fortran", ["FFLAGS=-O0"], 0.1),  # the tutorial builds it with the default flags
        ("classic", ["FFLAGS=-O0", "PRECISION=single"], 0.3),
        ("python", [], 1.5),
    ],
)
def test_a_programs_starting_point_runs_by_its_readme(tmp_path, kind, more, largest):
    folder = tmp_path / "mon départ"
    assert [main(["init", kind, str(folder)]) for _ in range(2)] == [0, 2]
    output = run(*first_command(folder).split(), *more, cwd=folder)
    assert float(re.findall(r"error +(\S+)", output)[-1]) < largest


@pytest.mark.parametrize(
    ("kind", "largest"),
    [
        ("blackbox", 0.4),
        ("air-quality", 0.4),
        ("background", 0.6),
        ("runoff", 0.7),
        ("rainfall", 0.9),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # the checker's own
def test_an_experiments_starting_point_runs_by_its_readme_with_no_warning_and_follows_cf(
    tmp_path, kind, largest
):
    folder = tmp_path / "mon départ"
    assert main(["init", kind, str(folder)]) == 0
    run(*first_command(folder).split(), cwd=folder)

    scores = json.loads((folder / "output/scores.json").read_text())
    groups = next(iter(scores["variables"].values()))
    group, ours = ("withheld", "analysis") if groups["withheld"] else ("used", "forecast")
    assert (scores["twin"], scores["warnings"]) == (True, [])
    assert groups[group][ours]["rmse"] < largest * groups[group]["free_run"]["rmse"]

    CheckSuite.load_all_available_checkers()
    # On a model's own axes, which name no X and Y, the checker cannot place the axis of the leads.
    skipped = ["check_dimension_order"] if kind == "background" else []
    for file in (folder / "output").glob("*.nc"):
        outcome = ComplianceChecker.run_checker(str(file), ["cf:1.8"], 0, "strict", skipped)
        assert outcome == (True, False)
    if kind == "rainfall":
        found = xr.load_dataset(folder / "output/analysis.nc")["precipitation_analysis"]
        assert np.isin(["latitude", "longitude", "station_name"], list(found.coords)).all()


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
    shorter = ["--seeds", "1", "--steps", "600"] if example == "two_d" else []
    output = run(sys.executable, ROOT / f"examples/ladder/{example}.py", *shorter, cwd=tmp_path)
    free_run, *filters = map(float, re.findall(r"RMS error (\S+)", output))
    assert len(filters) == 4
    assert max(filters) < 0.8 * free_run
    assert (tmp_path / f"{example}.png").read_bytes().startswith(b"\x89PNG")


def test_the_members_twin_runs_by_its_readme_and_comes_closer_to_its_truth(tmp_path):
    assert main(["init", "members", str(tmp_path)]) == 0
    assert "withheld" in run("sh", "-c", first_command(tmp_path), cwd=tmp_path)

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
    said = run("pykalman900", "run", "unbounded.toml", "--overwrite", cwd=work, code=1)
    assert "a concentration is negative" in said
