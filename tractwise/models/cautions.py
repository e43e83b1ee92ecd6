"""The notes that every model gives: rows that it leaves out, and hard data that it can still fit."""

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.design import Design
from tractwise.errors import counted, first_few
from tractwise.inference.basis import separation, whitening

_DOMINANT = 1000  # times all the other outcomes together
_MOST_SEARCHED = 300  # terms: beyond this, the search for separation takes longer than a fit
_NO_MAXIMUM = "There is no maximum of the likelihood, and a sampled estimate"


def dropped(ids: pd.Index, unit: str) -> str:
    return f"Dropped {counted(len(ids), unit)} with missing values: {first_few(ids)}."


def unfitted(ids: pd.Index, unit: str, lack: str) -> list[str]:
    return [f"Predicted but not fitted: {counted(len(ids), unit)} with {lack} ({first_few(ids)})."] if len(ids) else []


def dominant_outcome(design: Design) -> list[str]:
    sizes = np.where(design.observed, np.abs(design.y), 0)
    row = int(sizes.argmax())
    if design.observed.sum() < 3 or sizes[row] <= _DOMINANT * (np.delete(sizes, row).sum() + 1):
        return []
    return [
        f"{design.outcome} is {design.y[row]:.6g} in {design.ids[row]}, over {_DOMINANT:,} times all the others "
        "together. That one value can decide the fit. Check that it is not a code for a missing value, or an id."
    ]


def all_at_bound(design: Design, side: Floats, unit: str = "area") -> list[str]:
    """A note if every outcome is the least that it can be, or the most. `side` is as `Family.sides` gives it."""
    if abs((side := side[design.observed]).mean()) < 1:
        return []
    what, bound = ("zero", "upper") if side[0] < 0 else ("equal to its trials", "lower")
    return [
        f"{design.outcome} is {what} in every {unit}, so the data give only the {bound} bound of the rate, and "
        f"say nothing of the terms. {_NO_MAXIMUM} comes from the prior, as does that bound in part."
    ]


def separating_terms(design: Design, side: Floats, unit: str = "area") -> list[str]:
    """A note if the outcomes differ, and yet bound some coefficient on one side only."""
    side = side[design.observed]
    if np.ptp(side) == 0 or len(design.terms) > _MOST_SEARCHED:
        return []
    basis = whitening(X := design.X[design.observed])
    if (direction := separation(X @ basis, side)) is None:
        return []
    return [
        f"There is separation: {separated(design, basis @ direction, unit)}. {_NO_MAXIMUM} owes its size to the "
        "prior. Merge or remove those terms."
    ]


def separated(design: Design, direction: Floats, unit: str = "area") -> str:
    """What a direction of separation means, in words."""
    X = design.X[design.observed]
    pull, moved = np.abs(direction) * X.std(0), np.abs(X @ direction)
    terms = pd.Index(design.terms)[pull > 1e-6 * pull.max()]
    rows = design.ids[design.observed][moved > 1e-6 * moved.max()]
    where = f"{counted(len(rows), unit)} ({first_few(rows)})"
    return f"{first_few(terms)} can predict {design.outcome} perfectly in {where}"
