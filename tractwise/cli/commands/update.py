"""`tractwise update`."""

from argparse import ArgumentParser
from typing import Any

import tractwise as tw
from tractwise.cli.commands import count, panel
from tractwise.cli.options import Options, add_output, add_reading, add_seed, flag
from tractwise.cli.streams import show
from tractwise.errors import InputError, warn_of

SUMMARY = "give a saved fit new periods or revised counts, fit it again, and forecast"
_OF_INCIDENTS = ("x", "y", "location", "area", "crs", "start", "end", "timezone", "by")


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("model", help="a saved fit (fit.nc) that has periods")
    parser.add_argument("data", help="counts with the fit's columns, or a file with a row for each incident")
    add_seed(parser)
    count.add_incidents(
        parser, "Incidents are counted on the fit's own map, and by default only in the periods after the fitted ones."
    )
    add_reading(parser, weights=False)
    panel.add_further_results(parser, "The next period is forecast unasked, if that needs no --new-data.")
    add_output(parser, names=False)


def run(options: Options) -> None:
    from tractwise.cli.reading import source
    from tractwise.cli.running import taken_by
    from tractwise.models.common.surprises import history_in

    inputs = [source(options, name).path for name in ("model", "data")]
    folder = panel.folder_for(options, ["new_counts.csv", "counts.csv", "unplaced.csv"], inputs)
    if (history := history_in(fit := tw.load(options["model"]))) is None:
        raise InputError(f"{options['model']} has no periods, so it cannot take new ones. Fit the model again.")
    options = panel.completed(options | {"ids": history.ids})
    rows = _read(options, history, folder)

    def update() -> Any:
        updated = fit.update(rows, **taken_by(fit.update, options))
        if "steps" not in options and _can_forecast(updated):
            options["steps"] = 1
        return updated

    panel.report_with_results(update, options, folder)


def _can_forecast(fit: Any) -> bool:
    try:
        fit.forecast_distribution(1)
    except InputError as error:
        warn_of([f"There is no forecast of the next period. {error} On the command line, that is --new-data."])
        return False
    return True


def _read(options: Options, history: Any, folder: Any) -> Any:
    """A table that has the fit's outcome and its periods holds counts. Any other holds incidents."""
    from tractwise.analysis.recounting import counted_like
    from tractwise.cli.reading import source
    from tractwise.cli.running import taken_by
    from tractwise.data.column_names import is_among
    from tractwise.data.incidents.reading import columns_in
    from tractwise.storage.export import write_csv

    columns = columns_in(source(options, "data"))
    if all(is_among(name, columns) for name in (history.outcome, history.calendar.name)):
        for name in options.keys() & _OF_INCIDENTS:
            raise InputError(f"{flag(name)} is for a file of incidents, and {options['data']} holds counts.")
        return tw.read_table(source(options, "data"), history.ids)
    counts, rows = counted_like(history, columns, taken_by(tw.count_incidents, options | {"points": options["data"]}))
    show(f"{count.described(counts)}.")
    if folder:
        write_csv(counts.set_index(history.ids), folder / "counts.csv")
        count.write_unplaced(counts, folder / "unplaced.csv")
    show("")
    return rows
