"""A clock that moves only inside chosen functions shows where their time is counted."""

from types import SimpleNamespace

import pytest

from pykalman900._runtime import timing
from pykalman900.applications.transport import tracer
from pykalman900.cli import main
from pykalman900.experiment import cycle, run
from pykalman900.experiment.report import figures
from pykalman900.filters.parts import feed

PARTS = ["model", "observation", "analysis", "output"]


def timings(capsys, file):
    assert main(["run", str(file), "--output", str(file.parent / "out"), "--timings"]) == 0
    rows = map(str.split, capsys.readouterr().out.splitlines()[-5:])
    return {part: float(seconds) for part, seconds, _ in rows}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rrsqrtkf", "hens"])
def test_each_moment_counts_once_and_for_its_own_part(town, capsys, monkeypatch, method):
    spent = dict.fromkeys(PARTS, 0)

    def costs_a_second(owner, name, part):
        original = getattr(owner, name)

        def slow(*arguments, **options):
            spent[part] += 1
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, slow)

    monkeypatch.setattr(figures, "embedded", lambda draw: "data:,")
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: sum(spent.values())))
    costs_a_second(tracer, "advance", "model")
    costs_a_second(feed, "screen", "observation")
    costs_a_second(cycle.FilterCycle, "_analyse", "analysis")
    costs_a_second(run, "write_report", "output")
    found = timings(capsys, town.write(filter={"method": method}))
    assert min(spent.values()) > 0
    assert found == spent | {"total": sum(spent.values())}
