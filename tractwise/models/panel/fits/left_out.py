"""Each cell's count when its own state is let go: that state is normal, given the rest of a draw.

A cell's lambda enters the errors of eq. 2 in its own period and in the next, and no other cell's count. The first
period of the unconditional start has a dense law instead, so there a draw's state is kept as it is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tractwise.arrays import Floats
from tractwise.inference.sampling import workers
from tractwise.linalg.threads import cores
from tractwise.models.common.draws import flattened
from tractwise.models.panel.spec.specification import PanelInputs
from tractwise.models.panel.state.paths import StatePaths

_BLOCK = 2**15  # draws times cells
_KEPT = 1e-12  # the variance of a state that is not let go


def variables_of(spec: PanelInputs) -> dict[str, list[str]]:
    """Those that the state's law is made from, and their own dimensions."""
    by_area = ["tau", *["lambda_start"] * spec.stationary]
    return {"beta": ["term"]} | {name: ["area"] for name in by_area} | {name: [] for name in spec.parameters}


@dataclass(frozen=True)
class LeftOutCells:
    """Its results are by draw and by observed cell of the modelled periods."""

    spec: PanelInputs
    paths: StatePaths
    draws: dict[str, Any]  # with a row for each; `chain` and `draw` say which of the paths it is

    @classmethod
    def of(cls, spec: PanelInputs, paths: StatePaths, posterior: Any) -> "LeftOutCells":
        chain, draw = np.meshgrid(posterior["chain"], posterior["draw"], indexing="ij")
        named = {name: posterior[name].to_numpy() for name in variables_of(spec)}
        return cls(spec, paths, flattened(named | {"chain": chain, "draw": draw}))

    def log_likelihood(self) -> Floats:
        y = self.spec.outcomes["y"][0].ravel().astype(float)
        return self._by_block(lambda _, *law: self.spec.family.integrated(y, *law))

    def replicates(self, seed: int) -> Floats:
        def draw(first: int, size: Floats, mean: Floats, variance: Floats, extra: Any) -> Floats:
            rng = np.random.default_rng([seed, 9, first])
            return self.spec.family.draw(rng, size, rng.normal(mean, np.sqrt(variance)), extra)

        return self._by_block(draw)

    def _by_block(self, measure: Callable[..., Floats]) -> Floats:
        spec, count = self.spec, len(self.draws["beta"])
        seen = ~np.isnan(spec.observed[spec.first :])
        result, length = np.empty((count, seen.sum())), max(_BLOCK // seen.size, 1)

        def fill(first: int) -> None:
            some = {name: values[first : first + length] for name, values in self.draws.items()}
            mean, variance = _moments(spec, some, self.paths.at(some["chain"][:, 0], some["draw"][:, 0]))
            extra = next((some[name] for name in spec.extra_names), 1.0)
            law = spec.size[spec.first :][seen], mean[:, seen], variance[:, seen], extra
            result[first : first + length] = measure(first, *law)

        with workers(None, cores()) as pool:
            list(pool.map(fill, range(0, count, length)))
        return result


def _moments(spec: PanelInputs, draws: dict[str, Floats], states: Floats) -> tuple[Floats, Floats]:
    """Of each cell's state given all the others, by draw, period and area."""
    W, areas = spec.W, states.shape[2]
    kappa, rho, sigma = (draws[name][..., None] for name in ("kappa", "rho", "sigma_e"))
    growth = areas * (draws["sigma_period"][..., None] / sigma) ** 2 if spec.options.period_effects else 0.0
    shared = growth / (1 + growth)  # the share of a period's mean error that its period effect accounts for

    def less_neighbours(cells: Floats, weights: Any) -> Floats:
        return cells - rho * (weights @ cells.reshape(-1, areas).T).T.reshape(cells.shape)

    before = np.broadcast_to(draws.get("lambda_start", spec.counts.before), states[:, 0].shape)
    past = np.concatenate([before[:, None], states[:, :-1]], axis=1)
    drift = np.tensordot(draws["beta"], spec.X, (1, 2)) + draws["tau"][:, None]
    errors = less_neighbours(states, W) - kappa * past - drift
    errors -= shared * errors.mean(2, keepdims=True)
    slope = less_neighbours(errors, W.T)
    slope[:, :-1] -= kappa * errors[:, 1:]
    own = 1 - 2 * rho * W.diagonal() + rho**2 * W.power(2).sum(0) - shared * (1 - rho * W.sum(0)) ** 2 / areas
    has_next = np.arange(1, states.shape[1] + 1)[:, None] < states.shape[1]
    curvature = own + has_next * kappa**2 * (1 - shared / areas)
    mean, variance = states - slope / curvature, sigma**2 / curvature
    if spec.unconditional:
        mean[:, 0], variance[:, 0] = states[:, 0], _KEPT
    return mean, variance
