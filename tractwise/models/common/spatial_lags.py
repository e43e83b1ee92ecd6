"""`spatial_lag()` in a formula, where an area can have several rows or none."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Floats, Integers
from tractwise.data.columns import as_floats, holds_numbers
from tractwise.data.formulas.formula import Formula, Functions
from tractwise.data.periods.calendar import Calendar
from tractwise.data.periods.seasons import Seasons
from tractwise.data.strata import stratum_codes
from tractwise.errors import InputError
from tractwise.models.common.area_map import AreaMap
from tractwise.weights.neighbours import Neighbours

_EVERY_STRATUM = -1  # of a row that stands for an area without any


class Surroundings(NamedTuple):
    """The rows whose terms are wanted, and below them any that only lend their values to a spatial lag."""

    table: pd.DataFrame
    labels: pd.Index
    places: Integers
    strata: Integers

    def functions(self, neighbours: Neighbours | None, calendar: Calendar | None) -> Functions:
        return formula_functions(neighbours, self.places, self.strata, calendar)

    def below(self, table: pd.DataFrame, labels: pd.Index, places: Integers, strata: Integers) -> "Surroundings":
        """These other rows first, in place of any of the same area and stratum."""
        cells = pd.MultiIndex.from_arrays([self.places, self.strata]).isin(list(zip(places, strata, strict=True)))
        stays = ~(cells | ((self.strata == _EVERY_STRATUM) & np.isin(self.places, places)))
        own = Surroundings(*(part[stays] for part in self))
        return _stacked(Surroundings(table, labels, places, strata), own)


def surroundings(
    formula: Formula,
    table: pd.DataFrame,
    labels: pd.Index,
    places: Integers,
    strata: Sequence[str],
    areas: AreaMap | None,
) -> Surroundings:
    """An area without rows has its values in the table of areas, and counts among its neighbours' lags."""
    rows = Surroundings(
        table[list(dict.fromkeys([*formula.fixed_columns, *strata]))], labels, places, stratum_codes(table, strata)
    )
    if areas is None or not (lent := [name for name in areas.table.columns if name in formula.lagged]):
        return rows
    if not len(empty := np.setdiff1d(np.arange(len(areas.ids)), places)):
        return rows
    values = pd.DataFrame(areas.table[lent].iloc[empty])
    for name in (name for name in lent if not holds_numbers(table[name])):  # or a category would become a term
        values[name] = values[name].where(values[name].isin(table[name]))
    return _stacked(rows, Surroundings(values, areas.ids[empty], empty, np.full(len(empty), _EVERY_STRATUM)))


def formula_functions(
    neighbours: Neighbours | None,
    places: Integers | None = None,
    strata: Integers | None = None,
    calendar: Calendar | None = None,
) -> Functions:
    """Unless the rows are the areas, `places` and `strata` number each row's own. A formula may use only the first."""

    def spatial_lag(values: Any) -> Floats:
        if neighbours is None:
            raise InputError("spatial_lag() needs to know the neighbours. Pass weights=.")
        if not holds_numbers(pd.Series(values)):
            raise InputError("spatial_lag() takes numbers. For a category, lag a dummy: spatial_lag(zone == 'a').")
        own = as_floats(pd.Series(values))
        if places is None or strata is None:
            return neighbours.lag(own)
        return _lag_by_area(neighbours, own, places[: len(own)], strata[: len(own)])

    return {"spatial_lag": spatial_lag, "season": Seasons(calendar)}


def _stacked(first: Surroundings, second: Surroundings) -> Surroundings:
    """Whole numbers stay whole beside the blanks of a column that the second lacks."""
    gaps = [name for name, column in first.table.items() if column.dtype.kind in "iub" and name not in second.table]
    return Surroundings(
        pd.concat([first.table.astype(dict.fromkeys(gaps, object)), second.table], ignore_index=True),
        first.labels.to_flat_index().astype(object).append(second.labels.to_flat_index().astype(object)),
        np.append(first.places, second.places),
        np.append(first.strata, second.strata),
    )


def _lag_by_area(neighbours: Neighbours, values: Floats, places: Integers, strata: Integers) -> Floats:
    """A value that is the area's own is lagged over the areas, and any other within each stratum."""

    def by_area(rows: Any) -> Floats:
        spread = np.full(len(neighbours), np.nan)
        spread[places[rows]] = values[rows]
        return spread

    known = ~np.isnan(values)
    if np.allclose((own := by_area(known))[places[known]], values[known], rtol=1e-12, atol=0):
        return neighbours.lag(own)[places]
    lagged = np.zeros(len(values))
    for stratum in np.unique(strata):
        rows = strata == stratum
        lagged[rows] = neighbours.lag(by_area(rows | (strata == _EVERY_STRATUM)))[places[rows]]
    return lagged
