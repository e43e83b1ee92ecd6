"""A regression's PyMC graph, which is its definition (CrimeStat, chapter 19)."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tractwise.inference.lag.likelihood import Likelihood
from tractwise.inference.latent import Role
from tractwise.models.common.added_terms import remember
from tractwise.models.common.prior_variables import coefficients, variable
from tractwise.models.effects.distributions import FieldDistribution, interpolated_determinant
from tractwise.models.regression.spec.specification import Specification


def build_graph(spec: Specification) -> pm.Model:
    if spec.lag:
        return _with_lag(spec, spec.lag)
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


def _with_lag(spec: Specification, lag: Likelihood) -> pm.Model:
    """y = rho W y + X beta + e (eq. 19.2). Its density is joint, so the blank outcomes are unknowns too."""
    design, scale, seen = spec.design, spec.family.scales(spec.design)[0], spec.design.observed
    links, order = lag.process.W.tocoo(), np.argsort(np.argsort(~seen, kind="stable"))

    def logp(y: Any, _: Any, mu: Any, blanks: Any, rho: Any, sigma: Any) -> Any:
        y = y if seen.all() else pt.concatenate([y, blanks])[order]
        errors = y - rho * pt.zeros(len(seen))[links.row].inc(links.data * y[links.col]) - mu
        jacobian = interpolated_determinant(lag.determinant.table, rho) + lag.determinant.islands * pt.log1p(-rho)
        return pm.logp(pm.Normal.dist(0, sigma), errors).sum() + jacobian

    def random(_: Any, mu: Any, blanks: Any, rho: Any, sigma: Any, rng: Any = None, size: Any = None) -> Any:
        return lag.process.solve(float(rho), rng.normal(mu, sigma))[seen]

    with pm.Model(coords=spec.coordinates, model=None) as graph:
        rho, sigma = (variable(name, spec.priors.parameters[name]) for name in ("rho", "sigma"))
        unlagged = coefficients(list(spec.priors.coefficients.values()), spec.mixing, design.X, scale, "beta_unlagged")
        mu = design.X @ pm.Deterministic("beta", unlagged - rho * (spec.mixing @ spec.lag_shift), dims="term")
        y = design.y[seen]
        blanks = np.zeros(1) if seen.all() else y.mean() + scale * pm.Flat("blanks_scaled", shape=int(np.sum(~seen)))
        law = {"logp": logp, "random": random, "signature": "(o),(n),(b),(),()->(o)"}
        pm.CustomDist("y", y, mu, blanks, rho, sigma, **law, observed=y, dims=spec.outcome_dimension)
    remember(graph)
    return graph
