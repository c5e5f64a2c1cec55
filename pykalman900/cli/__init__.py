"""The ``pykalman900`` command: its entry point and its exit codes."""

import argparse
import io
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from pykalman900.cli.arguments import build_parser
from pykalman900.cli.process import loading_libraries
from pykalman900.cli.ranks import takes_part
from pykalman900.errors import InputError, ModelError, NumericalError
from pykalman900.io.text import printable


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 when done, 1 if the run failed, 2 for bad input and 130 if interrupted."""
    options = build_parser().parse_args(arguments)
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
