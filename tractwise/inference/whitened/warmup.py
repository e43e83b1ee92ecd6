"""Warm-up: the chains pool their draws to tune theta's proposal, the anchors and the number of steps."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from tractwise.arrays import Floats
from tractwise.inference.chains import Chain
from tractwise.inference.whitened import proposal_fitting
from tractwise.inference.whitened.chains import Chains
from tractwise.inference.whitened.expansion import Scale
from tractwise.inference.whitened.frame import locate
from tractwise.inference.whitened.proposal import Mixture
from tractwise.inference.whitened.start import Search
from tractwise.inference.whitened.tabulating import tabulated
from tractwise.inference.whitened.transition import Tuning

_STAGE_ENDS = (0.04, 0.16, 0.45, 1.0)  # as shares of the longest warm-up
_ACCEPTANCE = 0.8  # wanted of the Hamiltonian move
# Of theta's acceptance: below the first its frame or proposal is far off, above the second long jumps gain more than
# they lose, and above the others the mixture needs no more fitting.
_LOST, _WELL_FITTED, _SETTLED, _SETTLED_TRIMMED = 0.3, 0.5, 0.66, 0.77
_LARGE_ALLOWANCE = 0.08
_ENOUGH = 120  # draws, to judge the frame by
_CANDIDATES = 150
_ANCHORS, _ANCHORED_WITHIN = 5, 3.5  # for each parameter, and in sds


def first_tuning(search: Search) -> Tuning:
    expansion = search.polished()
    expansion = tabulated(search, expansion, search.theta, search.root)
    return Tuning(expansion, proposal_fitting.around(search.theta, search.root @ search.root.T), 0.2, 2)


def scatter(search: Search, tuning: Tuning, rng: np.random.Generator) -> Chain:
    """A chain's start: theta spread wider than its posterior, and z as far out as the approximation holds."""
    own, target, centre = search.anchoring, search.layout.target, tuning.mixture.means[-1]
    jump, z = tuning.mixture.roots[-1] @ rng.normal(size=len(centre)), rng.normal(size=target.free + target.errors)
    best = locate(own.likelihood, target, own.frame(tuning.expansion, centre), 0 * z, True)
    for _ in range(30):
        frame = own.frame(tuning.expansion, centre + jump)
        point = locate(own.likelihood, target, frame, z, True)
        if point.log_density > best.log_density - z @ z * 0.75 - 20:
            break
        jump, z = 0.7 * jump, 0.7 * z
    return Chain(np.concatenate([point.latent, frame.theta]), rng)


def warm_up(chains: Chains, search: Search, tuning: Tuning, most: int, may_stop: bool) -> tuple[Tuning, Floats, int]:
    """Also gives the two acceptances of the last stage, or NaN if that was too short to tell, and the length."""
    history, rates = np.zeros((len(chains.states), 0, len(search.theta))), np.full(2, np.nan)
    for end in _STAGE_ENDS:
        if (rows := round(end * most) - history.shape[1]) < 3 and end < 1:
            continue
        run = chains.run(tuning, rows)
        history = np.concatenate([history, run.kept[..., run.kept.shape[-1] - len(search.theta) :]], axis=1)
        before, is_telling = tuning, run.kept[..., 0].size >= _ENOUGH
        tuning = retune(chains, search, tuning, run.statistics, history[:, history.shape[1] // 6 :])
        rates = run.statistics.mean((0, 1)) if is_telling else np.full(2, np.nan)
        if (
            may_stop
            and is_telling
            and (_is_settled(search, before.mixture, rates[1]) or not history.size)
            and tuning.steps == before.steps
        ):
            break
    return tuning, rates, history.shape[1]


def retune(chains: Chains, search: Search, tuning: Tuning, statistics: Floats, history: Floats) -> Tuning:
    """The tuning that suits the latest run's statistics and the `history` of theta, which are by chain and draw."""
    by_chain, of_theta = statistics[..., 0].mean(1), statistics[..., 1].mean()
    acceptance = np.clip(min(by_chain.mean(), by_chain.min() + 0.25), 1e-3, 0.999)
    # The energy error's sd is -2 ndtri(acceptance / 2), and grows at least with the square of a step.
    wanted = tuning.steps / 2 * np.sqrt(ndtri(acceptance / 2) / ndtri(_ACCEPTANCE / 2))
    tuning = tuning._replace(steps=2 * int(np.ceil(max(wanted - 0.3, tuning.steps / 4))))
    expansion, mixture, parameters = tuning.expansion, tuning.mixture, search.layout.model.parameters
    if history[..., :1].size < _ENOUGH:
        is_lost = history[..., :1].size > 1 and of_theta < _LOST
        return tuning._replace(mixture=proposal_fitting.fit(parameters, history, mixture)) if is_lost else tuning
    if not _is_settled(search, mixture, of_theta):
        mixture, draws = proposal_fitting.fit(parameters, history, mixture), history.reshape(-1, len(parameters))
        # The mixture reaches into tails that the chains may not have found yet.
        spread = np.vstack(
            [draws[:: len(draws) // _CANDIDATES + 1], proposal_fitting.thetas_from(mixture, _CANDIDATES)]
        )
        scale = Scale.of(draws.mean(0), _root(spread))
        renewed = search.anchored(spread[_spread_out(scale.points(spread))], scale)
        expansion = search.better(renewed, expansion, draws[:: len(draws) // 5])
        if expansion is renewed:
            expansion = tabulated(search, expansion, draws.mean(0), _root(draws))
    if of_theta > _LOST and not len(mixture.trim.weights):
        mixture = proposal_fitting.trimmed(mixture, search.marginal(expansion, [own.position for own in chains.states]))
    mixture = replace(mixture, opposed=bool(of_theta > _WELL_FITTED))
    return Tuning(expansion, mixture, 0.04 if of_theta > _LOST else 0.2, tuning.steps)


def _root(thetas: Floats) -> Floats:
    return np.linalg.cholesky(np.cov(thetas.T) + 1e-10 * np.eye(thetas.shape[1]))


def _is_settled(search: Search, mixture: Mixture, acceptance: float) -> bool:
    """More tuning costs a large fit more, and gains it less."""
    least = _SETTLED_TRIMMED if len(mixture.trim.weights) else _SETTLED
    return acceptance > least - _LARGE_ALLOWANCE * search.layout.is_large


def _spread_out(points: Floats) -> list[int]:
    """The most central point, and then each that is furthest from those before it, of all but the outermost."""
    radii = np.linalg.norm(points, axis=1)
    chosen, gaps = [int(radii.argmin())], np.where(radii < _ANCHORED_WITHIN, np.inf, 0)
    for _ in range(_ANCHORS * points.shape[1]):
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(gaps.argmax()))
    return list(dict.fromkeys(chosen))
