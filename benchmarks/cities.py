"""Skill in cities on weeks that nothing was tuned on: ``cities.py [--further] [CITY ...]``.

Each case is a cross-validation of a week with default settings, and a forecast every seven hours,
so that one starts at each hour of the day. The forecasts' baselines and all ratios are worked out
here from the tables. The data: madrid/ and mexico/ in $PYKALMAN900_DATA. "twin" needs none.
"""

import argparse
import contextlib
import os
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from twins import regional

import pykalman900 as pk
from pykalman900.applications.transport import first_guess, system

# The city, the start, and each gas with its targets for 3 hours and for 3 to 24 hours ahead.
CASES = [
    ("mexico", "2017-02-06", {"CO": (0.57, 0.73)}),
    ("mexico", "2017-05-08", {"O3": (0.42, 0.79), "NO2": (0.66, 0.79)}),
    ("madrid", "2019-02-18", {"CO": (0.60, 0.97)}),
    ("madrid", "2019-07-15", {"O3": (0.50, 0.93), "NO2": (0.63, 0.95)}),
    ("twin", regional.START, {"CO": None}),
]
# The second Monday of June, August and November. No setting may follow from what these show.
FURTHER_WEEKS = {
    "mexico": ["2017-06-12", "2017-08-14", "2017-11-13"],
    "madrid": ["2019-06-10", "2019-08-12", "2019-11-11"],
}
FURTHER_CASES = [
    (city, start, dict.fromkeys(gases))
    for city, starts in FURTHER_WEEKS.items()
    for start in starts
    for gases in (["CO"], ["O3", "NO2"])
]


def experiment(city: str, start: str, gases: list[str], scratch: Path) -> dict:
    if city == "twin":
        regional.write_twin(scratch, seed=2)
    folder = scratch if city == "twin" else Path(os.environ["PYKALMAN900_DATA"], city)
    files = {"files": folder / "readings.csv*", "stations": folder / "stations.csv"}
    return {"observations": files | {"variables": gases}, "period": {"start": start, "days": 7}}


def ratio(rows: pd.DataFrame, ours: str, theirs: str) -> float:
    first, second = np.sqrt(
        (rows[[ours, theirs]].sub(rows["observed"], axis=0).dropna() ** 2).mean()
    )
    return first / second


def with_baselines(forecasts: pd.DataFrame, settings: dict, gas: str) -> pd.DataFrame:
    (path,) = settings["observations"]["files"].parent.glob("readings.csv*")
    readings = pd.read_csv(path, parse_dates=["time"]).query("variable == @gas")
    values = readings.set_index(["time", "station"])["value"]

    def read_at(times: pd.Series) -> np.ndarray:
        return values.reindex(pd.MultiIndex.from_arrays([times, forecasts["station"]])).to_numpy()

    yesterday = read_at(forecasts["time"] - pd.Timedelta(days=1))
    return forecasts.assign(persistence=read_at(forecasts["start"]), yesterday=yesterday)


def fitting_share(settings: dict, output: Path) -> float:
    """The time of learning the errors, over the rest of a plain run's, report and all.

    It counts the whole free run that they are learned from, half of which the first guess needs.
    """
    spent = []

    def timed(
        owner: object, name: str, counts: Callable[..., bool] = lambda *_: True
    ) -> contextlib.AbstractContextManager:
        original = getattr(owner, name)

        def measured(*arguments: object) -> object:
            begun, result = time.perf_counter(), original(*arguments)
            spent.append((time.perf_counter() - begun) * counts(*arguments))
            return result

        return mock.patch.object(owner, name, measured)

    trials = first_guess._Trials  # noqa: SLF001 - only a timer needs it
    with (
        timed(system, "learn"),
        timed(system.AnalysisBlend, "calibrate"),
        timed(trials, "run", lambda own, _: len(own.rows) > 14 * 24),
    ):
        total = sum(pk.run_experiment(settings, output, timings=True).timings.values())
    return sum(spent) / (total - sum(spent))


def measure(city: str, start: str, targets: dict, scratch: Path) -> list[float]:
    settings = experiment(city, start, list(targets), scratch)
    forecast = {"start": pd.date_range(start, periods=24, freq="7h")}
    run = pk.run_experiment(settings | {"forecast": forecast}, scratch / "all", cross_validate=True)
    ratios = []
    for gas, target in targets.items():
        withheld = run.table("cross_validation").query("variable == @gas and flag == 'withheld'")
        ratios.append(ratio(withheld, "analysis", "kriging"))
        inside = withheld["observed"].between(withheld["lower"], withheld["upper"]).mean()
        ahead = run.table("forecast").query("variable == @gas").dropna(subset="observed")
        ahead = with_baselines(ahead, settings, gas)
        reach = 1.645 * np.hypot(ahead["spread"], ahead["error"])
        is_inside = (ahead["forecast"] - ahead["observed"]).abs() <= reach
        by_lead = is_inside.groupby(ahead["lead_hours"]).mean()
        soon = ratio(ahead.query("lead_hours == 3"), "forecast", "persistence")
        later = ratio(ahead.query("lead_hours >= 3"), "forecast", "yesterday")
        print(
            f"{city} {gas} {start}: withheld over kriging {ratios[-1]:.3f}, inside {inside:.1%}\n"
            f"  3 h over persistence {soon:.3f}, 3 to 24 h over yesterday {later:.3f}, "
            f"targets {target}\n  inside at 24 h {by_lead[24]:.1%}, "
            f"at any lead {by_lead.min():.1%} to {by_lead.max():.1%}",
            flush=True,
        )
    print(f"  fitting adds {fitting_share(settings, scratch / 'plain'):.2f} of a run", flush=True)
    return ratios


def main() -> None:
    warnings.simplefilter("ignore", pk.ApproximationWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cities", nargs="*", help="of mexico, madrid and twin; by default all")
    parser.add_argument("--further", action="store_true", help="the weeks that have no targets")
    chosen = parser.parse_args()
    of_cities = []
    for city, start, targets in FURTHER_CASES if chosen.further else CASES:
        is_wanted = city in chosen.cities or not chosen.cities
        if is_wanted and (city == "twin" or "PYKALMAN900_DATA" in os.environ):
            with tempfile.TemporaryDirectory() as scratch:
                ratios = measure(city, start, targets, Path(scratch))
            of_cities += ratios if city != "twin" else []
    if of_cities:
        print(f"Withheld over kriging: mean {np.mean(of_cities):.3f}, highest {max(of_cities):.3f}")


if __name__ == "__main__":
    main()
