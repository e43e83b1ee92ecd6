"""The dual as a PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tractwise.inference.dual.graph import objective
from tractwise.inference.dual.problem import Source
from tractwise.models.common.added_terms import remember
from tractwise.models.gce.specification import Specification


def build_graph(spec: Specification) -> pm.Model:
    terms = list(spec.design.terms)
    dual = spec.pose(spec.errors, np.eye(len(terms))).dual
    signal, noise = (Source(*map(pt.as_tensor, source)) for source in (dual.signal, dual.noise))
    with pm.Model(coords={"term": terms}, model=None) as graph:
        beta = pm.Flat("beta", dims="term")
        pm.Potential("quasi_posterior", objective(beta, pt.as_tensor(dual.y), signal, noise, dual.pooled).value)
    remember(graph)
    return graph
