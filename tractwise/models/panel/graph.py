"""A panel's PyMC graph, which is its definition (eq. 1 to 3, and A-6)."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tractwise.arrays import Floats
from tractwise.inference.panel.counts import Counts
from tractwise.inference.panel.priors import Priors
from tractwise.inference.panel.process import Process
from tractwise.models.distributions import interpolated_determinant
from tractwise.models.panel.inputs import PanelInputs

_LARGEST = 1e15  # expected count: the prior reaches beyond what a Poisson generator takes
_DOUBLINGS = 14  # of the periods that the stationary covariance sums


def build_graph(inputs: PanelInputs) -> pm.Model:
    counts, terms, priors = inputs.counts, len(inputs.terms), Priors.of(inputs.counts)
    with pm.Model(coords=inputs.coordinates, model=None) as graph:
        rho = pm.Triangular("rho", lower=-1, c=0, upper=1)
        kappa = pm.Uniform("kappa", abs(rho) - 1, 1 - abs(rho))
        sigma_tau, sigma_e = pm.HalfNormal("sigma_tau"), pm.HalfNormal("sigma_e")
        standard = pm.Normal("beta_standard", shape=counts.X.shape[2])
        coefficients = priors.mean(kappa, rho) + np.linalg.inv(priors.whitening) @ standard
        pm.Deterministic("beta", coefficients[:terms], dims="term")
        sigma_xi = pm.HalfNormal("sigma_xi") if counts.unconditional else 1.0
        if counts.unconditional:
            pm.Deterministic("mu_xi", coefficients[-1])
        tau = pm.Normal("tau", 0, sigma_tau, dims="area")
        state = pm.CustomDist(
            "lambda",
            *(kappa, rho, sigma_e, sigma_xi, coefficients, tau, counts.y),  # the last gives the shape
            logp=partial(_log_density, inputs),
            random=partial(_draw, counts),
            support_point=lambda rv, *_: pt.full_like(rv, counts.rough_state()),
            signature="(),(),(),(),(k),(n),(t,n)->(t,n)",
            dims=("period", "area"),
        )
        seen = ... if counts.size.all() else np.nonzero(counts.size)
        expected = pt.minimum(counts.size[seen] * pt.exp(state[seen]), _LARGEST)
        pm.Poisson("y", expected, observed=counts.y[seen].astype(np.int64), dims=inputs.outcome_dimensions)
    return graph


def _log_density(
    inputs: PanelInputs, state: Any, kappa: Any, rho: Any, sigma_e: Any, sigma_xi: Any, beta: Any, tau: Any, _: Any
) -> Any:
    counts, links = inputs.counts, inputs.neighbours.standardised.tocoo()
    around = pt.zeros(counts.y.shape[::-1])[links.row].inc(links.data[:, None] * state.T[links.col]).T
    before = pt.concatenate([counts.before[None], state[:-1]])
    e = (state - kappa * before - rho * around - counts.X @ beta - tau)[int(counts.unconditional) :]
    jacobian = (len(counts.y) - counts.unconditional) * interpolated_determinant(inputs.neighbours.determinant, rho)
    log_density = pm.logp(pm.Normal.dist(0, sigma_e), e).sum() + jacobian
    if not counts.unconditional:
        return log_density
    W, eye = links.toarray(), np.eye(links.shape[0])
    D = pt.linalg.inv(eye - rho * W)
    stationary, persistence = sigma_e**2 * D @ D.T, kappa * D
    for _ in range(_DOUBLINGS):
        stationary, persistence = stationary + persistence @ stationary @ persistence.T, persistence @ persistence
    mean = pt.linalg.solve((1 - kappa) * eye - rho * W, tau) + D @ (counts.X[0] @ beta) + beta[-1]
    return log_density + pm.logp(pm.MvNormal.dist(mean, stationary + sigma_xi**2 * eye), state[0])


def _draw(counts: Counts, *parameters: Floats, rng: np.random.Generator, size: Any) -> Floats:
    """Run the model forwards."""
    *scalars, beta, tau, _ = parameters
    batch = (
        np.broadcast_shapes(*map(np.shape, scalars), beta.shape[:-1], tau.shape[:-1]) if size is None else tuple(size)
    )
    scalars = [np.broadcast_to(value, batch) for value in scalars]
    beta, tau = (np.broadcast_to(vector, (*batch, vector.shape[-1])) for vector in (beta, tau))
    states = np.empty((*batch, *counts.y.shape))
    for index in np.ndindex(batch):
        kappa, rho, sigma_e, sigma_xi = (value[index] for value in scalars)
        process = Process(counts, np.array([kappa, rho, 0, np.log(sigma_e), np.log(sigma_xi), *beta[index]]), True)
        innovations = process.drift + rng.standard_normal(process.drift.shape)
        innovations[-1, :, 0] = tau[index]
        states[index] = process.colour(innovations)[:-1, :, 0]
    return states
