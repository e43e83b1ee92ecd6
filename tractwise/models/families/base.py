"""What a family of outcome must say about itself.

Here `eta` is X beta + phi, without the exposure, and `extra` is the family's own parameter. If it has several,
they lie along the last axis.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from tractwise.arrays import Floats
from tractwise.data.design import Design
from tractwise.inference.latent import Role
from tractwise.inference.ranges import CountLaw
from tractwise.models.common.priors import Prior

type Extra = Floats | float


class Unknown(NamedTuple):
    """A parameter other than a coefficient."""

    name: str
    role: Role
    meaning: str
    default: Prior
    crimestat: Prior
    start: float
    variance_power: int = 0  # this and the next are as in `latent.Parameter`
    shapes: str | None = None


VAGUE = {"alpha": 0.01, "beta": 0.01}
NOISE = Unknown(
    "sigma",
    Role.NOISE,
    "sd of the independent error",
    Prior("HalfNormal", sigma=1),
    Prior("GammaPrecision", **VAGUE),
    0.4,
    2,
)


class Family:
    title: str
    equation: str
    size_option: str | None = None  # the argument that gives each area's size
    link: str = "log"  # a key of `graph.LINKS`
    ratio: str | None = None  # what exp(coefficient) is called
    likelihood: Any
    maximise: Any  # an `ml.Maximiser` of the likelihood without any independent error
    has_maximum: bool = True  # whether that is the family's own likelihood
    has_posterior: bool = True
    can_be_lagged: bool = False  # whether an outcome can be regressed on its neighbours' (eq. 19.2)
    outcome_type: type = np.int64
    largest_sampled: float = np.inf  # outcome
    depends_on_unit: bool = False  # whether the outcome's unit changes the likelihood's shape
    law: CountLaw | None = None  # of the counts given any error e, if they can be suppressed or zero-inflated
    has_own_term: bool = False  # whether `own_rate` reads the outcome
    is_poisson_mixture: bool = False  # whether it has a `poisson_mean`
    caveat: str | None = None

    def check(self, design: Design, size: str | None) -> None:
        """Refuse an outcome that the family cannot have produced."""

    def check_sizes(self, design: Design, size: str | None) -> None:
        """Refuse sizes that the family cannot take."""

    def sides(self, y: Floats, size: Floats) -> Floats:
        """-1 where the outcome is the least that it can be, 1 where it is the most, and else 0."""
        return np.zeros(len(y))

    def unknowns(self, scale: float) -> tuple[Unknown, ...]:
        return ()

    def offset(self, size: Floats) -> Floats:
        return np.zeros(len(size))

    def rough_eta(self, y: Any, size: Any) -> Any:
        """An eta near the one that would give y."""
        raise NotImplementedError

    def scales(self, design: Design) -> tuple[float, float]:
        """How much eta can be expected to vary in all, and beyond the covariates."""
        return 1.0, 1.0

    def constant(self, y: Floats, size: Floats) -> Floats:
        """The part of the log likelihood that no parameter enters."""
        raise NotImplementedError

    def observe(self, pm: Any, name: str, mean: Any, trials: Any, extra: Any, **data: Any) -> Any:
        """Add the outcome to the PyMC graph, and return it. `mean` is the inverse `link` of eta, e and the offset."""
        raise NotImplementedError

    def log_mass(self, pt: Any, y: Any, size: Any, eta: Any, dispersion: Any) -> Any:
        """The log probability of y under `law`, as a PyTensor expression. Here eta holds the offset and any error e."""
        raise NotImplementedError

    def given_error(self, extra: Extra) -> tuple["Family", Extra]:
        """The family of the outcome once eta holds the independent error, and that family's `extra`."""
        return self, extra

    def rate(self, eta: Floats, extra: Extra) -> Floats:
        """The expected outcome for each unit of size."""
        raise NotImplementedError

    def own_rate(self, rng: np.random.Generator, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        """Draws of the rate with the area's own independent term, given its outcome. Here eta holds any error e."""
        return self.rate(eta, extra)

    def variance(self, mean: Floats, size: Floats, extra: Extra) -> Floats:
        """The variance function that scales Pearson's residuals."""
        raise NotImplementedError

    def log_likelihood(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        raise NotImplementedError

    def integrated(self, y: Floats, size: Floats, eta: Floats, variance: Extra, extra: Extra) -> Floats:
        """The log likelihood when eta is uncertain: normal, with this variance."""
        raise NotImplementedError

    def deviance(self, y: Floats, size: Floats, eta: Floats, extra: Extra) -> Floats:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Any:
        raise NotImplementedError

    def poisson_mean(self, rng: np.random.Generator, size: Floats, eta: Floats, extra: Extra) -> Floats:
        """Draws of the mean given which the outcome is Poisson."""
        raise NotImplementedError

    def multiplier(self, extra: Extra) -> Any:
        """gamma, if the variance is mu + gamma mu^2 (Up. 2.44)."""
        return None

    def tests(self, design: Design, statistics: dict[str, float], extra: Extra) -> dict[str, float]:
        """The measures that follow from the deviance and Pearson's chi-square, given some degrees of freedom."""
        freedom, tests = statistics["degrees_of_freedom"], {}
        for name in ("deviance", "pearson_chi2"):
            tests[f"{name}_p"] = chdtrc(freedom, max(statistics[name], 0))
            tests[f"adjusted_{name}"] = statistics[name] / freedom
        return tests

    def _refined_peak(self, y: Floats, size: Floats, eta: Floats, extra: Extra, width: Floats) -> Floats:
        """The eta that maximises each log likelihood, by Newton's method from within a `width` of it."""
        step = 0.05 * width
        for _ in range(3):
            left, middle, right = (self.log_likelihood(y, size, eta + side * step, extra) for side in (-1, 0, 1))
            bend = 2 * (left + right - 2 * middle)  # negative, unless a huge count's rounding hides it
            eta = eta - np.divide(step * (right - left), bend, out=np.zeros(len(y)), where=bend < 0)
        return eta
