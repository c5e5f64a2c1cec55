"""The site that scripts/docs builds, with the tutorials that it runs."""

import os
import re
from pathlib import Path

import pytest
from launching import needs_browser, page_in_browser, run, shared_folder

ROOT = Path(__file__).parents[2]
pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """All test processes share one build. A warning or a tutorial that fails would end it."""
    with shared_folder(tmp_path_factory, "site") as folder:
        if not folder.exists():
            said = run(ROOT / "scripts/docs", "--output", folder)
            assert said.count("Following") == (4 if os.environ.get("PYKALMAN900_DATA") else 3)
    return folder


def test_the_site_fetches_nothing_and_has_all_that_it_links(site):
    pages = list(site.rglob("*.html"))
    assert len(pages) > 100
    for page in pages:
        text = page.read_text()
        loaded = re.findall(r'<(?:script|link|img)\b[^>]*\b(?:src|href)="([^"#?]+)', text)
        linked = re.findall(r'<a\b[^>]*\bhref="(?!https?:)([^"#?]+)', text)
        assert [to for to in {*loaded, *linked} if not (page.parent / to).exists()] == [], page
    styles = "".join(file.read_text() for file in site.rglob("*.css"))
    assert re.findall(r"""(?:url\(|@import )["']?(?:https?:)?//""", styles) == []


def test_it_has_docstrings_equations_and_links_from_names(site):
    assert "Lets each observation act only nearby" in (
        (site / "docs/reference/python/ENKF.html").read_text()
    )
    equations = (site / "docs/theory/equations.html").read_text()
    assert "<mfrac>" in equations
    assert re.findall(r"\\[a-z]{3,}", equations) == []  # LaTeX that was not understood
    assert 'href="../reference/python/EKF.html' in equations


@needs_browser
def test_its_search_works_from_a_folder(site, tmp_path):
    address = (site / "search.html").as_uri() + "?q=Gaspari"
    shown = page_in_browser(address, tmp_path, "virtual-time-budget=10000")
    results = shown.partition('id="search-results"')[2].partition("</ul>")[0]
    assert "docs/ensembles.html" in results
    assert "docs/files.html" not in results


def test_a_folder_that_holds_something_else_is_not_replaced(tmp_path):
    (tmp_path / "thesis.txt").write_text("Chapter 1")
    assert "something else" in run(ROOT / "scripts/docs", "--output", tmp_path, code=2)
    assert (tmp_path / "thesis.txt").exists()
