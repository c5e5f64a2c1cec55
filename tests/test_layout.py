"""The rules of docs/architecture.md that no linter holds."""

import collections
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
FOLDERS = ("pykalman900", "tests", "benchmarks", "examples", "fortran", "docs")
FILES = [file for folder in FOLDERS for file in (ROOT / folder).rglob("*.py")]


def test_no_folder_has_more_than_18_python_files():
    counts = collections.Counter(file.parent for file in FILES)
    assert counts[ROOT / "pykalman900"] > 0
    assert {folder: count for folder, count in counts.items() if count > 18} == {}


def test_private_access_has_at_most_10_exemptions_and_each_its_reason():
    exemption = re.compile(r"# (?:ruff: )?noqa:[\w, ]*SLF001(.*)")
    reasons = [reason for file in FILES for reason in exemption.findall(file.read_text())]
    assert len(reasons) <= 10
    assert [reason for reason in reasons if not reason.startswith(" - ")] == []
    assert (ROOT / "pyproject.toml").read_text().count("SLF") == 1  # where it is switched on


def test_importing_the_package_loads_no_library_for_tables_or_plots(tmp_path):
    command = [sys.executable, "-c", "import sys, pykalman900; print(*sys.modules)"]
    loaded = subprocess.check_output(command, cwd=tmp_path, text=True).split()
    assert "numpy" in loaded
    assert {"pandas", "xarray", "matplotlib"}.isdisjoint(loaded)
