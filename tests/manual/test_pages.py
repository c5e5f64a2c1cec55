"""The manual's Markdown, as the repository shows it."""

import re
from pathlib import Path

import pytest
import surface

import pykalman900 as pk
from builder import reference, sources
from pykalman900.applications import KINDS
from pykalman900.applications.loading import load_experiment
from pykalman900.experiment.reading import known_keys

ROOT = Path(__file__).parents[2]
# The site's build follows the tutorials, and test_contributing.py the recipes.
PAGES = [page for page in sources.pages() if page.name != "CONTRIBUTING.md"]
PAGES = [page for page in PAGES if page.parent.name != "tutorials"]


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


def test_the_stored_reference_is_that_of_the_code():
    stored = {page.name: page.read_text() for page in ROOT.glob("docs/reference/*.md")}
    assert stored == reference.pages(), "scripts/docs --update renews it"


def test_the_reference_has_every_key_name_flag_and_routine():
    pages = reference.pages()
    schemas = [kind.application().schema for kind in KINDS.values()]
    keys = [key for schema in schemas for key, section in known_keys(schema) if section]
    assert [key for key in keys if not re.search(rf"[`.]{key}`", pages["keys.md"])] == []
    unlisted = [name for name in pk.__all__ if f"`pk.{name}" not in pages["python.md"]]
    assert unlisted == ["__version__"]

    flags = {name.split()[-1] for name in surface.commands() if "--" in name} - {"--help"}
    assert [flag for flag in flags if flag not in pages["commands.md"]] == []
    fortran = pages["fortran.md"] + pages["fortran77.md"] + pages["algorithm900.md"]
    routines = {name.split()[-1] for name in surface.fortran_routines()}
    assert [name for name in routines if name not in fortran] == []
    doubles = [name for name in surface.c_routines() if name.startswith("pk_d")]
    assert [name for name in doubles if name not in pages["c.md"]] == []


def test_every_page_is_in_the_readmes_list():
    listed = {ROOT / f"{name}.md" for names in sources.contents().values() for name in names}
    assert set(ROOT.glob("docs/**/*.md")) - listed == set()


def test_links_lead_somewhere():
    link = re.compile(r"\]\(([^)#]+)")
    targets = [
        page.parent / to for page in sources.pages() for to in link.findall(page.read_text())
    ]
    assert [target for target in targets if not target.exists()] == []


def test_every_paper_that_is_cited_is_in_the_bibliography():
    files = [*sources.pages(), *ROOT.glob("pykalman900/**/*.py"), *ROOT.glob("fortran/**/*.f90")]
    text = " ".join(" ".join(file.read_text().split()) for file in files)
    cited = set(re.findall(r"([A-Z][a-z]+)(?: et al\.)?(?: \(|, )((?:19|20)\d\d)[);]", text))
    entries = (ROOT / "docs/theory/bibliography.md").read_text().split("\n- ")
    missing = {
        name
        for name, year in cited
        if not any(name in entry and f"({year})" in entry for entry in entries)
    }
    assert len(cited) > 25
    assert missing == {"Madrid", "City"}  # with the years of their readings


def test_the_tracker_takes_at_most_15_lines_and_fails_without_its_period():
    tracker = blocks(ROOT / "docs/series.md", "python")[0]
    assert len(tracker.splitlines()) <= 15
    with pytest.raises(AssertionError):
        exec(tracker.replace(", period=[None, 360]", ""), {})
