"""A regression's counts and rates, summed over groups of rows."""

from typing import Any

import numpy as np
import pandas as pd

from tractwise.data.column_names import find_column
from tractwise.data.ids import require_column
from tractwise.data.matching import matched
from tractwise.data.strata import determines, distinct_codes
from tractwise.errors import InputError, first_few, warn_of
from tractwise.models.common.inputs import Inputs
from tractwise.models.common.summaries import summarise
from tractwise.models.common.tails import marked, rests_on_tail, tail_notes
from tractwise.models.regression.fits.areas import AreaResults
from tractwise.models.regression.summaries.groups import Groups, Standard

_INTERVAL = {"estimate": "{}", "lower": "{}_lower", "upper": "{}_upper"}


class Totals(AreaResults):
    def aggregate(self, by: Any = None) -> pd.DataFrame:
        """Counts and rates for groups of rows. The rows are summed draw by draw, so the intervals are the sums' own.

        `by` is a column of the data or of `areas=`, a Series that gives each area's group by its id, or a list of
        those. The default sums over all rows. `estimate`, `se`, `lower` and `upper` are of the expected total, and
        `rate` is that for each unit of exposure, trial or row. With strata, `standardised` is as in `area_risks`,
        but not by a stratum that defines the groups: by sex, it is each sex's rate adjusted for the other strata.
        """
        spec, design = self._spec, self._spec.design
        groups = groups_of(spec.inputs, by)
        crude, size = Standard.crude(groups, design.size), groups.sum(design.size)
        held, tails, parts = groups.any(design.informative), np.zeros(len(size), bool), []
        for which, draws in groups.sums_of_draws(self._rate_draws(groups.order), crude.weights):
            tails[which] = rests_on_tail(draws, held=held[which]) if spec.family.ratio else False
            parts.append(summarise(draws, tails=tails[which]))
        rates, tails = self._at_estimates(pd.concat(parts).set_axis(groups.labels), groups, crude, tails)
        warn_of(tail_notes(groups.labels[tails], "group"))
        known = {
            spec.family.size_option if spec.inputs.size_column else "rows": size,
            "observed": groups.sum(np.where(design.size > 0, design.y, 0)),
            "fitted": groups.sum(self.fitted),
        }
        tables = [pd.DataFrame(known, groups.labels), rates.mul(size, axis=0), _named(rates, "rate")]
        if spec.inputs.strata:
            _, factor, shift = self._standard(groups, _strata_behind(spec.inputs, groups))
            tables.append(_named(rates.mul(factor, axis=0).add(shift, axis=0), "standardised"))
        return marked(pd.concat(tables, axis=1), tails)


def groups_of(inputs: Inputs, by: Any) -> Groups:
    """In sorted order. The rows with a blank are a group of their own, so that the groups add up to the whole."""
    columns = [_column(inputs, one) for one in (by if isinstance(by, list | tuple) else [] if by is None else [by])]
    if not columns:
        return Groups(pd.Index(["all"]), np.zeros(len(inputs.table), int))
    grouped = columns[0].groupby(columns, dropna=False, observed=True)
    return Groups(grouped.size().index, grouped.ngroup().to_numpy())


def _strata_behind(inputs: Inputs, groups: Groups) -> list[str]:
    """The strata that some column of `by` is, or was made from."""
    levels = (groups.labels.get_level_values(k) for k in range(groups.labels.nlevels))
    columns = [codes[groups.codes] for level in levels if (codes := distinct_codes(level)).any()]
    strata = {name: distinct_codes(inputs.table[name]) for name in inputs.adjusted_strata}
    return [name for name, codes in strata.items() if any(determines(codes, own) for own in columns)]


def _column(inputs: Inputs, by: Any) -> pd.Series:
    """Each row's group."""
    ids, places = inputs.design.ids, inputs.design.places
    if isinstance(by, pd.Series):
        if by.index.nlevels > 1 or by.index.has_duplicates:
            raise InputError("A Series for by= must have one row for each area, with its id as the index.")
        found = matched(inputs.areas, by.index, "by=")[places]
        if (found < 0).any():
            lacking = first_few(inputs.areas[np.unique(places[found < 0])])
            raise InputError(f"by= gives no group for the areas {lacking}. Its index must hold the fit's ids.")
        return by.iloc[found].reset_index(drop=True)
    if not isinstance(by, str):
        raise InputError(f"by= takes a column's name, a Series by id, or a list of those, not a {type(by).__name__}.")
    if by in ids.names:
        return pd.Series(ids.get_level_values(by))
    if find_column(inputs.table, by) is None and find_column(inputs.area_table, by) is not None:
        return require_column(inputs.area_table, by, "by=").iloc[places].reset_index(drop=True)
    return require_column(inputs.table, by, "by=").reset_index(drop=True)


def _named(table: pd.DataFrame, name: str) -> pd.DataFrame:
    return table[list(_INTERVAL)].rename(columns=lambda column: _INTERVAL[column].format(name))
