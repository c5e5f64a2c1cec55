import shutil
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

from pykalman900.cli import main
from pykalman900.experiment import journal
from pykalman900.experiment import run as runner

pytestmark = pytest.mark.slow

COMMAND = [Path(sys.executable).with_name("pykalman900"), "run"]
EVERY_STEP = {"checkpoint_seconds": 0, "method": "enkf", "members": 20}


def assert_same_run(first, second):
    for name in ("series.csv", "scores.json"):
        assert (first / name).read_text() == (second / name).read_text()
    xr.testing.assert_equal(
        *(xr.load_dataset(folder / "analysis.nc") for folder in (first, second))
    )
    assert sorted(path.name for path in second.iterdir()) == [".state", *sorted(runner.OUTPUTS)]


def test_a_run_that_is_killed_again_and_again_ends_as_an_unbroken_one(town):
    town.readings = town.readings.replace({"wind_direction": "PM10"})
    variables = {"variables": ["CO", "PM10"]}
    town.run(filter=EVERY_STEP | {"interval_hours": 2}, period={"days": 2}, observations=variables)
    output = town.folder / "killed"
    command = [*COMMAND, town.folder / "experiment.toml", "--output", output, "--resume"]
    for sign, delay in [
        ("lock", 0),
        ("run0.checkpoint", 0.013),
        ("run1.checkpoint", 0.027),
        ("series.csv", 0),
    ]:
        with subprocess.Popen(command) as process:
            while process.poll() is None and not (output / ".unfinished" / sign).exists():
                time.sleep(0.001)
            time.sleep(delay)
            process.kill()
        assert process.returncode == -9
    for _ in range(2):  # the second finds nothing left to do
        assert main(list(map(str, command[1:]))) == 0
        assert_same_run(town.output, output)


@pytest.fixture
def interrupt(monkeypatch):
    """Runs a command, and interrupts it just before its fourth checkpoint."""

    def run(*arguments):
        write, calls = journal.write_archive, []

        def interrupting(*given):
            calls.append(1)
            if len(calls) == 4:
                raise KeyboardInterrupt
            write(*given)

        with monkeypatch.context() as patch:
            patch.setattr(journal, "write_archive", interrupting)
            assert main(list(arguments)) == 130

    return run


@pytest.mark.parametrize("method", ["ekf", "rrsqrtkf", "rrsqrtenkf", "enks", "hens"])
def test_every_method_resumes(town, interrupt, method):
    town.run(filter={"checkpoint_seconds": 0, "method": method, "members": 20, "iterations": 2})
    command = ["run", str(town.folder / "experiment.toml"), "--output", str(town.folder / "again")]
    interrupt(*command)
    assert main([*command, "--resume"]) == 0
    assert_same_run(town.output, town.folder / "again")


def test_a_black_box_resumes_without_running_its_early_steps_again(
    tmp_path, interrupt, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    main(["init", "blackbox", "."])
    log = tmp_path / "steps.log"
    Path("template/run.sh").write_text(f"echo $1 >> '{log}'; '{sys.executable}' -S model.py")
    text = (
        Path("experiment.toml")
        .read_text()
        .replace('"python3", "model.py"', '"sh", "run.sh", "{{seconds}}"')
    )
    text += "[period]\nsteps = 5\nstart = 2020-01-01\nstep_seconds = 600\n"
    Path("experiment.toml").write_text(
        text.replace("members = 20", "members = 4\ncheckpoint_seconds = 0")
    )
    assert main(["run", "experiment.toml", "--output", "whole"]) == 0
    interrupt("run", "experiment.toml")
    log.unlink()
    assert main(["run", "experiment.toml", "--resume"]) == 0
    assert set(log.read_text().split()) == {"1800", "2400"}
    assert_same_run(tmp_path / "whole", tmp_path / "output")
    assert "2020-01-01T00:10:00,A,tracer" in Path("output/series.csv").read_text()


def unfinished(name, output):
    shutil.copytree(Path(__file__).parents[1] / f"fixtures/{name}_format1", output / ".unfinished")
    return ["--output", str(output), "--resume"]


@pytest.mark.parametrize("name", ["transport", "transport_0_2"])
def test_a_transport_run_that_an_older_version_left_unfinished_ends_as_an_unbroken_one(town, name):
    town.run(filter={"checkpoint_seconds": 0, "modes": 3}, model={"nx": 3, "ny": 4, "layers": 2})
    old = town.folder / "old"
    assert main(["run", str(town.folder / "experiment.toml"), *unfinished(name, old)]) == 0
    assert (old / "series.csv").read_text() == (town.output / "series.csv").read_text()
    assert "computed again" in (old / "scores.json").read_text()


def test_a_black_box_run_that_version_0_1_left_unfinished_goes_on(tmp_path):
    main(["init", "blackbox", str(tmp_path)])
    file, new, old = (tmp_path / name for name in ("experiment.toml", "new", "old"))
    file.write_text(
        file.read_text().replace("members = 20", "members = 4") + "[period]\nsteps = 4\n"
    )
    assert main(["run", str(file), "--output", str(new)]) == 0
    assert main(["run", str(file), *unfinished("blackbox", old)]) == 0
    first, second = (pd.read_csv(folder / "series.csv") for folder in (new, old))
    pd.testing.assert_frame_equal(first.iloc[:, :9], second.iloc[:, :9])
    assert (
        second["forecast_spread"].isna().equals(second["time"] <= 2)
    )  # those came from the journal


def test_an_overwriting_run_killed_before_its_first_checkpoint_resumes(town):
    town.run()
    earlier = town.output
    town.run(period={"days": 0.5})
    arguments = [str(town.folder / "experiment.toml"), "--output", str(earlier)]
    with subprocess.Popen([*COMMAND, *arguments, "--overwrite"]) as process:
        while process.poll() is None and not (earlier / ".unfinished/lock").exists():
            time.sleep(0.001)
        process.kill()
    assert (process.returncode, main(["run", *arguments, "--resume"])) == (-9, 0)
    assert_same_run(town.output, earlier)


def test_what_cannot_be_resumed_is_refused_by_name_and_kept(town, interrupt, capsys):
    def refusal(*flags, **sections):
        town.write(**{"filter": EVERY_STEP} | sections)
        assert main([*command, *flags]) == 2
        return capsys.readouterr().err

    command = ["run", str(town.write(filter=EVERY_STEP)), "--output", str(town.folder / "out")]
    interrupt(*command)
    assert "Add --resume" in capsys.readouterr().err
    assert "Go on with --resume" in refusal()
    said = refusal("--resume", errors={"emission": 0.1})
    assert "run0.checkpoint was made with other settings: emission under [errors] is 0.5" in said
    original, town.readings = town.readings, town.readings.iloc[:-400]
    assert "the checksum of the input data" in refusal("--resume")
    town.readings = original
    for name in ("run0.journal", "run0.checkpoint"):
        file = town.folder / "out/.unfinished" / name
        file.write_bytes(file.read_bytes()[:-20_000])
        assert f"{name} is damaged" in refusal("--resume")
    assert main([*command, "--overwrite"]) == 0
