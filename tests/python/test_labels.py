"""pandas and xarray, in and out."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_index_equal
from textbook import still
from twins import METHODS, Twin, build, with_warnings

import pykalman900 as pk

HOURS = pd.date_range("2024-03-30 22:00", periods=6, freq="h", tz="Europe/Madrid", name="when")
VALUES = np.array([[1, 5], [2, np.nan], [3, 7], [np.nan, np.nan], [5, 9], [6, 10]])
FRAME = pd.DataFrame(VALUES, HOURS, ["east", "north"])
WALK = pk.Model(np.eye(2), error=1.0)
PLAIN = pk.EKF(WALK, pk.Observations(VALUES, error=[1, 4]), [0.0, 3], [2, 8]).run()


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


def run(values, state=(0.0, 3), covariance=(2, 8), error=(1, 4), **wanted):
    return pk.EKF(WALK, pk.Observations(values, error=error), state, covariance).run(**wanted)


@pytest.mark.parametrize(
    "values",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.astype(object).where(FRAME.notna(), pd.NA),
        xr.DataArray(FRAME),
        xr.Dataset(FRAME),
    ],
    ids=["float", "nullable", "arrow", "objects", "DataArray", "Dataset"],
)
def test_the_index_and_the_names_survive_and_na_is_missing(values):
    table = pickle.loads(pickle.dumps(run(values))).to_pandas()
    assert_index_equal(table.index, HOURS)
    assert list(table["mean"]) == list(table["observed"]) == ["east", "north"]
    assert_array_equal(table["mean"], PLAIN.mean)
    assert_array_equal(table["observed"], VALUES)
    assert_allclose(table["upper"] - table["lower"], 3.28971 * np.sqrt(PLAIN.variance), rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_them_from_where_it_stands(method):
    twin = Twin(steps=6)
    model, _, state, prior = twin.problem()
    observations = pk.Observations(pd.DataFrame(twin.values, HOURS), operator=twin.seen, error=0.25)
    kf = build(method, model, observations, pd.Series(state, list("abcdef")), prior)
    kf.run(2)
    result = kf.run(innovations=True, likelihood=True)
    table = result.to_pandas()
    assert_index_equal(table.index, HOURS[2:])
    assert_array_equal(table["mean", "c"], result.mean[:, 2])
    assert_array_equal(table["analysis"], result.innovations.analysis)
    assert table["log_likelihood"].sum() == pytest.approx(result.log_likelihood)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-25", periods=8, freq="D", tz="Europe/Madrid"),
        pd.DatetimeIndex(pd.date_range("2023-01-31", periods=8, freq="ME").to_numpy()),
        pd.DatetimeIndex([f"2023-{month}-15" for month in range(1, 9)]),
        pd.Index(pd.date_range("2024-02-25", periods=8).date),
        pd.period_range("2020Q1", periods=8, freq="Q"),
        pd.timedelta_range(0, periods=8, freq="250ms"),
        pd.Index(1871 + 2 * np.arange(8), name="year"),
        pd.Index(0.25 * np.arange(8)),
    ],
    ids=lambda index: str(index.dtype),
)
def test_an_even_index_is_quiet_and_goes_on_in_a_forecast(index, tmp_path):
    observations, said = with_warnings(lambda: pk.Observations(FRAME.set_axis(index[:6]), error=1))
    kf = pk.EKF(WALK, observations, [0.0, 0], 1.0)
    result = kf.run(covariance=True)
    assert result.plot().axes[0].lines
    result.to_xarray().to_netcdf(tmp_path / "result.nc")
    assert_array_equal(xr.load_dataset(tmp_path / "result.nc")["mean"], result.mean)
    assert (said, list(kf.forecast(2).to_pandas().index)) == ([], list(index[6:]))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (FRAME.dropna(how="all"), "dt = observations.step_lengths"),
        (FRAME.reset_index(drop=True).dropna(), "uneven, as from"),
        (FRAME.set_axis(HOURS.astype(str)).dropna(how="all"), "uneven, as from"),
        (FRAME[::-1], "Sort them"),
        (xr.DataArray(FRAME).T, "Transpose it"),
    ],
)
def test_rows_that_are_not_even_steps_get_a_warning(values, words):
    assert words in with_warnings(lambda: pk.Observations(values, error=1))[1][0]


def test_the_steps_lengths_give_what_missing_rows_would():
    sparse = FRAME.dropna(how="all")
    observations, said = with_warnings(lambda: pk.Observations(sparse, error=[1, 4], uneven=True))
    hours = observations.step_lengths / 3600
    kf = pk.EKF(pk.Model(np.eye(2), error=lambda l: hours[l]), observations, [0.0, 3], [2, 8])
    assert_allclose(kf.run().mean, PLAIN.mean[[0, 1, 2, 4, 5]])
    assert (said, kf.forecast(0).to_pandas().shape) == ([], (0, 8))


def test_labelled_inputs_are_matched_by_name():
    def backwards(east, north):
        return pd.Series({"north": north, "east": east})

    matrix = pd.DataFrame(np.diag([8, 2]), ["north", "east"], ["north", "east"])
    state = pd.Series({"east": 0.0, "north": 3})
    assert_allclose(run(FRAME, state, matrix, backwards(1, 4)).mean, PLAIN.mean)
    assert_allclose(run(FRAME, backwards(0.0, 3), state * 2 + 2).mean[:, ::-1], PLAIN.mean)
    assert_allclose(run(FRAME["north"], state, error=4).mean[:, 1], PLAIN.mean[:, 1])
    misspelt = pd.Series({"nort": 4, "east": 1})
    assert "matched by position" in with_warnings(lambda: run(FRAME, error=misspelt))[1][0]


@pytest.mark.parametrize("has_columns", [False, True])
def test_a_reading_is_matched_by_name(has_columns):
    observations = pk.Observations(FRAME[:0], error=[1, 4]) if has_columns else None
    kf = pk.EKF(WALK, observations, pd.Series({"east": 0.0, "north": 3}), [2, 8])
    error = None if has_columns else pd.Series({"east": 1, "north": 4})
    for _, row in FRAME.convert_dtypes().iterrows():
        kf.predict(), kf.correct(row[::-1], error=error)
    assert_allclose(kf.mean, PLAIN.mean[-1])


STATE = pd.Series({"east": 0.0, "north": 3})
ERROR = pd.Series({"north": 4, "east": 1})
ROWS = [row[::-1].dropna() for _, row in FRAME.iterrows()]


@pytest.mark.parametrize("error", [ERROR, lambda l: ERROR], ids=["fixed", "function"])
@pytest.mark.parametrize(
    "values",
    [ROWS, dict(enumerate(ROWS, 1)), lambda l: ROWS[l - 1] if l else None, VALUES],
    ids=["list", "mapping", "function", "array"],
)
def test_named_rows_and_errors_from_any_source_meet_their_variables(values, error):
    kf = pk.EKF(WALK, pk.Observations(values, error=error), STATE, [2, 8])
    assert_allclose(kf.run(6).mean, PLAIN.mean)


def test_a_frame_of_one_row_is_a_reading():
    kf = pk.EKF(WALK, None, STATE, [2, 8])
    kf.predict(), kf.correct(FRAME[["north", "east"]][:1], error=ERROR)
    assert_allclose(kf.mean, PLAIN.mean[0])


def test_a_state_with_no_names_takes_those_of_its_columns():
    assert_allclose(run(FRAME, covariance=pd.Series({"north": 8, "east": 2})).mean, PLAIN.mean)


def test_assigned_members_are_matched_by_name():
    kf = pk.ENKF(WALK, None, STATE, 1.0, members=2, seed=1)
    kf.ensemble = pd.DataFrame({"north": [10, 12], "east": [0, 2]})
    assert_allclose(kf.mean, [1, 11])


def test_an_operator_may_name_its_variables():
    observations = pk.Observations(VALUES[:, ::-1], operator=["north", "east"], error=[4, 1])
    assert_allclose(pk.EKF(WALK, observations, STATE, [2, 8]).run().mean, PLAIN.mean)
    with pytest.raises(pk.InputError, match="the state has none"):
        pk.EKF(WALK, observations, [0.0, 3], 1)
    with pytest.raises(pk.InputError, match="'west', which is not one"):
        pk.EKF(WALK, None, STATE, 1).correct(1, error=1, operator="west")


FIELD = xr.DataArray(np.ones((2, 2)), coords={"lat": [50, 51], "lon": [4, 5]})
SWAPPED = pd.DataFrame(np.eye(2), ["north", "east"], ["north", "east"])


@pytest.mark.parametrize(
    "work",
    [
        lambda: pk.EKF(pk.Model(SWAPPED), None, STATE, 1),
        lambda: pk.EKF(WALK, pk.Observations(VALUES, operator=SWAPPED, error=1), STATE, 1),
        lambda: pk.Observations(FRAME, operator=SWAPPED, error=1),
        lambda: pk.EKF(still(), pk.Observations(FIELD.T.expand_dims("t"), error=1), FIELD, 1),
        lambda: pk.EKF(still(), pk.Observations({1: FIELD[::-1]}, error=1), FIELD, 1).run(),
        lambda: pk.EKF(still(), None, FIELD, 1).correct(FIELD.T, error=1),
        lambda: setattr(pk.EKF(still(), None, FIELD, 1), "mean", FIELD.T),
        lambda: run({1: STATE, 2: STATE[::-1]}),
    ],
)
def test_labels_that_contradict_a_position_get_a_warning(work):
    assert "in another order" in with_warnings(work)[1][0]


def test_a_dataset_keeps_its_released_axes_unless_it_is_to_be_labelled():
    grid = xr.DataArray(np.zeros((2, 3)), coords={"lat": [50.0, 51], "lon": [4.0, 5, 6]})
    observations = pk.Observations(FRAME, operator=[0, 5], error=1)
    result = pk.EKF(still(), observations, grid, 1.0).run(covariance=True)
    plain, labelled = result.to_xarray(), result.to_xarray(labelled=True)
    assert plain["mean"].dims == ("step", "axis_0", "axis_1")
    assert labelled["mean"].dims == ("when", "lat", "lon")
    for dataset in (plain, labelled):
        assert dataset["mean"].sel(when="2024-03-30 23:00", lat=51, lon=6) == result.mean[2, 1, 2]
        assert dataset["observed"].sel(when="2024-03-30 23:00", observation="north") == 7
        assert dataset["covariance"].shape == (6, 6, 6)


def test_a_column_of_times_is_refused_with_the_remedy():
    with pytest.raises(pk.InputError, match=r"set_index\('when'\)"):
        pk.Observations(FRAME.reset_index(), error=1)


def lines_of(axes):
    return {line.get_label(): line.get_ydata() for line in axes.lines}


@pytest.mark.parametrize("values", [FRAME, dict(enumerate(VALUES, 1))], ids=["table", "mapping"])
def test_the_plot_has_the_estimate_its_band_and_the_readings(values):
    north = run(values).plot().axes[1]
    assert_array_equal(lines_of(north)["estimate"], PLAIN.mean[:, 1])
    assert_array_equal(lines_of(north)["readings"], VALUES[:, 1])
    highest = (PLAIN.mean + 1.64485 * np.sqrt(PLAIN.variance))[:, 1].max()
    assert north.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(highest, 1e-5)


def test_an_observation_that_is_no_variable_has_its_own_panel_and_its_name_as_text():
    total = pk.Observations(FRAME["east"].rename("$ sum $"), operator=[[1, 1]], error=1)
    result = pk.EKF(WALK, total, [0.0, 0], 1.0).run(innovations=True)
    figure = result.plot()
    assert_allclose(lines_of(figure.axes[2])["estimate"], result.mean.sum(axis=1))
    assert [axes.get_title("left") for axes in figure.axes] == [
        "variable 0",
        "variable 1",
        "$ sum $",
    ]


def test_an_angle_is_drawn_with_no_jump():
    turning = pk.Observations([170, 179, -172, -163.0], error=1)
    axes = pk.EKF(pk.Model([[1]], error=99, period=360), turning, [160.0], 1).run().plot().axes[0]
    assert_allclose(lines_of(axes)["readings"], [170, 179, 188, 197])


def test_the_panels_of_a_large_state_can_be_chosen():
    result = pk.EKF(still(), None, np.arange(40.0), 1.0).run(3)
    assert "leaves out 28 more" in with_warnings(result.plot)[1][0]
    axes = plt.subplots()[1]
    assert result.plot(33, axes=axes) is axes.figure
    assert_array_equal(lines_of(axes)["estimate"], 33)
    with pytest.raises(pk.InputError, match="no variable 'x'"):
        result.plot("x")


def test_any_labels_can_be_stored_and_name_the_covariance(tmp_path):
    pairs = pd.MultiIndex.from_product([["a", "b", "c"], [1, 2]])
    state = pd.Series([0.0, 3], pd.CategoricalIndex(["east", "north"]))
    result = run(FRAME.set_axis(pairs), state, covariance=[2, 8])
    result.to_xarray().to_netcdf(tmp_path / "result.nc")
    dataset = pk.EKF(WALK, None, state, [2, 8]).run(1, covariance=True).to_xarray()
    assert_allclose(dataset["covariance"].sel(covariance_row="north"), [[0, 9]], atol=1e-12)


@pytest.mark.parametrize("every", ["D", "MS"])
def test_the_estimate_lies_on_the_dates_of_axes_that_pandas_has_drawn_on(every):
    series = FRAME["east"].set_axis(pd.date_range("2024-01-01", periods=6, freq=every))
    axes = series.plot()
    pk.EKF(still(), pk.Observations(series, error=1), [0.0], 1).run().plot(axes=axes)
    axes.figure.canvas.draw()
    assert_array_equal(axes.lines[1].get_xydata()[:, 0], axes.lines[0].get_xydata()[:, 0])


def test_the_band_of_a_vague_prior_does_not_flatten_the_plot():
    values = np.concatenate([[np.nan], np.sin(np.arange(50))])
    result = pk.EKF(pk.Model([[1]], error=1), pk.Observations(values, error=1), [0.0], 1e9).run()
    assert np.abs(result.plot().axes[0].get_ylim()).max() < 20


def test_rows_of_one_length_with_other_names_still_go_by_position():
    rows = [pd.Series(row, [f"a{k}", f"b{k}"]) for k, row in enumerate(VALUES)]
    result, said = with_warnings(lambda: run(rows))
    assert_array_equal(result.mean, PLAIN.mean)
    assert "matched by position" in said[0]
