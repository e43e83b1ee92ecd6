"""The Bayesian panel as a calibration problem, written from docs/panel.md and the paper's eq. A-5."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, stats

import tractwise as tw
from benchmarks.calibration.world import Values, irregular_map, poisson
from tractwise.arrays import Floats
from tractwise.inference.sampling import Bar, Settings
from tractwise.models.panel.spec.priors import Priors
from tractwise.models.panel.state.sampling import sample

AREAS, PERIODS = 12, 10  # modelled periods
C = irregular_map(AREAS)
W, EYE = (C + np.diag(C.sum(1) == 0)) / np.maximum(C.sum(1, keepdims=True), 1), np.eye(AREAS)
SEEN = np.arange(PERIODS * AREAS).reshape(PERIODS, AREAS) != 2 * AREAS  # one count is withheld
SIZE = np.geomspace(1, 4, AREAS)
X = np.random.default_rng(3).normal(1, 1, (PERIODS + 1, AREAS))
GIVEN = np.arange(AREAS, dtype=float)  # the counts that the conditional start takes as given
LEVEL, WIDTH = 1.0, 2.5


@dataclass(frozen=True)
class Panel:
    initial: str
    period_effects: bool = False
    family: str = "poisson"

    @property
    def unconditional(self) -> bool:
        return self.initial == "unconditional"

    @property
    def parameters(self) -> list[str]:
        return [
            "kappa",
            "rho",
            "sigma_tau",
            "sigma_e",
            *["sigma_xi"] * self.unconditional,
            *["sigma_period"] * self.period_effects,
            *["psi"] * (self.family != "poisson"),
        ]

    def simulate(self, rng: np.random.Generator) -> tuple[Values, Floats]:
        (u, v), sigmas = rng.uniform(-0.5, 0.5, 2), np.abs(rng.standard_normal(4))
        kappa, rho = u + v, u - v  # uniform where |kappa| + |rho| < 1
        fading = np.sqrt(1 - kappa**2)
        sigma_tau, sigma_e, sigma_xi, sigma_period = sigmas * [1 - kappa, fading, 1, fading * self.period_effects]
        slope = (1 - kappa) * rng.normal(0, WIDTH / X[1:].std())
        beta = [(1 - kappa - rho) * rng.normal(LEVEL, WIDTH) - slope * X[1:].mean(), slope]
        drift, tau, D = beta[0] + slope * X[1:], rng.normal(0, sigma_tau, AREAS), np.linalg.inv(EYE - rho * W)
        states = [np.log(np.maximum(GIVEN, 0.5) / SIZE)]
        if self.initial == "stationary":
            r = 1 - np.sqrt((1 - rho) ** 2 - kappa**2) / fading
            d = np.linalg.solve(fading * (EYE - r * W), rng.normal(0, sigma_e, AREAS))
            c = rng.normal() + rng.normal(0, sigma_period / np.sqrt((1 - rho) ** 2 - kappa**2))
            states = [np.linalg.solve((1 - kappa) * EYE - rho * W, drift.mean(0) + tau) + c + d]
        if self.unconditional:
            beta.append(rng.normal(kappa * LEVEL / (1 - rho), WIDTH))
            mean = np.linalg.solve(EYE - kappa * D, D @ tau) + D @ drift[0] + rng.normal(beta[-1], sigma_xi, AREAS)
            omega = linalg.solve_discrete_lyapunov(kappa * D, D @ (sigma_e**2 * EYE + sigma_period**2) @ D.T)
            states.append(mean + np.linalg.cholesky(omega) @ rng.standard_normal(AREAS))
        for own in drift[len(states) - 1 :]:
            states.append(D @ (kappa * states[-1] + own + rng.normal(tau, sigma_e) + rng.normal(0, sigma_period)))
        more = [sigma_xi] * self.unconditional + [sigma_period] * self.period_effects
        psi = [rng.lognormal(2, 2)] if "psi" in self.parameters else []
        theta = np.array([kappa, rho, sigma_tau, sigma_e, *more, *psi])

        def counts(state: Floats) -> Floats:
            return poisson(rng, SIZE * np.exp(state) * (rng.gamma(psi[0], 1 / psi[0], state.shape) if psi else 1))

        truth = {"theta": theta, "beta": np.array(beta), "tau": tau, "lambda": np.array(states[1:])}
        first = counts(states[0]) if self.initial == "stationary" else GIVEN
        return truth, np.vstack([first, np.where(SEEN, counts(truth["lambda"]), np.nan)])

    def sample(self, y: Floats, settings: Settings) -> Values:
        period, area = np.indices(X.shape)
        cells = {"period": period, "area": area, "y": y, "x": X, "size": SIZE[area]}
        data = pd.DataFrame({name: own.ravel() for name, own in cells.items()}).iloc[AREAS * self.unconditional :]
        warnings.filterwarnings("ignore", ".* 1 blank and is never zero")  # that count is withheld on purpose
        model = tw.Panel(
            "y ~ x",
            data,
            ids="area",
            time="period",
            weights=C,
            exposure="size",
            initial=self.initial,
            period_effects=self.period_effects,
            family=self.family,
        )
        spec = model._spec
        vars(spec)["counts"] = counts = spec.counts._replace(
            scatter=0.0
        )  # which follows the data, and is not simulated
        # The priors follow the data's overall rate. They are built from counts whose rate is fixed, to stay priors.
        fixed = Priors.of(counts._replace(y=np.array(np.exp(LEVEL) * counts.size.sum() - 0.5)), spec.terms, {})
        found = sample(spec, fixed, settings, Bar(False))
        theta = np.dstack([found.parameters[name] for name in self.parameters])
        named = {"theta": theta, "beta": found.beta, "tau": found.tau}
        states = np.moveaxis(found.states[:PERIODS], -1, 0)  # a run of at most 1,000 draws keeps them all
        return {name: np.concatenate(own) for name, own in named.items()} | {"lambda": states.astype(float)}

    def quantities(self, values: Values, y: Floats) -> Values:
        theta, beta, tau, state = (values[name] for name in ("theta", "beta", "tau", "lambda"))
        kappa, rho, sigma_e, intercept, slope = (
            own[..., None, None] for own in (theta[..., 0], theta[..., 1], theta[..., 3], beta[..., 0], beta[..., 1])
        )
        later, drift = state[..., 1:, :], intercept + slope * X[2:] + tau[..., None, :]
        e = later - rho * later @ W.T - kappa * state[..., :-1, :] - drift
        return {
            **dict(zip(["intercept", "slope", "mu_xi"], beta.T, strict=False)),
            **dict(zip(self.parameters, theta.T, strict=True)),
            "tau": tau[..., 0],
            "lambda, blank cell": state[..., ~SEEN][..., 0],
            "lambda, island": state[..., -1, -1],
            "e'e / sigma_e^2": np.sum((e / sigma_e) ** 2, axis=(-2, -1)),
            "log likelihood": stats.poisson.logpmf(y[1:], SIZE * np.exp(state))[..., SEEN].sum(-1),
        }
