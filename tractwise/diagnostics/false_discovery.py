"""A list of discoveries whose expected share of false ones is held down (Newton and others 2004)."""

import numpy as np

from tractwise.arrays import Flags, Floats


def discoveries(chances: Floats, most_false: float) -> tuple[Flags, Floats]:
    """From each claim's probability: the claims to make, and the false share among those at least as likely as each.

    Equal chances stand or fall together. A claim that is likelier false than true is never made, though a long list of
    sure ones would leave room for it.
    """
    _, level, counts = np.unique(doubts := 1 - np.nan_to_num(chances), return_inverse=True, return_counts=True)
    shares = (np.bincount(level, doubts).cumsum() / counts.cumsum())[level]
    return (shares <= most_false) & (doubts < 0.5), shares
