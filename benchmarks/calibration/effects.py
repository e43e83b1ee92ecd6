"""Sums of effects as calibration problems, written as dense covariances from docs/effects.md and docs/space-time.md."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, null_space
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

import tractwise as tw
from benchmarks.calibration.regression import PRIORS, Parameter, uniform, whitened
from benchmarks.calibration.world import Values, irregular_map, poisson
from tractwise.arrays import Floats
from tractwise.inference.sampling import Settings

LEVEL, LEVEL_SD, SLOPE_SD, RATE, PERIODS = -1.0, 0.7, 0.4, -np.log(0.01), 6
SD = Parameter(tw.Prior("Exponential", lam=RATE), lambda rng: rng.exponential(1 / RATE))
LAWS = PRIORS["default"] | {"spatial_share": uniform(1), "rho_time": uniform(1), "rho_interaction": uniform(1)}
LAWS["zero_share"] = uniform(0.6)


class Term(NamedTuple):
    """A variable of the model. With no loadings it reaches the rows through another, which is scattered about it."""

    name: str
    parameters: tuple[str, ...]
    covariance: Callable[..., Floats]
    loadings: Floats | None
    about: str | None = None


def scaled(covariance: Floats) -> Floats:
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


def intrinsic(C: Floats) -> Floats:
    component = connected_components(C)[1]
    pieces = (C[np.ix_(component == k, component == k)] for k in np.unique(component))
    return block_diag(*(scaled(pseudo_inverse(np.diag(own.sum(1)) - own)) if own.any() else 1 for own in pieces))


def pseudo_inverse(matrix: Floats) -> Floats:
    return np.linalg.pinv(matrix, rtol=1e-11, hermitian=True)


def walk(order: int) -> Floats:
    differences = np.diff(np.eye(PERIODS), order, axis=0)
    return scaled(pseudo_inverse(differences.T @ differences))


def accumulation(rho: float) -> Floats:
    responses = np.linalg.inv(np.eye(PERIODS) - rho * np.eye(PERIODS, k=-1))
    return responses @ responses.T


def second_order(sd: float) -> Floats:
    """Its change from the first period to the last is Normal(0, 5), whatever its steps."""
    line = np.linspace(-0.5, 0.5, PERIODS)
    level = np.eye(PERIODS) - np.outer(line, np.eye(PERIODS)[-1] - np.eye(PERIODS)[0])
    return sd**2 * level @ walk(2) @ level.T + 25 * np.outer(line, line)


def smooth(x: Floats) -> tuple[Floats, Floats]:
    """The coefficients' covariance at sd 1, and the basis."""
    basis = BSpline.design_matrix(20 * ((x - x.min()) / np.ptp(x)), np.arange(-3.0, 24), 3).toarray()
    allowed, differences = null_space(np.vander(x, 2).T @ basis), np.diff(np.eye(23), 2, axis=0)
    covariance = allowed @ np.linalg.inv(allowed.T @ differences.T @ differences @ allowed) @ allowed.T
    return covariance / np.exp(np.log(np.diag(basis @ covariance @ basis.T)).mean()), basis


@dataclass(frozen=True)
class Sum:
    """On a map with two components and an island. `options` are those of `tw.Regression`."""

    family: str = "poisson"
    formula: str = "y ~ x"
    options: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def C(self) -> Floats:
        large, small = (8, 3) if "time" in self.options else (18, 5)
        return block_diag(irregular_map(large + 1)[:-1, :-1], np.eye(small, k=1) + np.eye(small, k=-1), 0)

    @cached_property
    def rows(self) -> pd.DataFrame:
        rng, repeats = (
            np.random.default_rng(1),
            PERIODS if "time" in self.options else 1 + 2 * ("strata" in self.options),
        )
        repeat, area = np.divmod(np.arange(repeats * len(self.C)), len(self.C))
        size = rng.permutation(np.geomspace(4, 80, len(self.C)))[area] * rng.uniform(0.6, 1.4, len(area))
        columns = {"x": rng.normal(size=len(area)), "size": size.round(), "g": rng.integers(5, size=len(area))}
        return pd.DataFrame({"area": area, "repeat": repeat} | columns)

    @cached_property
    def terms(self) -> list[Term]:
        rows, C, option, x = self.rows, self.C, self.options.get, self.rows["x"].to_numpy()
        same, R, each, lags = np.eye(len(C)), intrinsic(C), np.eye(PERIODS), np.arange(PERIODS)
        area, period, cell, bym2 = (
            same[rows["area"]],
            each[rows["repeat"]],
            np.eye(len(rows)),
            ("sd_area", "spatial_share"),
        )

        def sized(name: str, unit: Floats, loadings: Floats, variable: str = "") -> list[Term]:
            return [Term(variable or f"u_{name}", (f"sd_{name}",), lambda sd: sd**2 * unit, loadings)]

        def convolution(name: str, loadings: Floats, over: Callable[..., Floats], *own: str) -> list[Term]:
            part, names = f"{name}_structured", (*bym2, *own)
            return [
                Term(part, names, lambda sd, s, *rho: np.kron(over(*rho), sd**2 * s * R), None),
                Term(name, names, lambda sd, s, *rho: np.kron(over(*rho), sd**2 * (1 - s) * same), loadings, part),
            ]

        def leroux(rho: float, tau: float) -> Floats:
            return np.linalg.inv(tau * (rho * (np.diag(C.sum(1)) - C) + (1 - rho) * same))

        if option("interaction") == "ar1":
            terms = convolution("u_interaction", cell, accumulation, "rho_interaction")
        else:
            terms = {
                "bym2": convolution("phi", area, lambda: np.eye(1)),
                "icar": sized("area", R, area, "phi"),
                "leroux": [Term("phi", ("rho", "tau"), leroux, area)],
            }.get(option("spatial", ""), [])
        terms += {
            "iid": sized("time", each, period),
            "rw1": sized("time", walk(1), period),
            "rw2": [Term("u_time", ("sd_time",), second_order, period)],
            "ar1": [
                Term("u_time", ("sd_time", "rho_time"), lambda sd, r: sd**2 * r ** abs(lags - lags[:, None]), period)
            ],
        }.get(option("temporal", ""), [])
        products = {"I": (each, same), "II": (walk(1), same), "III": (each, R), "IV": (walk(1), R)}
        terms += sized("interaction", np.kron(*own), cell) if (own := products.get(option("interaction", ""))) else []
        terms += sized("g", np.eye(5), np.eye(5)[rows["g"]]) * ("(1 | g)" in self.formula)
        terms += sized("s(x)", *smooth(x)) * ("s(x)" in self.formula)
        return terms + sized("varying(x)", R, area * (x - x.mean())[:, None]) * ("varying(x)" in self.formula)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        names = [name for term in self.terms for name in term.parameters]
        names += {"poisson_gamma": ["psi"], "poisson_lognormal": ["sigma"]}.get(self.family, [])
        return {name: LAWS.get(name, SD) for name in names + ["zero_share"] * ("zero_inflated" in self.options)}

    def simulate(self, rng: np.random.Generator) -> tuple[Values, Floats]:
        truth = {name: np.array(own.draw(rng)) for name, own in self.parameters.items()}
        truth["beta"], size = rng.normal([LEVEL, 0], [LEVEL_SD, SLOPE_SD]), self.rows["size"].to_numpy()
        for term in self.terms:
            variances, axes = np.linalg.eigh(term.covariance(*(truth[name] for name in term.parameters)))
            roots = np.sqrt(np.where(variances > 1e-13 * variances.max(), variances, 0))
            truth[term.name] = truth.get(term.about or "", 0) + axes @ (roots * rng.standard_normal(len(roots)))
        if "sigma" in truth:
            truth["e"] = rng.normal(0, truth["sigma"], len(size))
        if self.family == "binomial":
            y = rng.binomial(size.astype(int), expit(self._eta(truth))).astype(float)
        else:
            spread = rng.gamma(truth["psi"], 1 / truth["psi"], len(size)) if "psi" in truth else 1
            y = poisson(rng, size * np.exp(self._eta(truth)) * spread)
        y[rng.random(len(y)) < truth.get("zero_share", 0)] = 0
        low, high = self.options.get("suppressed", (np.nan, np.nan))
        blank = (low <= y) & (y <= high) if "suppressed" in self.options else np.arange(len(y)) == 1
        return truth, np.where(blank, np.nan, y)

    def keeps(self, y: Floats) -> bool:
        """What the package accepts."""
        has_zeros = (y == 0).any() or "zero_inflated" not in self.options
        return bool(has_zeros and np.isnan(y).any() and np.nansum(y) > 0 and np.nanmax(y) <= 1e6)

    def sample(self, y: Floats, settings: Settings) -> Values:
        beta = {"Intercept": tw.Prior("Normal", mu=LEVEL, sigma=LEVEL_SD), "x": tw.Prior("Normal", sigma=SLOPE_SD)}
        priors = {"beta": beta} | {name: own.prior for name, own in self.parameters.items()}
        options = {"trials" if self.family == "binomial" else "exposure": "size"} | self.options
        first, second = np.nonzero(np.triu(self.C))
        edges, data = pd.DataFrame({"id_a": first, "id_b": second}), self.rows.assign(y=y)
        spec = tw.Regression(self.formula, data, self.family, ids="area", weights=edges, priors=priors, **options)._spec
        spec = replace(spec, priors=replace(spec.priors, centred=False))
        return {name: np.concatenate(own) for name, own in whitened(spec, spec.latent, settings).variables.items()}

    def quantities(self, values: Values, y: Floats) -> Values:
        found = {"intercept": values["beta"][..., 0], "slope": values["beta"][..., 1]}
        found |= {name: values[name] for name in self.parameters}
        for term in self.terms:
            own = values[term.name] - values.get(term.about or "", 0)
            at = zip(np.atleast_2d(own), *(np.atleast_1d(values[name]) for name in term.parameters), strict=True)
            squares = [u @ np.linalg.pinv(term.covariance(*theta), 1e-13, True) @ u for u, *theta in at]
            found[f"{term.name}, squares"] = np.reshape(squares, own.shape[:-1])
            if term.loadings is not None:  # by area: a blank one, one of the small component, and the island
                found |= {f"{term.name}[{k}]": values[term.name][..., k] for k in (1, -2, -1)}
        return found | {"log likelihood": self._log_likelihood(values, y)}

    def _eta(self, values: Values) -> Floats:
        effects = sum(values[term.name] @ term.loadings.T for term in self.terms if term.loadings is not None)
        return (
            values["beta"][..., :1] + values["beta"][..., 1:] * self.rows["x"].to_numpy() + effects + values.get("e", 0)
        )

    def _log_likelihood(self, values: Values, y: Floats) -> Floats:
        eta, size, zeros = (
            self._eta(values),
            self.rows["size"].to_numpy(),
            np.expand_dims(values.get("zero_share", 0), -1),
        )
        if self.family == "binomial":
            law = stats.binom(size, expit(eta))
        elif "psi" in values:
            law = stats.nbinom(psi := values["psi"][..., None], psi / (psi + size * np.exp(eta)))
        else:
            law = stats.poisson(size * np.exp(eta))
        low, high = self.options.get("suppressed", (0, np.inf))
        chances = np.where(np.isnan(y), law.cdf(high) - law.cdf(low - 1), law.pmf(np.nan_to_num(y)))
        holds_zero = np.where(np.isnan(y), low == 0, y == 0)
        return np.log((1 - zeros) * chances + zeros * holds_zero + 1e-300).sum(-1)
