import re
from pathlib import Path

import pytest

import pykalman900 as pk
from pykalman900.applications import KINDS
from pykalman900.applications.loading import load_experiment
from pykalman900.experiment.reading import known_keys

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/**/README.md")]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


@pytest.mark.parametrize("text", [text for page in PAGES for text in blocks(page, "toml")])
def test_the_experiment_files_are_valid(text, tmp_path):
    (file := tmp_path / "experiment.toml").write_text(text)
    assert load_experiment(file).settings.format_version == 1


def test_every_setting_and_public_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in PAGES)
    keys = [
        key for kind in KINDS.values() for key, at in known_keys(kind.application().schema) if at
    ]
    assert [name for name in keys + pk.__all__ if f"`{name}" not in manual] == ["__version__"]


def test_links_lead_somewhere():
    pages = [*PAGES, ROOT / "CONTRIBUTING.md"]
    links = [(page, to) for page in pages for to in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert [link for link in links if not (link[0].parent / link[1]).exists()] == []


def test_the_tracker_takes_at_most_15_lines_and_fails_without_its_period():
    tracker = blocks(ROOT / "docs/series.md", "python")[0]
    assert len(tracker.splitlines()) <= 15
    with pytest.raises(AssertionError):
        exec(tracker.replace(", period=[None, 360]", ""), {})
