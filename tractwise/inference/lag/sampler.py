"""The posterior by independence Metropolis-Hastings, whose proposal is nearly the posterior itself.

The coefficients' priors are normal, so they integrate out. rho and sigma are proposed from a grid of their own density
and judged by its exact value, and beta is then drawn from its normal law given them. No step depends on the number
of areas.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from threadpoolctl import threadpool_limits

from tractwise.arrays import Floats, Integers
from tractwise.inference.densities import as_rows, constrain, constrain_all, log_density, unconstrain
from tractwise.inference.lag.likelihood import Likelihood
from tractwise.inference.latent import LatentModel
from tractwise.inference.sampling import Bar, Draws, Settings

_CELLS, _DEPTH, _REACH, _ROUNDS = 48, 30, 16, 40  # the grid covers what is within exp(-30) of the peak
_TUNE, _BLOCK = 100, 2**21


class _Grid(NamedTuple):
    """Over rho and sigma, each mapped to the whole line."""

    corners: Floats
    width: Floats
    chances: Floats


class _Posterior:
    """beta = mixing @ (b - rho shift), and u is each b standardised by its prior."""

    def __init__(self, likelihood: Likelihood, model: LatentModel, shift: Floats) -> None:
        priors = model.coefficient_priors
        self.likelihood, self.parameters = likelihood, model.parameters
        self.centre, self.shift = model.mixing @ [prior.centre for prior in priors], model.mixing @ shift
        self.scaling = model.mixing * [prior.scale for prior in priors]

    def natural(self, free: Floats) -> list[Floats]:
        return [constrain_all(own.prior, column) for own, column in zip(self.parameters, free.T, strict=True)]

    def beta(self, u: Floats, rho: Floats) -> Floats:
        return self.centre - rho[:, None] * self.shift + u @ self.scaling.T

    def conditional(self, rho: Floats, sigma: Floats) -> tuple[Floats, Floats]:
        """u's mean, and the upper root of its precision."""
        turn = self.likelihood.triangle @ self.scaling
        pulled = turn.T @ self.likelihood.parts(rho)[0][:, 2:] / sigma[:, None, None] ** 2
        identity = np.eye(len(turn))
        precision = (pulled[..., 2:] @ turn + identity) * (1 + 1e-13 * identity)  # so that rounding leaves it definite
        c = self.likelihood.combination(self.beta(np.zeros(len(turn)), rho), rho)
        return np.linalg.solve(precision, pulled @ c[..., None])[..., 0], np.linalg.cholesky(precision).mT

    def marginal(self, free: Floats) -> Floats:
        """The log density of rho and sigma."""
        parts = []
        for some in self.blocks(free):
            u, root = self.conditional(*(natural := self.natural(some)))
            spread = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(1)
            parts.append(self.likelihood(self.beta(u, natural[0]), *natural) - np.sum(u**2, 1) / 2 - spread)
        density = np.concatenate(parts)
        for row, column in zip(as_rows([own.prior for own in self.parameters]), free.T.tolist(), strict=True):
            density += [log_density(row, value) + slope for value, slope in (constrain(row, x) for x in column)]
        return density

    def blocks(self, free: Floats) -> list[Floats]:
        return np.array_split(free, min(len(free) * (len(self.centre) + 2) ** 2 // _BLOCK + 1, len(free)))

    def grid(self, bar: Bar) -> _Grid:
        """Close in on the mass, and move out again wherever it reaches the edge."""
        start = np.array([unconstrain(own.prior, own.start) for own in self.parameters])
        limits = lower, upper = start - _REACH, start + _REACH
        for _ in range(_ROUNDS):
            width, span = (upper - lower) / _CELLS, upper - lower
            corners = lower + width * np.indices((_CELLS, _CELLS)).reshape(2, -1).T
            density = self.marginal(corners + width / 2)
            held = corners[density > density.max() - _DEPTH]
            low = np.where(held.min(0) < lower + width / 2, lower - span, held.min(0) - 3 * width)
            high = np.where(held.max(0) > upper - 1.5 * width, upper + span, held.max(0) + 4 * width)
            wanted = np.clip([low, high], *limits)
            bar.advance(0)
            if np.all(abs(wanted - [lower, upper]) < span / 8):
                break
            lower, upper = wanted
        return _Grid(corners, width, 0.99 * softmax(density) + 0.01 / len(density))

    def chain(self, grid: _Grid, kept: Integers, rng: np.random.Generator) -> Floats:
        """For the iterations that are `kept`: beta, rho, sigma, and whether the proposal was accepted."""
        cells = rng.choice(len(grid.chances), kept[-1] + 1, p=grid.chances)
        free = grid.corners[cells] + grid.width * rng.random((len(cells), 2))
        held, rows = _accepted(self.marginal(free) - np.log(grid.chances[cells]), rng)[kept], []
        for rho, sigma in map(self.natural, self.blocks(free[held])):
            mean, root = self.conditional(rho, sigma)
            u = mean + np.linalg.solve(root, rng.standard_normal((*mean.shape, 1)))[..., 0]
            rows.append(np.column_stack([self.beta(u, rho), rho, sigma]))
        return np.column_stack([np.concatenate(rows), held == kept])


def takes(model: LatentModel) -> bool:
    """Whether every coefficient's prior is normal."""
    return all(prior.power == 2 and np.isinf(prior[:2]).all() for prior in model.coefficient_priors)


def sample(likelihood: Likelihood, model: LatentModel, shift: Floats, settings: Settings, bar: Bar) -> Draws:
    """`model` gives the priors. Until the diagnostics pass, the chains are run again at twice the length."""
    posterior, tune, thin = _Posterior(likelihood, model, shift), settings.tune or _TUNE, 1
    rngs = np.random.default_rng(settings.seed).spawn(settings.chains)
    rows = settings.first_draws
    with threadpool_limits(1):
        bar.phase("Sampling")
        grid = posterior.grid(bar)
        while True:
            draws = np.array([posterior.chain(grid, tune + thin * np.arange(rows), rng) for rng in rngs])
            is_last = rows == settings.draws and 2 * thin * rows > settings.max_iterations
            if is_last or settings.growth([draws[..., :-1]]) == 1:
                break
            bar.advance(0)
            rows, thin = min(2 * rows, settings.draws), thin * (2 if rows == settings.draws else 1)
    variables = {"beta": draws[..., :-3].copy(), "rho": draws[..., -3].copy(), "sigma": draws[..., -2].copy()}
    return Draws(variables, {"accepted": draws[..., -1].copy()}, tune, thin, asked_ess=settings.ess)


def _accepted(ratios: Floats, rng: np.random.Generator) -> Integers:
    """Which proposal the chain holds after each, from the logs of the posterior over the proposal."""
    visited, values, held = [], ratios.tolist(), 0
    for place, slack in enumerate(rng.exponential(size=len(ratios)).tolist()):
        held = place if values[place] + slack > values[held] else held
        visited.append(held)
    return np.array(visited)
