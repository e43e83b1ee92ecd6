"""Antithetic draws from the EIS density, their importance weights (eq. 12), and those weights' derivatives."""

from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.eis.blocks import Factor, solve
from tractwise.inference.eis.counts import Counts, cells
from tractwise.inference.eis.dynamics import (
    Dynamics,
    Slopes,
    add_drift_slope,
    add_mean_slope,
    add_operator_slope,
    residual,
    whiten,
    whiten_adjoint,
)
from tractwise.inference.eis.proposal import Proposal, Sites
from tractwise.linalg.columns import add_cellwise, column_products, columns_last
from tractwise.linalg.compiled import kernel, kernel_or_python

BATCH = 32  # pairs of draws that are worked on together
_STEEPEST = 0.7  # the skewing map's slope stays within this of one, so that it is one to one
_BEND = (2 / _STEEPEST) ** 2


class Normals(NamedTuple):
    """z = P^-1 (A' shocks + sqrt(curvature) jitter) has precision P."""

    shocks: Floats
    jitter: Floats
    z: Floats
    half_square: Floats  # z'Pz / 2


class Draws(NamedTuple):
    """Each z's draw, and after them each -z's."""

    x: Floats
    rate: Floats
    residual: Floats
    log_weight: Floats


@kernel_or_python
def normals_from(noise: Floats, dynamics: Dynamics, factor: Factor, curvature: Floats) -> Normals:
    by_column = columns_last(noise)
    shocks, jitter = by_column[: len(curvature) + 1], by_column[len(curvature) + 1 :]
    pushed = whiten_adjoint(dynamics, shocks)
    add_cellwise(pushed, np.sqrt(curvature), jitter)
    z = solve(factor, pushed)
    return Normals(shocks, jitter, z, column_products(z, pushed) / 2)


@kernel_or_python
def weigh(counts: Counts, dynamics: Dynamics, proposal: Proposal, mean: Floats, normals: Normals) -> Draws:
    x, rate, own = _skewed(counts.y, counts.size, proposal.sites, mean, normals.z)
    r = residual(dynamics, x)
    fixed = counts.constant + dynamics.start.log_determinant - proposal.factor.log_determinant / 2
    half_square = np.concatenate((normals.half_square, normals.half_square))
    return Draws(x, rate, r, fixed + own + half_square - column_products(r, r) / 2)


@kernel
def _skewed(y: Floats, size: Floats, sites: Sites, mean: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
    """x = mean + z - skew (2 z^2 / (1 + root) - variance), which is quadratic in z until far out.

    Also the expected counts there, and for each draw the Poisson terms plus the log Jacobian.
    """
    (periods, areas), pairs = y.shape, z.shape[2]
    x, rate = np.empty((periods + 1, areas, 2 * pairs)), np.empty((periods, areas, 2 * pairs))
    total, stretch = np.zeros(2 * pairs), np.ones(2 * pairs)
    middle, tilt = np.empty(pairs), np.empty(pairs)
    for t in range(periods + 1):
        for i in range(areas):
            skew, variance = (sites.skew[t, i], sites.variance[t, i]) if t < periods else (0.0, 0.0)
            centre = mean[t, i, 0] + skew * variance
            for s in range(pairs):
                here = z[t, i, s]
                root = np.sqrt(1 + _BEND * (skew * here) ** 2)
                shared = 2 * skew * here / (root * (1 + root))
                middle[s], tilt[s] = centre - shared * here * root, shared * (1 + root)
            for s in range(pairs):
                x[t, i, s], x[t, i, pairs + s] = middle[s] + z[t, i, s], middle[s] - z[t, i, s]
                stretch[s] *= 1 - tilt[s]
                stretch[pairs + s] *= 1 + tilt[s]
            for s in range(2 * pairs if t < periods else 0):
                rate[t, i, s] = size[t, i] * np.exp(x[t, i, s]) if size[t, i] else 0.0
                total[s] += y[t, i] * x[t, i, s] - rate[t, i, s]
            if i % 256 == 255 or i == areas - 1:  # before the product can underflow
                for s in range(2 * pairs):
                    total[s], stretch[s] = total[s] + np.log(stretch[s]), 1.0
    return x, rate, total


@kernel_or_python
def add_weighted_slope(
    gradient: Floats,
    by_sites: Floats,
    counts: Counts,
    dynamics: Dynamics,
    slopes: Slopes,
    proposal: Proposal,
    mean: Floats,
    normals: Normals,
    draws: Draws,
    weight: Floats,
) -> None:
    """Add the derivatives of sum(weight log_weight), the determinants aside, by one pass backwards.

    `gradient` is for fixed sites, and `by_sites` is in the curvature, the variance and the skew.
    """
    steps, sites, z, r = dynamics.steps, proposal.sites, normals.z, draws.residual
    by_drift = (r.reshape((mean.size, len(weight))) @ weight).reshape(mean.shape)
    r *= weight
    add_operator_slope(gradient, -1.0, steps, slopes, r, draws.x)
    add_drift_slope(gradient, counts, dynamics, slopes, by_drift)
    by_mean, by_z = _through_skew(by_sites[2], counts.y, sites, z, draws.rate, whiten_adjoint(dynamics, r), weight)
    multiplier = solve(proposal.factor, by_mean)
    add_mean_slope(gradient, counts, dynamics, slopes, mean, multiplier)
    # A larger variance shifts the skewed draws. It also raises the expected count, which lowers the mean.
    by_sites[1] += sites.skew * cells(by_mean) - sites.curvature * cells(multiplier) / 2
    back, left = solve(proposal.factor, by_z), whiten(dynamics, z)
    add_operator_slope(gradient, -1.0, steps, slopes, whiten(dynamics, back), z)
    _through_normals(by_sites[0], back, left, sites.curvature, normals, weight)
    add_operator_slope(gradient, 1.0, steps, slopes, left, back)


@kernel
def _through_skew(
    by_skew: Floats, y: Floats, sites: Sites, z: Floats, rate: Floats, prior_pull: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """The derivatives of `_skewed`'s draws and terms in the mean and in z. Those in the skew are added."""
    (periods, areas), pairs = y.shape, z.shape[2]
    by_mean, by_z = np.zeros((periods + 1, areas, 1)), np.empty(z.shape)
    by_x, of_skew = np.empty(2 * pairs), np.empty(pairs)
    for t in range(periods + 1):
        for i in range(areas):
            skew, total, skew_total = sites.skew[t, i] if t < periods else 0.0, 0.0, 0.0
            for s in range(2 * pairs):
                by_x[s] = (weight[s] * (y[t, i] - rate[t, i, s]) if t < periods else 0.0) - prior_pull[t, i, s]
            for s in range(pairs):
                up, down, here = by_x[s], by_x[pairs + s], z[t, i, s]
                root = np.sqrt(1 + _BEND * (skew * here) ** 2)
                tilt = 2 * skew * here / root
                jacobian = 2 * (weight[pairs + s] * (1 - tilt) - weight[s] * (1 + tilt)) / ((1 - tilt**2) * root**3)
                by_z[t, i, s] = up * (1 - tilt) - down * (1 + tilt) + jacobian * skew
                of_skew[s] = jacobian * here - (up + down) * 2 * here**2 / (root * (1 + root))
            for s in range(pairs):
                total, skew_total = total + (by_x[s] + by_x[pairs + s]), skew_total + of_skew[s]
            by_mean[t, i, 0] = total
            if t < periods:
                by_skew[t, i] += skew_total + total * sites.variance[t, i]
    return by_mean, by_z


@kernel
def _through_normals(
    by_curvature: Floats, back: Floats, left: Floats, curvature: Floats, normals: Normals, weight: Floats
) -> None:
    """Add the derivatives in the curvature through z and z'Pz / 2, and turn `back` and `left` into those in A."""
    z, pairs = normals.z, len(weight) // 2
    for t in range(len(z)):
        for i in range(z.shape[1]):
            for s in range(pairs):
                back[t, i, s] += (weight[s] + weight[pairs + s]) * z[t, i, s]
                left[t, i, s] = normals.shocks[t, i, s] - left[t, i, s]
            if t < len(curvature) and curvature[t, i]:
                per_jitter, total = 0.5 / np.sqrt(curvature[t, i]), 0.0
                for s in range(pairs):
                    own = (weight[s] + weight[pairs + s]) * z[t, i, s] ** 2 / 2
                    total += own + back[t, i, s] * (per_jitter * normals.jitter[t, i, s] - z[t, i, s])
                by_curvature[t, i] += total
