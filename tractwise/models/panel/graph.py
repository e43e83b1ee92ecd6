"""A panel's PyMC graph, which is its definition (eq. 1 to 3, and the start)."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tractwise.arrays import Floats
from tractwise.inference.eis.counts import Counts
from tractwise.inference.eis.process import Process
from tractwise.inference.eis.start import EDGE
from tractwise.models.common.data_graph import DataGraph, by_name
from tractwise.models.common.prior_variables import distribution, variable
from tractwise.models.effects.variables import GraphFunctions
from tractwise.models.families.graph import observe
from tractwise.models.panel.spec.priors import SIGMAS, Priors
from tractwise.models.panel.spec.specification import PanelInputs

_LARGEST = 1e15  # expected count: the prior reaches beyond what a Poisson generator takes
_AXES = {"X": "t,n,k", "beta": "k", "tau": "n", "before": "n"}  # of the state's inputs that are not numbers
_DOUBLINGS = 14  # of the periods that the stationary covariance sums


class _Given(NamedTuple):
    """What the state's law depends on. A part that the model lacks is None."""

    kappa: Any
    rho: Any
    sigma_e: Any
    sigma_xi: Any
    sigma_period: Any
    X: Any  # of the modelled periods
    beta: Any
    mu_xi: Any
    tau: Any
    before: Any  # the state before the modelled periods


def build_graph(inputs: PanelInputs) -> DataGraph:
    counts, terms, priors, lead = inputs.counts, len(inputs.terms), inputs.priors, int(inputs.stationary)
    with DataGraph(inputs.coordinates) as graph:
        X = graph.hold("X", np.asarray(inputs.X, float), ("period", "area", "term"), signed=True)
        kappa, rho = _lags(priors)
        sigma_tau, *sigmas = (_sigma(priors, name, kappa) if name in inputs.parameters else None for name in SIGMAS)
        coefficients = _coefficients(priors, kappa, rho)
        beta = pm.Deterministic("beta", coefficients[:terms], dims="term")
        mu_xi = pm.Deterministic("mu_xi", coefficients[-1]) if counts.unconditional else None
        tau = pm.Normal("tau", 0, sigma_tau, dims="area")
        given, guess = _Given(*[kappa, rho, *sigmas, by_name(X), beta, mu_xi, tau, None]), counts.rough_state()
        unknowns = inputs.family.unknowns(1.0)
        theta: dict[Any, Any] = {
            own.role: variable(own.name, priors.parameters.get(own.name, own.default)) for own in unknowns
        }
        if not counts.unconditional:
            before = _state("lambda_start", inputs, given, guess[0]) if counts.stationary else counts.before
            given = given._replace(before=before)
        state = _state("lambda", inputs, given, guess[lead:])
        for name, (y, dimensions) in inputs.outcomes.items():
            own, size = (state, counts.size[lead:]) if name == "y" else (given.before, counts.size[0])
            suffix, seen = name.removeprefix("y"), ... if size.all() else np.nonzero(size)
            exposure = graph.hold(f"exposure{suffix}", size[seen], dimensions)
            mean = graph.show(f"mu{suffix}", pt.minimum(exposure * pt.exp(own[seen]), _LARGEST), dimensions)
            observed = graph.hold(f"outcome{suffix}", y, dimensions)
            observe(inputs.family, name, {"mean": mean, **theta}, observed=observed, dims=dimensions)
    return graph


def _lags(priors: Priors) -> tuple[Any, Any]:
    """kappa and rho."""
    if not priors.lags:
        rho = pm.Triangular("rho", lower=-1, c=0, upper=1)
        return pm.Uniform("kappa", abs(rho) - 1, 1 - abs(rho)), rho
    lower, upper = priors.kappa_range(rho := pm.Uniform("rho", *priors.rho_range))
    lags = {"kappa": pm.Uniform("kappa", lower, upper), "rho": rho}
    own = (pm.logp(distribution(prior), lags[name]) for name, prior in priors.lags.items())
    pm.Potential("lag_priors", sum(own) + pt.log(upper - lower))
    return lags["kappa"], rho


def _sigma(priors: Priors, name: str, kappa: Any) -> Any:
    if name in priors.parameters:
        return variable(name, priors.parameters[name])
    return pm.HalfNormal(name, priors.sigma_scale(name, kappa))


def _coefficients(priors: Priors, kappa: Any, rho: Any) -> Any:
    places = np.eye(len(priors.whitening))
    standard = sum(places[j] * variable(f"beta_{j}", prior) for j, prior in priors.coefficients.items())
    if priors.usual:
        standard += pm.Normal("beta_standard", shape=len(priors.usual)) @ places[priors.usual]
    return np.linalg.inv(priors.whitening) @ (priors.centres(kappa, rho) + priors.widths(kappa, rho) * standard)


def _state(name: str, inputs: PanelInputs, given: _Given, guess: Floats) -> Any:
    """lambda in the modelled periods or, if `guess` is a vector, in the stationary start's own."""
    is_start, present = guess.ndim == 1, {key: own for key, own in given._asdict().items() if own is not None}
    density, axes = (_start_density, "(n)") if is_start else (_log_density, "(t,n)")

    def named(values: tuple[Any, ...]) -> _Given:
        return _Given(**dict.fromkeys(_Given._fields) | dict(zip(present, values, strict=True)))

    return pm.CustomDist(
        name,
        *present.values(),
        logp=lambda value, *own: density(inputs, value, named(own)),
        random=lambda *own, rng, size: _draw(inputs.counts, guess.shape, named(own), rng, size),
        support_point=lambda rv, *_: pt.full_like(rv, guess),
        signature=",".join(f"({_AXES.get(key, '')})" for key in present) + f"->{axes}",
        class_name="StationaryStart" if is_start else "SpaceTimeAR",
        dims=("period", "area")[-guess.ndim :],
    )


def _log_density(inputs: PanelInputs, state: Any, given: _Given) -> Any:
    counts, (kappa, rho, sigma_e, *_) = inputs.counts, given
    past = pt.concatenate([state[:1] if counts.unconditional else given.before[None], state[:-1]])
    drift = given.X @ given.beta + given.tau
    e = (state - kappa * past - rho * _lagged(inputs, state) - drift)[int(counts.unconditional) :]
    common = given.sigma_period**2 if counts.period_effects else 0
    log_density = _shared_normal(e, sigma_e, common) + (len(inputs.X) - counts.unconditional) * _determinant(
        inputs, rho
    )
    return log_density + _unconditional_density(inputs, state[0], given) if counts.unconditional else log_density


def _start_density(inputs: PanelInputs, state: Any, given: _Given) -> Any:
    """lambda = B^-1 (Xbar beta + tau) + c + d, with B = (1 - kappa) I - rho W and c ~ Normal(0, 1)."""
    kappa, rho, sigma_e, *_ = given
    inwards = EDGE / pt.maximum(abs(kappa) + pt.maximum(rho, 0), EDGE)
    kappa, rho = inwards * kappa, inwards * rho
    d = state - _long_run(inputs, kappa, rho, given.X.mean(0) @ given.beta + given.tau)
    spread = 1 - pt.sqrt(((1 - rho) ** 2 - kappa**2) / (1 - kappa**2))
    common = (1 - spread) ** 2 * (1 + _shock_variance(inputs, kappa, rho, given.sigma_period))
    filtered = d[None] - spread * _lagged(inputs, d[None])
    sigma = pt.sqrt(sigma_e**2 / (1 - kappa**2) + inputs.counts.scatter)
    return _shared_normal(filtered, sigma, common) + _determinant(inputs, spread)


def _unconditional_density(inputs: PanelInputs, state: Any, given: _Given) -> Any:
    """Eq. A-6."""
    (kappa, rho, sigma_e, sigma_xi, sigma_period, X, beta, mu_xi, tau, _), eye = given, np.eye(inputs.W.shape[0])
    D = pt.linalg.inv(eye - rho * inputs.W.toarray())
    stationary, persistence = sigma_e**2 * D @ D.T, kappa * D
    for _ in range(_DOUBLINGS):
        stationary, persistence = stationary + persistence @ stationary @ persistence.T, persistence @ persistence
    mean = _long_run(inputs, kappa, rho, tau) + D @ (X[0] @ beta) + mu_xi
    covariance = stationary + sigma_xi**2 * eye + _shock_variance(inputs, kappa, rho, sigma_period)
    return pm.logp(pm.MvNormal.dist(mean, covariance), state)


def _long_run(inputs: PanelInputs, kappa: Any, rho: Any, drift: Any) -> Any:
    """((1 - kappa) I - rho W)^-1 drift."""
    return pt.linalg.solve((1 - kappa) * np.eye(inputs.W.shape[0]) - rho * inputs.W.toarray(), drift)


def _shock_variance(inputs: PanelInputs, kappa: Any, rho: Any, sigma_period: Any) -> Any:
    return sigma_period**2 / ((1 - rho) ** 2 - kappa**2) if inputs.options.period_effects else 0


def _shared_normal(e: Any, sigma: Any, common: Any) -> Any:
    """The log density of rows that each hold independent normals, plus one normal of variance `common`."""
    areas = e.shape[1].astype(float)
    growth = areas * common / sigma**2
    gain = areas * (e.mean(1) / sigma) ** 2 * growth / (1 + growth) - pt.log1p(growth)
    return pm.logp(pm.Normal.dist(0, sigma), e).sum() + gain.sum() / 2


def _lagged(inputs: PanelInputs, rows: Any) -> Any:
    """W times each row."""
    links = inputs.W.tocoo()
    return pt.zeros_like(rows.T)[links.row].inc(links.data[:, None] * rows.T[links.col]).T


def _determinant(inputs: PanelInputs, rho: Any) -> Any:
    """log|I - rho W|."""
    return GraphFunctions.look_up(inputs.neighbours.determinant, rho) + inputs.W.diagonal().sum() * pt.log1p(-rho)


def _draw(counts: Counts, shape: tuple[int, ...], given: _Given, rng: np.random.Generator, size: Any) -> Floats:
    """Run the model forwards."""
    lacking = {"sigma_xi": 1.0, "sigma_period": 1.0, "mu_xi": 0.0, "before": counts.before}
    arrays = {key: np.asarray(lacking[key] if own is None else own) for key, own in given._asdict().items()}
    outer = {key: own.ndim - len(_AXES.get(key, "").replace(",", "")) for key, own in arrays.items()}
    batch = np.broadcast_shapes(*(own.shape[: outer[key]] for key, own in arrays.items()), () if size is None else size)
    arrays = {key: np.broadcast_to(own, (*batch, *own.shape[outer[key] :])) for key, own in arrays.items()}
    is_start = len(shape) == 1
    if counts.stationary:  # its own period alone, or the others given that one
        counts = counts._replace(y=counts.y[:1] if is_start else counts.y[1:], stationary=is_start)
    states = np.empty((*batch, *shape))
    for index in np.ndindex(batch):
        kappa, rho, *sigmas, X, beta, mu_xi, tau, before = (own[index] for own in arrays.values())
        X = X.mean(0, keepdims=True) if is_start else X
        if counts.unconditional:
            X, beta = np.dstack([X, np.zeros(shape)]), np.append(beta, mu_xi)
        at = np.array([kappa, rho, *np.log(np.r_[1, sigmas]), *beta])
        process = Process(counts._replace(X=np.array(X, order="C"), before=np.array(before)), at, counts.unconditional)
        innovations = process.drift + rng.standard_normal(process.drift.shape)
        innovations[-1, :, 0] = tau
        states[index] = process.colour(innovations)[:-1, :, 0].reshape(shape)
    return states
