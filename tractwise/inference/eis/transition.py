"""A Markov chain for the panel's exact posterior, in the whitened variables of the regressions' sampler.

With the sites fixed, the state and the coefficients are a linear function of white noise for each theta (kappa,
rho and the sigmas). The chain moves that noise by Hamiltonian steps, and theta by Metropolis-Hastings. It holds theta
as the inverse tanh of kappa + rho and of kappa - rho, and each sigma over its prior's scale.
"""

import copy
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.blocks import factorise, solve
from tractwise.inference.eis.counts import KAPPA, RHO, TAU, Counts, as_state, cells, leading, present
from tractwise.inference.eis.dynamics import dynamics_at, residual, whiten, whiten_adjoint
from tractwise.inference.eis.priors import Priors
from tractwise.inference.eis.start import EDGE
from tractwise.inference.whitened.proposal import Mixture, acceptance, propose


class Target(NamedTuple):
    counts: Counts
    priors: Priors
    curvature: Floats
    pull: Floats

    def natural(self, theta: Floats) -> Floats:
        """kappa, rho and the sigmas that the model has."""
        total, difference = np.tanh(theta[:TAU])
        kappa, rho = (total + difference) / 2, (total - difference) / 2
        return np.r_[kappa, rho, theta[TAU:] * self.scales(kappa)]

    def scales(self, kappa: float) -> Floats:
        return np.array(self.priors.sigma_scales(kappa))[present(self.counts)[TAU:]]


def log_prior(theta: Floats) -> float:
    """Up to a constant. It ends where the stationary start does, a hair inside the unit root."""
    inside = np.abs(np.tanh(theta[:TAU])).max() < EDGE and theta[TAU:].min() > 1e-5
    return -float(theta[TAU:] @ theta[TAU:] / 2 + 2 * np.log(np.cosh(theta[:TAU])).sum()) if inside else -np.inf


class Tuning(NamedTuple):
    mixture: Mixture
    walk_share: float
    steps: int  # to a quarter turn


class Chain(NamedTuple):
    theta: Floats
    noise: Floats
    rng: np.random.Generator


class Stretch(NamedTuple):
    """A row for each iteration."""

    theta: Floats
    beta: Floats
    states: Floats
    acceptance: Floats  # of the noise's move and of theta's


class Frame:
    """The normal approximation at one theta. A `position` is the state and then the coefficients, flat."""

    def __init__(self, target: Target, theta: Floats) -> None:
        counts, priors, curvature, pull = target
        self.theta, self._target, self._root = theta, target, np.sqrt(curvature)[..., None]
        at = leading(counts, target.natural(theta))
        centre, widths = priors.mean(at[KAPPA], at[RHO]), priors.widths(at[KAPPA], at[RHO])
        self._dynamics = dynamics = dynamics_at(counts, np.concatenate([at, centre]))
        self._factor, first = factorise(dynamics, curvature), dynamics.start.design[None, :, :-1]
        later = counts.X[1:] - dynamics.steps.shared * counts.X[1:].mean(1, keepdims=True)
        design = np.concatenate([first, dynamics.steps.per_e * later, 0 * first])
        pushed = whiten_adjoint(dynamics, np.concatenate([dynamics.drift, design], axis=2))
        pushed[:-1, :, 0] += pull
        mean, response = map(np.ascontiguousarray, np.split(solve(self._factor, pushed), [1], axis=2))
        parts = design - whiten(dynamics, response), self._root * response[:-1], priors.whitening / widths[:, None]
        flat = [part.reshape(-1, len(centre)) for part in parts]
        self._spread = np.linalg.inv(np.linalg.cholesky(sum(part.T @ part for part in flat))).T
        self._response = np.vstack([response.reshape(-1, len(centre)), np.eye(len(centre))]) @ self._spread
        r = residual(dynamics, mean).ravel()
        shift = r @ design.reshape(len(r), -1) @ self._spread
        self.centre = np.concatenate([mean.ravel(), centre]) + self._response @ shift
        determinants = dynamics.start.log_determinant - self._factor.log_determinant / 2 - np.log(widths).sum()
        fit = np.sum((pull - curvature * cells(mean) / 2) * cells(mean)) + (shift @ shift - r @ r) / 2
        self.log_density = log_prior(theta) + determinants + np.log(np.diag(self._spread)).sum() + fit

    def offset(self, noise: Floats) -> Floats:
        """The position that this noise gives, less the centre."""
        size, terms = self._dynamics.drift.size, len(self._spread)
        pushed = whiten_adjoint(self._dynamics, noise[:size].reshape(self._dynamics.drift.shape))
        pushed[:-1] += self._root * noise[size:-terms].reshape(self._root.shape)
        return np.pad(solve(self._factor, pushed).ravel(), (0, terms)) + self._response @ noise[-terms:]

    def remainder(self, offset: Floats) -> tuple[float, Floats]:
        """What the sites leave out of the log likelihood, and its slope in the cells."""
        counts, _, curvature, pull = self._target
        state = (self.centre + offset)[: pull.size].reshape(pull.shape)
        rate = counts.size * np.exp(np.minimum(state, 300))
        value = np.sum((counts.y - pull + curvature * state / 2) * state - rate)
        return float(value), counts.y - pull + curvature * state - rate

    def kick(self, slope: Floats) -> tuple[Floats, Floats]:
        """A slope in the cells as one in the noise, and that one's offset."""
        moved, own = solve(self._factor, as_state(slope)), slope.ravel() @ self._response[: slope.size]
        kick = np.concatenate([whiten(self._dynamics, moved).ravel(), (self._root * moved[:-1]).ravel(), own])
        return kick, np.pad(moved.ravel(), (0, len(own))) + self._response @ own


def white_noise(counts: Counts, rng: np.random.Generator) -> Floats:
    return np.concatenate([counts.noise(rng, 1).ravel(), rng.standard_normal(counts.X.shape[2])])


def stretch(target: Target, tuning: Tuning, chain: Chain, rows: int) -> tuple[Chain, Stretch]:
    """One chain's next iterations. It needs nothing but its arguments, so any executor can run it."""
    (theta, noise, _), rng, kept = chain, copy.deepcopy(chain.rng), []
    (periods, areas), terms = target.pull.shape, target.counts.X.shape[2]
    with np.errstate(over="ignore", invalid="ignore"):
        frame = Frame(target, theta)
        offset = frame.offset(noise)
        for _ in range(rows):
            noise, offset, own = _move_noise(frame, noise, offset, white_noise(target.counts, rng), tuning.steps, rng)
            proposed, correction = propose(tuning.mixture, frame.theta, rng.random() < tuning.walk_share, rng)
            chance = 0.0
            if np.isfinite(log_prior(proposed)):
                there = Frame(target, proposed)
                moved = there.offset(noise)
                gain = there.log_density + there.remainder(moved)[0] - frame.log_density - frame.remainder(offset)[0]
                if rng.random() < (chance := acceptance(gain + correction)):
                    frame, offset = there, moved
            state, beta = np.split(frame.centre + offset, [-terms])
            kept.append((frame.theta, beta, state.reshape(periods + 1, areas), (own, chance)))
    return Chain(frame.theta, noise, rng), Stretch(*map(np.array, zip(*kept, strict=True)))


def _move_noise(
    frame: Frame, noise: Floats, offset: Floats, momentum: Floats, steps: int, rng: np.random.Generator
) -> tuple[Floats, Floats, float]:
    """Rotate exactly under N(0, I) for about a quarter turn, kicking with the remainder between steps.

    Offsets are linear in the noise, so they turn with it and need no solves of their own.
    """
    angle, size = np.pi / 2 / steps * (0.85 + 0.3 * rng.random()), len(noise)
    place, speed = np.concatenate([noise, offset]), np.concatenate([momentum, frame.offset(momentum)])
    before, slope = frame.remainder(offset)
    for step in range(steps):
        speed += (angle if step else angle / 2) * np.concatenate(frame.kick(slope))
        place, speed = np.cos(angle) * place + np.sin(angle) * speed, np.cos(angle) * speed - np.sin(angle) * place
        after, slope = frame.remainder(place[size:])
    last = speed[:size] + angle / 2 * frame.kick(slope)[0]
    energies = noise @ noise + momentum @ momentum - place[:size] @ place[:size] - last @ last
    chance = acceptance(after - before + energies / 2)
    return (place[:size], place[size:], chance) if rng.random() < chance else (noise, offset, chance)
