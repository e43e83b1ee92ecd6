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
_MOST_SHARE_IF_HELD = 0.75  # an sd of 3. In sparse data, a zero count often leaves a rate with a long but sound tail
_FEWEST_DRAWS = 100


def rests_on_tail(draws: Floats, log: bool = False, held: Flags | bool = False) -> Flags:
    """Whether the top 1% of the draws make over a quarter of their sum. They are not negative, or else are logs.

    For a rate that is `held` by a count of its own, the limit is three quarters.
    """
    flat = draws.reshape(len(draws), -1)
    with np.errstate(over="ignore", invalid="ignore"):
        flat = np.exp(flat - flat.max(0)) if log else flat
        total, top = flat.sum(0), int(_TOP * len(flat))
        found, most = np.isinf(total), total * np.where(np.ravel(held), _MOST_SHARE_IF_HELD, _MOST_SHARE)
        if len(flat) >= _FEWEST_DRAWS:
            suspect = ~found & (top * flat.max(0) > most)  # which spares most columns a sort
            found[suspect] = np.partition(flat[:, suspect], -top, axis=0)[-top:].sum(0) > most[suspect]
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
