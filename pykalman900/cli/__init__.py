"""The ``pykalman900`` command: arguments and exit codes."""

import argparse
import io
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from pykalman900 import InputError, NumericalError, __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pykalman900",
        description="Combine a model with measurements, by Kalman filters.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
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
    run.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 when done, 1 if the run failed, 2 for bad input and 130 if interrupted."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for names that the terminal cannot spell
    earlier_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        # Imported late, so that --help does not wait for pandas and matplotlib.
        from pykalman900.cli.run import run

        run(options.file, options.output, options.overwrite)
    except InputError as error:
        return _fail(str(error), 2)
    except (NumericalError, MemoryError) as error:
        return _fail(f"the run failed: {str(error) or 'out of memory'}", 1)
    except OSError as error:
        return _fail(f"cannot write {error.filename or options.output}: {error.strerror}", 1)
    except KeyboardInterrupt:
        return _fail("interrupted.", 130)
    finally:
        signal.signal(signal.SIGTERM, earlier_handler)
    return 0


def _fail(message: str, code: int) -> int:
    print(f"pykalman900: {message}", file=sys.stderr)
    return code
