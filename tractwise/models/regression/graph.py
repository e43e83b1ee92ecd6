"""A regression's PyMC graph, which is its definition (CrimeStat, chapter 19)."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tractwise.inference.lag.likelihood import Likelihood
from tractwise.inference.latent import Role
from tractwise.models.common.added_terms import remember
from tractwise.models.common.data_graph import DataGraph
from tractwise.models.common.prior_variables import coefficients, variable
from tractwise.models.effects.variables import GraphFunctions, add_effect
from tractwise.models.families.graph import observe_rows
from tractwise.models.regression.spec.specification import Specification


def build_graph(spec: Specification) -> DataGraph:
    if spec.lag:
        return _with_lag(spec, spec.lag)
    design, family, rows = spec.design, spec.family, spec.row_dimension
    roles = {unknown.role: unknown.name for unknown in family.unknowns(1.0)}
    rows_are_free = design.observed.all() and not spec.effects and Role.NOISE not in roles
    with DataGraph(spec.coordinates, [rows] * bool(rows_are_free)) as graph:
        X = graph.hold("X", design.X, (rows, "term"), signed=True)
        beta = coefficients(list(spec.priors.coefficients.values()), spec.mixing, design.X, family.scales(design)[0])
        named = {name: variable(name, prior) for name, prior in spec.priors.parameters.items()}
        theta = {role: named[name] for role, name in roles.items()}
        eta = X @ beta
        for effect in spec.effects:
            u = add_effect(effect, *(named[name] for name in effect.parameters))
            eta += effect.in_graph(pt, u, design, X)
        if Role.NOISE in theta:
            eta += pm.Normal("e", 0, theta[Role.NOISE], dims=rows)
        observe_rows(graph, family, design, eta, theta, (rows, spec.outcome_dimension))
    remember(graph)
    return graph


def _with_lag(spec: Specification, lag: Likelihood) -> DataGraph:
    """y = rho W y + X beta + e (eq. 19.2). Its density is joint, so the blank outcomes are unknowns too."""
    design, scale, seen = spec.design, spec.family.scales(spec.design)[0], spec.design.observed
    links, order = lag.process.W.tocoo(), np.argsort(np.argsort(~seen, kind="stable"))

    def logp(y: Any, mu: Any, rho: Any, sigma: Any, *unseen: Any) -> Any:
        y = y if seen.all() else pt.concatenate([y, unseen[0]])[order]
        errors = y - rho * pt.zeros(len(seen))[links.row].inc(links.data * y[links.col]) - mu
        jacobian = GraphFunctions.look_up(lag.determinant.table, rho) + lag.determinant.islands * pt.log1p(-rho)
        return pm.logp(pm.Normal.dist(0, sigma), errors).sum() + jacobian

    def random(mu: Any, rho: Any, sigma: Any, *_: Any, rng: Any = None, size: Any = None) -> Any:
        return lag.process.solve(float(rho), rng.normal(mu, sigma))[seen]

    with DataGraph(spec.coordinates) as graph:
        X, y = graph.hold("X", design.X, [spec.row_dimension, "term"], signed=True), design.y[seen]
        rho, sigma = (variable(name, spec.priors.parameters[name]) for name in ("rho", "sigma"))
        unlagged = coefficients(list(spec.priors.coefficients.values()), spec.mixing, design.X, scale, "beta_unlagged")
        beta = pm.Deterministic("beta", unlagged - rho * (spec.mixing @ spec.lag_shift), dims="term")
        inputs, signature = [graph.show("mu", X @ beta, [spec.row_dimension]), rho, sigma], "(n),(),()->(n)"
        if not seen.all():  # the last input gives nothing but the outcome's length
            inputs += [y.mean() + scale * pm.Flat("blanks_scaled", shape=int(np.sum(~seen))), np.zeros(len(y))]
            signature = "(n),(),(),(b),(o)->(o)"
        law = {"logp": logp, "random": random, "signature": signature, "class_name": "SpatialLag"}
        observed = graph.hold("outcome", y, [spec.outcome_dimension], signed=True)
        pm.CustomDist("y", *inputs, **law, observed=observed, dims=spec.outcome_dimension)
    remember(graph)
    return graph
