"""The panel's state as a sum of effects: lambda_t = level + F_t b + deviation_t + shared_t.

b holds the whitened coefficients. The level is the process's long run: ((1 - kappa) I - rho W) level = Xbar b + tau.
F is the rest of the covariates, filtered through the dynamics at a first estimate of kappa and rho. The equations
below are exact for any F. That one makes the deviations' prior nearly independent of the level and of b, which is what
a factor by modes in time needs. shared_t is what the period effects add up to.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from tractwise.arrays import Floats
from tractwise.inference.densities import Density
from tractwise.inference.latent import Block, Grid, LatentModel
from tractwise.inference.likelihoods import Outcome
from tractwise.inference.ranges import Ranges
from tractwise.inference.traced import Functions
from tractwise.linalg.inverse import Inverse
from tractwise.models.common.priors import Prior, density
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.models.panel.state.equations import Equations, System, Values
from tractwise.models.panel.state.padding import padding
from tractwise.models.panel.state.unknowns import Unknowns

RUN_UP = 12  # blank periods before an unconditional start, over which its covariance builds up
_FEW_CELLS = 1500  # up to which the whole factor is cheap, and theta may roam too far for one by modes
_FAINT = 0.06  # a mean count times sigma_e^2, below which the state is padded
_ROUNDING, _FADED = 1e-12, 1e-6


@dataclass(frozen=True, eq=False)
class State:
    """The effect `state` is the deviations between their pads, then the level, and xi if the start is unconditional.

    Either start but the conditional adds a last coefficient to its period in all areas: c, or mu_xi.
    """

    spec: PanelInputs
    unknowns: Unknowns  # which start at the first estimate

    @property
    def lead(self) -> int:
        """How many of the deviations' periods come before the counts'."""
        return RUN_UP * self.spec.unconditional

    @property
    def shape(self) -> tuple[int, int]:
        """Of the deviations."""
        return self.lead + len(self.spec.counts.y), self.spec.counts.y.shape[1]

    @property
    def pad(self) -> int:
        """How many periods of padding lie at each end of the deviations."""
        counts, variance = self.spec.counts, self.unknowns.start["sigma_e"] ** 2
        return int(counts.stationary and counts.y.size > _FEW_CELLS and counts.y.mean() * variance < _FAINT)

    @property
    def rate(self) -> float:
        """What the level is measured from."""
        return self.unknowns.priors.rate * (not self.spec.unconditional)

    @property
    def _jump(self) -> float:
        """c or mu_xi, for each unit of the last coefficient."""
        return 1 / self.unknowns.priors.whitening[-1, -1] if self.spec.unconditional else float(self.spec.stationary)

    @cached_property
    def covariates(self) -> tuple[Floats, Floats]:
        """Xbar, and X less that by period. The unconditional start's past has no covariates, so its Xbar is zero."""
        X = self.spec.counts.X @ np.linalg.inv(self.unknowns.priors.whitening)
        X = np.pad(X, [(self.lead, 0), (0, 0), (0, int(self.spec.stationary))])
        mean = X.mean(0) * (not self.spec.unconditional)
        return mean, np.where(np.abs(X - mean) > _ROUNDING * np.abs(X).max((0, 1)), X - mean, 0.0)

    @cached_property
    def filtered(self) -> Floats:
        """F, by period, area and coefficient."""
        start, F = self.unknowns.start, np.zeros_like(self.covariates[1])
        spread = Inverse.of(sp.csr_array(sp.eye_array(F.shape[1]) - start["rho"] * self.spec.W))
        for t, drift in enumerate(self.covariates[1]):
            F[t] = spread @ (start["kappa"] * F[t - 1] + drift)
            F[t, :, -1] += self._jump * (t == self.lead)
        # Rounded, so that a season's column is the very same in all areas, and what has faded takes no room.
        return np.where(np.abs(F) > _FADED * np.abs(F).max((0, 1)), F, 0).astype(np.float32).astype(float)

    def coefficients(self, b: Floats) -> Floats:
        """beta, and then any mu_xi."""
        whitening = self.unknowns.priors.whitening
        return b[..., : len(whitening)] @ np.linalg.inv(whitening).T

    @cached_property
    def model(self) -> LatentModel:
        counts, family, priors = self.spec.counts, self.spec.family, self.unknowns.priors
        y, size, F = counts.y.ravel(), counts.size.ravel(), self.filtered[self.lead :]
        seen, offset, terms = size > 0, family.offset(size), len(priors.whitening)
        # A coefficient's default prior depends on kappa, so it is among the state's equations.
        own = [density(priors.coefficients[j]) if j in priors.coefficients else Density() for j in range(terms)]
        return LatentModel(
            family.likelihood,
            Outcome.of(y, size, seen, family.constant(y[seen], size[seen]).sum()),
            Ranges.empty(),
            offset=offset + self.rate,
            X=F.reshape(len(y), -1),
            mixing=np.eye(F.shape[2]),
            coefficient_priors=(*own, *[density(Prior("Normal"))] * counts.stationary),
            parameters=self.unknowns.parameters,
            blocks=(self._state(), *([self._shared()] if counts.period_effects else [])),
            rough_eta=counts.rough_state().ravel() + offset,
            by_id=self._by_id(len(counts.y)),
        )

    def _by_id(self, periods: int) -> Any:
        return np.ravel(self.spec.counts.rank.argsort() + self.shape[1] * np.arange(periods)[:, None])

    def _state(self) -> Block:
        (periods, areas), counts, W, (mean, rest) = self.shape, self.spec.counts, self.spec.W, self.covariates
        cells, edge = periods * areas, self.pad * areas
        end, size = cells + 2 * edge, cells + 2 * edge + (1 + counts.unconditional) * areas
        z = sp.eye_array(size + mean.shape[1] + 1, format="csr")  # its rows pick the parts of (effect, b, 1)
        deviation, xi, b, one = z[edge : edge + cells], z[end + areas : size], z[size:-1], z[-1:]
        level = z[end : end + areas] + _times(np.full(areas, self.rate), one)

        moving = deviation + _times(self.filtered.reshape(cells, -1), b)  # lambda less the level
        settled, before = moving, _times(counts.before, one) - level
        if counts.needs_stationarity:
            jump = _times(np.full(areas, self._jump), b[-1:]) + (xi if counts.unconditional else 0)
            settled = moving - sp.eye_array(cells, areas, k=-self.lead * areas) @ jump
        later = slice(areas * counts.needs_stationarity, None)
        own = settled - _times(rest.reshape(cells, -1), b), -sp.vstack([before, moving[:-areas]], "csr")
        lagged = -sp.kron(sp.eye_array(periods), W, "csr") @ settled
        equations = [
            Equations([part[later] for part in (*own, lagged)], _lags, lambda v: v["sigma_e"] ** 2),  # eq. 2
            Equations([level - _times(mean, b), -level, -W @ level], _lags, lambda v: v["sigma_tau"] ** 2),
            *self._coefficients(b, one),
        ]
        if counts.needs_stationarity:
            start = settled[:areas], lagged[:areas]
            equations.append(Equations(start, lambda v: [_spread(v)], lambda v: _lasting(v) + counts.scatter))
        if counts.unconditional:
            equations.append(Equations([xi], lambda _: [], lambda v: v["sigma_xi"] ** 2))
        if self.pad:
            equations.append(padding(z[:end], W))

        loadings = (deviation + sp.vstack([z[end : end + areas]] * periods))[self.lead * areas :, :size]
        grid = Grid(periods + 2 * self.pad, areas, False, sp.csr_array((0, areas))) if cells > _FEW_CELLS else None
        system = System(self.unknowns, equations, self._log_terms)
        return system.block("state", sp.csr_array(loadings), self._by_id(size // areas), grid)

    def _coefficients(self, b: sp.csr_array, one: sp.csr_array) -> list[Equations]:
        """The default priors, with one set of equations for the coefficients whose widths shrink alike."""
        priors, alike = self.unknowns.priors, dict[tuple[float, ...], list[int]]()
        for j in priors.usual:
            alike.setdefault(tuple(priors.shrinking[:, j].tolist()), []).append(j)

        def equations(shrinking: tuple[float, ...], own: list[int]) -> Equations:
            return Equations(
                [b[own], _times(-priors.level[own], one), _times(-priors.start_level[own], one)],
                lambda v: [1 - v["kappa"] - v["rho"], v["kappa"] / (1 - v["rho"])],
                lambda v: (1 - shrinking[0] * v["kappa"] - shrinking[1] * v["rho"]) ** 2,
            )

        return [equations(*group) for group in alike.items()]

    def _log_terms(self, functions: Functions, values: Values) -> Any:
        (periods, areas), (kappa, rho), started = self.shape, _lags(values), self.spec.counts.needs_stationarity

        def determinant(of: Any) -> Any:
            """log|I - of W|."""
            islands = self.spec.W.diagonal().sum()
            return functions.look_up(self.spec.neighbours.determinant, of) + islands * functions.log(1 - of)

        of_level = areas * functions.log(1 - kappa) + determinant(rho / (1 - kappa))
        of_start = determinant(_spread(values)) if started else 0.0
        of_steps = (periods - started + 2 * self.pad) * determinant(rho)
        return of_steps + of_level + of_start + self.unknowns.log_prior(functions, values)

    def _shared(self) -> Block:
        """(1 - rho) shared_t - kappa shared_(t-1) is a period's effect, since each row of W sums to one."""
        (periods, areas), started = self.shape, int(self.spec.counts.needs_stationarity)
        every = sp.eye_array(length := periods + 2 * self.pad, format="csr")
        past = sp.eye_array(periods, k=-1, format="csr") @ (now := every[self.pad : self.pad + periods])
        equations = [
            Equations([now[started:], -past[started:], -now[started:]], _lags, lambda v: v["sigma_period"] ** 2)
        ]
        if started:
            equations.append(Equations([now[:1]], lambda _: [], lambda v: v["sigma_period"] ** 2 / _room(v)))
        if self.pad:  # one value's ends matter too little to need more than noise
            equations.append(Equations([every[[0, -1]]], lambda _: [], lambda v: v["sigma_period"] ** 2))
        system = System(self.unknowns, equations, lambda f, v: (periods - started) * f.log(1 - v["rho"]))
        loadings = now[np.repeat(np.arange(self.lead, periods), areas)]
        return system.block("shared", loadings, np.arange(length), Grid(length, 1, False, sp.csr_array((0, 1))))


def _times(columns: Floats, rows: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(columns.reshape(len(columns), -1)) @ rows


def _lags(values: Values) -> list[Any]:
    return [values["kappa"], values["rho"]]


def _room(values: Values) -> Any:
    return (1 - values["rho"]) ** 2 - values["kappa"] ** 2


def _spread(values: Values) -> Any:
    """The r of the stationary start."""
    return 1 - (_room(values) / (1 - values["kappa"] ** 2)) ** 0.5


def _lasting(values: Values) -> Any:
    return values["sigma_e"] ** 2 / (1 - values["kappa"] ** 2)
