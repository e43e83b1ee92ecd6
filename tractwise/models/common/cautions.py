"""The notes that every model gives: rows that it leaves out, and hard data that it can still fit."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tractwise.arrays import Floats
from tractwise.data.columns import as_floats, holds_numbers
from tractwise.data.design import Design
from tractwise.data.marked_numbers import HIDDEN_COUNTS
from tractwise.errors import counted, first_few, spelt, warn_of
from tractwise.inference.basis import separation, whitening
from tractwise.weights.neighbours import Neighbours

_DOMINANT = 1000  # times all the other outcomes together
_MOST_SEARCHED = 300  # terms: beyond this, the search for separation takes longer than a fit
_HIGHEST_THRESHOLD = 25  # below which publishers suppress counts
_NO_MAXIMUM = "There is no maximum of the likelihood, and a sampled estimate"


def dropped(ids: pd.Index, unit: str) -> str:
    return f"Dropped {counted(len(ids), unit)} with missing values: {first_few(ids)}."


def unfitted(ids: pd.Index, unit: str, lack: str) -> list[str]:
    return [f"Predicted but not fitted: {counted(len(ids), unit)} with {lack} ({first_few(ids)})."] if len(ids) else []


def blank_values(table: pd.DataFrame, outcome: str, covariates: Sequence[str], size: str | None) -> list[str]:
    """Notes on blanks among counts. They are warnings too where the counts show that the blanks are no accident."""
    names = [name for name in (outcome, *covariates) if name in table.columns]
    counts = {name: own for name in names if (own := _counts_with_blanks(table[name])) is not None}
    told, y = [], counts.pop(outcome, None)
    for name, values in counts.items():
        ones, twos, threes = (np.count_nonzero(values == k) for k in (1, 2, 3))
        if np.nanmin(values) == 1 and ones > twos > threes > 0 and np.nanmax(values) > 5:  # unlike a rating's
            told.append(_maybe_zeros(name, values))
    alarm = "" if y is None else _maybe_zeros(outcome, y) or _maybe_suppressed(outcome, y, table.get(size))
    told = warn_of([*told, alarm] if alarm else told)
    mild = f"A blank {outcome} is taken as missing at random. If blanks hide zeros or small counts, risks are biased."
    return told if y is None or alarm else [*told, mild]


def _counts_with_blanks(column: pd.Series) -> Floats | None:
    if not (column.hasnans and holds_numbers(column)):
        return None
    given = (values := as_floats(column))[~np.isnan(values)]
    return values if given.any() and given.min() >= 0 and np.array_equal(given, given.round()) else None


def _maybe_zeros(name: str, values: Floats) -> str:
    if np.nanmin(values) == 0 or np.count_nonzero(values <= 2) < 2:
        return ""
    return (
        f"{name} has {counted(int(np.isnan(values).sum()), 'blank')} and is never zero, as after a join to a table of "
        "events. If the blanks are zeros, write 0: they are taken as missing at random, which would bias the fit."
    )


def _maybe_suppressed(name: str, y: Floats, size: pd.Series | None) -> str:
    if not _looks_suppressed(y, size):
        return ""
    blanks, zeros = counted(int(np.isnan(y).sum()), "blank"), " Write 0 for any zeros." if np.nanmin(y) else ""
    return f"{name} has {blanks} and no count from 1 to {y[y > 0].min() - 1:.0f}, as if hidden. {HIDDEN_COUNTS}{zeros}"


def _looks_suppressed(y: Floats, size: pd.Series | None) -> bool:
    """The counts stop at a cliff, where a natural tail thins out; or the blanks are in the smallest areas."""
    least, blank = y[y > 0].min(), np.isnan(y)
    if not 3 <= least <= _HIGHEST_THRESHOLD:
        return False
    if size is not None and holds_numbers(size):
        ranks = pd.Series(as_floats(size)).rank(pct=True)[blank].dropna()
        if (ranks - 0.5).sum() < -2.5 * np.sqrt(len(ranks) / 12):
            return True
    edge = np.count_nonzero((y >= least) & (y <= least + max(1, least // 5)))
    return bool(blank.sum() > 1 and edge >= max(4, min(blank.sum() / least, 20)))


def dominant_outcome(design: Design) -> list[str]:
    sizes = np.where(design.observed, np.abs(design.y), design.censored * (design.suppressed or (0,))[-1])
    row = int(sizes.argmax())
    if design.observed.sum() < 3 or sizes[row] <= _DOMINANT * (np.delete(sizes, row).sum() + 1):
        return []
    return [
        f"{design.outcome} is {design.y[row]:.6g} in {spelt(design.ids[row])}, over {_DOMINANT:,} times all the "
        "others together. That one value can decide the fit. Check that it is not a code for a missing value, or an id."
    ]


def all_at_bound(design: Design, side: Floats, unit: str = "area") -> list[str]:
    """A note if every outcome is the least that it can be, or the most. `side` is as `Family.sides` gives it."""
    if abs((side := _informative_sides(design, side)).mean()) < 1:
        return []
    what, bound = ("zero", "upper") if side[0] < 0 else ("equal to its trials", "lower")
    return [
        f"{design.outcome} is {what} in every {unit}, so the data give only the {bound} bound of the rate, and "
        f"say nothing of the terms. {_NO_MAXIMUM} comes from the prior, as does that bound in part."
    ]


def separating_terms(design: Design, side: Floats, unit: str = "area") -> list[str]:
    """A note if the outcomes differ, and yet bound some coefficient on one side only."""
    side = _informative_sides(design, side)
    if np.ptp(side) == 0 or len(design.terms) > _MOST_SEARCHED:
        return []
    basis = whitening(X := design.X[design.informative])
    if (direction := separation(X @ basis, side)) is None:
        return []
    return [
        f"There is separation: {separated(design, basis @ direction, unit)}. {_NO_MAXIMUM} owes its size to the "
        "prior. Merge rare categories, or read only its sign: removing a term that matters biases the others."
    ]


def _informative_sides(design: Design, side: Floats) -> Floats:
    """A range that starts at 0 bounds the rate from above only, as a zero does."""
    of_ranges = -1.0 if design.suppressed and design.suppressed.low == 0 else 0.0
    return np.where(design.censored, of_ranges, side)[design.informative]


def separated(design: Design, direction: Floats, unit: str = "area") -> str:
    """What a direction of separation means, in words."""
    X = design.X[design.informative]
    pull, moved = np.abs(direction) * X.std(0), np.abs(X @ direction)
    terms = pd.Index(design.terms)[pull > 1e-6 * pull.max()]
    rows = design.ids[design.informative][moved > 1e-6 * moved.max()]
    where = f"{counted(len(rows), unit)} ({first_few(rows)})"
    return f"{first_few(terms)} can predict {design.outcome} perfectly in {where}"


def logs_at_islands(terms: tuple[str, ...], neighbours: Neighbours | None) -> list[str]:
    """A warning too. An island's spatial lag is 0, and where 0 lies among logarithms depends on their unit."""
    found = (re.fullmatch(r"spatial_lag\(((lag\()?(np\.)?log(2|10)?\(.*\))\)", term) for term in terms)
    logs = [match[1] for match in found if match]
    if not (logs and neighbours) or neighbours.is_dense or not neighbours.islands.any():
        return []
    note = (
        f"spatial_lag({logs[0]}) is 0 for an island, so the results depend on the unit inside the logarithm, and an "
        f"island can decide them. Write spatial_lag(center({logs[0]})), which gives an island the mean."
    )
    return warn_of([note])
