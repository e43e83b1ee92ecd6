"""The intrinsic prior of the area effects, and BYM2, which adds an independent part to it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra, laplacian

from tractwise.arrays import Floats, Integers
from tractwise.data.ids import keys
from tractwise.inference.latent import Role
from tractwise.inference.traced import Functions
from tractwise.linalg.variances import intrinsic_variances
from tractwise.models.effects.areas import AreaEffect, Unstructured
from tractwise.models.effects.base import Piece, Scaled, Scales, one_each, standard_deviation
from tractwise.models.effects.spatial import UNIFORM
from tractwise.models.families.base import Unknown
from tractwise.weights.neighbours import Neighbours


class Scaling(NamedTuple):
    component: Integers  # of each area
    factors: Floats  # by area: the geometric mean of the unscaled variances in its component
    log_determinant: float  # of the scaled precision


_SCALINGS = WeakKeyDictionary[Neighbours, Scaling]()  # several effects, and every fold, share a map's


class Intrinsic(Scaled, AreaEffect):
    """Besag's prior, which sums to zero in each component.

    Each component is scaled so that the geometric mean of its variances is sd^2 (Sørbye and Rue 2014). An island is
    Normal(0, sd) (Freni-Sterrantino, Ventrucci and Rue 2018).
    """

    title = "ICAR"
    law = "with precision (D - C) / sd_area^2, scaled and summing to zero in each component"

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        return (standard_deviation("area", "sd of the area effects", scales),)

    def matrices(self) -> Sequence[sp.sparray]:
        roots = sp.diags_array(np.sqrt(self.scaling.factors))
        return [laplacian(roots @ self.neighbours.matrix @ roots) + sp.diags_array(1.0 * self.neighbours.islands)]

    def sums(self) -> sp.sparray:
        component = self.scaling.component
        return sp.csr_array(one_each(component, component.max() + 1).T)[np.bincount(component) > 1]

    @cached_property
    def unit_determinant(self) -> float:
        return self.scaling.log_determinant

    @cached_property
    def scaling(self) -> Scaling:
        if (neighbours := self.neighbours) not in _SCALINGS:
            _SCALINGS[neighbours] = _scaling(neighbours, keys(self.labels).argsort())
        return _SCALINGS[neighbours]

    def on(self, joint: Neighbours) -> Self:
        """A new area takes the scale of the nearest fitted one."""
        wider, fitted = super().on(joint), np.arange(len(self.labels))
        nearest = dijkstra(joint.matrix, False, fitted, return_predecessors=True, unweighted=True, min_only=True)[2]
        wider.scaling = self.scaling._replace(factors=self.scaling.factors[nearest.clip(0)])
        return wider


def _scaling(neighbours: Neighbours, by_id: Integers) -> Scaling:
    """Worked out in the order of the ids, so that not even its last digits depend on the order of the rows."""
    links = sp.csr_array(neighbours.matrix[by_id][:, by_id]).sorted_indices()
    component, variances, log_determinant = intrinsic_variances(links)
    sizes, back = np.bincount(component), np.argsort(by_id)
    log_factors = np.bincount(component, np.log(np.where(sizes[component] > 1, variances, 1))) / sizes
    log_determinant += float((sizes - 1) @ log_factors)
    return Scaling(component[back], np.exp(log_factors)[component[back]], log_determinant)


class Convolution(AreaEffect):
    """BYM2 (Riebler and others 2016). As in their section 3.2, the vector holds phi and then its structured part."""

    title = "BYM2"
    law = "as sd_area (sqrt(spatial_share) u + sqrt(1 - spatial_share) v): u is a scaled ICAR, and v is Normal(0, 1)"
    variables = ("phi", "phi_structured")

    @cached_property
    def structured(self) -> Intrinsic:
        return Intrinsic(self.neighbours, self.labels)

    def unknowns(self, scales: Scales) -> tuple[Unknown, ...]:
        (sd,), meaning = self.structured.unknowns(scales), "the share of their variance that neighbours share"
        return sd, Unknown("spatial_share", Role.SHARE, meaning, UNIFORM, UNIFORM, 0.5, shapes=sd.name)

    def matrices(self) -> Sequence[sp.sparray]:
        same = sp.eye_array(len(self.labels))
        return [sp.block_diag([0 * same, self.structured.parts[0]]), sp.block_array([[same, -same], [-same, same]])]

    def weights(self, *values: Any) -> Sequence[Any]:
        sd, share = values
        return [1 / (sd * sd * share), 1 / (sd * sd * (1 - share))]

    def log_determinant(self, functions: Functions, *values: Any) -> Any:
        (sd, share), areas = values, len(self.labels)
        independent = -areas * functions.log(sd * sd * (1 - share))
        return independent + self.structured.log_determinant(functions, sd * share**0.5)

    def sums(self) -> sp.sparray:
        own = self.structured.constraints
        return sp.hstack([sp.csr_array(own.shape), own])

    def pieces(self) -> list[Piece]:
        return [
            Piece("phi_structured", self.structured.distribution, self.structured, lambda sd, share: [sd * share**0.5]),
            Piece("phi", self.distribution, Unstructured(self.labels), lambda sd, share: [sd * (1 - share) ** 0.5]),
        ]

    def spread(self, *values: Any) -> Any:
        return values[0]

    def on(self, joint: Neighbours) -> Self:
        wider = super().on(joint)
        wider.structured = self.structured.on(joint)
        return wider
