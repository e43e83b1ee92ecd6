"""Hard data that can be fitted, and the notes that say what the fit's figures then mean."""

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.design import Design
from tractwise.errors import counted, first_few
from tractwise.inference.basis import separation, whitening

SEPARATION = "There is separation"
_DOMINANT = 1000  # times all the other outcomes together
_MOST_SEARCHED = 300  # terms: beyond this, the search for separation takes longer than a fit


def dominant_outcome(design: Design) -> list[str]:
    sizes = np.where(design.observed, np.abs(design.y), 0)
    row = int(sizes.argmax())
    if design.observed.sum() < 3 or sizes[row] <= _DOMINANT * (np.delete(sizes, row).sum() + 1):
        return []
    return [
        f"{design.outcome} is {design.y[row]:.6g} in {design.ids[row]}, over {_DOMINANT:,} times all the others "
        "together. That one value can decide the fit. Check that it is not a code for a missing value, or an id."
    ]


def one_sided(design: Design, side: Floats, unit: str = "area") -> list[str]:
    """A note if the data bound some coefficient on one side only. `side` is as `separation` takes it."""
    side, consequence = side[design.observed], "There is no maximum of the likelihood, and a sampled estimate"
    if side.all() and np.ptp(side) == 0:
        what, bound = ("zero", "upper") if side[0] < 0 else ("equal to its trials", "lower")
        return [
            f"{design.outcome} is {what} in every {unit}, so the data give only the {bound} bound of the rate, and "
            f"say nothing of the terms. {consequence} comes from the prior, as does that bound in part."
        ]
    if not side.any() or len(design.terms) > _MOST_SEARCHED:
        return []
    basis = whitening(X := design.X[design.observed])
    if (direction := separation(X @ basis, side)) is None:
        return []
    return [
        f"{SEPARATION}: {separated(design, basis @ direction, unit)}. {consequence} owes its size to the "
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
