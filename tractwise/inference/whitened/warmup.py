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
from tractwise.inference.whitened.start import Search
from tractwise.inference.whitened.tabulating import tabulated
from tractwise.inference.whitened.transition import Tuning

_STAGE_ENDS = (0.04, 0.16, 0.32, 0.58, 1.0)  # as shares of the longest warm-up
_ACCEPTANCE = 0.8  # wanted of the Hamiltonian move
_LOST, _SETTLED = 0.3, 0.55  # of theta's acceptance: where its frame or proposal is far off, and where they will do
_OPPOSED = 0.45  # and above which long jumps gain more than they lose
_TIED = 0.5  # and below which, under a factor by modes, theta is tied to z
_NARROW = 0.35  # the sd of every part of theta, below which its posterior is near enough to normal
_ENOUGH = 120  # draws, to judge the frame by
_CANDIDATES = 150
_ANCHORS, _ANCHORED_WITHIN = 5, 3.5  # for each parameter, and in sds


def first_tuning(search: Search) -> Tuning:
    expansion = search.first_expansion()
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
    """Also gives the two acceptances of the last stage, or NaN if that was too short to tell, and the length.

    A wide posterior can have a long arm or a second mode that a high acceptance says nothing of. Only an untrimmed
    proposal, refitted stage by stage, finds those. So it is trimmed last, and only a narrow posterior stops early.
    """
    history, rates, anchored = np.zeros((len(chains.states), 0, len(search.theta))), np.full(2, np.nan), 0
    fewest, tried = 2, set[int]()
    for end in _STAGE_ENDS:
        if (rows := round(end * most) - history.shape[1]) < 3 and end < 1:
            continue
        run = chains.run(tuning, rows)
        history = np.concatenate([history, run.kept[..., run.kept.shape[-1] - len(search.theta) :]], axis=1)
        recent, steps, is_telling = history[:, history.shape[1] // 6 :], tuning.steps, run.kept[..., 0].size >= _ENOUGH
        rates = run.statistics.mean((0, 1)) if is_telling else np.full(2, np.nan)
        tuning = _with_steps(tuning, run.statistics, fewest if end < 1 else steps)  # the last is never tried
        if steps < tuning.steps <= max(tried, default=0):  # fewer steps were tried, and failed
            fewest = steps + 2
        tried.add(steps)
        is_settled = is_telling and (not history.size or (rates[1] > _SETTLED and recent.std((0, 1)).max() < _NARROW))
        if is_settled and may_stop and tuning.steps == steps:
            break
        if not is_settled and (is_telling or (recent[..., :1].size > 1 and run.statistics[..., 1].mean() < _LOST)):
            tuning = _refitted(search, tuning, recent, anchors := is_telling and (anchored < 2 or end == 1))
            anchored += anchors
    return _sharpened(chains, search, tuning, rates[1]), rates, history.shape[1]


def retune(chains: Chains, search: Search, tuning: Tuning, statistics: Floats, history: Floats) -> Tuning:
    """For a run that must go on, from its statistics and its `history` of theta, which are by chain and draw."""
    tuning = _with_steps(tuning, statistics, tuning.steps)
    if not history.size:
        return tuning
    return _sharpened(chains, search, _refitted(search, tuning, history, anchors=True), statistics[..., 1].mean())


def _with_steps(tuning: Tuning, statistics: Floats, fewest: int) -> Tuning:
    by_chain = statistics[..., 0].mean(1)
    acceptance = np.clip(min(by_chain.mean(), by_chain.min() + 0.25), 1e-3, 0.999)
    # The energy error's sd is -2 ndtri(acceptance / 2), and grows at least with the square of a step.
    wanted = tuning.steps / 2 * np.sqrt(ndtri(acceptance / 2) / ndtri(_ACCEPTANCE / 2))
    return tuning._replace(steps=max(2 * int(np.ceil(max(wanted - 0.3, tuning.steps / 4))), fewest))


def _refitted(search: Search, tuning: Tuning, history: Floats, anchors: bool) -> Tuning:
    """With a mixture, and perhaps anchors, that follow these draws."""
    tuning = tuning._replace(mixture=proposal_fitting.fit(search.layout.model.parameters, history, tuning.mixture))
    if not anchors:
        return tuning
    # The mixture reaches into tails that the chains may not have found yet.
    draws, further = np.concatenate(history), proposal_fitting.thetas_from(tuning.mixture, _CANDIDATES)
    spread = np.vstack([draws[:: len(draws) // _CANDIDATES + 1], further])
    scale = Scale.of(draws.mean(0), _root(spread))
    renewed = search.anchored(spread[_spread_out(scale.points(spread))], scale)
    if search.better(renewed, tuning.expansion, draws[:: len(draws) // 5 + 1]) is not renewed:
        return tuning
    return tuning._replace(expansion=tabulated(search, renewed, draws.mean(0), _root(draws)))


def _sharpened(chains: Chains, search: Search, tuning: Tuning, acceptance: float) -> Tuning:
    """With theta's proposal trimmed and opposed, if it was seen to work.

    Under a factor by modes, a middling acceptance means that theta given z is much narrower than its marginal. A trim
    follows the former, and would leave a chain stranded in the tails.
    """
    if not acceptance > (_TIED if search.layout.by_modes else _LOST):
        return tuning
    marginal = search.marginal(tuning.expansion, [own.position for own in chains.states])
    mixture = proposal_fitting.trimmed(tuning.mixture, marginal)
    return tuning._replace(mixture=replace(mixture, opposed=bool(acceptance > _OPPOSED)), walk_share=0.04)


def _root(thetas: Floats) -> Floats:
    return np.linalg.cholesky(np.cov(thetas.T) + 1e-10 * np.eye(thetas.shape[1]))


def _spread_out(points: Floats) -> list[int]:
    """The most central point, and then each that is furthest from those before it, of all but the outermost."""
    radii = np.linalg.norm(points, axis=1)
    chosen, gaps = [int(radii.argmin())], np.where(radii < _ANCHORED_WITHIN, np.inf, 0)
    for _ in range(_ANCHORS * points.shape[1]):
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
        chosen.append(int(gaps.argmax()))
    return list(dict.fromkeys(chosen))
