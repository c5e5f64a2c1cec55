"""The reference of the command line, from its parser."""

import argparse
import re
from collections.abc import Iterator

from builder.reference import markdown
from pykalman900.cli.arguments import build_parser


def page() -> Iterator[str]:
    """Yield a table of flags for each command."""
    parser = build_parser()
    yield "# Commands"
    yield (
        "`pykalman900 COMMAND --help` prints the same, and `pykalman900 --version` the version.\n"
        + parser.epilog
    )
    commands = next(action.choices for action in _actions(parser) if action.choices)
    for name, command in commands.items():
        yield f"## {name}"
        yield command.description
        actions = _actions(command)
        needed = [_usage(own) for own in actions if own.required or not own.option_strings]
        yield markdown.fenced("text", " ".join(["pykalman900", name, *needed]))
        yield markdown.table(["Argument", "Meaning"], [_row(action) for action in actions])


def _actions(parser: argparse.ArgumentParser) -> list[argparse.Action]:
    actions = parser._actions  # noqa: SLF001 - argparse has no public list of them
    return [action for action in actions if action.dest != "help"]


def _spellings(action: argparse.Action) -> list[str]:
    value = action.metavar or action.dest.upper()
    if not action.option_strings:
        return [value]
    return [flag if action.nargs == 0 else f"{flag} {value}" for flag in action.option_strings]


def _usage(action: argparse.Action) -> str:
    form = {"?": "[{}]", "+": "{}..."}.get(action.nargs, "{}")
    return form.format(_spellings(action)[0])


def _row(action: argparse.Action) -> list[str]:
    clauses = [clause[0].upper() + clause[1:] for clause in action.help.split("; ")]
    if action.choices:
        clauses.append(f"One of {markdown.listed(action.choices)}")
    meaning = re.sub(r"\w+=[\w=,]*\w|\[\w+\]", r"`\g<0>`", ". ".join(clauses))
    return [markdown.listed(_spellings(action)), meaning]
