"""Warm-up: the chains pool their draws to tune the expansion, the step angle and theta's proposal."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from tractwise.arrays import Floats
from tractwise.inference.chains import Chain, Run
from tractwise.inference.layout import Layout
from tractwise.inference.target import Target
from tractwise.inference.whitened import proposal
from tractwise.inference.whitened.chains import Chains
from tractwise.inference.whitened.expansion import from_draws
from tractwise.inference.whitened.frame import build, locate
from tractwise.inference.whitened.transition import QUARTER_TURN, Tuning
from tractwise.linalg.cholesky import storage

_STAGE_ENDS = (0.03, 0.08, 0.16, 0.3, 0.55, 1.0)  # as shares of the warm-up
_ACCEPTANCE = 0.85  # wanted of the Hamiltonian move
_WELL_FITTED = 0.65  # theta's acceptance, below which long jumps lose more than they gain
_ENOUGH = 200  # draws, to judge the frame by
_FEWEST_DRAWS = 20  # from which to place the expansion


def scatter(likelihood: Any, target: Target, tuning: Tuning, rng: np.random.Generator) -> Chain:
    """A chain's start: theta spread wider than its posterior, and z as far out as the approximation holds."""
    size, factor = target.free + target.errors, storage(target.pattern)
    centre = tuning.mixture.means[-1]
    jump, z = tuning.mixture.roots[-1] @ rng.normal(size=len(centre)), rng.normal(size=size)
    best = locate(likelihood, target, build(likelihood, target, tuning.expansion, centre, factor), 0 * z, True)
    for _ in range(30):
        frame = build(likelihood, target, tuning.expansion, centre + jump, factor)
        point = locate(likelihood, target, frame, z, True)
        if point.log_density > best.log_density - z @ z * 0.75 - 20:
            break
        jump, z = 0.7 * jump, 0.7 * z
    return Chain(np.concatenate([point.x, point.e, frame.theta]), rng)


def warm_up(chains: Chains, tuning: Tuning, iterations: int) -> tuple[Tuning, float]:
    """Also gives theta's acceptance in the last stage, or 1 if that was too short to tell."""
    history, acceptance = np.zeros((len(chains.states), 0, len(chains.layout.model.parameters))), 1.0
    for end in _STAGE_ENDS:
        rows = round(end * iterations) - history.shape[1]
        if rows >= 3:
            run = chains.run(tuning, rows)
            history = np.concatenate([history, thetas(chains.layout, run)], axis=1)
            tuning = retune(chains.layout, tuning, run, history[:, history.shape[1] // 6 :])
            acceptance = float(run.statistics[..., 1].mean()) if run.kept[..., 0].size >= _ENOUGH else 1.0
    return tuning, acceptance


def thetas(layout: Layout, run: Run) -> Floats:
    return run.kept[..., run.kept.shape[-1] - len(layout.model.parameters) :].astype(float)


def retune(layout: Layout, tuning: Tuning, run: Run, history: Floats) -> Tuning:
    """The tuning that suits the latest run, and the `history` of theta's draws, chain by draw."""
    by_chain, of_theta = run.statistics[..., 0].mean(1), run.statistics[..., 1].mean()
    acceptance = np.clip(min(by_chain.mean(), by_chain.min() + 0.25), 1e-3, 0.999)
    # The energy error's sd is -2 ndtri(acceptance / 2), and grows with the square of the angle.
    taken = QUARTER_TURN / np.ceil(QUARTER_TURN / tuning.angle)
    angle = min(taken * np.sqrt(ndtri(_ACCEPTANCE / 2) / ndtri(acceptance / 2)), 2 * taken, QUARTER_TURN / 2)
    expansion, mixture, kept = tuning.expansion, tuning.mixture, run.kept.reshape(-1, run.kept.shape[-1])
    if history.size:
        mixture = proposal.fit(layout.model.parameters, history, mixture)
        mixture = mixture._replace(opposed=bool(of_theta > _WELL_FITTED))
    if acceptance * len(kept) >= _FEWEST_DRAWS:
        expansion = from_draws(layout.target, kept, mixture.ridge, expansion.refinements)
    walk_share = 0.05 if len(mixture.shares) > 2 and of_theta > 0.3 else 0.3
    return Tuning(expansion, mixture, walk_share, float(angle))
