"""A family over the rows of a design, some of which may be suppressed: for summaries and the engine."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from tractwise.arrays import Flags, Floats, Integers
from tractwise.data.design import Design, Suppressed
from tractwise.inference.likelihoods import Outcome
from tractwise.inference.ranges import CountLaw, Ranges
from tractwise.models.families.base import Extra, Family
from tractwise.models.families.zero_inflated import ZeroInflated


def row_log_likelihood(
    family: Family, design: Design, rows: Integers | Flags, eta: Floats, extra: Extra, variance: Extra | None = None
) -> Floats:
    """Of these informative rows, which are the last axis of `eta`. With a `variance`, eta is normal about its value."""
    y, size, censored = design.y[rows], design.size[rows], design.censored[rows]
    if not (design.suppressed and censored.any()):
        return _log_mass(family, y, size, eta, extra, variance)
    known, result = ~censored, np.empty(eta.shape)
    spreads = [None if variance is None else np.broadcast_to(variance, eta.shape)[..., at] for at in (known, censored)]
    result[..., known] = _log_mass(family, y[known], size[known], eta[..., known], extra, spreads[0])
    terms = _range_terms(family, design.suppressed, size[censored], eta[..., censored], extra, spreads[1])
    result[..., censored] = reduce(np.logaddexp, terms)
    return result


def filled_outcomes(family: Family, design: Design, eta: Floats, extra: Extra) -> Floats:
    """The informative rows' outcomes at their `eta`, with each suppressed count at its mean given its range."""
    rows = design.informative
    y, size, censored = design.y[rows], design.size[rows], design.censored[rows]
    if design.suppressed and censored.any():
        total, mean = np.full(censored.sum(), -np.inf), np.zeros(censored.sum())
        terms = _range_terms(family, design.suppressed, size[censored], eta[censored], extra, None)
        for count, term in enumerate(terms, design.suppressed.low):
            total = np.logaddexp(total, term)
            mean += (count - mean) * np.exp(term - total)
        y[censored] = mean
    return y


def as_suppressed(design: Design, counts: Floats) -> Floats:
    """With every count in the suppressed range, and every blank one, at the range's lower end."""
    if not design.suppressed:
        return counts
    _, low, high = design.suppressed
    return np.where((counts < low) | (counts > high), counts, low)


def slopes_of_rows(family: Family, design: Design, eta: Floats, extra: Extra, step: float) -> tuple[Floats, Floats]:
    """Of the informative rows' log likelihoods in eta, by central differences: the slope, and minus its own slope."""
    left, middle, right = (
        row_log_likelihood(family, design, design.informative, eta + side * step, extra) for side in (-1, 0, 1)
    )
    return (right - left) / (2 * step), (2 * middle - left - right) / step**2


def own_rates(
    family: Family, design: Design, rows: Integers | Flags, rng: np.random.Generator, eta: Floats, extra: Extra
) -> Floats:
    """`Family.own_rate` of any rows. A suppressed count is drawn from its range, and a blank one says nothing."""
    y, censored = np.where(design.observed[rows], design.y[rows], 0), design.censored[rows]
    size = np.where(design.informative[rows], design.size[rows], 0)
    if design.suppressed and family.has_own_term and censored.any():
        counts, given = family.given_error(extra)
        terms = _range_terms(counts, design.suppressed, size[censored], eta[..., censored], given, None)
        total = next(terms)
        drawn = np.full(total.shape, float(design.suppressed.low))
        for count, term in enumerate(terms, design.suppressed.low + 1):
            total = np.logaddexp(total, term)
            drawn[term + rng.standard_exponential(total.shape) > total] = count
        y = np.broadcast_to(y, eta.shape).copy()
        y[..., censored] = drawn
    return family.own_rate(rng, y, size, eta, extra)


def engine_outcome(family: Family, design: Design) -> tuple[Outcome, Ranges]:
    """The rows that the family's compiled likelihood takes, and those that are left to `add_ranges`."""
    inflated, censored = isinstance(family, ZeroInflated), design.censored
    plain = design.observed & ~(inflated & (design.y == 0))
    outcome = Outcome.of(design.y, design.size, plain, family.constant(design.y[plain], design.size[plain]).sum())
    if family.law is None:
        return outcome, Ranges.empty()
    rows = np.flatnonzero(design.informative & ~plain)
    low, high = (censored[rows].astype(float) * end for end in (design.suppressed[1:] if design.suppressed else (0, 0)))
    size = design.size[rows].astype(float)
    high = np.minimum(high, _most(family, size))
    return outcome, Ranges(rows, low, high, size, int(family.law), inflated * int(design.informative.sum()))


def _most(family: Family, size: Floats) -> Floats:
    return size if family.law is CountLaw.BINOMIAL else np.full(len(size), np.inf)


def _log_mass(family: Family, y: Floats, size: Floats, eta: Floats, extra: Extra, variance: Extra | None) -> Floats:
    if variance is None:
        return family.log_likelihood(y, size, eta, extra)
    return family.integrated(y, size, eta, variance, extra)


def _range_terms(
    family: Family, suppressed: Suppressed, size: Floats, eta: Floats, extra: Extra, variance: Extra | None
) -> Iterator[Floats]:
    """The log probability of each count of the range in turn."""
    most = _most(family, size)
    for count in range(suppressed.low, int(min(suppressed.high, most.max())) + 1):
        if count <= most.min():
            yield _log_mass(family, np.full(1, float(count)), size, eta, extra, variance)
        else:
            yield np.where(count <= most, _log_mass(family, most.clip(max=count), size, eta, extra, variance), -np.inf)
