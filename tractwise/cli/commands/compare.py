"""`tractwise compare`."""

from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path

import tractwise as tw
from tractwise.cli.options import Options, add_scheduler, add_seed
from tractwise.cli.streams import show

SUMMARY = "rank saved fits by how well they predict outcomes that they have not seen"
_FILES = ("comparison.csv", "comparison.html")


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("fits", nargs="+", metavar="fit", help="two or more saved fits, or folders that --out wrote")
    parser.add_argument("--measure", help="loo for sampled regressions, cv for any regression or GCE, or backtest")
    parser.add_argument("--score", help="log (the default where every fit has one) or squared_error")
    refits = parser.add_argument_group("refitting")
    refits.add_argument("--folds", type=_folds, metavar="N", help="for cv: how many (10), or a column of your own")
    refits.add_argument("--fold-shape", metavar="SHAPE", help="for cv: compact (default) or random")
    refits.add_argument("--weights", help="for cv: the neighbours that shape the folds, if no fit has any")
    refits.add_argument("--periods", type=int, metavar="N", help="for backtest: how many to forecast (12)")
    add_seed(refits)
    add_scheduler(refits)
    output = parser.add_argument_group("output")
    output.add_argument("--out", metavar="FOLDER", help=f"write {' and '.join(_FILES)}")
    output.add_argument("--progress", action=BooleanOptionalAction, help="show progress on standard error")


def _folds(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def run(options: Options) -> None:
    from tractwise.analysis.ranking import comparison_report
    from tractwise.cli.output import out_folder
    from tractwise.cli.running import connected, taken_by
    from tractwise.report.text import as_text
    from tractwise.storage.export import write_csv, write_page

    paths = [path / "fit.nc" if path.is_dir() else path for path in map(Path, options["fits"])]
    folder = out_folder(options, _FILES, paths)
    fits = {name: tw.load(path) for name, path in zip(_names(paths), paths, strict=True)}
    with connected(options.get("scheduler")) as executor:
        table = tw.compare(**taken_by(tw.compare, options | {"fits": fits, "executor": executor}))
    report = comparison_report(table)
    if folder:
        write_csv(table, folder / _FILES[0])
        write_page(report, folder / _FILES[1])
    show(as_text(report))


def _names(paths: list[Path]) -> list[str]:
    """The shortest that tell the files apart."""
    if len({path.resolve() for path in paths}) < max(len(paths), 2):
        raise tw.InputError("Name two or more saved fits, each once.")
    short = [path.resolve().parent.name if path.name == "fit.nc" else path.stem for path in paths]
    return short if len(set(short)) == len(short) else [str(path) for path in paths]
