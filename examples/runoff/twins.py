"""Two twins of dual estimation: a basin whose parameters are sought, and a raster with snow."""

import matplotlib.pyplot as plt
import numpy as np

import pykalman900 as pk

DAYS, MEMBERS = 4 * 365, 100
TRUTH = {"capacity": 400, "quick_share": 0.7, "quick_rate": 0.6, "slow_rate": 0.04, "delay": 0.3}
FLOW, SNOW = (pk.Runoff.STORES.index(name) for name in ("flow", "snow"))


def weather(rng: np.random.Generator, mean_temperature: float) -> dict[str, np.ndarray]:
    summer = np.sin(2 * np.pi * np.arange(DAYS) / 365)
    return {
        "precipitation": rng.exponential(12, DAYS) * (rng.random(DAYS) < 0.3),
        "evaporation": 2 + 1.5 * summer,
        "temperature": mean_temperature + 11 * summer + rng.normal(0, 3, DAYS),
    }


def estimate(
    model: pk.Runoff,
    truth: list[dict],
    priors: dict[str, pk.Parameter],
    entries: np.ndarray,
    cells: int,
    mean_temperature: float,
    seed: int,
    **options: object,
) -> pk.Result:
    """Runs the truth, spoils its rain and its readings, and gives those to the filter."""
    rng = np.random.default_rng(seed)
    drivers = weather(rng, mean_temperature)
    state = start = np.repeat([[0.0], [80], [0], [1], [1], [1], [20], [1]], cells, axis=1)
    readings = np.empty((DAYS, len(entries)))
    for day, parameters in enumerate(truth):
        today = {name: values[day] for name, values in drivers.items()}
        state = model.step(day, state[np.newaxis], parameters, today)[0]
        readings[day] = state.ravel()[entries]
    error = 0.05 * readings + np.where(entries // cells == SNOW, 2, 0.05)
    observations = pk.Observations(
        rng.normal(readings, error), operator=entries, error=lambda l: error[l - 1] ** 2
    )
    forcing = {name: pk.Forcing(values) for name, values in drivers.items()}
    rain = drivers["precipitation"] * rng.lognormal(-0.01, 0.15, DAYS)
    forcing["precipitation"] = pk.Forcing(rain, 0.15, relative=True)
    settings = {"members": MEMBERS, "seed": seed, "minimum": 0} | options
    return pk.DualENKF(
        model, observations, start, start**2 / 9, parameters=priors, forcing=forcing, **settings
    ).run()


def lumped() -> None:
    """The filter starts from the middle of each prior. In the second twin the quick rate falls."""
    priors = {name: pk.Runoff.PRIORS[name] for name in TRUTH}
    rate = np.interp(np.arange(DAYS), [2 * 365, DAYS], [0.6, 0.4])
    twins = {
        "Constant parameters, a twin": ([TRUTH] * DAYS, {"shrinkage": 1, "members": 300}),
        "A drifting rate, a twin": (
            [TRUTH | {"quick_rate": value} for value in rate],
            {"least_spread": 0.08},
        ),
    }
    figure, panels = plt.subplots(
        len(TRUTH), 2, figsize=(10, 8), sharex=True, sharey="row", layout="constrained"
    )
    for (title, (truth, options)), column in zip(twins.items(), panels.T, strict=True):
        print(title)
        result = estimate(pk.Runoff(), truth, priors, np.array([FLOW]), 1, 20, seed=1, **options)
        for (name, course), axes in zip(result.parameters.items(), column, strict=True):
            true = [day[name] for day in truth]
            low, mean, high = course.lower[-1], course.mean[-1], course.upper[-1]
            print(
                f"  {name:12} start {priors[name].middle:.3g}, true {true[-1]:.3g}, "
                f"found {mean:.3g} ({low:.3g} to {high:.3g})"
            )
            axes.fill_between(range(DAYS), course.lower, course.upper, alpha=0.3, label="90%")
            axes.plot(course.mean, label="estimate")
            axes.plot(true, "k--", label="truth")
            axes.set_ylabel(name)
        column[0].set_title(title)
        column[-1].set_xlabel("day")
    panels[0, 0].legend(ncols=3)
    figure.savefig("twins.png")


def raster(seeds: int) -> None:
    """6 x 6 cells drain west and then north. Three gauges read flow, and six read snow."""
    row, column = np.divmod(np.arange(36), 6)
    model = pk.Runoff(np.where(column, np.arange(36) - 1, np.maximum(np.arange(36) - 6, -1)))
    places = np.column_stack([column, row]).astype(float)
    true = {"capacity": 250 + 70 * row, "melt_rate": 2 + 0.5 * column}
    truth = [TRUTH | {name: value[np.newaxis] for name, value in true.items()}] * DAYS
    priors = {name: pk.Runoff.PRIORS[name] for name in TRUTH} | {
        "capacity": pk.Parameter(50, 1000, log=True, positions=places, length=4),
        "melt_rate": pk.Parameter(0.5, 8, log=True, positions=places, length=4),
    }
    entries = np.r_[
        FLOW * 36 + np.array([0, 12, 24]), SNOW * 36 + np.array([2, 11, 13, 22, 27, 35])
    ]
    everywhere = np.tile(places, (len(pk.Runoff.STORES), 1))
    options = {"localization": pk.Localization(everywhere, everywhere[entries], 12)}
    print("RMSE of the last rasters    capacity, mm   melt rate, mm/degree/day")
    rows = {
        "prior": [[np.std(value - priors[name].middle, mean=0) for name, value in true.items()]]
    }
    for evolution in ("plain", "window", "hierarchical"):
        rows[evolution] = []
        for seed in range(seeds):
            found = estimate(
                model, truth, priors, entries, 36, 3, seed, evolution=evolution, **options
            ).parameters
            errors = [found[name].mean[-1] - value for name, value in true.items()]
            rows[evolution].append(np.sqrt(np.mean(np.square(errors), axis=1)))
    for name, errors in rows.items():
        print("{:27} {:12.0f} {:12.2f}".format(name, *np.mean(errors, axis=0)))


if __name__ == "__main__":
    lumped()
    raster(seeds=3)
