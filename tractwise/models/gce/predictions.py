"""What a GCE fit's signal says: expected outcomes and marginal effects, by the delta method."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from tractwise.arrays import Floats
from tractwise.data.design import INTERCEPT
from tractwise.errors import counted, first_few, warn_of
from tractwise.inference.dual.problem import Source
from tractwise.models.common.summaries import wald_table
from tractwise.models.gce.covariance import Uncertainty
from tractwise.models.gce.dispersion import Dispersion, count_bounds


class Moments(NamedTuple):
    """Of one trial's signal. Each is the derivative of the one before with respect to x' lambda."""

    mean: Floats
    variance: Floats
    third: Floats


def moments(signal: Source, multipliers: Floats) -> Moments:
    p = signal.probabilities(multipliers)
    mean = signal.support @ p
    apart = signal.support[:, None] - mean
    return Moments(mean, (p * apart**2).sum(0), (p * apart**2 * apart).sum(0))


def standard_errors(jacobian: Floats, covariance: Floats) -> Floats:
    """NaN where a spatial covariance makes the variance negative."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(((jacobian @ covariance) * jacobian).sum(1))


def signal_bounds(signal: Source, multipliers: Floats, covariance: Floats) -> Floats:
    """The 95% interval of one trial's mean signal, from the normal one of x' lambda."""
    centre, margin = signal.X @ multipliers, ndtri(0.975) * standard_errors(signal.X, covariance)
    ends = (signal._replace(X=end[:, None]) for end in (centre - margin, centre + margin))
    return np.array([moments(end, np.ones(1)).mean for end in ends])


def estimates(values: Floats, jacobian: Floats, uncertainty: Uncertainty, index: pd.Index) -> pd.DataFrame:
    return wald_table(values, standard_errors(jacobian, uncertainty.matrix), index, uncertainty.freedom(jacobian))


def predictions(
    signal: Source,
    multipliers: Floats,
    covariance: Floats,
    factor: float,
    ids: pd.Index,
    dispersion: Dispersion | None = None,
) -> pd.DataFrame:
    """Without a `dispersion`, the bounds are those of independent trials around a known mean."""
    (X, support, _, trials), (mean, variance, _) = signal, moments(signal, multipliers)
    se, span = trials * variance * standard_errors(X, covariance), np.ptp(support)
    # The trials of eq. 2.44. With more than two support points, their ends give the widest distribution.
    share = np.clip((mean - support[0]) / span, 0, 1)
    spread = None if dispersion is None else (dispersion.variances(trials * variance) + se**2) / span**2
    lower, upper = trials * support[0] + span * count_bounds(trials, share, spread)
    columns = {"mean": trials * mean, "lower": lower, "upper": upper, "se": se}
    return pd.DataFrame(columns | {"rescaled": _capped(factor * trials * mean, trials * support[-1], ids)}, ids)


def _capped(rescaled: Floats, most: Floats, ids: pd.Index) -> Floats:
    if len(over := ids[rescaled > most * (1 + 1e-9)]):
        note = (
            f"Rescaling would take {counted(len(over), 'area')} above the largest possible outcome: {first_few(over)}. "
            "The column rescaled stops there, so its total falls short."
        )
        warn_of([note])
    return np.minimum(rescaled, most)


def _average(signal: Source, multipliers: Floats) -> tuple[float, Floats]:
    _, variance, third = moments(signal, multipliers)
    return float(np.mean(signal.trials * variance)), (signal.trials * third) @ signal.X / len(third)


def _at_mean(signal: Source, multipliers: Floats) -> tuple[float, Floats]:
    """Bhati, eq. 2.37 and 2.39, with the factor T and the third central moment."""
    X, support, log_prior, trials = signal
    centre = Source(X.mean(0)[None], support, log_prior.mean(1)[:, None], trials.mean()[None])
    return _average(centre, multipliers)


def _at_mean_probability(signal: Source, multipliers: Floats) -> tuple[float, Floats]:
    """As in Bhati's Appendix B: the variance of the support under the areas' mean probabilities."""
    (mean, variance, third), trials = moments(signal, multipliers), signal.trials
    apart = mean - np.average(mean, weights=trials)
    slope = np.mean(trials * (variance + apart**2))
    return float(slope), (trials * (third + 2 * apart * variance)) @ signal.X / len(apart)


# Each gives the slope of the expected outcome in x' lambda, and that slope's gradient in the multipliers.
POINTS: dict[str, Callable[[Source, Floats], tuple[float, Floats]]] = {
    "mean": _at_mean,
    "mean_probability": _at_mean_probability,
    "average": _average,
}


def marginal_effects(
    at: str, signal: Source, multipliers: Floats, uncertainty: Uncertainty, basis: Floats, terms: Sequence[str]
) -> pd.DataFrame:
    rows = _effect_rows(terms)
    sums = np.array([np.isin(terms, added) for _, _, added in rows]).reshape(-1, len(terms)) @ basis
    slope, gradient = POINTS[at](signal, multipliers)
    jacobian = slope * sums + np.outer(sums @ multipliers, gradient)
    index = pd.Index([label for label, _, _ in rows], name="term", dtype="str")
    table = estimates(slope * (sums @ multipliers), jacobian, uncertainty, index)
    return table.assign(effect=[effect for _, effect, _ in rows])


def _effect_rows(terms: Sequence[str]) -> list[tuple[str, str, list[str]]]:
    """Each row's label, its kind, and the terms that it adds up."""
    rows = [(term, "neighbours" if "spatial_lag(" in term else "own", [term]) for term in terms if term != INTERCEPT]
    for term in terms:
        if lag := re.fullmatch(r"spatial_lag\((.*)\)", term):
            spellings = (lag[1], f"I({lag[1]})", lag[1].strip("`"))
            rows += [(f"total({own})", "total", [own, term]) for own in terms if own in spellings]
    return rows
