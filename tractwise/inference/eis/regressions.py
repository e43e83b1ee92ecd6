"""The paper's own EIS sites: least squares on simulated draws (eq. 13 and 16)."""

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.blocks import factorise, moments
from tractwise.inference.eis.counts import Counts, cells
from tractwise.inference.eis.draws import BATCH, normals_from
from tractwise.inference.eis.dynamics import Dynamics, Slopes
from tractwise.inference.eis.proposal import Proposal, Sites, mean_of
from tractwise.linalg.compiled import kernel, kernel_or_python

ROUNDS = 20


@kernel_or_python
def simulated(counts: Counts, dynamics: Dynamics, slopes: Slopes, guess: Floats, noise: Floats) -> Proposal:
    """Start from a Taylor expansion at `guess`, and regress ROUNDS times on common random numbers."""
    curvature = counts.size * np.exp(guess)
    pull, factor = counts.y + curvature * (guess - 1), factorise(dynamics, curvature)
    for _ in range(ROUNDS):
        mean, sums = cells(mean_of(dynamics, factor, pull)), np.zeros((5, *guess.shape))
        for first in range(0, len(noise), BATCH):
            _add_sums(sums, normals_from(noise[first : first + BATCH], dynamics, factor, curvature).z)
        # Antithetic draws make z orthogonal to 1 and z^2, so the regression falls into two.
        square, fourth, even, even_square, odd = sums[0], sums[1], sums[2], sums[3], sums[4]
        rate = counts.size * np.exp(mean)
        curvature = 2 * rate * (even_square - even * square / len(noise)) / (fourth - square**2 / len(noise))
        pull, factor = counts.y - rate * odd / square + curvature * mean, factorise(dynamics, curvature)
    variance, traces = moments(dynamics, slopes, factor)
    return Proposal(Sites(curvature, pull, variance, np.zeros(guess.shape)), factor, traces)


@kernel
def _add_sums(sums: Floats, z: Floats) -> None:
    for t in range(sums.shape[1]):
        for i in range(sums.shape[2]):
            for value in z[t, i]:
                up = np.exp(value)
                even, odd = (up + 1 / up) / 2, (up - 1 / up) / 2
                for k, term in enumerate((value**2, value**4, even, even * value**2, odd * value)):
                    sums[k, t, i] += term
