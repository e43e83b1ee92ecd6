"""Whether fits can be compared: the same outcomes, and likelihoods of one kind."""

from typing import Any

import numpy as np
import pandas as pd

from tractwise.analysis.cross_validation import CrossValidation
from tractwise.analysis.folds import row_keys
from tractwise.errors import InputError, counted, first_few
from tractwise.models.common.backtest import Backtest
from tractwise.models.common.model import specification_of
from tractwise.models.regression.fits.space_time import SpaceTimeFit


def outcomes_of(fit: Any) -> pd.DataFrame:
    """A suppressed count is NaN, and has its `range` in words."""
    if isinstance(fit, CrossValidation):
        rows, ends = fit.predictions[["observed"]], fit._suppressed
    else:
        design = specification_of(fit).design
        rows = pd.DataFrame({"observed": design.y}, design.ids)[design.informative]
        ends = design.suppressed and design.suppressed[1:]
    return rows.assign(range=np.where(rows["observed"].isna(), "{} to {}".format(*ends), "")) if ends else rows


def last_counts(fit: Any, periods: int) -> pd.DataFrame:
    if isinstance(fit, Backtest):
        return fit.forecasts[["observed"]].dropna()
    inputs = specification_of(fit)
    if isinstance(fit, SpaceTimeFit):
        design = inputs.design
        scored = design.observed & (design.periods >= len(inputs.inputs.periods) - periods)
        return pd.DataFrame({"observed": design.y}, design.ids)[scored]
    counts = inputs.observed[-periods:].ravel()
    return pd.DataFrame({"observed": counts}, inputs.grid.index[-len(counts) :]).dropna()


def by_id(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.set_axis(row_keys(rows.index)).sort_index()


def check_same(outcomes: dict[Any, pd.DataFrame]) -> None:
    (first, our_rows), *others = ((name, by_id(rows)) for name, rows in outcomes.items())
    for name, their_rows in others:
        pair = f"{first!r} and {name!r} are fits of different data"
        if (one := _layout(outcomes[first])) != (other := _layout(outcomes[name])):
            raise InputError(f"{pair}: one has {one}, and the other {other}. Fit both to the same rows.")
        _check_same_ranges(pair, our_rows, their_rows)
        ours, theirs = our_rows["observed"], their_rows["observed"]
        if len(unshared := ours.index.symmetric_difference(theirs.index)):
            raise InputError(f"{pair}: only one has an outcome for {first_few(unshared)}. Fit both to the same rows.")
        if len(differing := ours.index[~np.isclose(ours, theirs, rtol=1e-12, atol=0, equal_nan=True)]):
            raise InputError(
                f"{pair}: the outcome differs for {first_few(differing)}. A transformed outcome is another outcome."
            )


def _layout(rows: pd.DataFrame) -> str:
    further = rows.index.nlevels - 1
    return f"rows by area and {counted(further, 'more column')}" if further else "a row for each area"


def _check_same_ranges(pair: str, *tables: pd.DataFrame) -> None:
    """A range is likelier than any count within it, so a fit would gain by suppressing more."""
    ours, theirs = (rows.reindex(columns=["range"])["range"][rows["observed"].isna()] for rows in tables)
    way_out = "Fit both to the same file, with the same suppressed=."
    if len(unshared := ours.index.symmetric_difference(theirs.index)):
        raise InputError(f"{pair}: only one has a suppressed count for {first_few(unshared)}. {way_out}")
    if len(ours) and ours.iloc[0] != theirs.iloc[0]:
        raise InputError(
            f"{pair}: a suppressed count is {ours.iloc[0]} in one and {theirs.iloc[0]} in the other. {way_out}"
        )


def use_densities(densities: dict[Any, str | None], score: str | None) -> bool:
    """Whether to rank by log density."""
    alike = len(set(densities.values())) == 1 and all(densities.values())
    if score == "log" and not alike:
        gives = "; ".join(f"{name!r} gives {density or 'no likelihood'}" for name, density in densities.items())
        raise InputError(
            f"These likelihoods cannot be compared: {gives}. Pass measure='cv' and score='squared_error', "
            "which compares the expected outcomes."
        )
    return alike and score != "squared_error"
