"""Theta's mode and spread, by Newton's method on an approximation to its marginal, and the anchors around them."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.densities import unconstrain
from tractwise.inference.layout import Layout
from tractwise.inference.likelihoods import compiled
from tractwise.inference.sampling import side_by_side
from tractwise.inference.whitened.anchors import Anchoring
from tractwise.inference.whitened.expansion import Anchor, Expansion, Scale, through
from tractwise.inference.whitened.frame import locate, remainder, whiten
from tractwise.inference.whitened.solves import Frame

_TRUST = 2.0  # how far theta may move before the expansion is renewed
_MOST_STEPS, _MOST_POLISHES, _HALVINGS = 40, 6, 6
_NEAR = 0.5  # sds from the mode
_WIDEST, _NARROWEST = 1.5, 1e-3  # sd of the first proposal
_WIDE, _MOST_WIDE = 0.3, 4  # an sd, and a count
_PLAINLY = 3.0
_MOST_RISE, _MOST_CHAINS = 1.5, 4
_ANCHORED_AT = 1.5  # sds


class Search:
    """It holds a theta, the root of a covariance about it, and the anchor there."""

    def __init__(self, layout: Layout) -> None:
        self.layout, model = layout, layout.model
        self.refinements = 0  # of the expansions that it gives
        self.theta = np.array([unconstrain(parameter.prior, parameter.start) for parameter in model.parameters])
        self.root, self.anchor = np.eye(len(self.theta)), Anchor.plain(layout.target, model.rough_eta[layout.rows])
        self.use(layout)
        self.anchor = self.anchoring.settled(self.anchor, self.theta)[0]

    def use(self, layout: Layout) -> None:
        """Go on in this layout of the same model."""
        self.anchor, self.layout = self.anchor.moved(*layout.places_in(self.layout)), layout
        self.anchoring = Anchoring(compiled(layout.model.likelihood), layout.target)

    def frame(self) -> Frame:
        return self.anchoring.frame(self.anchoring.held(self.anchor), self.theta)

    def climb(self) -> None:
        """To the mode of Laplace's approximation."""
        size, origin = len(self.theta), np.zeros((1, self.layout.target.free + self.layout.target.errors))
        for _ in range(_MOST_STEPS if size else 0):
            distance = self._step(self.anchoring.held(self.anchor), origin, 0.05 * np.eye(size))
            self.anchor = self.anchoring.settled(self.anchor, self.theta)[0]
            if distance < _NEAR:
                return

    def polish(self) -> None:
        """On a large map of low counts, Laplace's mode is many sds from the true one.

        So the search goes on with the exact density at two opposite draws of z, whose mean is far nearer the marginal.
        """
        for _ in range(_MOST_POLISHES):
            self.anchor = self.anchoring.found(self.anchor, self.theta) or self.anchor
            held = self.anchoring.held(self.anchor)
            if not len(self.theta) or self._step(held, self._typical(held), self.root / 2, bends=False) < 2 * _NEAR:
                return

    def first_expansion(self) -> Expansion:
        self.polish()
        if not len(self.theta):
            return self.anchoring.held(self.anchor)
        # The spread may yet prove wider, and a table needs the expansion to be smooth out to its edge.
        expansion = self.anchored(self.star(_ANCHORED_AT), Scale.of(self.theta, _ANCHORED_AT * self.root))
        expansion = self.better(expansion, self.anchoring.held(self.anchor), self.star(1.0))
        self._step(expansion, self._typical(expansion), self.root)
        return expansion

    def _typical(self, expansion: Expansion) -> Floats:
        """Two opposite draws of z. Under a factor by modes they are moved to about their posterior given theta.

        Else the search would favour a theta at which that factor happens to be good, which can be ten sds away.
        """
        own, zs = self.anchoring, self.normals(1)
        if not self.layout.by_modes:
            return zs
        frame, moved = own.frame(expansion, self.theta), zs
        for _ in range(2):  # z' = z + remainder(z') / 2 corrects the covariance to first order
            points = (locate(own.likelihood, own.target, frame, z, True) for z in moved)
            moved = zs + np.array([remainder(own.target, frame, point) for point in points]) / 2
        return moved if np.linalg.norm(moved - zs) < np.linalg.norm(zs) / 2 else zs

    def better(self, new: Expansion, old: Expansion, thetas: Floats) -> Expansion:
        """The new one, unless the lower bound that it gives on the marginal is plainly the worse at these values."""
        after, before = (self.heights(own, self.normals(1), list(thetas)).mean() for own in (new, old))
        return new if after > before - _PLAINLY else old

    def normals(self, pairs: int) -> Floats:
        """Draws of z and their opposites, the same at every call."""
        zs = np.random.default_rng(0).standard_normal((pairs, self.layout.target.free + self.layout.target.errors))
        return np.vstack([zs, -zs])

    def star(self, distance: float) -> Floats:
        """Theta, and the points so many sds from it along each axis."""
        return self.theta + distance * np.vstack([0 * self.theta, self.root.T, -self.root.T])

    def corners(self, distance: float) -> Floats:
        """Of the box that reaches so many sds along each of the widest parameters, if any are wide."""
        sds = np.linalg.norm(self.root, axis=1)
        wide = [k for k in np.argsort(-sds)[:_MOST_WIDE] if sds[k] > _WIDE]
        signs = np.array(list(itertools.product((1, -1), repeat=len(wide))))[: None if len(wide) > 1 else 0]
        return self.theta + distance * signs @ np.diag(sds)[wide]

    def anchored(self, thetas: Floats, scale: Scale) -> Expansion:
        """The expansion through the anchors at these values, of which the first is the most central."""
        found = side_by_side(lambda theta: self.anchoring.found(self.anchor, theta), thetas, self.layout.is_large)
        anchors, thetas = [own for own in found if own], thetas[[own is not None for own in found]]
        if len(anchors) <= thetas.shape[1]:
            return self.anchoring.held(self.anchor)
        self.anchor = anchors[0]
        return through(self.layout.target, anchors, thetas, scale, self.refinements)

    def heights(self, expansion: Expansion, zs: Floats, thetas: Sequence[Floats]) -> Floats:
        """The exact log density, by theta and z."""

        def height(theta: Floats) -> list[float]:
            frame, own = self.anchoring.frame(expansion, theta), self.anchoring
            return [locate(own.likelihood, own.target, frame, z, True).log_density for z in zs]

        return np.nan_to_num(side_by_side(height, thetas, self.layout.is_large), nan=-1e100, neginf=-1e100)

    def marginal(self, expansion: Expansion, positions: Sequence[Floats]) -> Callable[[Sequence[Floats]], Floats]:
        """Theta's log marginal density, or nearly.

        It comes from the mean and variance of a few log importance weights. Under a factor by modes those vary far too
        much, and it is the mean density at the z of some chains' `positions`.
        """
        target, zs = self.layout.target, self.normals(1 if self.layout.is_large else 2)
        if self.layout.by_modes:
            rng, parts = np.random.default_rng(0), map(target.split, positions[:_MOST_CHAINS])
            zs = np.array([whiten(target, self.anchoring.frame(expansion, theta), x, rng) for x, theta in parts])

        def at(thetas: Sequence[Floats]) -> Floats:
            weights = self.heights(expansion, zs, thetas) + np.sum(zs**2, axis=1) / 2
            is_plain = self.layout.is_large or self.layout.by_modes
            return weights.mean(1) + (0 if is_plain else np.minimum(weights.var(1) / 2, _MOST_RISE))

        return at

    def _step(self, expansion: Expansion, zs: Floats, axes: Floats, bends: bool = True) -> float:
        """One step, from differences along the columns of `axes`, which also renew the covariance if it `bends`.

        Returns its length in sds.
        """
        size, inverse = len(axes), np.linalg.inv(axes)
        pairs = list(itertools.combinations(range(size), 2)) if bends else []
        diagonals = [sign * (axes[:, i] + axes[:, j]) for sign in (1, -1) for i, j in pairs]
        thetas = [self.theta + step for step in (0, *axes.T, *-axes.T, *diagonals)]
        heights = self.heights(expansion, zs, thetas).mean(1)
        up, down, across = np.split(np.maximum(heights[1:] - heights[0], -1e6), [size, 2 * size])
        if bends:
            hessian = np.diag(-up - down)
            for (i, j), both in zip(pairs, across.reshape(2, -1).sum(0), strict=True):
                hessian[i, j] = hessian[j, i] = (-both - hessian[i, i] - hessian[j, j]) / 2
            precisions, turn = np.linalg.eigh(inverse.T @ hessian @ inverse)
            self.root = turn / np.sqrt(np.clip(np.abs(precisions), _WIDEST**-2, _NARROWEST**-2))
        step = self.root @ (self.root.T @ inverse.T @ (up - down) / 2)
        step *= _TRUST / max(np.abs(step).max(), _TRUST)
        for _ in range(_HALVINGS):
            if self.heights(expansion, zs, [self.theta + step]).mean() > heights[0]:
                self.theta = self.theta + step
                return float(np.linalg.norm(np.linalg.solve(self.root, step)))
            step /= 2
        return 0.0
