"""The priors of the area effects as PyMC distributions, for models of the user's own."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
from pymc.distributions.shape_utils import convert_dims

from tractwise.arrays import Floats
from tractwise.data.ids import area_ids, keys
from tractwise.errors import InputError
from tractwise.linalg.cholesky import backward, factorise, forward, storage
from tractwise.linalg.precision import fill, prepare
from tractwise.models.effects import SPATIAL_PRIORS
from tractwise.models.effects.intrinsic import Convolution
from tractwise.models.effects.spatial import tabulate_blend
from tractwise.models.effects.variables import (
    ArrayFunctions,
    GraphFunctions,
    HeldByRows,
    Law,
    LawDistribution,
    quadratic_form,
)
from tractwise.weights.align import align, are_row_numbers, own_ids


class _FromWeights(pm.Continuous):
    _prior: ClassVar[str]

    def __new__(cls, name: str, *arguments: Any, **options: Any) -> Any:
        if options.get("ids") is None:
            options["ids"] = _ids_along(options.get("dims"), arguments[0] if arguments else options.get("weights"))
        return super().__new__(cls, name, *arguments, **options)

    @classmethod
    def _effect(cls, weights: Any, ids: Any) -> Any:
        areas = own_ids(weights) if ids is None else area_ids(pd.DataFrame({"ids": list(ids)}), "ids")
        effect = SPATIAL_PRIORS[cls._prior](align(weights, areas), areas)
        effect.check()
        return effect


def _ids_along(dims: Any, weights: Any) -> Any:
    """The labels of the variable's last dimension, if the weights can be joined by them."""
    model, dims = pm.Model.get_context(error_if_none=False), convert_dims(dims)
    if model is None or not dims or (labels := model.coords.get(dims[-1])) is None:
        return None
    try:
        own = keys(own_ids(weights))
    except InputError:  # weights with no order of their own
        return labels
    return labels if set(own) == set(keys(labels)) and not are_row_numbers(own) else None


class _WithRho(_FromWeights):
    @classmethod
    def dist(cls, weights: Any, rho: Any, tau: Any, mu: Any = 0.0, *, ids: Any = None, **options: Any) -> Any:
        """The distribution without a name or a model, for `pm.draw` and `pm.logp`."""
        return LawDistribution.dist(Law(cls._effect(weights, ids)), rho, tau, mu=mu, **options)


class CAR(_WithRho):
    """A conditional autoregression: normal with mean `mu` and precision tau (D - rho C).

        with pm.Model():
            phi = tw.CAR("phi", weights=graph, rho=0.9, tau=pm.Gamma("tau", 1, 1))

    `weights` is a symmetric C: a sparse matrix, a libpysal Graph or W, or an edge table or its path. rho lies between
    -1 and 1. An island is independent.

    The areas come in the order of `ids`, or else of the labels of `dims` if those are the weights' ids. Otherwise they
    keep the weights' own order, as when the weights only number them from 0. An edge table has no order of its own.
    """

    _prior = "car"


class SAR(_WithRho):
    """A simultaneous autoregression: normal with mean `mu` and precision tau (I - rho W)' D (I - rho W).

    W = D^-1 C. The arguments are those of `CAR`, and C need not be symmetric.
    """

    _prior = "sar"


class Leroux(_WithRho):
    """Leroux, Lei and Breslow's (2000) prior: normal with mean `mu` and precision tau (rho (D - C) + (1 - rho) I).

    The arguments are those of `CAR`, and rho lies between 0 and 1. The weights are taken in their own scale.
    """

    _prior = "leroux"

    @classmethod
    def _effect(cls, weights: Any, ids: Any) -> Any:
        effect = super()._effect(weights, ids)
        effect.unit = 1.0
        return effect


class ICAR(_FromWeights):
    """The intrinsic autoregression, which sums to zero about `mu` in each component of the map.

        with pm.Model():
            phi = tw.ICAR("phi", weights=graph, sd=pm.Exponential("sd", 4.6))

    Each component is scaled so that the geometric mean of its variances is sd^2, and an island is Normal(mu, sd).
    The constraints are exact. The other arguments are those of `CAR`.
    """

    _prior = "icar"

    @classmethod
    def dist(cls, weights: Any, sd: Any = 1.0, mu: Any = 0.0, *, ids: Any = None, **options: Any) -> Any:
        """The distribution without a name or a model, for `pm.draw` and `pm.logp`."""
        return LawDistribution.dist(Law(cls._effect(weights, ids)), sd, mu=mu, **options)


class BYM2(_FromWeights):
    """mu + sd (sqrt(share) u + sqrt(1 - share) v), where u is an `ICAR` of sd 1 and v is standard normal.

        with pm.Model():
            phi = tw.BYM2("phi", weights=graph, sd=pm.Exponential("sd", 4.6), share=pm.Uniform("share"))

    u is integrated out, which costs a sparse solve for each density. The other arguments are those of `CAR`.
    """

    _prior = "bym2"

    @classmethod
    def dist(cls, weights: Any, sd: Any, share: Any, mu: Any = 0.0, *, ids: Any = None, **options: Any) -> Any:
        """The distribution without a name or a model, for `pm.draw` and `pm.logp`."""
        return LawDistribution.dist(Marginal(cls._effect(weights, ids)), sd, share, mu=mu, **options)


class Marginal(Law):
    """Of BYM2's phi alone. With R the ICAR's precision and s the share, M = s I + (1 - s) R gives all that it needs."""

    def __init__(self, effect: Convolution) -> None:
        super().__init__(effect)
        self.size, self._structured = len(effect.labels), effect.structured
        self.constraints = sp.csr_array((0, self.size))
        blend = sp.eye_array(self.size), self._structured.parts[0]
        self._determinant, self._factoring = tabulate_blend(*blend), prepare(blend)

    def draws(self, noise: Any, *values: Any) -> Any:
        return super().draws(noise, *values)[..., : self.size]

    def log_density(self, x: Any, *values: Any) -> Any:
        (sd, share), structured = values, self._structured
        x = x + pt.zeros_like(sd + share)[..., None]
        # The structured part's mode is share times w. A minimum's gradient does not depend on how the minimiser moves.
        w = HeldByRows(self._solved)(x, share)
        rest = pt.sum((x - share[..., None] * w) ** 2, axis=-1) / (1 - share)
        squares = (share * quadratic_form(structured.parts[0], w) + rest) / sd**2
        log_determinant = GraphFunctions.look_up(self._determinant, 2 * share - 1) - structured.unit_determinant
        log_determinant += structured.constraints.shape[0] * (pt.log1p(-share) - pt.log(share))
        return -(squares + log_determinant + self.size * pt.log(2 * np.pi * sd**2)) / 2

    def completed(self, x: Floats, sd: float, share: float, rng: np.random.Generator) -> Floats:
        """phi, and then a draw of its structured part given phi (Matheron's rule)."""
        drawn = self.effect.coloured(rng.standard_normal((1, 2 * self.size)), np.array([sd]), np.array([share]))[0]
        phi, structured = np.split(drawn, 2)
        return np.append(x, structured + share * self._solved((x - phi)[None], np.array([share]))[0])

    def log_completion(self, whole: Floats, sd: float, share: float) -> float:
        """The log density of such a draw, up to a constant. Its precision is M / (sd^2 share (1 - share))."""
        (phi, structured), held = np.split(whole, 2), self._structured.constraints.shape[0]
        gap, variance = structured - share * self._solved(phi[None], np.array([share]))[0], sd**2 * share * (1 - share)
        squares = share * gap @ gap + (1 - share) * gap @ (self._structured.parts[0] @ gap)
        log_determinant = ArrayFunctions.look_up(self._determinant, 2 * share - 1) - held * np.log(share)
        return float(log_determinant - (self.size - held) * np.log(variance) - squares / variance) / 2

    def _solved(self, x: Floats, shares: Floats) -> Floats:
        """M^-1 times x less its components' means."""
        (order, pattern, parts), sums = self._factoring, self._structured.constraints
        solved, factor = np.ascontiguousarray((x - (x @ sums.T) @ sums)[:, order]), storage(pattern)
        for row, share in zip(solved, shares, strict=True):
            fill(parts, np.array([share, 1 - share]), factor)
            factorise(pattern, factor)
            forward(pattern, factor, row)
            backward(pattern, factor, row)
        return solved[:, np.argsort(order)]
