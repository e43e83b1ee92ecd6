"""The priors of a Bayesian panel. The defaults depend on the units of neither the covariates nor the exposure.

(kappa, rho) is uniform where |kappa| + |rho| < 1, each sigma is half-normal, and the coefficients are normal. The data
fix the long run, so the coefficients and sigma_tau shrink as kappa grows. Priors that did not shrink with them would
pull kappa down, so the defaults are on the long-run scale. A user's own prior is on the parameter as it is reported.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tractwise.arrays import Floats
from tractwise.errors import InputError
from tractwise.inference.eis.counts import Counts
from tractwise.inference.eis.start import EDGE
from tractwise.models.common.priors import Prior, by_name, density, from_json, to_json

WIDTH = 2.5  # for the intercept, for mu_xi, and for one sd of a covariate
LAGS = ("kappa", "rho")
SIGMAS = ("sigma_tau", "sigma_e", "sigma_xi", "sigma_period")


class Priors(NamedTuple):
    """(whitening beta - centres) / widths is standard normal, but for the coefficients that have priors of their own.

    For those it is the coefficient itself. The methods take arrays, a graph's variables, or traced numbers.
    """

    whitening: Floats
    rate: float  # the log of the overall rate
    level: Floats  # whitening times the coefficients that would make X beta that
    start_level: Floats  # the same for mu_xi
    shrinking: Floats  # how much each width falls with kappa, and with rho
    long_run: float  # one; zero for a saved fit whose priors were on the scale of one period
    parameters: dict[str, Prior]  # the user's own
    coefficients: dict[int, Prior]  # and those of the coefficients, by their places

    @classmethod
    def of(cls, counts: Counts, terms: Sequence[str], given: Mapping[str, Any], long_run: bool = True) -> "Priors":
        """`given` is as `checked_priors` returns it."""
        size, count = counts.X.shape[2], len(terms)
        X = counts.X[int(counts.stationary) :, :, :count].reshape(-1, count)
        rate, constant = float(np.log((counts.y.sum() + 0.5) / counts.size.sum())), np.ptp(X, axis=0) == 0
        whitening, (carriers, shrinking) = np.eye(size) / WIDTH, np.zeros((2, 2, size))
        whitening[:count, :count] = np.where(constant[:, None], X.mean(0), np.diag(X.std(0))) / WIDTH
        scale = np.sqrt(np.mean(X**2, axis=0))
        carriers[0, :count], carriers[1, count:] = np.linalg.lstsq(X / scale, np.ones(len(X)))[0] / scale, 1
        shrinking[0, :count], shrinking[1, :count] = long_run, long_run * constant
        levels = rate * carriers @ whitening.T

        parameters = {name: from_json(own) for name, own in given.items() if name != "beta"}
        by_term = given.get("beta", {})
        coefficients = {j: from_json(by_term[term]) for j, term in enumerate(terms) if term in by_term}
        coefficients |= {count: parameters.pop("mu_xi")} if "mu_xi" in parameters else {}
        own = list(coefficients)
        whitening[own], levels[:, own], shrinking[:, own] = np.eye(size)[own], 0, 0
        return cls(whitening, rate, levels[0], levels[1], shrinking, float(long_run), parameters, coefficients)

    def centres(self, kappa: Any, rho: Any) -> Any:
        """Where the process rests at the overall rate."""
        return (1 - kappa - rho) * self.level + kappa / (1 - rho) * self.start_level

    def widths(self, kappa: Any, rho: Any) -> Any:
        return 1 - kappa * self.shrinking[0] - rho * self.shrinking[1]

    @property
    def usual(self) -> list[int]:
        """The places of the coefficients that have the default priors."""
        return [j for j in range(len(self.whitening)) if j not in self.coefficients]

    def standardised(self, beta: Floats, kappa: Floats, rho: Floats) -> Floats:
        """The values that have the independent priors."""
        lags = kappa[..., None], rho[..., None]
        return (beta @ self.whitening.T - self.centres(*lags)) / self.widths(*lags)

    def free_variables(self, beta: Floats, kappa: Floats, rho: Floats) -> dict[str, Floats]:
        """The graph's own, without which posterior predictive sampling would draw beta from its prior."""
        standard = self.standardised(beta, kappa, rho)
        own = {f"beta_{j}": standard[..., j] for j in self.coefficients}
        return own | ({"beta_standard": standard[..., self.usual]} if self.usual else {})

    def sigma_scale(self, name: str, kappa: Any) -> Any:
        """Of a sigma's half-normal prior; one if the sigma has a prior of its own."""
        if name in self.parameters or name == "sigma_xi":
            return 1.0
        return 1 - self.long_run * kappa if name == "sigma_tau" else (1 - self.long_run * kappa**2) ** 0.5

    @property
    def lags(self) -> dict[str, Prior]:
        """The user's priors of kappa and rho. Their product is cut off where |kappa| + |rho| reaches `EDGE`."""
        return {name: self.parameters[name] for name in LAGS if name in self.parameters}

    @property
    def rho_range(self) -> tuple[float, float]:
        """Under `lags`, the values that leave kappa some room."""
        (lowest, highest), (lower, upper) = map(self._range, LAGS)
        reach = EDGE - max(lowest, -highest, 0)
        return max(lower, -reach), min(upper, reach)

    def kappa_range(self, rho: Any) -> tuple[Any, Any]:
        """Under `lags`."""
        (lower, upper), room = self._range("kappa"), EDGE - _size(rho)
        return -_least(-lower, room), _least(upper, room)

    def _range(self, name: str) -> tuple[float, float]:
        lower, upper = density(self.parameters[name])[:2] if name in self.parameters else (-1, 1)
        return max(lower, -1), min(upper, 1)


def checked_priors(given: Any, parameters: Sequence[str], terms: Sequence[str]) -> dict[str, Any]:
    """What `priors=` gives, in the form that is saved."""
    own = by_name({} if given is None else given, "priors", [*parameters, "beta"])
    beta = own.pop("beta", {})
    beta = dict.fromkeys(terms, beta) if isinstance(beta, Prior) else by_name(beta, "priors['beta']", terms)
    for name, prior in (*own.items(), *beta.items()):
        if not isinstance(prior, Prior):
            raise InputError(f"The prior of {name!r} must be a tw.Prior, such as tw.Prior('Normal', mu=0, sigma=1).")
    for name, prior in own.items():
        if name not in (*LAGS, "mu_xi") and density(prior).lower < 0:
            raise InputError(f"{name} is positive, and {prior} is not. Use a prior such as Gamma or HalfNormal.")
    least = {name: max(density(own[name]).lower, -density(own[name]).upper, 0) for name in LAGS if name in own}
    if sum(least.values()) >= EDGE:
        raise InputError(
            f"A Bayesian panel needs |kappa| + |rho| < 1, which the prior of {' and of '.join(least)} rules out."
        )
    saved = {name: to_json(prior) for name, prior in own.items()}
    return saved | ({"beta": {term: to_json(prior) for term, prior in beta.items()}} if beta else {})


def _size(x: Any) -> Any:
    """|x|, in the plain arithmetic that a traced number has, and with a slope everywhere."""
    return (x * x + 1e-300) ** 0.5


def _least(a: Any, b: Any) -> Any:
    return (a + b - _size(a - b)) / 2
