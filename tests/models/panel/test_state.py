"""The panel's state as an effect of the engine, against the PyMC graph and dense algebra."""

import numpy as np
import pytest
from panels import lattice, model, simulate
from pymc.model.transform.conditioning import remove_value_transforms
from statsmodels.tools.numdiff import approx_fprime

import tractwise as tw
from tractwise.inference.layout import Layout
from tractwise.inference.likelihoods import compiled
from tractwise.inference.sampling import Draws
from tractwise.inference.whitened.building import build
from tractwise.inference.whitened.expansion import Anchor, around
from tractwise.inference.whitened.frame import locate
from tractwise.inference.whitened.start import Search
from tractwise.linalg.cholesky import storage
from tractwise.models.panel.state.effect import State
from tractwise.models.panel.state.sampling import posterior_of
from tractwise.models.panel.state.unknowns import Unknowns

C = lattice(2) + np.pad([[0, 0, 0, 1], [0] * 4, [0] * 4, [1, 0, 0, 0]], (0, 1))  # irregular, with an island
OWN = {
    "kappa": tw.Prior("Beta", alpha=2, beta=3),
    "rho": tw.Prior("StudentT", nu=4, mu=0.1, sigma=0.3),
    "sigma_e": tw.Prior("Exponential", lam=2),
    "psi": tw.Prior("Gamma", alpha=3, beta=0.2),
    "beta": {"poverty": tw.Prior("Laplace", mu=0.3, b=0.5)},
}


def small(**options):
    data = simulate(C, periods=5)
    data["count"] = data["count"].mask(data.index == 12).mask(data.index == 13, 0)
    return model(data, "count ~ np.log1p(minor) + poverty", weights=C, exposure="people", **options)


class Engine:
    """At one theta, which is not the first estimate. Positions are x = (the effects, b), in the model's own order."""

    def __init__(self, panel, theta):
        self.state = State(panel._spec, Unknowns.of(panel._spec, panel._spec.priors))
        self.model = self.state.model
        self.theta, self.layout = theta[: len(self.model.parameters)], Layout(self.model, whole=True)
        self.drawn = self.parameters(self.theta)
        self.ends = np.cumsum([len(block.by_id) for block in self.model.blocks])
        self.size = self.layout.target.size

    def parameters(self, theta):
        named = self.layout.scalars(np.r_[np.zeros(self.layout.target.size), theta])
        return {name: float(named[name]) for name in self.state.unknowns.names}

    def draw(self, whole, rng):
        """A position, and the compiled log density of it and theta."""
        layout = Layout(self.model, whole=whole)
        target, likelihood = layout.target, compiled(self.model.likelihood)
        assert layout.by_modes != whole
        expansion = around(target, Anchor.plain(target, self.model.rough_eta[layout.rows]), 3)
        frame = build(likelihood, target, expansion, self.theta, storage(target.pattern))

        def at(z):
            point = locate(likelihood, target, frame, z, True)
            named = layout.variables(np.r_[point.latent, self.theta])
            names = [block.variables[0] for block in self.model.blocks]
            return np.concatenate([named[name] for name in (*names, "beta")]), point.log_density

        x, value = at(z := 0.5 * rng.standard_normal(self.size))
        return x, value - np.linalg.slogdet([at(z + step)[0] - x for step in np.eye(self.size)])[1]

    def posterior(self, positions):
        *effects, b = np.split(positions[None], self.ends, axis=2)
        named = dict(zip(("state", "shared"), effects, strict=False)) | {"beta": b}
        named |= {name: np.full(b.shape[:2], value) for name, value in self.drawn.items()}
        return posterior_of(self.state, Draws(named, {}, 0))

    def states(self, positions):
        """lambda, by position and cell."""
        *effects, b = np.split(positions, self.ends, axis=1)
        eta = sum(u @ block.loadings.T for u, block in zip(effects, self.model.blocks, strict=True))
        return eta + b @ self.model.X.T + self.state.rate

    def normal(self):
        """The mean and covariance of x under the blocks' dense precision, times a standard normal for each b."""
        form, tail = np.zeros((self.size + 1,) * 2), np.arange(self.ends[-1], self.size + 1)
        form[tail[:-1], tail[:-1]] = 1
        for block, end in zip(self.model.blocks, self.ends, strict=True):
            for weight, part in zip(block.weights(*self.drawn.values()), block.parts, strict=True):
                own = np.r_[end - len(block.by_id) : end, tail][: part.shape[0]]
                form[np.ix_(own, own)] += weight * part.toarray()
        covariance = np.linalg.inv(form[:-1, :-1])
        return -covariance @ form[:-1, -1], covariance


def log_normal(x, mean, covariance):
    return -(np.linalg.slogdet(2 * np.pi * covariance)[1] + (x - mean) @ np.linalg.solve(covariance, x - mean)) / 2


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"initial": initial, "period_effects": shocks, "family": ("poisson", "poisson_gamma")[(k + shocks) % 2]}
            for k, initial in enumerate(("stationary", "conditional", "unconditional"))
            for shocks in (False, True)
        ),
        {"family": "poisson_gamma", "priors": OWN},
        *({"padded": "padded", "period_effects": shocks} for shocks in (False, True)),
        {"initial": "unconditional", "priors": {"beta": tw.Prior("Normal", mu=1, sigma=2), "mu_xi": OWN["rho"]}},
    ],
    ids=lambda options: "-".join(str(value)[:13] for value in options.values()),
)
@pytest.mark.slow
def test_the_engine_has_the_graphs_density(options, monkeypatch):
    """The graph integrates out c, the period effects and what precedes an unconditional start; here algebra does."""
    monkeypatch.setattr("tractwise.models.panel.state.effect._FEW_CELLS", 0)
    monkeypatch.setattr("tractwise.models.panel.state.effect._FAINT", np.inf if "padded" in options else 0)
    panel, rng = small(**{name: own for name, own in options.items() if name != "padded"}), np.random.default_rng(0)
    engine, spec, graph = Engine(panel, np.array([0.9, 0.4, -0.5, -0.8, -1.0, -0.3, 0.5])), panel._spec, panel.pymc
    assert engine.state.pad == ("padded" in options)
    values, areas = engine.state.unknowns.reported(engine.drawn), len(C)
    log_density = remove_value_transforms(graph).compile_logp(mode="FAST_COMPILE")

    def free_variables(positions):
        found, states = engine.posterior(positions), engine.states(positions).reshape(len(positions), -1, areas)
        np.testing.assert_allclose(found.states[:-1], states[:, int(spec.stationary) :].transpose(1, 2, 0), atol=1e-5)
        np.testing.assert_allclose([found.first[0], found.last[0]], [states[:, 0], states[:, -1]], atol=1e-10)
        lags = (found.parameters[name][0] for name in ("kappa", "rho"))
        named = spec.priors.free_variables(found.beta[0], *lags) | {"tau": found.tau[0]}
        return named | (
            {"lambda_start": states[:, 0], "lambda": states[:, 1:]} if spec.stationary else {"lambda": states}
        )

    corners = np.eye(engine.size + 1, engine.size, k=-1)
    images = np.column_stack([own.reshape(len(corners), -1) for own in free_variables(corners).values()])
    (mean, covariance), origin, M = engine.normal(), images[0], (images[1:] - images[0]).T
    slopes = approx_fprime(
        engine.theta,
        lambda t: np.array([*engine.state.unknowns.reported(engine.parameters(t)).values()]),
        centered=True,
    )
    for whole in (True, False):
        x, ours = engine.draw(whole, rng)
        ours -= log_normal(x, mean, covariance) - log_normal(origin + M @ x, origin + M @ mean, M @ covariance @ M.T)
        point = values | {name: own[0] for name, own in free_variables(x[None]).items()}
        theirs = log_density(point)
        assert ours - np.linalg.slogdet(slopes)[1] == pytest.approx(theirs, abs=1e-5)


def test_pads_bring_a_factor_by_modes_nearer_to_a_faint_panels_posterior(monkeypatch):
    """Under a perfect frame, every z has the same importance weight."""
    settled = simulate(lattice(10), 36, intercept=-0.7)[20 * len(lattice(10)) :]  # its start has high counts
    panel, spreads = model(settled, "count ~ 1", weights=lattice(10)), {}
    for faint in (0, np.inf):
        monkeypatch.setattr("tractwise.models.panel.state.effect._FAINT", faint)
        unknowns = Unknowns.of(panel._spec, panel._spec.priors).starting_at(np.array([1.5, 0.2, -0.7, -0.9]))
        search = Search(Layout((state := State(panel._spec, unknowns)).model))
        anchor, zs = search.anchoring.found(search.anchor, search.theta), search.normals(100)
        weights = search.heights(search.anchoring.held(anchor), zs, [search.theta])[0] + np.sum(zs**2, axis=1) / 2
        spreads[state.pad] = weights.var()
    assert spreads[1] < spreads[0] / 2
