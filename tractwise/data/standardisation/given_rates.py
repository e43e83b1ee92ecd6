"""Standard rates from outside the data, matched to its strata."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.categories import label
from tractwise.data.column_names import find_column
from tractwise.data.columns import numeric
from tractwise.data.ids import checked_table, require_column
from tractwise.data.marked_numbers import is_real
from tractwise.data.strata import with_columns
from tractwise.errors import InputError, first_few, is_finite_number, warn_of


def given_rates(rates: Any, strata: pd.DataFrame, count: str, population: str) -> Floats:
    """The rate for each row of `strata`."""
    table = _table_of_rates(rates, list(strata.columns))
    known, wanted = _labels(table, strata.columns), _labels(strata, strata.columns)
    others = [name for name, column in table.items() if name not in strata.columns and is_real(column)]
    has_rate = find_column(table, "rate") is not None
    if not has_rate and all(find_column(table, name) is not None for name in (count, population)):
        amounts = {name: numeric(require_column(table, name, "rates"), table.index) for name in (count, population)}
        sums = pd.DataFrame(amounts, known).groupby(level=0).sum(skipna=False)
        values = sums[count] / sums[population]
    elif has_rate or (len(others) == 1 and others[0] not in (count, population)):
        values = pd.Series(numeric(require_column(table, "rate" if has_rate else others[0], "rates"), known), known)
    else:
        raise InputError(f"A table of rates needs a column 'rate', or else the columns {count!r} and {population!r}.")
    if (repeated := values.index.duplicated()).any():
        raise InputError(f"rates has several rates for {first_few(values.index[repeated].unique())}. Give each one.")
    found = values.reindex(wanted).to_numpy()
    if (lacking := ~(np.isfinite(found) & (found >= 0))).any():
        raise InputError(
            f"rates has no rate of zero or more for {strata_named(strata[lacking])}. "
            f"Its strata are {first_few(known)}. Write them as the rows do."
        )
    note = f"A rate is {found.max():g} for each person. If the rates are for each 100,000 or the like, divide them."
    warn_of([note] * bool(found.max() > 1))
    return found


def _table_of_rates(rates: Any, strata: list[str]) -> pd.DataFrame:
    if is_finite_number(rates) and not strata:
        return pd.DataFrame({"rate": [rates]})
    if isinstance(rates, Mapping | pd.Series):
        rates = pd.Series(rates).rename("rate").to_frame()
    if not isinstance(rates, pd.DataFrame) or rates.empty:
        raise InputError("rates must be a Series indexed by the strata, or a table with their columns and 'rate'.")
    table = checked_table(rates)
    if not any(table.index.names) and table.index.nlevels == len(strata) and len(table.columns) == 1:
        table = table.rename_axis(strata)
    table = with_columns(table, [*strata, *table.index.names])
    for name in strata:
        require_column(table, name, "For the rates, strata")
    return table


def _labels(table: pd.DataFrame, strata: Any) -> pd.Index:
    """One text for each row's stratum, whatever the types of its columns."""
    columns = [table[name].map(label).tolist() for name in strata] or [["all rows"] * len(table)]
    return pd.Index([" / ".join(cells) for cells in zip(*columns, strict=True)])


def strata_named(strata: pd.DataFrame) -> str:
    return first_few(_labels(strata, strata.columns))
