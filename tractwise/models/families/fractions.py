"""The refusal of an outcome that is not a count, which names the family that suits it."""

import numpy as np

from tractwise.data.columns import check_counts, refuse
from tractwise.data.design import Design

_UNITS = (1_000_000, 100_000, 10_000, 1_000, 100, 1)  # the largest first: multiples of counts are whole too
_FEWEST_RATES = 5


def check_outcome_is_count(design: Design, size: str | None) -> None:
    if (fractional := design.y % 1 > 0).any():
        refuse(fractional, design.ids, f"Column {design.outcome!r} is not a whole number", _way_out(design, size))
    check_counts(design.y, design.outcome, design.ids)


def rate_of_counts(design: Design, size: str | None) -> str:
    """A sentence, if the outcome times the size gives whole numbers back."""
    positive = design.observed & (design.y > 0)
    for unit in _UNITS if size and np.count_nonzero(design.y[positive] % 1) >= _FEWEST_RATES else ():
        counts = design.y[positive] * design.size[positive] / unit
        if np.abs(counts - counts.round()).max() < 0.02 and counts.min() > 0.5:
            return f"It looks like a rate: {design.outcome} * {size}{f' / {unit}' * (unit > 1)} gives whole counts."
    return ""


def _way_out(design: Design, size: str | None) -> str:
    y = design.y[~np.isnan(design.y)]
    if (y < 0).any():
        return "It is negative in places too. For a measurement, use tw.Regression with family='normal'."
    if rate := rate_of_counts(design, size):
        return f"{rate} Give those as the outcome, and keep {size} as their denominator."
    advice = ["Do not round a rate: give its count, and its denominator as exposure=."]
    if y.max() <= 1:
        advice.append("For a share, give its count to tw.Regression with family='binomial' and trials=.")
    advice.append("For an amount such as miles, use tw.Regression with family='poisson_gamma' and continuous=True.")
    return " ".join(advice)
