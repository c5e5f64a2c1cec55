"""The synthetic record of ``pykalman900 init runoff``."""

from pathlib import Path

import numpy as np
import pandas as pd

from pykalman900.models.runoff import Runoff

_DAYS = 3 * 365
_TRUE_PARAMETERS = {
    "capacity": 400.0,
    "unevenness": 0.8,
    "quick_share": 0.7,
    "quick_rate": 0.6,
    "slow_rate": 0.04,
    "melt_rate": 3.5,
    "delay": 0.3,
}


def write_twin(folder: Path) -> None:
    """Write forcing.csv and flow.csv. The rain has an error of 20%, and the flow one of 5%."""
    from pykalman900.applications.synthetic import spells  # it loads much of SciPy

    rng = np.random.default_rng(7)
    days = pd.date_range("2010-10-01", periods=_DAYS, name="time")
    summer = -np.cos(2 * np.pi * (np.asarray(days.day_of_year) - 15) / 365.25)
    columns = {
        "precipitation": rng.exponential(10, _DAYS) * (spells(rng, 1.5, _DAYS) > 0.4),
        "evaporation": 1.8 + 1.7 * summer,
        "temperature": 7 + 12 * summer + 4 * spells(rng, 4, _DAYS),
    }
    weather = pd.DataFrame(columns, days)

    model, flows = Runoff(), []
    state = np.zeros((1, len(Runoff.STORES), 1))
    for day, forcing in enumerate(weather.to_dict("records")):
        state = model.step(day, state, _TRUE_PARAMETERS, forcing)
        flows.append(state[0, Runoff.STORES.index("flow"), 0])

    weather["precipitation"] *= rng.lognormal(-0.02, 0.2, _DAYS)
    weather.round(2).to_csv(folder / "forcing.csv")
    gauge = pd.DataFrame({"station": "Outlet", "flow": flows * rng.normal(1, 0.05, _DAYS)}, days)
    gauge.round(3).to_csv(folder / "flow.csv")
