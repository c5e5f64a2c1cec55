import multiprocessing
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pykalman900 as pk
from pykalman900.cli import main
from pykalman900.coupling.restart import read_fields, write_fields

NOTHING = pk.Observations({}, error=1)
ADD_ONE = 'awk "{print \\$1 + 1}" x.txt > y && mv y x.txt'


@pytest.fixture
def box(tmp_path):
    (template := tmp_path / "le modèle").mkdir()
    (template / "x.txt").write_text("0\n")

    def build(before="", **options):
        """A shell script that adds 1. It gets the member as $1 and a folder of the test as $2."""
        (template / "run.sh").write_text(f"{before}\n{ADD_ONE}\n")
        command = ["sh", "run.sh", "{{member}}", tmp_path]
        restart = pk.Restart("x.txt", format="text")
        return pk.BlackBoxModel(command, template, restart, workdir=tmp_path / "work", **options)

    return build


def enkf(model):
    return pk.ENKF(model, NOTHING, ensemble=[[0], [10], [20], [30]], seed=0)


@pytest.mark.parametrize("fault", ["exit 3", "sleep 60", "exit 0", "echo junk > x.txt; exit"])
def test_a_member_that_fails_or_hangs_once_is_tried_again(box, tmp_path, fault):
    kf = enkf(box(f'if [ $1 = 2 ] && mkdir "$2/seen"; then {fault}; fi', timeout=2))
    kf.run(2)
    assert_array_equal(kf.ensemble[:, 0], [2, 12, 22, 32])
    assert (tmp_path / "seen").exists()
    assert not list((tmp_path / "work").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("exit 3", "ended with exit code 3."),
        ('sleep 60 & echo $! > "$2/child"; wait', "was still running after 1 s."),
        ("exit 0", "ended with exit code 0, but it did not write x.txt."),
        ("echo NaN > x.txt; exit", "x.txt, line 1: 'NaN' is not a number"),
        ("echo 1 2 > x.txt; exit", "has shape (2,), not (1,)"),
    ],
)
def test_a_member_that_keeps_failing_stops_the_run_with_its_log(box, tmp_path, fault, message):
    kf = enkf(box(f"if [ $1 = 2 ]; then seq 100; echo blew up >&2; {fault}; fi", timeout=1))
    with pytest.raises(pk.ModelError, match="step 0, member 2: on attempt 2 of 2") as caught:
        kf.predict()
    text = str(caught.value)
    assert message in text
    assert "  100\n  blew up" in text
    assert "  50\n" not in text
    assert Path(text.rpartition("kept: ")[2], "pykalman900.log").exists()
    assert (kf.step, kf.mean[0]) == (0, 15)
    if (tmp_path / "child").exists():
        time.sleep(0.2)
        state = Path(f"/proc/{(tmp_path / 'child').read_text().strip()}/stat")
        assert not state.exists() or ") Z" in state.read_text()


def test_the_ensemble_goes_on_without_a_member_if_asked(box, tmp_path):
    model = box("if grep -q '^ *1.1' x.txt; then exit 1; fi", on_failure="drop", retries=0)
    kf = enkf(model)
    with pytest.warns(UserWarning, match="(?s)step 1, member 1: .*goes on without it"):
        kf.run(3)
    assert_array_equal(kf.ensemble[:, 0], [3, 23, 33])
    kf.save(tmp_path / "saved")
    (again := enkf(model)).load(tmp_path / "saved")
    assert_array_equal(again.ensemble, kf.ensemble)
    with (
        pytest.warns(UserWarning, match="without it"),
        pytest.raises(pk.ModelError, match="under 2"),
    ):
        enkf(box("exit 1", on_failure="drop")).predict()
    with pytest.raises(pk.InputError, match="needs an ensemble filter"):
        pk.EKF(model, NOTHING, [0], 1)


def test_values_are_filled_in_as_text_and_the_template_is_left_alone(box, tmp_path):
    template, shared = tmp_path / "le modèle", tmp_path / "shared.txt"
    (template / "x.txt").rename(shared)
    (template / "x.txt").symlink_to("../shared.txt")
    (template / "big").symlink_to("../shared.txt")
    (template / "run.nml").write_bytes(b"\xe9 {{ next_step }} {{member}} {{tag}}\r\n")
    script = '[ -L big ] && cat big >/dev/null && cp run.nml "$2/seen$1"'
    enkf(box(script, fill=["run.nml"], values=lambda l: {"tag": f"$(id) \\1 {l}"})).run(2)
    assert (tmp_path / "seen3").read_bytes() == b"\xe9 2 3 $(id) \\1 1\r\n"
    assert shared.read_text() == "0\n"
    with pytest.raises(pk.InputError, match=r"run.nml: \{\{tag\}\} has no value"):
        enkf(box(fill=["run.nml"])).predict()


@pytest.mark.slow
def test_a_process_pool_runs_the_members(box):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert enkf(box(executor=pool)).run(2).mean[-1] == 17


@pytest.mark.slow
def test_a_local_dask_cluster_runs_the_members_from_python_and_from_the_file(box, tmp_path):
    box()
    script = """if __name__ == "__main__":
        import distributed, pathlib, sys, pykalman900 as pk
        from pykalman900.cli import main
        options = dict(n_workers=2, host="127.0.0.1", dashboard_address=None)
        with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
            restart = pk.Restart("x.txt", format="text")
            executor = client.get_executor(pure=False)
            model = pk.BlackBoxModel(["sh", "run.sh"], "le modèle", restart, executor=executor)
            print(pk.ENKF(model, pk.Observations({}, error=1), ensemble=[[0], [4]]).run(2).mean[-1])
            main(["init", "blackbox", "box"])
            file = pathlib.Path("box/experiment.toml")
            address = f'[model]\\ndask_scheduler = "{cluster.scheduler_address}"'
            text = file.read_text().replace('"python3"', repr(sys.executable))
            file.write_text(text.replace("[model]", address) + "[period]\\nsteps = 2")
            before = cluster.scheduler.n_tasks
            print(main(["run", str(file)]), cluster.scheduler.n_tasks - before)
    """
    (tmp_path / "cluster.py").write_text(script)
    done = subprocess.run(
        [sys.executable, "cluster.py"], cwd=tmp_path, capture_output=True, text=True
    )
    lines = done.stdout.splitlines()
    assert (lines[:1], lines[-1:]) == (["[4.]"], ["0 42"]), done.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"command": "./model -q"}, "command must be a list"),
        ({"command": ["./gone"]}, "./gone cannot be started"),
        ({"restart": pk.Restart("y.txt", format="text")}, "y.txt cannot be read"),
        ({"restart": [pk.Restart("x.txt", format="text")] * 2}, "two fields are called 'state'"),
        ({"fill": ["../x.txt"]}, "within the template"),
    ],
)
def test_a_bad_description_is_named(box, tmp_path, change, message):
    options = {"command": ["true"], "restart": pk.Restart("x.txt", format="text")} | change
    with pytest.raises(pk.InputError, match=message):
        enkf(pk.BlackBoxModel(template=tmp_path / "le modèle", **options)).predict()


def values_of(restart, file):
    return next(iter(read_fields(restart, file).values()))[0]


@pytest.mark.parametrize("order", "<>")
def test_a_field_inside_a_fortran_record(tmp_path, order):
    def write(field):
        with scipy.io.FortranFile(tmp_path / "r", "w", f"{order}u4") as file:
            file.write_record(np.int32([1, 2, 3]))
            file.write_record(np.int32([7]), field.astype(f"{order}f4"), np.int32([8]))
        return (tmp_path / "r").read_bytes()

    old = np.array([[1, -999, 3], [4, 5, 6.0]])
    expected, original = write(np.where(old > 0, 2 * old, old)), write(old)
    options = {"record": 2, "offset": 4, "shape": (2, 3), "fill_value": -999}
    restart = pk.Restart("r", format="unformatted", dtype=f"{order}f4", **options)
    write_fields(restart, tmp_path / "r", {"state": 2 * values_of(restart, tmp_path / "r")})
    assert (tmp_path / "r").read_bytes() == expected
    (tmp_path / "r").write_bytes(original[:-6])
    with pytest.raises(pk.InputError, match=r"r has no whole record 2\. Is it truncated"):
        values_of(restart, tmp_path / "r")


def test_raw_binary_keeps_its_header_and_tail(tmp_path):
    (file := tmp_path / "r").write_bytes(b"HEAD" + np.array([1.0, 2.0]).tobytes() + b"END")
    restart = pk.Restart("r", format="binary", offset=4, shape=[2])
    write_fields(restart, file, {"state": values_of(restart, file) + 1})
    assert file.read_bytes() == b"HEAD" + np.array([2.0, 3.0]).tobytes() + b"END"
    with pytest.raises(pk.InputError, match="has 19 bytes for state"):
        values_of(pk.Restart("r", format="binary", offset=4), file)


def test_text_as_fortran_writes_it(tmp_path):
    (file := tmp_path / "r").write_bytes(b"step 12\r\n 1.50D+00-2.50E-01\r\n 1.00-100, 4 end\r\n")
    restart = pk.Restart("r", format="text", offset=1, shape=[4], number_format="9.2E")
    assert_array_equal(values_of(restart, file), [1.5, -0.25, 1e-100, 4])
    write_fields(restart, file, {"state": np.array([-1, 2, 3, 4.0])})
    assert file.read_bytes() == b"step 12\r\n-1.00E+00 2.00E+00\r\n 3.00E+00, 4.00E+00 end\r\n"
    free, awkward = pk.Restart("r", format="text", offset=1, shape=[4]), np.exp([1, 2, -300, 4])
    write_fields(free, file, {"state": awkward})
    assert_array_equal(values_of(free, file), awkward)


def test_a_netcdf_restart_with_land_and_another_output_name(tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as dataset:
        dataset.createDimension("x", 3)
        dataset.createVariable("T", "f8", ["x"], fill_value=-9)[:] = [1, -9, 3]
        dataset.createVariable("S", "i2", ["x"]).scale_factor = 0.01
        dataset["S"][:] = [4, 5, 6]
    restart = pk.Restart("in.nc", variables=["T", "S"], output="out.nc")
    model = pk.BlackBoxModel(["cp", "in.nc", "out.nc"], tmp_path, restart)
    assert_allclose(model.state, [1, 3, 4, 5, 6])
    kf = pk.ENKF(model, NOTHING, ensemble=[model.state + 0.123, model.state])
    kf.predict()
    assert_allclose(kf.ensemble[0], [1.123, 3.123, 4.12, 5.12, 6.12])


@pytest.mark.slow
def test_an_experiment_on_a_netcdf_ocean_with_land_and_dated_observations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sea = np.where(np.arange(24).reshape(2, 3, 4) % 12 == 0, np.nan, 10.0)
    Path("template").mkdir()
    xr.Dataset({"T": (("z", "y", "x"), sea)}, {"y": [0, 5, 10]}).to_netcdf("template/r.nc")
    Path("obs.csv").write_text("time,variable,z,y,x,value\n2020-01-01T02:00,T,1,5,2,12\n")
    Path("run.toml").write_text("""
        observations.files = "obs.csv"
        period = {start = 2020-01-01, step_seconds = 3600}
        filter = {members = 4}
        errors = {initial = {T = 1}, observation = 0, length_cells = 2}
        [model]
        kind = "blackbox"
        command = ["touch", "r.nc"]
        template = "template"
        restart = [{path = "r.nc", variables = ["T"]}]
    """)
    assert main(["run", "run.toml"]) == 0
    analysis = xr.load_dataset("output/analysis.nc")["T_analysis"]
    assert_allclose(analysis[0], sea)
    assert analysis[1].sel(z=1, y=5, x=2) == pytest.approx(12)
    assert analysis["time"][1] == np.datetime64("2020-01-01T02:00")
