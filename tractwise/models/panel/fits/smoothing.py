"""Summaries of the state given all the counts (eq. 18 to 20), and the draws that forecasts start from."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from tractwise.arrays import Floats, Integers
from tractwise.inference.eis.counts import BETA, NOISE, PERIOD, RHO, TAU, Counts
from tractwise.inference.eis.maximum import Maximum
from tractwise.inference.eis.propagation import Map
from tractwise.inference.eis.region import MOST_RHO, Region
from tractwise.models.common.paths import PATHS
from tractwise.models.common.summaries import INTERVAL
from tractwise.models.common.tails import means_or_medians
from tractwise.models.panel.spec.specification import PanelInputs

ORIGINS = PATHS // 2  # that a forecast starts from
_BLOCK = 2**19  # cells times draws
_TRIES = 4  # draws of the parameters for each one that is needed


@dataclass(frozen=True)
class Smoothed:
    """`rates` and `effects` hold the mean, sd, lower and upper bound along their first axis."""

    rates: Floats  # exp(lambda), by period and area
    effects: Floats  # tau
    outcome_bounds: Floats  # of a new count in each cell
    medians: Integers = field(default_factory=lambda: np.zeros(0, int))  # the cells whose mean would rest on its tail


@dataclass(frozen=True)
class Origins:
    """Draws along the last axis, with their weights."""

    theta: Floats  # kappa, rho, sigma_tau, sigma_e, and sigma_period if the model has it
    beta: Floats
    last: Floats  # the last period's lambda
    tau: Floats
    weights: Floats
    psi: Floats | None = None  # of negative binomial counts


@dataclass(frozen=True)
class Latent:
    """What a fit keeps of the state."""

    smoothed: Smoothed
    origins: Origins
    uncertain: Origins | None = None  # under maximum likelihood, with the parameters' uncertainty too

    def to_arrays(self) -> dict[str, Floats]:
        named = {f"{part}_{name}": array for part, own in asdict(self).items() for name, array in (own or {}).items()}
        return {name: array for name, array in named.items() if array is not None}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Floats]) -> "Latent":
        def part(prefix: str) -> dict[str, Any]:
            return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

        uncertain = Origins(**own) if (own := part("uncertain_")) else None
        return cls(Smoothed(**part("smoothed_")), Origins(**part("origins_")), uncertain)


def origins_at(found: Maximum, counts: Counts, errors: Floats | None = None) -> Origins:
    """At the estimates, or with an error in them for each state, which moves that state too."""
    (states, exact), ends = found.states, found.states.values[-2:].copy()
    # A forecast takes each state a whole number of times. The shift keeps that rounding out of its mean.
    weights = np.bincount(evenly(exact, ORIGINS), minlength=len(exact)) / ORIGINS
    ends += (ends @ (exact - weights))[..., None].astype(states.dtype)
    if errors is None or found.response is None:
        errors = np.zeros((len(found.at), len(weights)))
    else:
        ends += (found.response @ errors).astype(states.dtype)
    drawn = found.at[:, None] + errors
    # A sigma is normal on its own scale, where a large error does no harm.
    drawn[TAU:BETA] = np.exp(found.at[TAU:BETA, None]) * np.abs(1 + errors[TAU:BETA])
    theta = drawn[[*range(NOISE + 1), *[PERIOD] * counts.period_effects]]
    return Origins(theta, drawn[BETA : len(drawn) - counts.unconditional], ends[0], ends[1], weights)


def uncertain_origins(found: Maximum, counts: Counts, rng: np.random.Generator) -> Origins | None:
    """With the parameters drawn from their normal approximation, and kept stationary if the estimates are."""
    if found.response is None or found.root is None:
        return None
    at, size, region = found.at, len(found.states.weights), Region(counts, np.zeros(0, bool))
    errors = np.kron(rng.standard_normal((_TRIES * size // 2, found.root.shape[1])), [[1], [-1]]) @ found.root.T
    limit = 1 if region.max_eigenvalue(*at[:TAU]) < 1 else np.inf
    allowed = [abs(lags[RHO]) <= MOST_RHO and region.max_eigenvalue(*lags) < limit for lags in (at + errors)[:, :TAU]]
    return origins_at(found, counts, np.resize(errors[allowed], (size, len(at))).T)  # zeros, if none is allowed


def evenly(weights: Floats, size: int) -> Integers:
    """Systematic resampling: which draws to take so that all count the same."""
    return np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size * weights.sum())


def with_own_noise(means: Floats, psi: Floats | None, rng: np.random.Generator) -> Floats:
    """The Poisson means of counts that are negative binomial, if there is a `psi` for each draw along the last axis."""
    return means if psi is None else means * rng.gamma(psi, 1 / psi, means.shape)


def smooth(
    inputs: PanelInputs,
    states: Floats,
    weights: Floats,
    rng: np.random.Generator,
    map: Map = map,
    psi: Floats | None = None,
) -> Smoothed:
    """From weighted draws of the state, by period, area and draw."""
    size, blank, rank = inputs.size[inputs.first :], np.isnan(inputs.y[inputs.first :]), inputs.counts.rank
    chosen, by_id = evenly(weights, min(len(weights), 1000)), rank.argsort()
    rates, bounds, tails = np.empty((4, *size.shape)), np.empty((2, *size.shape)), np.zeros(size.shape, bool)
    step = max(_BLOCK // states[0].size, 1)
    blocks = [slice(first, min(first + step, len(size))) for first in range(0, len(size), step)]

    def summarise(periods: slice, rng: np.random.Generator) -> None:
        rate = np.exp(states[periods][:, by_id], dtype=float)
        rates[:, periods] = _summary(rate, weights, chosen)[..., rank]
        means = np.nan_to_num(size[periods][:, by_id, None]) * rate[..., chosen]
        counts = rng.poisson(np.minimum(with_own_noise(means, psi if psi is None else psi[chosen], rng), 1e18))
        bounds[:, periods] = _bounds(counts)[..., rank]
        own = np.nonzero(blank[periods])
        centres, found = means_or_medians(rate[own[0], rank[own[1]]][:, chosen].T)
        rates[0, periods][own], tails[periods][own] = np.where(found, centres, rates[0, periods][own]), found

    list(map(summarise, blocks, rng.spawn(len(blocks))))
    effects = _summary(states[-1].astype(float), weights, chosen)
    return Smoothed(rates, effects, np.where(np.isnan(size), np.nan, bounds), np.flatnonzero(tails))


def _summary(draws: Floats, weights: Floats, chosen: Integers) -> Floats:
    mean = draws @ weights
    return np.array([mean, np.sqrt((draws - mean[..., None]) ** 2 @ weights), *_bounds(draws[..., chosen])])


def _bounds(draws: Floats | Integers) -> Floats:
    places = [int(share * draws.shape[-1]) for share in INTERVAL]
    return np.moveaxis(np.sort(draws)[..., places], -1, 0).astype(float)
