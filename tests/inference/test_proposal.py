"""Theta's proposals, against a target whose moments are known."""

from dataclasses import replace

import arviz as az
import numpy as np
import pytest

from tractwise.inference.whitened import proposal, proposal_fitting
from tractwise.inference.whitened.ridge import Ridge, Stage, straighten

MEAN, SD = np.array([1.0, -0.5, 0.3]), np.array([0.7, 1.0, 0.5])
RIDGES = {
    "plain": Ridge(),
    "polar": Ridge().then(Stage(1, 2, -1, 2, softness=2, shape=0, slope=0.25)),
    "nested": Ridge().then(Stage(0, 1)).then(Stage(1, 2, 1, -1, softness=2)).then(Stage(0, 2, softness=6, level=1)),
}


def chain(ridge, opposed, trimmed=False, steps=20_000):
    """Under a mixture that is deliberately off centre and too wide."""
    rng = np.random.default_rng(0)
    points = straighten(ridge, rng.normal(MEAN + 0.3 * SD, 1.1 * SD, (2000, 3)))[0]
    mixture = replace(proposal_fitting.around(points.mean(0), np.cov(points.T)), ridge=ridge, opposed=opposed)
    if trimmed:  # to a density that is deliberately not quite the target's
        mixture = proposal_fitting.trimmed(mixture, lambda thetas: -np.sum(((thetas - MEAN) / SD + 0.15) ** 2, 1) / 2)
    theta, draws = MEAN, np.empty((steps, 3))
    for step in range(steps):
        there, correction = proposal.propose(mixture, theta, False, rng)
        if np.log(rng.random()) < np.sum(((theta - MEAN) ** 2 - (there - MEAN) ** 2) / SD**2) / 2 + correction:
            theta = there
        draws[step] = theta
    return (draws - MEAN) / SD


@pytest.mark.parametrize(("opposed", "trimmed"), [(False, False), (True, False), (True, True)])
@pytest.mark.parametrize("ridge", RIDGES.values(), ids=RIDGES)
def test_the_chain_keeps_a_normal_target(ridge, opposed, trimmed):
    draws = chain(ridge, opposed, trimmed).T
    for values in (*draws, *(draws**2 - 1), draws[0] * draws[1]):
        assert abs(values.mean()) < 4 * az.mcse(values[None], chain_axis=0, draw_axis=1)


def test_opposed_proposals_lower_the_autocorrelation():
    plain, opposed = (np.mean(draws[1:] * draws[:-1]) for draws in (chain(Ridge(), way) for way in (False, True)))
    assert opposed < plain - 0.05


def test_a_trimmed_proposal_is_accepted_more_often():
    plain, trimmed = (np.mean(np.diff(chain(Ridge(), False, way, 3000)[:, 0]) != 0) for way in (False, True))
    assert trimmed > plain + 0.1
