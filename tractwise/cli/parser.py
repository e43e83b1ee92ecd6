"""The parser, put together from the commands."""

import argparse
from importlib import import_module
from typing import Any, NoReturn

import tractwise

_COMMANDS = ("count", "fit", "panel", "update", "gce", "diagnose", "predict", "compare", "demo")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working when a later release adds a similar option.
        super().__init__(**options, allow_abbrev=False, argument_default=argparse.SUPPRESS)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"tractwise: error: {message}. See `{self.prog} --help`.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="tractwise", description="Regression on counts by area.")
    parser.add_argument("--version", action="version", version=f"tractwise {tractwise.__version__}")
    commands = parser.add_subparsers(required=True, metavar="command")
    for name in _COMMANDS:
        command = import_module(f"tractwise.cli.commands.{name}")
        summary = command.SUMMARY
        own = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        own.set_defaults(run=command.run)
        command.add_options(own)
    return parser
