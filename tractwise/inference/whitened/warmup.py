"""Warm-up: the chains pool their draws to tune the expansion, the step angle and theta's proposal."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from tractwise.arrays import Floats
from tractwise.inference.target import Target
from tractwise.inference.whitened import proposal
from tractwise.inference.whitened.chains import Chain, Chains, Run
from tractwise.inference.whitened.frame import build, locate
from tractwise.inference.whitened.start import expand
from tractwise.inference.whitened.transition import QUARTER_TURN, Tuning
from tractwise.linalg.cholesky import storage

_STAGE_ENDS = (0.03, 0.08, 0.16, 0.3, 0.55, 1.0)  # as shares of the warm-up
_ACCEPTANCE = 0.85  # wanted of the Hamiltonian move


def scatter(likelihood: Any, target: Target, tuning: Tuning, rng: np.random.Generator) -> Chain:
    """A chain's start: theta spread wider than its posterior, and z as far out as the approximation holds."""
    size, factor = target.effects + len(target.columns) + target.errors, storage(target.pattern)
    centre = tuning.mixture.means[-1]
    jump, z = tuning.mixture.roots[-1] @ rng.normal(size=len(centre)), rng.normal(size=size)
    best = locate(likelihood, target, build(likelihood, target, tuning.expansion, centre, factor), 0 * z, True)
    for _ in range(30):
        frame = build(likelihood, target, tuning.expansion, centre + jump, factor)
        if locate(likelihood, target, frame, z, True).log_density > best.log_density - z @ z * 0.75 - 20:
            break
        jump, z = 0.7 * jump, 0.7 * z
    return Chain(centre + jump, z, rng)


def warm_up(chains: Chains, tuning: Tuning, iterations: int) -> Tuning:
    target, dimension = chains.layout.target, len(chains.states[0].theta)
    history = np.zeros((len(chains.states), 0, dimension))
    for end in _STAGE_ENDS:
        rows = round(end * iterations) - history.shape[1]
        if rows < 3:
            continue
        run = chains.run(tuning, rows, powers=3)
        history = np.concatenate([history, run.kept[..., run.kept.shape[-1] - dimension :]], axis=1)
        tuning = _retune_latent(target, tuning, run)
        if dimension:
            tuning = _retune_theta(tuning, history[:, history.shape[1] // 6 :], run.statistics[..., 1].mean())
    return tuning


def _retune_latent(target: Target, tuning: Tuning, run: Run) -> Tuning:
    by_chain = run.statistics[..., 0].mean(1)
    acceptance = np.clip(min(by_chain.mean(), by_chain.min() + 0.25), 1e-3, 0.999)
    # The energy error's sd is -2 ndtri(acceptance / 2), and grows with the square of the angle.
    taken = QUARTER_TURN / np.ceil(QUARTER_TURN / tuning.angle)
    angle = min(taken * np.sqrt(ndtri(_ACCEPTANCE / 2) / ndtri(acceptance / 2)), 2 * taken, QUARTER_TURN / 2)
    draws = run.kept.shape[0] * run.kept.shape[1]
    if acceptance * draws < 20:
        return tuning._replace(angle=angle)
    first, second, third = run.moments / draws
    sd = np.sqrt(np.maximum(second - first**2, 1e-24))
    skew = np.clip((third - 3 * first * second + 2 * first**3) / sd**3, -2, 2) * draws / (draws + 100)
    coefficients = run.kept[..., target.effects : target.effects + len(target.columns)]
    size = np.sqrt(np.mean(coefficients**2, axis=(0, 1)))
    return tuning._replace(expansion=expand(target, tuning.expansion.centre + first, sd, skew, size), angle=angle)


def _retune_theta(tuning: Tuning, history: Floats, acceptance: float) -> Tuning:
    distinct = int(np.count_nonzero(np.diff(history[..., 0], axis=1)))
    fallback = proposal.overall_covariance(tuning.mixture)
    mixture = proposal.fit(history.reshape(-1, history.shape[-1]), distinct, fallback)
    return tuning._replace(mixture=mixture, walk_share=0.05 if distinct > 150 and acceptance > 0.2 else 0.3)
