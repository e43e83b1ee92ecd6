"""`tractwise diagnose`."""

from argparse import ArgumentParser

import tractwise as tw
from tractwise.cli.options import (
    Options,
    add_data,
    add_distance_rule,
    add_rows,
    add_seed,
    add_sizes,
    with_distance_rule,
    with_rows,
)
from tractwise.cli.streams import show

SUMMARY = "check the data before fitting, and recommend a model"


def add_options(parser: ArgumentParser) -> None:
    add_data(parser)
    add_sizes(parser)
    add_rows(parser)
    parser.add_argument("--permutations", type=int, metavar="N", help="for the tests of autocorrelation (default 999)")
    add_seed(parser)
    add_distance_rule(parser)


def run(options: Options) -> None:
    from tractwise.cli.running import build_model

    show(build_model(tw.diagnose, with_rows(with_distance_rule(options))))
