"""A regression's PyMC graph, which is its definition (CrimeStat, chapter 19)."""

import numpy as np
import pymc as pm

from tractwise.inference.latent import Role
from tractwise.inference.recognition import remember
from tractwise.models.distributions import FieldDistribution
from tractwise.models.prior_variables import coefficients, variable
from tractwise.models.regression.specification import Specification


def build_graph(spec: Specification) -> pm.Model:
    design, family, latent = spec.design, spec.family, spec.latent
    seen = np.flatnonzero(design.observed)
    with pm.Model(coords=spec.coordinates, model=None) as graph:
        beta = coefficients(list(spec.priors.coefficients.values()), spec.mixing, design.X, family.scales(design)[0])
        theta = {
            unknown.role: variable(unknown.name, spec.priors.parameters[unknown.name]) for unknown in spec.unknowns
        }
        eta = latent.offset + design.X @ beta
        if latent.field:
            eta += FieldDistribution("phi", latent.field, theta[Role.RHO], theta[Role.TAU], dims="area")
        if Role.NOISE in theta:
            eta += pm.Normal("e", 0, theta[Role.NOISE], dims="area")
        outcome = {"observed": design.y[seen], "dims": spec.outcome_dimension}
        family.observe(pm, eta[seen], design.size[seen], theta.get(Role.DISPERSION), **outcome)
    remember(graph, latent)
    return graph
