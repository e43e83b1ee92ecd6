"""Means that rest on a few extreme draws, and the medians that stand in for them.

Where no count holds a log rate in place, its draws follow the prior, and the mean of their exponentials is set by the
largest few: it changes by orders of magnitude with the seed, and is often infinite. Draws are on the first axis.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from tractwise.arrays import Flags, Floats
from tractwise.errors import counted, first_few

_TOP, _MOST_SHARE = 0.01, 0.25  # a lognormal reaches that at an sd of 1.65, where its mean is four times its median
_FEWEST_DRAWS = 100


def rests_on_tail(draws: Floats, log: bool = False) -> Flags:
    """Whether the top 1% of the draws make over a quarter of their sum. They are not negative, or else are logs."""
    flat = draws.reshape(len(draws), -1)
    with np.errstate(over="ignore", invalid="ignore"):
        flat = np.exp(flat - flat.max(0)) if log else flat
        total, top = flat.sum(0), int(_TOP * len(flat))
        found = np.isinf(total)
        if len(flat) >= _FEWEST_DRAWS:
            suspect = ~found & (top * flat.max(0) > _MOST_SHARE * total)  # which spares most columns a sort
            found[suspect] = np.partition(flat[:, suspect], -top, axis=0)[-top:].sum(0) > _MOST_SHARE * total[suspect]
    return found.reshape(draws.shape[1:])


def means_or_medians(draws: Floats, tails: Flags | None = None) -> tuple[Floats, Flags]:
    """The mean of the draws or, where it rests on their tail, their median; and where that is."""
    tails = rests_on_tail(draws) if tails is None else tails
    with np.errstate(over="ignore"):
        centres = draws.mean(0)
    if tails.any():
        centres[tails] = np.median(draws[:, tails], axis=0)
    return centres, tails


def marked(table: pd.DataFrame, tails: Flags) -> pd.DataFrame:
    """With a column that is 1 in the rows that hold a median, if any does. A table travels without its warning."""
    return table.assign(is_median=tails.astype(int)) if tails.any() else table


def tail_notes(labels: Collection[Any], unit: str = "area") -> list[str]:
    """What to say of the areas, or other units, whose medians stand in for their means."""
    return [
        f"For {counted(len(labels), unit)} ({first_few(labels)}) the mean rests on the prior's tail: the data say so "
        "little that a few extreme draws would decide it. The median stands in for it. Read that with its "
        "interval, and do not add it into a total as if it were a mean."
    ] * bool(len(labels))
