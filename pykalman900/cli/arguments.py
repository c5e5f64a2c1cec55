"""The commands and their flags. The manual's reference is made from these texts."""

import argparse
from pathlib import Path
from typing import Any

from pykalman900._runtime.native import VERSION
from pykalman900.applications import KINDS
from pykalman900.methods import ANALYSIS_CODES

_REPEATED: dict[str, Any] = {"action": "append", "default": []}


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = argparse.ArgumentParser(
        prog="pykalman900",
        description="Combine a model with measurements, by Kalman filters.",
        epilog="The exit code is 0 when done, 1 if the run failed, 2 for bad input, "
        "and 130 if it was interrupted.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, about: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=about, description=about, allow_abbrev=False)

    about = "Run an experiment, and write analysis.nc, series.csv, scores.json and report.html."
    _add_run_flags(command("run", about))

    _add_init_flags(command("init", "Write a small starting point that runs as it is."))

    about = "Show what is understood of measurement files: stations, period, units, gaps, doubts."
    inspect = command("inspect", about)
    formats = "delimited text, a workbook, Parquet, or a zip of those"
    inspect.add_argument("files", nargs="+", metavar="FILE", help=formats)
    _add_reading_settings(inspect)

    analyse = command("analyse", "Make one analysis of NetCDF member files, into a new folder.")
    _add_member_flags(analyse)
    _add_observation_flags(analyse)
    _add_reading_settings(analyse)
    _add_method_flags(analyse)
    return parser


def _add_run_flags(run: argparse.ArgumentParser) -> None:
    about = "the experiment file (TOML); without one, a twin of CO in Santiago"
    run.add_argument("file", nargs="?", type=Path, metavar="FILE", help=about)
    about = "the folder for the outputs; default: output"
    run.add_argument("--output", type=Path, default=Path("output"), metavar="DIR", help=about)
    about = "also withhold every station in turn, and score the analysis there"
    run.add_argument("--cross-validate", action="store_true", help=about)
    about = "print the time spent on the model, the observations, the analysis and the output"
    run.add_argument("--timings", action="store_true", help=about)

    earlier = run.add_mutually_exclusive_group()
    earlier.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    earlier.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")
    about = "take the finished run in DIR on through new readings, or start it if there is none"
    earlier.add_argument("--continue", action="store_true", dest="continues", help=about)


def _add_init_flags(init: argparse.ArgumentParser) -> None:
    programs = ["fortran", "classic", "online", "python", "members"]
    experiments = [kind.starter for kind in KINDS.values()]
    about = "the way of coupling a model, or the kind of experiment"
    init.add_argument("kind", choices=programs + experiments, help=about)
    init.add_argument("folder", type=Path, metavar="DIR", help="a new or empty folder")


def _add_reading_settings(command: argparse.ArgumentParser) -> None:
    about = "a setting for reading the files, as under [observations], such as missing=888"
    command.add_argument("--set", **_REPEATED, metavar="KEY=VALUE", help=about)


def _add_member_flags(analyse: argparse.ArgumentParser) -> None:
    add = analyse.add_argument
    add("members", nargs="+", type=Path, metavar="MEMBER", help="one NetCDF file for each member")
    about = "the variables to update, by the model's names or as species"
    add("--variables", required=True, metavar="A,B", help=about)
    about = "the new folder for the analysed members; default: analysis"
    add("--output", type=Path, default=Path("analysis"), metavar="DIR", help=about)
    add("--diagnostics", type=Path, metavar="FILE", help="write a CSV row for each reading")
    about = "the record to update, in UTC; by default the only one, or the only one with readings"
    add("--time", help=about)
    about = "a variable's unit, where the files state none or a wrong one"
    add("--model-units", **_REPEATED, metavar="o3=ppmv", help=about)
    add("--surface", choices=["first", "last"], help="the lowest level, if the files do not tell")


def _add_observation_flags(analyse: argparse.ArgumentParser) -> None:
    add = analyse.add_argument
    about = "a measurement file, a table of variable, value and error, or a pattern; repeatable"
    add("--observations", action="append", required=True, metavar="FILE", help=about)
    add("--stations", type=Path, metavar="FILE", help="a list of station, latitude and longitude")
    about = "the model's variable for a measured one, where the name does not tell"
    add("--map", **_REPEATED, metavar="O3=o3", help=about)
    about = "the whole width of the window around the time, whose readings count; default: 1"
    add("--window-hours", type=float, metavar="HOURS", help=about)
    about = (
        "for readings with no error of their own: a share of the value, or of a quarter of the "
        "forecast if that is more; default for measurement files: 0.1"
    )
    add("--relative-error", type=float, metavar="SHARE", help=about)
    about = "check the observations against the members; by default, those of measurement files"
    add("--quality-control", action=argparse.BooleanOptionalAction, help=about)
    add("--withhold", **_REPEATED, metavar="A,B", help="stations that only test the analysis")


def _add_method_flags(analyse: argparse.ArgumentParser) -> None:
    add = analyse.add_argument
    about = "the analysis; default: etkf"
    add("--method", choices=list(ANALYSIS_CODES), default="etkf", help=about)
    about = "for enoi: the one forecast to update; the members then only stand for its error"
    add("--background", type=Path, metavar="FILE", help=about)
    about = "where a reading's weight reaches zero: a number, or O3=150,NO2=40"
    add("--radius-km", **_REPEATED, metavar="KM", help=about)
    add("--radius-levels", **_REPEATED, metavar="LEVELS", help="the same upwards")
    about = (
        "the variables that an observed one may change; by default all, but once this is given, "
        "one that is not named changes only itself"
    )
    add("--influence", **_REPEATED, metavar="NO2=no2,o3", help=about)
    about = "a lower bound for all cells, in the model's unit: a number, or o3=0"
    add("--minimum", **_REPEATED, metavar="VALUE", help=about)
    add("--maximum", **_REPEATED, metavar="VALUE", help="an upper bound, likewise")
    about = "multiplies the anomalies before the analysis; default: 1"
    add("--inflation", type=float, default=1.0, metavar="FACTOR", help=about)
    about = "the share of the spread that the analysis took and RTPS gives back"
    add("--relaxation", type=float, metavar="SHARE", help=about)
    add("--seed", type=int, help="for enkf; give each analysis of a cycle its own")
