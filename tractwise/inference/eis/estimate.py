"""The EIS estimate of the log likelihood (eq. 12), and its gradient under common random numbers."""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import BETA, Counts
from tractwise.inference.eis.draws import BATCH, add_weighted_slope, normals_from, weigh
from tractwise.inference.eis.dynamics import Dynamics, Slopes
from tractwise.inference.eis.proposal import Proposal, mean_of
from tractwise.linalg.compiled import kernel_or_python


class Estimate(NamedTuple):
    value: float
    log_weights: Floats  # by sign and pair
    gradient: Floats  # for fixed sites
    by_sites: Floats
    batch_shares: Floats  # of the total weight
    batch_gradients: Floats
    batch_by_sites: Floats


@kernel_or_python
def estimate(counts: Counts, dynamics: Dynamics, slopes: Slopes, proposal: Proposal, noise: Floats) -> Estimate:
    (periods, areas), batches = counts.y.shape, (len(noise) + BATCH - 1) // BATCH
    mean, sites = mean_of(dynamics, proposal.factor, proposal.sites.pull), proposal.sites
    log_weights, by_sites = np.empty((2, len(noise))), np.zeros((batches, 3, periods, areas))
    log_sums, gradients = np.zeros(batches), np.zeros((batches, BETA + counts.X.shape[2]))
    for batch in range(batches):
        first, last = batch * BATCH, (batch + 1) * BATCH
        normals = normals_from(noise[first:last], dynamics, proposal.factor, sites.curvature)
        draws, more = weigh(counts, dynamics, proposal, mean, normals), by_sites[batch]
        log_weights[:, first:last] = draws.log_weight.reshape((2, -1))
        log_sums[batch] = _log_sum(draws.log_weight)
        weight = np.exp(draws.log_weight - log_sums[batch])
        add_weighted_slope(gradients[batch], more, counts, dynamics, slopes, proposal, mean, normals, draws, weight)
        gradients[batch, :BETA] += slopes.log_determinant - proposal.traces
        more[0] -= sites.variance / 2
    log_total = _log_sum(log_sums)
    shares, value = np.exp(log_sums - log_total), log_total - np.log(log_weights.size)
    total = (shares @ by_sites.reshape((batches, -1))).reshape((3, periods, areas))
    return Estimate(value, log_weights, shares @ gradients, total, shares, gradients, by_sites)


@kernel_or_python
def _log_sum(logs: Floats) -> float:
    return logs.max() + np.log(np.exp(logs - logs.max()).sum())
