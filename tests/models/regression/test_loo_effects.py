"""Leave-one-out under any sum of effects, against dense algebra, closed forms and real refits."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import stats
from scipy.linalg import block_diag, null_space, orth
from scipy.special import logsumexp

import tractwise as tw
from benchmarks.held_out import AREAS, CASES, EDGES, measure, simulate
from tractwise.inference.latent import Block
from tractwise.models.regression.summaries.leave_one_out import integrated_likelihood, is_approximate
from tractwise.models.regression.summaries.own_effects import OwnEffects

pytestmark = pytest.mark.filterwarnings("ignore::tractwise.ConvergenceWarning")
QUICK = {"draws": 150, "chains": 2, "tune": 100, "max_iterations": 150, "seed": 1, "progress": False}
MAP = {"weights": EDGES, "ids": "area"}


def along_moves(A, Q, C, moves, u, y, sigma, row):
    """The normal of one row's eta, given the other rows and u off the span of the projected moves."""
    allowed = null_space(C) if len(C) else np.eye(len(u))
    span = orth(allowed @ allowed.T @ np.array(moves).T, 1e-9)
    others, reach = np.delete(A, row, 0) @ span, A[row] @ span
    covariance = np.linalg.inv(span.T @ Q @ span + others.T @ others / sigma**2)
    pull = others.T @ np.delete(y - A @ u, row) / sigma**2 - span.T @ Q @ u
    return A[row] @ u + reach @ covariance @ pull, reach @ covariance @ reach


@pytest.mark.parametrize("spatial", ["bym2", "icar", "leroux", "sar"])
def test_a_normal_rows_integral_is_exact_under_every_kind_of_effect(spatial):
    rng, data = np.random.default_rng(1), simulate(5, 2, 0, True)
    formula = "count ~ s(x) + varying(size) + (1 | district)"
    spec = tw.Regression(formula, data, "normal", spatial=spatial, strata="sex", **MAP)._spec
    blocks, design = spec.latent.blocks, spec.design
    draws = {name: rng.uniform(0.3, 0.9, (1, 3, 1)) for name in spec.priors.parameters}
    draws["beta"] = rng.normal(size=(1, 3, len(design.terms)))
    for block in blocks:
        u, C = rng.normal(size=(1, 3, block.loadings.shape[1])), block.constraints.toarray()
        draws |= dict(zip(block.variables, np.split(u - u @ C.T @ C, len(block.variables), -1), strict=True))
    found, at = (
        integrated_likelihood(spec, draws, design, design.informative)[1],
        {k: v[0, 1] for k, v in draws.items()},
    )
    A, C = np.hstack([b.loadings.toarray() for b in blocks]), block_diag(*(b.constraints.toarray() for b in blocks))
    weights = [b.weights(*(at[name][0] for name in b.parameters)) for b in blocks]
    Q = block_diag(*(sum(map(np.multiply, w, (p.toarray() for p in b.parts))) for w, b in zip(weights, blocks)))  # noqa: B905
    u = np.concatenate([at[name] for b in blocks for name in b.variables])
    y, sigma = design.y - design.X @ at["beta"], at["sigma"][0]
    for row in range(len(y)):
        owns = [b.loadings[[row]].toarray()[:, : len(at[b.variables[0]])] for b in blocks for _ in b.variables]
        mean, variance = along_moves(A, Q, C, block_diag(*owns), u, y, sigma, row)
        assert found[row] == pytest.approx(stats.norm.logpdf(y[row], mean, np.sqrt(variance + sigma**2)), abs=1e-5)


def test_constraints_by_area_and_by_period_are_both_kept():
    rng, (areas, periods) = np.random.default_rng(2), (5, 4)
    walk, links = (np.diff(np.eye(n), axis=0).T @ np.diff(np.eye(n), axis=0) for n in (periods, areas))
    Q, A = np.kron(walk, links), np.eye(areas * periods)
    C = null_space(Q).T
    block = Block(("u",), (), sp.csr_array(A), [sp.csr_array(Q)], lambda: [2.0], None, sp.csr_array(C), None)
    u, y, own = Q @ rng.normal(size=len(A)), rng.normal(size=len(A)), OwnEffects([block], np.arange(len(A)))
    shift, variance = own.moments({"u": u[None]}, (y - u)[None] / 0.25, own.of_others(np.full(len(A), 4.0)))
    expected = [along_moves(A, 2 * Q, C, A[[row]], u, y, 0.5, row) for row in range(len(A))]
    np.testing.assert_allclose(np.c_[u + shift[0], variance[0]], expected, atol=1e-10)


def test_only_shared_effects_are_called_approximate():
    def approximate(spatial, strata=1):
        options = {"spatial": spatial, "strata": "sex" if strata > 1 else None}
        return is_approximate(tw.Regression("count ~ x", simulate(5, strata, 0, False), **MAP, **options)._spec)

    assert not any(map(approximate, [None, "bym2", "leroux", "car"]))
    assert approximate("icar") and approximate("car", 2)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["ICAR, about 50", "BYM2, groups, 2 strata, 1 to 4 suppressed"])
def test_loo_matches_refits_that_leave_one_row_out(case):
    last = AREAS * CASES[case].get("strata", 1) - 1
    found = measure(**CASES[case], rows=[0, 6, last - 2, last], draws=2500)  # the last two are the pair and the island
    assert ((found["loo"] - found["refit"]).abs() < 4 * np.sqrt(2) * found["error"] + 0.03).all(), found


def suppressed_fit(formula="count ~ x", ends=(1, 4), **options):
    data = simulate(5, 2, 0.1, True)
    data["count"] = data["count"].mask(data["count"].between(1, 4))
    options |= {"strata": "sex", "exposure": "size", "suppressed": ends}
    return data, tw.Regression(formula, data, "poisson", **MAP, **options).fit(**QUICK)


def test_a_suppressed_row_is_scored_by_its_range():
    data, fit = suppressed_fit(zero_inflated=True)
    posterior = az.extract(fit.idata)
    law = stats.poisson(data["size"].to_numpy() * np.exp(posterior["beta"].to_numpy().T @ [data["x"] ** 0, data["x"]]))
    counted = np.where(data["count"].isna(), law.cdf(4) - law.cdf(0), law.pmf(data["count"]))
    share = posterior["zero_share"].to_numpy()[:, None]
    expected = np.log((1 - share) * counted + share * (data["count"] == 0).to_numpy())
    np.testing.assert_allclose(np.concatenate(fit.idata["log_likelihood"]["y"].to_numpy()), expected, atol=1e-8)
    np.testing.assert_allclose(fit.loo().elpd_i, -logsumexp(-expected, 0, 1 / len(expected)), atol=0.1)


@pytest.mark.slow
def test_the_new_models_are_compared_and_cross_validated(tmp_path):
    (data, rich), plain = suppressed_fit("count ~ s(x) + (1 | district)", spatial="bym2"), suppressed_fit()[1]
    rich.save(tmp_path / "rich.nc")
    table = tw.compare({"plain": plain, "rich": tw.load(tmp_path / "rich.nc")})
    assert list(table.index) == ["rich", "plain"] and table["elpd"]["rich"] == pytest.approx(rich.loo().elpd)
    assert any(note.startswith("In rich, rows share effects") for note in table.attrs["notes"])
    result = tw.cross_validate(rich, 2, progress=False)
    rows = result.predictions
    assert (rows.groupby("area")["fold"].nunique() == 1).all() and np.isfinite(rows[["elpd", "mean"]]).all(axis=None)
    np.testing.assert_array_equal(rows["observed"], data["count"])
    assert len(tw.compare({"rich": result, "plain": plain}, "cv", progress=False)) == 2


def test_fits_that_see_different_outcomes_are_refused():
    (data, fit), options = suppressed_fit(), {"ids": "area", "exposure": "size"}
    with pytest.warns(UserWarning, match="as if hidden"):
        blind = tw.Regression("count ~ x", data.assign(count=data["count"]), strata="sex", **options).fit(**QUICK)
    totals = tw.Regression("count ~ x", data.groupby("area", as_index=False).sum(), **options).fit(**QUICK)
    refusals = {"only one has a suppressed": blind, "1 to 4 in one and 1 to 3": suppressed_fit(ends=(1, 3))[1]}
    for words, other in (refusals | {"a row for each area": totals}).items():
        with pytest.raises(tw.InputError, match=words):
            tw.compare({"ours": fit, "theirs": other})


def test_a_fold_is_scored_as_by_plain_averaging_over_a_refit():
    data = simulate(2, 2, 0, True).assign(fold=lambda rows: rows["area"].isin([5, 9]))
    options = {"spatial": "icar", "strata": "sex", "exposure": "size", **MAP}

    def fit(table, **settings):
        return tw.Regression("count ~ x", table, "poisson", **options).fit(**settings)

    ours = tw.cross_validate(fit(data, **QUICK), "fold", progress=False).predictions.query("fold")["elpd"]
    hidden = data[data["fold"]]
    draws = az.extract(fit(data.assign(count=data["count"].mask(data["fold"])), seed=1, progress=False).idata)
    eta = draws["beta"].to_numpy().T @ [hidden["x"] ** 0, hidden["x"]] + draws["phi"].to_numpy()[hidden["area"]].T
    chances = pd.DataFrame(stats.poisson.pmf(hidden["count"], hidden["size"].to_numpy() * np.exp(eta)))
    np.testing.assert_allclose(ours, np.log(chances.mean()), atol=0.1)
