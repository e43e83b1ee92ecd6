"""Rows that add up other rows, and would be fitted as enormous areas.

A sum can come out right by chance, so each match is weighed. Its surprise is roughly minus the log of that chance.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.columns import as_floats
from tractwise.data.marked_numbers import is_real, written
from tractwise.errors import InputError, counted, first_few, warn_of

LABEL = (
    r"(?i)\b(?:sub|grand)?tota(?:ls?|le|al|lt|ux)\b|gesamt|^all\b|[合总總小][計计]"
    r"|^(?:sum|summe|summa|ensemble|razem|celkem|overall|итого|всего)$"
)
_CERTAIN, _LIKELY = 9.0, 7.0  # chances of about 1 in 10,000 and 1 in 1,000
_ROUNDING = 1e-4  # of a total of amounts that are not whole
_MOST_COLUMNS, _LONGEST = 20, 100  # columns that are searched; blocks that count together

type _Candidates = Iterator[tuple[Integers, Floats | float]]  # rows, and the surprise of each or of all


class _Amounts(NamedTuple):
    values: Floats  # by row and column; none is negative, and a blank is NaN
    units: Floats  # the step between a column's possible values; 0 if they are not whole
    additive: Flags  # the columns in which a total cannot fall short of its parts

    def surprise(self, own: Floats, sums: Floats, parts: Floats) -> Floats:
        """That `own` should be the `sums` of so many `parts` that are not zero. 0 if it cannot be their total."""
        slack = np.where(self.units > 0, self.units / 2, _ROUNDING * sums)
        steps = np.where((np.abs(own - sums) < slack) & (parts > 1), sums / np.maximum(2 * slack, 1e-300), 1)
        best = np.sort(np.log(np.maximum(steps, 1)), axis=1)[:, ::-1]
        # Columns rise and fall together, so a second match counts for less.
        return np.where((own < 0.98 * sums)[:, self.additive].any(axis=1), 0, best[:, 0] + best[:, 1:2].sum(1) / 2)

    @property
    def running(self) -> tuple[Floats, Floats]:
        """Before each row and after the last: the sums, and the numbers of parts."""
        filled = np.vstack([np.zeros(len(self.units)), np.nan_to_num(self.values)])
        return filled.cumsum(0), (filled > 0).cumsum(0).astype(float)


def check_no_totals(table: pd.DataFrame, sizes: Sequence[str | None], ids: pd.Index, unit: str = "row") -> list[str]:
    """Refuse totals and subtotals, and warn of rows that may be. `sizes` name the outcome and any exposure."""
    surprise = _surprise(table, [name for name in dict.fromkeys(sizes) if name and name in table.columns], ids)
    if ids.name is None and ids.dtype.kind in "iu" and surprise.max() >= _LIKELY:  # row numbers say less than a name
        ids = next((pd.Index(names) for _, names in table.select_dtypes(["str", object]).items()), ids)
    if (certain := surprise >= _CERTAIN).any():
        others = "all the others" if certain.sum() == 1 else "others"
        raise InputError(
            f"The outcome is the total of {others} in {counted(int(certain.sum()), unit)}: {first_few(ids[certain])}. "
            "Remove the totals, or their events would count twice."
        )
    likely = ids[surprise >= _LIKELY]
    note = f"{first_few(likely)} may be the total of other {unit}s. If so, remove it, or its events count twice."
    return warn_of([note]) if len(likely) else []


def labelled_totals(table: pd.DataFrame, called: Flags | None = None) -> Flags:
    """The rows that are called totals, and in some column are the sum of all the others or of those beside them."""
    called = _called_totals(table, pd.Index([])) if called is None else called.copy()
    if not called.any() or (~called).sum() < 3:
        return np.zeros(len(table), bool)
    values, rows = _numbers(table).to_numpy(float, na_value=np.nan), np.flatnonzero(called)
    blocks = pd.DataFrame(values[~called]).groupby(called.cumsum()[~called]).sum().reindex(range(len(rows) + 1))
    whole, *beside = (
        (np.isclose(values[rows], sums, rtol=_ROUNDING, atol=0) & (values[rows] != 0)).any(axis=1)
        for sums in (blocks.sum().to_numpy(), blocks.to_numpy()[:-1], blocks.to_numpy()[1:])
    )
    # One block may add up by chance, but not most of them.
    subtotals = [found for found in beside if found.sum() > max(1, 0.75 * (~whole).sum())]
    called[rows] = np.any([whole, *subtotals], axis=0)
    return called


def _numbers(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(table).loc[:, [is_real(column) for _, column in table.items()]]


def _surprise(table: pd.DataFrame, sizes: list[str], ids: pd.Index) -> Floats:
    found, (amounts, leading) = np.zeros(len(table)), _amounts(table, sizes)
    if len(table) < 3 or not amounts.values.size:
        return found
    for rows, surprise in (*_of_all(amounts), *_of_blocks(amounts, leading), *_of_groups(amounts, table, ids)):
        np.maximum.at(found, rows, surprise)
    # A table may hold only some of the parts, so a label counts on its largest row even if nothing adds up.
    called, largest = _called_totals(table, ids), np.nan_to_num(amounts.values[:, 0]).argmax()
    if called[largest] and called.sum() <= max(2, len(table) / 20):
        found[largest] = _CERTAIN if found[largest] > 0 else _LIKELY
    return np.where(labelled_totals(table, called), _CERTAIN, found)


def _amounts(table: pd.DataFrame, sizes: list[str]) -> tuple[_Amounts, int]:
    """The columns that could be added up, with `sizes` first, and how many of those there are."""
    kept: list[tuple[Floats, float, bool]] = []
    numbers, leading = _numbers(table), 0
    for name in [*(name for name in sizes if name in numbers), *numbers.columns.drop(sizes, "ignore")][:_MOST_COLUMNS]:
        column = as_floats(numbers[name])
        given = column[~np.isnan(column)]
        if not given.any() or given.min() < 0 or given.max() > 1e15:
            continue
        if not any(np.array_equal(column, earlier, equal_nan=True) for earlier, *_ in kept):
            unit = 0 if (given % 1).any() else float(np.gcd.reduce(given.astype(np.int64)))
            kept.append((column, unit, name in sizes[1:] or (name in sizes and unit > 0)))  # an outcome may be a rate
            leading += name in sizes
    values, units, additive = (np.array([own[k] for own in kept]) for k in range(3))
    return _Amounts(values.T, units, additive), leading


def _of_all(amounts: _Amounts) -> _Candidates:
    """One row anywhere, or a run of subtotals at either end, that comes to as much as all the rest."""
    (sums, parts), size = amounts.running, len(amounts.values)
    rows = np.unique(np.nan_to_num(amounts.values).argmax(0))
    own = amounts.values[rows]
    surprise = amounts.surprise(own, sums[-1] - np.nan_to_num(own), parts[-1] - (own > 0))
    # It is rare enough for one of many rows to hold half of everything.
    yield rows, surprise + (surprise > 0) * np.log(parts[-1, 0]) * (parts[-1, 0] > 5)
    for order in (np.arange(size), np.arange(size)[::-1]):
        (sums, parts), runs = amounts._replace(values=amounts.values[order]).running, np.arange(2, size // 4 + 1)
        near = runs[(np.abs(2 * sums[runs] - sums[-1]) <= _ROUNDING * sums[-1]).any(axis=1)]
        surprise = amounts.surprise(sums[near], sums[-1] - sums[near], parts[-1] - parts[near])
        for run, whole in zip(near[surprise > 0][:1], surprise[surprise > 0], strict=False):
            # Surer still if each adds up the next block of the rest.
            cuts = np.minimum(np.searchsorted(sums[:, 0], (sums[run, 0] + sums[: run + 1, 0]) * (1 - 1e-9)), size)
            each = amounts.surprise(
                amounts.values[order[:run]], np.diff(sums[cuts], axis=0), np.diff(parts[cuts], axis=0)
            )
            yield order[:run], max(whole, each.sum() * each.all()) - 2 * np.log(run)


def _of_blocks(amounts: _Amounts, leading: int) -> _Candidates:
    """Rows that add up the rows just above them, or just below. Blocks that follow one another count together."""
    size = len(amounts.values)
    for order in (np.arange(size), np.arange(size)[::-1]):
        values = amounts.values[order]
        sums, parts = amounts._replace(values=values).running
        for column in range(leading):
            own, before = values[:, column], sums[:, column]
            slack = amounts.units[column] / 2 or _ROUNDING * own
            starts = np.minimum(np.searchsorted(before, before[:-1] - own - slack), np.arange(size))
            rows = np.flatnonzero(np.abs(before[:-1] - before[starts] - own) < slack)
            surprise = amounts.surprise(values[rows], *(of[rows] - of[starts[rows]] for of in (sums, parts)))
            rows, surprise = rows[surprise > 0], surprise[surprise > 0]
            chains: dict[float, list[int]] = {}  # by the sum at which each ends
            for k, row in enumerate(rows):
                chains[before[row + 1]] = [*chains.get(before[starts[row]], [])[-_LONGEST:], k]
            for chain in chains.values():
                yield order[rows[chain]], sum(surprise[k] for k in chain) - np.log(2 * size)


def _of_groups(amounts: _Amounts, table: pd.DataFrame, ids: pd.Index) -> _Candidates:
    """Rows that add up the others with their label, or with the start of their id, as state 17000 does."""
    names = pd.Series(ids.astype(str)).str.replace(r"^\w+US", "", regex=True)
    labels = [column for _, column in table.select_dtypes(["str", object, "category", "integer"]).items()]
    filled = np.nan_to_num(amounts.values)
    for label in [*(names.str[:length] for length in range(1, 6)), *labels[:_MOST_COLUMNS]]:
        group, distinct = pd.factorize(written(label) if label.dtype == object else label, use_na_sentinel=False)
        if 1 < len(distinct) <= len(table) / 3:
            rows = pd.Series(filled[:, 0]).groupby(group).idxmax().to_numpy()
            sums, parts = (
                np.array([np.bincount(group, own) for own in of.T]).T - of[rows] for of in (filled, filled > 0)
            )
            surprise = amounts.surprise(amounts.values[rows], sums, parts)
            if (surprise > 0).mean() >= 2 / 3:
                yield rows[surprise > 0], surprise.sum() - 2 * len(rows)


def _called_totals(table: pd.DataFrame, ids: pd.Index) -> Flags:
    """A label that most rows have, such as the sex 'Total', says nothing."""
    called = np.zeros(len(table), bool)
    for column in (pd.Series(ids), *(own for _, own in table.select_dtypes(["str", object, "category"]).items())):
        if len(column) and not pd.api.types.is_numeric_dtype(column):
            named = (cells := written(column)).str.contains(LABEL).to_numpy(bool, copy=True)
            named[named] = ~cells[named].str.contains("(?i)saints|souls|hallows")
            called |= named & (named.mean() < 0.5)
    return called
