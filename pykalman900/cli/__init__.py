"""The ``pykalman900`` command: arguments and exit codes."""

import argparse
import io
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from pykalman900._runtime.native import VERSION
from pykalman900.applications import KINDS
from pykalman900.cli.process import loading_libraries
from pykalman900.cli.ranks import takes_part
from pykalman900.errors import InputError, ModelError, NumericalError
from pykalman900.io.text import printable
from pykalman900.methods import ANALYSIS_CODES


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pykalman900",
        description="Combine a model with measurements, by Kalman filters.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    about = "Run an experiment, and write analysis.nc, series.csv, scores.json and report.html."
    run = commands.add_parser("run", help=about, description=about, allow_abbrev=False)
    run.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="the experiment file (TOML); without one, a twin of CO in Santiago",
    )
    run.add_argument(
        "--output",
        type=Path,
        default=Path("output"),
        metavar="DIR",
        help="the folder for the outputs (default: output)",
    )
    run.add_argument(
        "--cross-validate",
        action="store_true",
        help="also withhold every station in turn, and score the analysis there",
    )
    run.add_argument(
        "--timings",
        action="store_true",
        help="print the time spent on the model, the observations, the analysis and the output",
    )
    earlier = run.add_mutually_exclusive_group()
    earlier.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    earlier.add_argument("--resume", action="store_true", help="go on from the checkpoint in DIR")
    earlier.add_argument(
        "--continue",
        action="store_true",
        dest="continues",
        help="take the finished run in DIR on through new readings, or start it if there is none",
    )

    about = "Write a small starting point that runs as it is."
    init = commands.add_parser("init", help=about, description=about, allow_abbrev=False)
    init.add_argument(
        "kind",
        choices=[
            "fortran",
            "classic",
            "online",
            "python",
            "members",
            *(kind.starter for kind in KINDS.values()),
        ],
    )
    init.add_argument("folder", type=Path, metavar="DIR", help="a new or empty folder")

    about = "Show what is understood of measurement files: stations, period, units, gaps, doubts."
    inspect = commands.add_parser("inspect", help=about, description=about, allow_abbrev=False)
    formats = "delimited text, a workbook, Parquet, or a zip of those"
    inspect.add_argument("files", nargs="+", metavar="FILE", help=formats)

    about = "Make one analysis of NetCDF member files, into a new folder."
    analyse = commands.add_parser("analyse", help=about, description=about, allow_abbrev=False)
    _add_analyse_flags(analyse)
    for command in (inspect, analyse):
        command.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="a reading setting, as under [observations], such as missing=888",
        )
    return parser


def _add_analyse_flags(analyse: argparse.ArgumentParser) -> None:
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add = analyse.add_argument
    add("members", nargs="+", type=Path, metavar="MEMBER", help="one NetCDF file for each member")
    add("--variables", required=True, metavar="A,B", help="the variables to update")
    add("--output", type=Path, default=Path("analysis"), metavar="DIR", help="default: analysis")
    add("--diagnostics", type=Path, metavar="FILE", help="write a CSV row for each reading")
    add("--time", help="the record to update, in UTC; by default the files' only one")
    add("--model-units", **repeated, metavar="o3=ppmv", help="where the files state none")
    add("--surface", choices=["first", "last"], help="the lowest level, if the files do not tell")

    about = "a measurement file, a table of variable, value and error, or a pattern; repeatable"
    add("--observations", action="append", required=True, metavar="FILE", help=about)
    add("--stations", type=Path, metavar="FILE", help="a list of station, latitude and longitude")
    add("--map", **repeated, metavar="O3=o3", help="the model's variable for a measured one")
    about = "the whole width of the window around the time; default: 1"
    add("--window-hours", type=float, metavar="HOURS", help=about)
    about = "for readings with no error of their own; default: 0.1"
    add("--relative-error", type=float, metavar="SHARE", help=about)
    about = "check the observations against the members; by default, those of measurement files"
    add("--quality-control", action=argparse.BooleanOptionalAction, help=about)
    add("--withhold", **repeated, metavar="A,B", help="stations that only test the analysis")

    add("--method", choices=list(ANALYSIS_CODES), default="etkf", help="default: etkf")
    about = "for enoi: the one forecast to update; the members then only stand for its error"
    add("--background", type=Path, metavar="FILE", help=about)
    about = "where the weights reach zero: a number, or O3=150,NO2=40"
    add("--radius-km", **repeated, metavar="KM", help=about)
    add("--radius-levels", **repeated, metavar="LEVELS", help="likewise, upwards")
    about = "the variables that an observed one may change; any other then changes only itself"
    add("--influence", **repeated, metavar="NO2=no2,o3", help=about)
    add("--minimum", **repeated, metavar="VALUE", help="in the model's unit: a number, or o3=0")
    add("--maximum", **repeated, metavar="VALUE", help="likewise")
    add("--inflation", type=float, default=1.0, help="multiplies the anomalies first")
    add("--relaxation", type=float, metavar="SHARE", help="of the lost spread, to give back")
    add("--seed", type=int, help="for enkf; give each analysis of a cycle its own")


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 when done, 1 if the run failed, 2 for bad input and 130 if interrupted."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for names that the terminal cannot spell
    if not takes_part(options):
        return 0
    endings = [signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # which is what nohup asks for
        endings.append(signal.SIGHUP)
    earlier_handlers = {
        ending: signal.signal(ending, signal.default_int_handler) for ending in endings
    }
    try:
        # Imported late, so that --help does not wait for pandas and matplotlib.
        with loading_libraries():
            module = import_module(f"pykalman900.cli.{options.command}")
        getattr(module, options.command)(options)
    except InputError as error:
        return _fail(options, str(error), 2)
    except (NumericalError, ModelError, MemoryError) as error:
        return _fail(options, f"the run failed: {str(error) or 'out of memory'}", 1)
    except OSError as error:
        return _fail(
            options, f"cannot write {error.filename or 'the outputs'}: {error.strerror}", 1
        )
    except KeyboardInterrupt:
        return _fail(options, "interrupted.", 130)
    finally:
        for ending, handler in earlier_handlers.items():
            signal.signal(ending, handler)
    return 0


def _fail(options: argparse.Namespace, message: str, code: int) -> int:
    """All ranks have the same failure, so the first speaks for them."""
    if options.rank == 0:
        print(f"pykalman900: {printable(message)}", file=sys.stderr, flush=True)
    if options.comm is not None and code != 130:
        options.comm.Barrier()  # mpirun kills the rest when one leaves with an error
    return code
