"""Whether fits can be compared: the same outcomes, and likelihoods of one kind."""

from typing import Any

import numpy as np
import pandas as pd

from tractwise.analysis.cross_validation import CrossValidation
from tractwise.data.ids import keys
from tractwise.errors import InputError, first_few
from tractwise.models.common.model import specification_of
from tractwise.models.panel.fits.backtest import Backtest


def outcomes_of(fit: Any) -> pd.DataFrame:
    if isinstance(fit, CrossValidation):
        return fit.predictions[["observed"]]
    design = specification_of(fit).design
    return pd.DataFrame({"observed": design.y}, design.ids)[design.observed]


def last_counts(fit: Any, periods: int) -> pd.DataFrame:
    if isinstance(fit, Backtest):
        return fit.forecasts[["observed"]].dropna()
    inputs = specification_of(fit)
    counts = inputs.observed[-periods:].ravel()
    return pd.DataFrame({"observed": counts}, inputs.grid.index[-len(counts) :]).dropna()


def by_id(rows: pd.DataFrame) -> pd.DataFrame:
    levels = [keys(rows.index.get_level_values(level)) for level in range(rows.index.nlevels)]
    return rows.set_axis([" in ".join(parts) for parts in zip(*levels, strict=True)]).sort_index()


def check_same(outcomes: dict[Any, pd.DataFrame]) -> None:
    (first, ours), *others = ((name, by_id(rows)["observed"]) for name, rows in outcomes.items())
    for name, theirs in others:
        pair = f"{first!r} and {name!r} are fits of different data"
        if len(unshared := ours.index.symmetric_difference(theirs.index)):
            raise InputError(f"{pair}: only one has an outcome for {first_few(unshared)}. Fit both to the same rows.")
        if len(differing := ours.index[~np.isclose(ours, theirs, rtol=1e-12, atol=0)]):
            raise InputError(
                f"{pair}: the outcome differs for {first_few(differing)}. A transformed outcome is another outcome."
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
