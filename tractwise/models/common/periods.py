"""A model's rows over time: those that the user gave, the same model on others, and the rows to come."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tractwise.data import limits
from tractwise.data.column_names import conformed
from tractwise.data.columns import holds_numbers, in_another_unit, refuse
from tractwise.data.ids import require_column
from tractwise.data.matching import matched, respelt
from tractwise.data.periods.calendar import Calendar
from tractwise.data.periods.grid import long_table, typed_like
from tractwise.data.periods.series import Series
from tractwise.data.strata import stratum_codes
from tractwise.errors import InputError, check_whole, first_few, warn_of
from tractwise.models.common.forecast_rows import aligned
from tractwise.models.common.inputs import Inputs, read_inputs
from tractwise.models.common.merging import History
from tractwise.weights.align import align, place_columns
from tractwise.weights.distance import Distance


def series_of(inputs: Inputs) -> Series:
    if inputs.calendar is None:
        raise InputError("That needs a model with periods. Name their column with time=.")
    return Series(inputs.table, str(inputs.id_column), inputs.calendar, inputs.strata)


def size_columns(inputs: Inputs) -> list[str]:
    """Those that the user gives each row's size in."""
    return list(inputs.parsed().offset_columns or filter(None, [inputs.size_column]))


def history_of(inputs: Inputs) -> History:
    """Without the absent rows, which are not the user's."""
    series, formula, absent = series_of(inputs), inputs.parsed(), inputs.design.absent
    needed = list(dict.fromkeys([*formula.outcome_columns[1:], *formula.covariates, *size_columns(inputs)]))
    table = (inputs.table if absent is None else inputs.table[~absent]).reset_index(drop=True)
    about = series.ids, series.calendar, formula.outcome_columns[0], needed, inputs.strata
    return History(table, *about, areas=inputs.area_table)


def area_column(inputs: Inputs, name: str) -> pd.Series:
    """A column that has one value for each area with rows, by id."""
    values = require_column(inputs.table, name, "by").groupby(inputs.design.places)
    ids, way_out = inputs.areas[values.size().index], "A total needs groups that keep their areas."
    refuse((values.nunique() > 1).to_numpy(), ids, f"Column {name!r} changes within an area", way_out)
    return values.first().set_axis(ids)


def read_again(inputs: Inputs, table: pd.DataFrame, calendar: Calendar, size_option: str | None) -> Inputs:
    """What would have been built from these rows alone, on the same map. They have the columns of `inputs.table`."""
    assert inputs.area_map is not None
    formula, joined, by_rule = inputs.parsed(), inputs.area_map.joined, isinstance(inputs.rule, Distance)
    stay = [inputs.id_column, *joined, *(place_columns(inputs.rule, inputs.area_table) if by_rule else ())]
    # A column that was the same in all of an area's rows need not be so in these.
    areas = inputs.area_table.drop(columns=inputs.area_table.columns.intersection(table.columns).difference(stay))
    found = read_inputs(
        inputs.formula,
        table,
        inputs.id_column,
        inputs.rule if by_rule else inputs.neighbours,
        {size_option: None if formula.offset_columns else inputs.size_column} if size_option else {},
        inputs.missing,
        align if by_rule else lambda neighbours, *_: neighbours,
        areas=areas,
        strata=inputs.strata,
        suppressed=inputs.design.suppressed and inputs.design.suppressed[1:],
        time=calendar,
    )
    assert found.area_map is not None
    area_map = found.area_map._replace(joined=joined)
    return replace(found, rule=inputs.rule, area_map=area_map, names_column=inputs.names_column)


def rows_to_come(inputs: Inputs, steps: int, new_data: Any) -> pd.DataFrame:
    """A row for each series in each later period. A column that `new_data` lacks keeps a value that never changed."""
    check_whole("steps", steps, 1)
    series, history = series_of(inputs), history_of(inputs)
    limits.check_forecast(int(steps), series.count)
    names = list(dict.fromkeys([*inputs.parsed().covariates, *size_columns(inputs)]))
    periods, own = np.divmod(np.arange(steps * series.count), series.count)
    rows = series.rows_at(own, len(series.calendar) + periods, names)
    cells = pd.MultiIndex.from_frame(rows[list(history.key)])
    given = pd.DataFrame() if new_data is None else aligned(history, _checked(history, new_data), cells)
    for name in (name for name in names if name not in history.key):
        if name in given:
            stated = given[name].reset_index(drop=True)
            filled = stated.astype(object).where(stated.notna(), rows[name]).infer_objects()
            rows[name] = typed_like(filled, inputs.table[name])
        has_dummy = inputs.missing == "indicator" and name not in size_columns(inputs)
        if rows[name].hasnans and not (has_dummy and (name in given or series.is_fixed(name))):
            lacking = dict.fromkeys(f"{area} in {period}" for area, period, *_ in cells[rows[name].isna()])
            raise InputError(
                f"The forecast needs values of {name!r} that were not given, for {first_few(lacking, 3)}. Pass "
                f"new_data with the columns {history.key[1]!r} and {name!r}, and {series.ids!r} if it varies by area."
            )
    return rows


def _checked(history: History, new_data: Any) -> pd.DataFrame:
    """With its columns and ids spelt as the fit's are."""
    calendar, ids = history.calendar, history.ids
    numbers = [name for name in history.needed if holds_numbers(history.table[name])]
    table = conformed(long_table(new_data, "new_data"), [*history.key, *history.needed], numbers)[0]
    periods = calendar.positions(require_column(table, calendar.name, "For new_data, time"))
    if periods.max() < len(calendar):
        raise InputError(f"new_data has no period after the fit's last. The next is {calendar.following(1)[0]}.")
    for name in (name for name in (ids, *history.strata) if name in table):
        known = pd.Index(history.table[name].unique())
        table[name], notes = respelt(table[name], known, "new_data")
        warn_of(notes)
        fault = f"new_data has a value of {name!r} that the fit lacks"
        refuse(
            matched(pd.Index(table[name]), known, "new_data") < 0, pd.Index(table[name]), fault, "Remove those rows."
        )
    labels = table[table.columns.intersection(history.key)].assign(**{calendar.name: periods})
    way_out = f"Keep one row for each period, or tell a period's rows apart by {first_few([ids, *history.strata])}."
    repeats = pd.Index(stratum_codes(labels, list(labels))).duplicated()
    refuse(repeats, pd.Index(table[calendar.name]), "new_data repeats a period", way_out)
    warn_of(in_another_unit(table, history.table, history.needed))
    return table
