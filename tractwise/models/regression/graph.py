"""A regression's PyMC graph, which is its definition (CrimeStat, chapter 19)."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tractwise.inference.lag.likelihood import Likelihood
from tractwise.inference.latent import Role
from tractwise.inference.predictor import slots_of
from tractwise.models.common.added_terms import remember
from tractwise.models.common.prior_variables import coefficients, variable
from tractwise.models.effects.variables import GraphBuilder, GraphFunctions
from tractwise.models.families.rows import observe_rows
from tractwise.models.regression.spec.specification import Specification


def build_graph(spec: Specification) -> pm.Model:
    if spec.lag:
        return _with_lag(spec, spec.lag)
    design, family, latent = spec.design, spec.family, spec.latent
    with pm.Model(coords=spec.coordinates, model=None) as graph:
        beta = coefficients(list(spec.priors.coefficients.values()), spec.mixing, design.X, family.scales(design)[0])
        named = {name: variable(name, prior) for name, prior in spec.priors.parameters.items()}
        theta = {unknown.role: named[unknown.name] for unknown in family.unknowns(1.0)}
        eta = latent.offset + design.X @ beta
        for effect in spec.effects:
            u = effect.variable(GraphBuilder, *(named[name] for name in effect.parameters))
            slots, loadings = slots_of([effect.loadings(design)], len(design.y))
            eta += pt.sum(loadings * u[slots], axis=0)
        if Role.NOISE in theta:
            eta += pm.Normal("e", 0, theta[Role.NOISE], dims=spec.row_dimension)
        observe_rows(pm, family, design, eta, theta, spec.outcome_dimension)
    remember(graph, spec)
    return graph


def _with_lag(spec: Specification, lag: Likelihood) -> pm.Model:
    """y = rho W y + X beta + e (eq. 19.2). Its density is joint, so the blank outcomes are unknowns too."""
    design, scale, seen = spec.design, spec.family.scales(spec.design)[0], spec.design.observed
    links, order = lag.process.W.tocoo(), np.argsort(np.argsort(~seen, kind="stable"))

    def logp(y: Any, _: Any, mu: Any, blanks: Any, rho: Any, sigma: Any) -> Any:
        y = y if seen.all() else pt.concatenate([y, blanks])[order]
        errors = y - rho * pt.zeros(len(seen))[links.row].inc(links.data * y[links.col]) - mu
        jacobian = GraphFunctions.look_up(lag.determinant.table, rho) + lag.determinant.islands * pt.log1p(-rho)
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
