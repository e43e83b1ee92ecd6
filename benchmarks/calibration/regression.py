"""The regressions as calibration problems, written from their definitions in docs/regression.md."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import tractwise as tw
from benchmarks.calibration.world import Values, irregular_map, poisson
from tractwise.arrays import Floats
from tractwise.inference.latent import LatentModel
from tractwise.inference.sampling import Bar, Draws, Settings
from tractwise.inference.slice import sampler as slice_sampler
from tractwise.inference.whitened import sampler as whitened_sampler
from tractwise.models.regression.slice_start import starting_values
from tractwise.models.regression.spec.specification import Specification

AREAS, BLANK, ISLAND = 25, 1, -1  # the outcome of area 1 is withheld
C = irregular_map(AREAS)
DEGREE = np.maximum(C.sum(1), 1)
SEEN = np.arange(AREAS) != BLANK
SIZE = np.random.default_rng(1).permutation(np.geomspace(2, 40, AREAS).round())
X = np.random.default_rng(2).normal(1, 1, AREAS)
LEVEL, LEVEL_SD, SLOPE_SD = -1.0, 1.0, 0.5
TAU = 1 / (C.sum() / (AREAS - 1) * 0.3**2)  # the default prior's median

PRECISIONS = {  # at tau = 1
    "car": lambda rho: np.diag(DEGREE) - rho * C,
    "sar": lambda rho: (B := np.eye(AREAS) - rho * C / DEGREE[:, None]).mT @ (DEGREE[:, None] * B),
}


class Parameter(NamedTuple):
    """One prior, as the package is told it and as NumPy draws it."""

    prior: tw.Prior
    draw: Callable[[np.random.Generator], float]


def _log_normal(median: float, sigma: float) -> Parameter:
    mu = np.log(median)
    return Parameter(tw.Prior("LogNormal", mu=mu, sigma=sigma), lambda rng: rng.lognormal(mu, sigma))


def uniform(upper: float) -> Parameter:
    return Parameter(tw.Prior("Uniform", lower=0, upper=upper), lambda rng: rng.uniform(0, upper))


_HALF_NORMAL = Parameter(tw.Prior("HalfNormal", sigma=1), lambda rng: abs(rng.normal()))
PRIORS = {
    "default": {"rho": uniform(1), "tau": _log_normal(TAU, 2), "psi": _log_normal(np.e**2, 2), "sigma": _HALF_NORMAL},
    # Under the defaults, updates of one unknown at a time can take a whole run to cross the posterior once.
    "narrow": {
        "rho": uniform(0.8),
        "tau": _log_normal(TAU, 0.7),
        "psi": _log_normal(np.e**2, 1),
        "sigma": _log_normal(0.3, 0.4),
    },
}


class Family(NamedTuple):
    options: dict[str, Any]
    parameters: list[str]
    draw: Callable[..., Floats]  # of the generator, eta and the parameters
    log_likelihood: Callable[..., Floats]  # of the outcome, eta and the parameters
    has_error: bool = False


_POISSON = Family(
    {"exposure": "size"},
    [],
    lambda rng, eta, **_: poisson(rng, SIZE * np.exp(eta)),
    lambda y, eta, **_: stats.poisson.logpmf(y, SIZE * np.exp(eta)),
)
FAMILIES = {
    "normal": Family(
        {},
        ["sigma"],
        lambda rng, eta, sigma: rng.normal(eta, sigma),
        lambda y, eta, sigma: stats.norm.logpdf(y, eta, sigma),
    ),
    "poisson": _POISSON,
    "poisson_gamma": Family(
        {"exposure": "size"},
        ["psi"],
        lambda rng, eta, psi: poisson(rng, SIZE * np.exp(eta) * rng.gamma(psi, 1 / psi, AREAS)),
        lambda y, eta, psi: stats.nbinom.logpmf(y, psi, psi / (psi + SIZE * np.exp(eta))),
    ),
    "poisson_lognormal": _POISSON._replace(parameters=["sigma"], has_error=True),
    "binomial": Family(
        {"trials": "size"},
        [],
        lambda rng, eta: rng.binomial(SIZE.astype(int), expit(eta)).astype(float),
        lambda y, eta: y * eta - SIZE * np.logaddexp(0, eta),
    ),
}


def whitened(spec: Specification, latent: LatentModel, settings: Settings) -> Draws:
    return whitened_sampler.sample(latent, settings, Bar(False))


def sliced(spec: Specification, latent: LatentModel, settings: Settings) -> Draws:
    plan = slice_sampler.Plan.checked(
        settings.tune + settings.max_iterations, settings.tune, starting_values(spec, None)
    )
    return slice_sampler.sample(latent, settings, Bar(False), plan)


def without_jacobian_of_tau(spec: Specification, latent: LatentModel, settings: Settings) -> Draws:
    """The sampler moves log tau, so its target holds the Jacobian tau. Dividing tau's density by tau cancels that."""
    parameters = tuple(
        own._replace(prior=own.prior._replace(log_x=own.prior.log_x - 1)) if own.name == "tau" else own
        for own in latent.parameters
    )
    return whitened(spec, replace(latent, parameters=parameters), settings)


@dataclass(frozen=True)
class Regression:
    family_name: str
    spatial: str
    sampler: Callable[[Specification, LatentModel, Settings], Draws] = whitened
    priors: str = "default"

    @property
    def family(self) -> Family:
        return FAMILIES[self.family_name]

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {name: PRIORS[self.priors][name] for name in ("rho", "tau", *self.family.parameters)}

    def simulate(self, rng: np.random.Generator) -> tuple[Values, Floats]:
        truth = {name: np.array(own.draw(rng)) for name, own in self.parameters.items()}
        slope = rng.normal(0, SLOPE_SD)
        truth["beta"] = np.array([rng.normal(LEVEL, LEVEL_SD) - slope * X[SEEN].mean(), slope])
        root = np.linalg.cholesky(truth["tau"] * PRECISIONS[self.spatial](truth["rho"]))
        truth["phi"] = np.linalg.solve(root.T, rng.standard_normal(AREAS))
        if self.family.has_error:
            truth["e"] = rng.normal(0, truth["sigma"], AREAS)
        return truth, np.where(SEEN, self.family.draw(rng, **self._arguments(truth)), np.nan)

    def sample(self, y: Floats, settings: Settings) -> Values:
        beta = {"Intercept": tw.Prior("Normal", mu=LEVEL, sigma=LEVEL_SD), "x": tw.Prior("Normal", sigma=SLOPE_SD)}
        priors = {"beta": beta} | {name: own.prior for name, own in self.parameters.items()}
        data, options = pd.DataFrame({"y": y, "x": X, "size": SIZE}), self.family.options
        spec = tw.Regression(
            "y ~ x", data, self.family_name, spatial=self.spatial, weights=C, priors=priors, **options
        )._spec
        # Like the default prior of the intercept, this one is to hold at the covariate's mean.
        spec = replace(spec, priors=replace(spec.priors, centred=True))
        return {
            name: np.concatenate(draws) for name, draws in self.sampler(spec, spec.latent, settings).variables.items()
        }

    def quantities(self, values: Values, y: Floats) -> Values:
        phi, precision = values["phi"], PRECISIONS[self.spatial](values["rho"][..., None, None])
        return {
            "intercept": values["beta"][..., 0],
            "slope": values["beta"][..., 1],
            **{name: values[name] for name in self.parameters},
            "phi": phi[..., 0],
            "phi, blank area": phi[..., BLANK],
            "phi, island": phi[..., ISLAND],
            **({"e": values["e"][..., 0]} if self.family.has_error else {}),
            "phi' Q phi": values["tau"] * np.einsum("...i,...ij,...j", phi, precision, phi),
            "log likelihood": self.family.log_likelihood(y, **self._arguments(values))[..., SEEN].sum(-1),
        }

    def _arguments(self, values: Values) -> Values:
        eta = values["beta"][..., :1] + values["beta"][..., 1:] * X + values["phi"] + values.get("e", 0)
        return {"eta": eta} | {name: values[name][..., None] for name in self.family.parameters}
