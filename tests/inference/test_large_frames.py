"""What only large fits use, forced on a small map: a table of factors, a thinned factor, and strands."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from agreement import LIMIT
from framed import Framed
from maps import model, quiet_fit

from tests.models.regression.test_graph import assert_kernels_give_the_graphs_density
from tractwise.inference import layout
from tractwise.inference.chains import Run, Trace
from tractwise.inference.whitened import choice, sampler, tabulating, thinning
from tractwise.inference.whitened.frame import whiten

MODELS = [("poisson", "bym2"), ("poisson_lognormal", "car")]


def as_if_large(monkeypatch):
    monkeypatch.setattr(layout, "_LARGE", 0)
    monkeypatch.setattr(thinning, "_NEARLY_ALL", 1)
    monkeypatch.setattr(thinning, "_FEWEST", 0)
    monkeypatch.setattr(tabulating, "_FEWEST_ROWS", 0)
    monkeypatch.setattr(tabulating, "_MOST_ERROR", np.inf)


@pytest.mark.parametrize(("family", "spatial"), MODELS)
def test_a_tabulated_frame_is_exact_and_can_be_undone(areas, monkeypatch, family, spatial):
    as_if_large(monkeypatch)
    framed = Framed(layout.Layout((regression := model(areas, family, spatial))._spec.latent))
    theta, rng = framed.search.theta, np.random.default_rng(1)
    true = framed.frame(theta + 0.2)
    framed.expansion = tabulating.tabulated(framed.search, framed.expansion, theta, framed.search.root)
    frame = framed.frame(theta + 0.2)
    assert framed.target.pattern.incomplete and frame.skew.any() and not np.allclose(frame.factor, true.factor)
    assert_kernels_give_the_graphs_density(regression, framed=framed, spread=0.2)
    np.testing.assert_allclose(*framed.kicks_and_slopes(theta + 0.2), rtol=1e-4, atol=1e-3)
    latent = framed.point(frame, 30 * rng.normal(size=framed.size)).latent  # far enough to reach the warp's ends
    np.testing.assert_allclose(framed.point(frame, whiten(framed.target, frame, latent, rng)).latent, latent, atol=1e-6)


def test_strands_give_the_same_posterior_on_any_number_of_threads(areas, monkeypatch):
    regression, forks = model(areas, "poisson", "bym2"), []
    usual = quiet_fit(regression, draws=2000)
    as_if_large(monkeypatch)
    monkeypatch.setattr(tabulating, "_MOST_ERROR", 2.0)
    monkeypatch.setattr(thinning, "_FEWEST", 1000)
    monkeypatch.setattr(sampler, "_strands", lambda *rows: forks.append(rows) or 8)
    fit = quiet_fit(regression, ess=1500)
    with ThreadPoolExecutor(1) as executor:
        assert quiet_fit(regression, ess=1500, executor=executor).idata.equals(fit.idata)
    assert forks and fit.converged and fit.idata["posterior"].sizes["chain"] == 4
    one, other = (pd.concat([own.coefficients, own.parameters]) for own in (usual, fit))
    assert ((one["estimate"] - other["estimate"]).abs() < LIMIT * np.hypot(one["mcse"], other["mcse"])).all()
    np.testing.assert_allclose(one["se"], other["se"], rtol=0.1)


def test_strands_are_joined_end_to_end():
    values = np.arange(4 * 5 * 2.0).reshape(4, 5, 2)
    joined = Trace(Run(values.copy(), values.copy()), np.full(4, 3), 1).first(3).joined(2)
    np.testing.assert_array_equal(joined.run.kept, [np.vstack(values[:2, :3]), np.vstack(values[2:, :3])])


@pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
def test_chains_whose_mixing_was_not_measured_do_not_fork(areas, monkeypatch):
    as_if_large(monkeypatch)
    monkeypatch.setattr(sampler, "_strands", lambda *_: pytest.fail("It forked."))
    for seed in range(6):
        quiet_fit(model(areas), chains=1, tune=1, draws=200, seed=seed)


def test_a_thinned_factor_that_breaks_down_away_from_the_mode_is_given_up(areas, monkeypatch):
    as_if_large(monkeypatch)
    latent = model(areas, "poisson", "car")._spec.latent
    for away, thinned in ((1.5, True), (1e6, False)):
        monkeypatch.setattr(choice, "condition_number", lambda _, theta=None, away=away: 1.2 if theta is None else away)
        assert choice.opening(layout.Layout(latent)).layout.target.pattern.incomplete == thinned
