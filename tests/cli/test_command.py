import contextlib
import os
import pty
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

from pykalman900.cli import main

COMMAND = [Path(sys.executable).with_name("pykalman900"), "run"]
# The same with no progress lines, which a slow machine would add to what a test reads.
QUIET_PROGRAM = """
import sys
from pykalman900.cli import main, progress
progress.FIRST_PAUSE = 3600
sys.exit(main(sys.argv[1:]))
"""
QUIET = [sys.executable, "-c", QUIET_PROGRAM, "run"]


def refusal(capsys, file):
    output = file.parent / "refused"
    assert main(["run", str(file), "--output", str(output)]) == 2
    assert not output.exists()
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"observations": {"withold": []}}, "withold under [observations] is not a known key. "),
        ({"filter": {"interval": 3}}, "Did you mean interval_hours?"),
        ({"filter": {"days": 3}}, "Did you mean days under [period]?"),
        ({"filtre": {"modes": 3}}, "Did you mean filter?"),
        ({"filter": {"method": "kf"}}, "is 'kf', but it should be 'ekf', 'rrsqrtkf'"),
        ({"filter": {"modes": 0}}, "modes under [filter] is 0, but it should be greater"),
        (
            {"observations": {"stations": None, "files": "readings.csv"}},
            "Set stations under [observations]",
        ),
        ({"observations": {"stations": "gone.csv"}}, "gone.csv cannot be read"),
        ({"observations": {"files": "*.txt"}}, "no file matches"),
        ({"observations": {"encoding": "hex"}}, "must name a text encoding"),
        ({"observations": {"withhold": ["Mit"]}}, "no station 'Mit'. Did you mean 'Mid'?"),
        ({"observations": {"withhold": ["Mid", "North", "East", "South"]}}, "no station in use"),
        ({"period": {"start": "1999-01-01"}}, "outside the record, which runs from 2021-05-01"),
        ({"period": {"start": "2021-05-02T00:30"}}, "must be a whole hour"),
        ({"period": {"start": "2021-05-02T00:00Z"}}, "has a UTC offset"),
        ({"model": {"wind_speed": 3}}, "set both wind_speed and wind_direction"),
        ({"filter": {"inflation": 1.1}}, "inflation under [filter] needs an ensemble method"),
        ({"forecast": {"start": "2021-05-03T05:00"}}, "The nearest is 2021-05-02T23:00:00"),
        ({"model": {"chemistry": True}}, "O3 is not one of variables"),
        ({"model": {"cell_km": 0.1}}, "is outside the grid"),
        ({"model": {"nx": 2000, "ny": 2000, "layers": 9}}, "past the limit of 20,000,000"),
        ({"model": {"nx": 500, "ny": 500}, "filter": {"method": "ekf"}}, "EKF on 750,000 cells"),
    ],
)
def test_a_bad_experiment_is_explained_and_writes_nothing(town, capsys, sections, message):
    assert message in refusal(capsys, town.write(**sections))


@pytest.mark.parametrize(
    ("text", "message"), [("[period", "not valid TOML"), ("format_version = 2", "Upgrade")]
)
def test_an_unreadable_experiment_file_is_named(tmp_path, capsys, text, message):
    (file := tmp_path / "bad.toml").write_text(text)
    assert message in refusal(capsys, file)


def test_files_that_disagree_are_explained(town, capsys):
    town.readings = pd.concat([town.readings, town.readings[:1].assign(value=1.0)])
    assert "line 866: CO at North for 2021-05-01T00:00:00 is 1, but" in refusal(
        capsys, town.write()
    )
    town.stations.loc[0, "station"] = "Norht"
    assert "station 'North' is not in" in refusal(capsys, town.write())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_an_earlier_run_is_replaced_only_on_request(town, capsys, monkeypatch):
    monkeypatch.chdir(town.folder)
    assert main(["run", town.write().name]) == 0
    Path("output/mine.txt").write_text("mine")
    first = contents(Path("output"))
    assert main(["run", town.write(period={"days": 0.5}).name]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert contents(Path("output")) == first
    assert main(["run", "experiment.toml", "--overwrite"]) == 0
    unchanged = {name for name, now in contents(Path("output")).items() if now == first[name]}
    assert unchanged == {"mine.txt"}


@pytest.mark.slow
@pytest.mark.parametrize("limit", [20_000, 150_000])
def test_a_failed_write_leaves_the_earlier_run_whole(town, limit):
    town.run()
    first = contents(town.output)
    done = subprocess.run(
        [*QUIET, town.write(), "--output", town.output, "--overwrite"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr[:25]) == (1, "pykalman900: cannot write")
    assert contents(town.output) == first


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_nothing(tmp_path, stop):
    def heed_it():  # a shell's background jobs ignore SIGINT, and pass that on
        signal.signal(stop, signal.SIG_DFL)

    options = {"cwd": tmp_path, "stderr": subprocess.PIPE, "text": True, "preexec_fn": heed_it}
    with subprocess.Popen(QUIET, **options) as process:
        while process.poll() is None and not list(tmp_path.glob("output/*/analysis.nc")):
            time.sleep(0.05)
        time.sleep(0.5)
        process.send_signal(stop)
        assert (process.stderr.read(), process.wait()) == ("pykalman900: interrupted.\n", 130)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(town):
    screen, terminal = pty.openpty()
    command = [*COMMAND, town.write(), "--output", town.folder / "out"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=terminal, stderr=terminal, env=environment) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # how Linux ends a terminal's output
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0
    assert b"Assimilating CO" in shown
