"""Small simulated panels, and dense algebra on them that shares no code with the package."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats
from scipy.special import logsumexp

import tractwise as tw

TRUTH = {"kappa": 0.4, "rho": 0.3, "sigma_tau": 0.25, "sigma_e": 0.25}
FORMULA = "count ~ lag(np.log1p(minor)) + area_mean(np.log1p(minor)) + poverty"


def lattice(side=4):
    """Rook neighbours, and a last area that is an island."""
    line = np.eye(side, k=1) + np.eye(side, k=-1)
    return linalg.block_diag(np.kron(line, np.eye(side)) + np.kron(np.eye(side), line), 0)


def standardised(C):
    return C / np.maximum(C.sum(1, keepdims=True), 1e-300)


def spillover(C):
    """The state's W, in which an island is its own neighbour."""
    return standardised(C + np.diag(C.sum(1) == 0))


def edges(C):
    return pd.DataFrame(
        [(f"{a:02}", f"{b:02}") for a, b in zip(*np.nonzero(np.triu(C)), strict=True)], columns=["a", "b"]
    )


def simulate(C=None, periods=20, seed=0, intercept=0.1, weigh=spillover, **changes):
    C, rng, truth = lattice() if C is None else C, np.random.default_rng(seed), TRUTH | changes
    n = len(C)
    D = np.linalg.inv(np.eye(n) - truth["rho"] * weigh(C))
    minor, poverty = rng.poisson(rng.uniform(2, 12, n), (periods, n)), rng.normal(size=n)
    tau, states = rng.normal(0, truth["sigma_tau"], n), [rng.normal(1.5, 0.5, n)]
    for t in range(1, periods):
        drift = intercept + 0.2 * np.log1p(minor[t - 1]) + 0.1 * poverty + tau + rng.normal(0, truth["sigma_e"], n)
        states.append(D @ (truth["kappa"] * states[-1] + drift))
    months = pd.period_range("2014-01", periods=periods, freq="M")
    return pd.DataFrame(
        {
            "area": np.tile([f"{k:02}" for k in range(n)], periods),
            "period": np.repeat(months.astype(str), n),
            "quarter": np.repeat(months.quarter, n),
            "count": rng.poisson(np.exp(states)).ravel(),
            "minor": minor.ravel(),
            "poverty": np.tile(poverty, periods),
            "people": np.tile(rng.integers(500, 900, n), periods),
        }
    )


def model(data, formula=FORMULA, **options):
    return tw.Panel(formula, data, **{"ids": "area", "time": "period", "weights": edges(lattice())} | options)


def wide(data, column):
    return data.pivot(index="period", columns="area", values=column).to_numpy(float)


def state_prior(W, drift, at, before=None):
    """The mean and covariance of all periods' lambda, and its covariance with tau. `drift` is X beta.

    `before` is the given state, None for the unconditional start, or "stationary".
    """
    (periods, n), kappa = drift.shape, at["kappa"]
    noise = at["sigma_e"] ** 2 * np.eye(n) + at.get("sigma_period", 0) ** 2
    D = np.linalg.inv(np.eye(n) - at["rho"] * W)
    # Each lambda is a mean plus loadings on tau and on every period's standard normal shock.
    shocks = np.eye((periods + 1) * n).reshape(periods + 1, n, -1)
    tau, means, loadings = at["sigma_tau"] * shocks[-1], [], []
    mean, loading = before, 0 * tau
    for t in range(periods):
        if t == 0 and before is None:
            omega = linalg.solve_discrete_lyapunov(kappa * D, D @ noise @ D.T)
            mean = D @ drift[0] + at["mu_xi"]
            loading = np.linalg.solve(np.eye(n) - kappa * D, D @ tau)
            loading += np.linalg.cholesky(omega + at["sigma_xi"] ** 2 * np.eye(n)) @ shocks[0]
        elif t == 0 and isinstance(before, str):
            long_run = np.linalg.inv((1 - kappa) * np.eye(n) - at["rho"] * W)
            mean, loading = long_run @ drift[0], long_run @ tau + np.linalg.cholesky(stand_in(W, at) + 1) @ shocks[0]
        else:
            mean = D @ (kappa * mean + drift[t])
            loading = D @ (kappa * loading + tau + np.linalg.cholesky(noise) @ shocks[t])
        means.append(mean)
        loadings.append(loading)
    loadings = np.vstack(loadings)
    return np.concatenate(means), loadings @ loadings.T, loadings @ tau.T


def stand_in(W, at):
    """The covariance of the stationary start's d, as docs/panel-methods.md defines it."""
    kappa, rho = at["kappa"], at["rho"]
    r = 1 - np.sqrt(((1 - rho) ** 2 - kappa**2) / (1 - kappa**2))
    root = at["sigma_e"] * np.linalg.inv(np.sqrt(1 - kappa**2) * (np.eye(len(W)) - r * W))
    return root @ root.T + at.get("sigma_period", 0) ** 2 / ((1 - rho) ** 2 - kappa**2)


def quadrature(y, size, mean, covariance, nodes=9):
    """The log likelihood by a Gauss-Hermite product rule about the mode, and its points and posterior weights."""
    seen, prior = ~np.isnan(y), stats.multivariate_normal(mean, covariance)

    def log_joint(x):
        return prior.logpdf(x) + stats.poisson.logpmf(y[seen], size[seen] * np.exp(x[..., seen])).sum(-1)

    mode = optimize.minimize(lambda x: -log_joint(x), mean).x
    root = np.linalg.cholesky(np.linalg.inv(np.linalg.inv(covariance) + np.diag(seen * size * np.exp(mode))))
    z, weight = (
        np.array(list(itertools.product(part, repeat=len(y)))) for part in np.polynomial.hermite_e.hermegauss(nodes)
    )
    points = mode + z @ root.T
    terms = log_joint(points) + (z**2).sum(1) / 2 + np.log(weight).sum(1) + np.log(np.diag(root)).sum()
    return logsumexp(terms), points, np.exp(terms - logsumexp(terms))
