"""A model's frames, as the sampler would first have them."""

import numpy as np

from tractwise.inference.whitened.choice import at_mode
from tractwise.inference.whitened.frame import locate, remainder
from tractwise.inference.whitened.thinning import thin


class Framed:
    def __init__(self, layout):
        self.search = search = at_mode(layout)
        search.use(thin(layout, search.anchoring, search.anchor, search.star(1.0)))
        self.layout, self.target, self.expansion = search.layout, search.layout.target, search.first_expansion()
        self.size = self.target.free + self.target.errors

    def frame(self, theta):
        return self.search.anchoring.frame(self.expansion, theta)

    def point(self, frame, z):
        return locate(self.search.anchoring.likelihood, self.target, frame, z, True)

    def slopes(self, frame, z, step=0.01):
        """Of (x, e), by entry of z, from differences of the fourth order."""

        def across(move):
            return self.point(frame, z + move).latent - self.point(frame, z - move).latent

        return np.array([8 * across(move) - across(2 * move) for move in step * np.eye(self.size)]) / (12 * step)

    def kicks_and_slopes(self, theta):
        """What `remainder` gives, and the same by finite differences of the density."""
        frame, (z, *directions) = self.frame(theta), np.random.default_rng(0).normal(size=(4, self.size))
        kick = remainder(self.target, frame, self.point(frame, z))
        ends = [[self.point(frame, z + step * own).log_density for own in directions] for step in (1e-5, -1e-5)]
        return directions @ (kick - z), np.subtract(*ends) / 2e-5
