"""Giving an expansion a table of its frames, if one is as good as they are."""

import itertools
from dataclasses import replace

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.sampling import side_by_side
from tractwise.inference.whitened.expansion import Expansion
from tractwise.inference.whitened.start import Search
from tractwise.inference.whitened.table import design, fitted

_FEWEST_ROWS = 1500  # below which a table seldom fits, and saves little
_CHOICES = (
    (1, 1.0, 0.5),
    (2, 1.0, 1.0),
    (2, 0.72, 1.0),
)  # a degree, a share of the full reach, and of the errors allowed
_MOST_ERROR = 2.0  # of the log density at the edge of the reach, and half that as a root mean square
_REACH, _OBLIQUE = 3.55, 4  # just inside the table's own; and the trials between the axes


def tabulated(search: Search, expansion: Expansion, mean: Floats, root: Floats) -> Expansion:
    """For a posterior of theta with this mean, and this root of its covariance.

    A table that failed anywhere in its reach would keep the chains out of there, so it is tried at the edge.
    """
    target, size = search.layout.target, len(mean)
    if target.dense or not size or not target.effects or len(target.offset) < _FEWEST_ROWS:
        return expansion

    def values(point: Floats) -> Floats:
        frame = search.anchoring.frame(expansion, mean + root @ point)
        of_errors = frame.error_pull, frame.error_sd, frame.curvature[: target.errors]
        return np.concatenate([frame.factor, frame.shift, *of_errors])

    def change(point: Floats) -> Floats:
        return (values(point) - central).astype(np.float32)

    central, z = values(np.zeros(size)), search.normals(1)[:1]
    ways = np.vstack([np.eye(size), -np.eye(size), np.random.default_rng(0).normal(size=(_OBLIQUE, size))])
    edge = _REACH * ways / np.linalg.norm(ways, axis=1, keepdims=True)
    for share, choices in itertools.groupby(_CHOICES, lambda choice: choice[1]):
        trials, changes = list(mean + share * edge @ root.T), list[Floats]()
        true = search.heights(expansion, z, trials)
        for degree, _, allowed in choices:
            changes += side_by_side(change, share * design(size, degree)[len(changes) :], search.layout.is_large)
            candidate = replace(expansion, table=fitted(mean, share * root, degree, central, np.array(changes)))
            errors = np.abs(search.heights(candidate, z, trials) - true).clip(0, 1e6)
            if max(errors.max(), 2 * np.sqrt(np.mean(errors**2))) < allowed * _MOST_ERROR:
                return candidate
    return expansion
