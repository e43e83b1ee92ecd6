"""`tw.expected_counts`: indirect standardisation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln, softmax, xlogy

from tractwise.arrays import Floats, Integers
from tractwise.data.column_names import conformed
from tractwise.data.columns import check_counts, lookalike_categories, numeric, refuse
from tractwise.data.design import Design, Suppressed
from tractwise.data.formulas.coding import read_sizes
from tractwise.data.ids import checked_table, id_values, require_column
from tractwise.data.standardisation.given_rates import given_rates, strata_named
from tractwise.data.strata import check_filled, checked_strata, distinct_codes, first_rows, stratum_codes, with_columns
from tractwise.data.strata_checks import check_no_total_strata
from tractwise.data.suppression import check_suppressed, checked_range, unmarked
from tractwise.errors import InputError, counted, warn_of

_MOST_STEPS = 1000


def expected_counts(
    rows: pd.DataFrame,
    count: str = "count",
    population: str = "population",
    strata: str | Sequence[str] | None = None,
    ids: str | None = None,
    rates: Any = None,
    *,
    suppressed: tuple[int, int] | None = None,
) -> pd.Series:
    """The events that each area would have if its people had the standard rates of their strata.

        rows = tw.example("simulated_strata")
        expected = tw.expected_counts(rows, "deaths", "people", strata=["age", "sex"], ids="county")

    Parameters
    ----------
    rows : a row for each area and stratum.
    count, population : the columns of events and of people at risk. The counts are not read if `rates` are given.
    strata : the columns that define a stratum, such as ["age", "sex"]. Without any, there is one overall rate.
    ids : the column of areas. The result is by area, in their order in the rows. Without it, the result is by row.
    rates : events for each person, as a Series indexed by the strata, or as a table with the strata's columns and
        either "rate" or a standard population's `count` and `population`. The default is the rows' own rates.
    suppressed : such as (1, 9): the range of a count that is blank or marked, as in `tw.Regression`.
    """
    names = checked_strata(strata, ids)
    table, hidden = with_columns(checked_table(rows), [ids, *names, count, population]), None
    require_column(table, population, "population")
    if rates is None:
        require_column(table, count, "count")
        if suppressed is not None:
            table[count], hidden, _ = unmarked(table, count, *checked_range(suppressed))
    used = [count, population] if rates is None else [population]
    table = conformed(table, [], used)[0]
    labels = table.index if ids is None else id_values(table, ids)
    check_filled(table, names, labels)
    warn_of(lookalike_categories(table, names))
    people, codes = read_sizes(table, population, labels), stratum_codes(table, names)
    places = np.zeros(len(table), np.int64) if ids is None else distinct_codes(labels)
    own = pd.DataFrame(table[list(names)].iloc[first_rows(codes)])
    if rates is None:
        design = Design(labels, count, numeric(table[count], labels), people, np.ones((len(table), 0)), (), {}, hidden)
        _check_counts(design, population)
        by_stratum = _own_rates(design, codes, own)
    else:
        by_stratum = given_rates(rates, own, count, population)
    _check_no_totals(table, used, names, labels, places, codes)
    if ids is None:
        return pd.Series(people * by_stratum[codes], rows.index, name="expected")
    return pd.Series(np.bincount(places, people * by_stratum[codes]), labels[first_rows(places)], name="expected")


def _check_counts(design: Design, population: str) -> None:
    check_counts(design.y, design.outcome, design.ids)
    fault = f"Column {population!r} is zero but {design.outcome!r} has events"
    refuse((design.size == 0) & (design.y > 0), design.ids, fault, "Correct those rows, or merge their strata.")
    if design.suppressed:
        check_suppressed(design, population, are_trials=False)
    elif (blank := np.isnan(design.y) & (design.size > 0)).any():
        note = (
            f"{design.outcome} has {counted(int(blank.sum()), 'blank')}, and the rates are those of the other rows. "
            "They are too high if the blanks are zeros or small counts: write 0, or pass suppressed=(1, 9) or the like."
        )
        warn_of([note])


def _own_rates(design: Design, codes: Integers, strata: pd.DataFrame) -> Floats:
    """Those of greatest Poisson likelihood. With suppressed counts they are found by EM."""
    events = np.bincount(codes, np.nan_to_num(design.y))
    people, everyone = np.bincount(codes, design.size * design.informative), np.bincount(codes, design.size)
    hidden = design.suppressed or Suppressed(design.censored, 0, 0)
    rows, possible = design.censored, np.arange(hidden.low, hidden.high + 1)
    unbounded = (np.bincount(codes, rows) > 0) & (events == 0) & (hidden.low == 0)
    if (unknown := ((people == 0) & (everyone > 0)) | unbounded).any():
        raise InputError(
            f"Too few counts are shown to give a rate for {strata_named(strata[unknown])}. "
            "Merge strata, or pass rates=."
        )
    guesses = np.full(rows.sum(), possible.mean())
    for _ in range(_MOST_STEPS):
        rates = (events + np.bincount(codes[rows], guesses, len(events))) / np.where(people > 0, people, 1)
        means = (rates[codes] * design.size)[rows, None]
        guesses, before = softmax(xlogy(possible, means) - gammaln(possible + 1), axis=1) @ possible, guesses
        if np.allclose(guesses, before, rtol=1e-10, atol=0):
            break
    return rates


def _check_no_totals(
    table: pd.DataFrame, used: list[str], strata: Sequence[str], ids: pd.Index, places: Integers, codes: Integers
) -> None:
    """An area may have several rows in a stratum, as for several years, so those are added up first."""
    cells = pd.factorize(places * len(table) + codes)[0]
    first = first_rows(cells)
    sums = {name: np.bincount(cells, numeric(table[name], ids)) for name in used}
    summed = pd.DataFrame(table[list(strata)].iloc[first]).assign(**sums)
    labels = pd.MultiIndex.from_arrays([ids.to_flat_index()[first], *(summed[name] for name in strata)])
    check_no_total_strata(summed, used, labels.set_names([None, *strata]), places[first])
