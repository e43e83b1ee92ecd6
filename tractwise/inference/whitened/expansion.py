"""Where the log likelihood is made quadratic, and how that place moves with theta.

An anchor describes the posterior of x and e at one theta. The likelihood's derivatives are averaged over two values of
each eta, one sd to either side of its mean. Between anchors all that is interpolated, and far beyond it is held.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tractwise.arrays import Floats, Integers
from tractwise.inference.densities import pull
from tractwise.inference.target import Target
from tractwise.inference.whitened.table import NO_TABLE, Table
from tractwise.linalg.compiled import kernel
from tractwise.linalg.records import Record

_FURTHEST = 4.0  # sds of theta
_MOST_MODES, _LEFT_OUT = 8, 0.002  # of the anchors' variation


class Anchor(NamedTuple):
    centre: Floats  # of (x, e)
    variance: Floats
    skew: Floats
    lift: Floats
    stiffness: Floats  # the diagonal of the prior's precision
    precision: Floats  # and of the posterior's
    sd: Floats  # of eta
    gap: Floats  # from the centre's eta to that of the expansion, which is zero once they have settled

    @classmethod
    def plain(cls, target: Target, eta: Floats) -> "Anchor":
        """A second-order expansion at these values."""
        zeros = np.zeros(target.size + target.errors)
        return cls(zeros, zeros + 1, zeros, zeros, zeros, zeros + 1, 0 * eta, eta - target.offset)

    def moved(self, latent: Integers, rows: Integers) -> "Anchor":
        return Anchor(*(own[rows if name in ("sd", "gap") else latent] for name, own in self._asdict().items()))


class Scale(NamedTuple):
    """Coordinates in which theta's posterior is about standard normal."""

    mean: Floats
    whitening: Floats

    @classmethod
    def of(cls, mean: Floats, root: Floats) -> "Scale":
        return cls(mean.copy(), np.ascontiguousarray(np.linalg.inv(root)))

    def points(self, thetas: Floats) -> Floats:
        return (thetas - self.mean) @ self.whitening.T


@dataclass(frozen=True, eq=False)
class Expansion(Record):
    """A stiffer prior needs far less skew. So skew and lift are held times the stiffness plus a `base`."""

    values: Floats  # sd, centre, and as much of skew and lift as is not zero, end to end
    base: Floats
    modes: Floats  # the ways in which those change
    weights: Floats  # mode by basis function: one for each anchor, each coordinate, and 1
    anchors: Floats
    scale: Scale
    gap: Floats
    coefficient_precision: Floats
    refinements: int  # steps of conjugate gradients to the frame's mean, where its factor is not the true one
    table: Table = NO_TABLE


def around(target: Target, anchor: Anchor, refinements: int) -> Expansion:
    """The same at every theta."""
    (values, base), none = _packed([anchor]), np.zeros((0, 0))
    own = slice(target.effects, target.size)
    sizes = np.sqrt(anchor.centre[own] ** 2 + anchor.variance[own])
    precision = np.array([pull(prior, size) for prior, size in zip(target.coefficient_priors, sizes, strict=True)])
    scale = Scale(np.zeros(0), none)
    return Expansion(values[0], base, none, none, none, scale, anchor.gap, precision, refinements)


def through(target: Target, anchors: Sequence[Anchor], thetas: Floats, scale: Scale, refinements: int) -> Expansion:
    """A cubic spline in theta (Duchon 1977) through the anchors' main modes. The first anchor is the central one."""
    (values, base), first, points = _packed(anchors), around(target, anchors[0], refinements), scale.points(thetas)
    values -= (mean := values.mean(0))
    sd, rows, warped = np.sqrt(np.mean([own.variance for own in anchors], 0)), len(target.offset), len(base)
    units = np.concatenate([mean[:rows], sd, base / (sd[:warped] + 1e-300), base * sd[:warped]]) + 1e-300
    strengths, axes = np.linalg.eigh((scaled := values / units) @ scaled.T)
    axes = axes[:, np.cumsum(strengths) > _LEFT_OUT * strengths.sum()][:, -_MOST_MODES:]
    linear = np.column_stack([points, np.ones(len(points))])
    bends = np.linalg.norm(points - points[:, None], axis=-1) ** 3 + 0.1 * np.eye(len(points))  # which smooths twins
    system = np.block([[bends, linear], [linear.T, np.zeros((linear.shape[1],) * 2)]])
    weights = np.ascontiguousarray((np.linalg.pinv(system)[:, : len(points)] @ axes).T)
    return replace(
        first,
        values=mean,
        base=base,
        modes=axes.T @ values,
        weights=weights,
        anchors=np.ascontiguousarray(points),
        scale=scale,
    )


def _packed(anchors: Sequence[Anchor]) -> tuple[Floats, Floats]:
    """Each one's values, and the base."""
    warped = max(int(np.flatnonzero(own.skew).max(initial=-1)) for own in anchors) + 1
    base, values = anchors[0].precision[:warped] + 1e-300, []
    for own in anchors:
        scale = own.stiffness[:warped] + base
        values.append(np.concatenate([own.sd, own.centre, scale * own.skew[:warped], scale * own.lift[:warped]]))
    return np.array(values), base


@kernel
def values_at(expansion: Expansion, theta: Floats) -> Floats:
    values, scale, (count, size) = expansion.values.copy(), expansion.scale, expansion.anchors.shape
    if count == 0:
        return values
    basis, squares = np.zeros(count + size + 1), 0.0
    for i in range(size):
        for j in range(size):
            basis[count + i] += scale.whitening[i, j] * (theta[j] - scale.mean[j])
        squares += basis[count + i] ** 2
    for i in range(size):
        basis[count + i] *= min(_FURTHEST / np.sqrt(squares), 1.0)
        for k in range(count):
            basis[k] += (basis[count + i] - expansion.anchors[k, i]) ** 2
    for m in range(len(expansion.modes)):
        mode, weights = expansion.modes[m], expansion.weights[m]
        weight = weights[-1]
        for k in range(count + size):
            weight += weights[k] * basis[k] * (np.sqrt(basis[k]) if k < count else 1.0)
        for i in range(len(values)):
            values[i] += weight * mode[i]
    return values
