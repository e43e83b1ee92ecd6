"""The step methods read any graph of a supported family over our effects, and refuse every other.

Making a step holds what it read to the graph's own log density, so a step that is made has passed that check.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import space_time
from maps import SIZE, adjacency, model, precision, quiet_fit, simulate
from scipy import sparse, stats

import tractwise as tw
from tractwise.models.regression.reading import assembly

AREAS, C = simulate(), sparse.csr_array(adjacency())
x, people, count = (AREAS[name].to_numpy() for name in ("poverty", "people", "count"))
X, zone = np.column_stack([np.ones(SIZE), x]), pd.factorize(AREAS["zone"])[0]
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1, "cores": 1, "chains": 1}
QUIET |= {"compile_kwargs": {"mode": "FAST_COMPILE"}}


def car(**given):
    rho = given.pop("rho") if "rho" in given else pm.Uniform("rho")
    tau = given.pop("tau") if "tau" in given else pm.Gamma("tau", 2, 1)
    return tw.CAR("phi", weights=C, rho=rho, tau=tau, **given)


def line():
    return pm.Normal("a", -5, 2) + pm.Normal("b", 0, 0.1) * x


def counts(eta):
    pm.Poisson("y", people * pt.exp(eta), observed=count)


def two_periods():
    area, period = np.tile(np.arange(SIZE), 2), np.repeat([0, 1], SIZE)
    eta = pm.StudentT("level", nu=4, mu=-5, sigma=[1, 2])[pm.Data("period", period)] + car()[area]
    pm.Poisson("y", pt.exp(eta + np.log(people[area])), observed=np.tile(count, 2))


def as_a_matrix():
    phi = tw.ICAR("phi", weights=C, sd=pm.Exponential("sd", 3))
    eta = pm.Laplace("level", -5, 1, shape=2)[:, None] + pm.Deterministic("centred", phi - phi.mean())
    pm.NegativeBinomial("y", mu=pt.exp(eta) * people, alpha=pm.HalfCauchy("psi", 5), observed=np.stack([count, count]))


def bym_by_hand():
    u, v, share = tw.ICAR("u", weights=C), pm.Normal("v", shape=SIZE), pm.Beta("share", 2, 2)
    counts(line() + pm.HalfNormal("sd") * (pt.sqrt(share) * u + pt.sqrt(1 - share) * v))


def centred_hierarchy():
    phi = car(mu=pt.dot(X, pm.Cauchy("b", 0, [3, 0.1])), tau=pm.HalfStudentT("sd", nu=3, sigma=1) ** -2)
    counts(pm.Normal("eta", phi, tau=pm.Gamma("precision", 2, 0.1)))


def groups():
    by_zone = pm.Normal("by_zone", pm.Normal("level"), pm.InverseGamma("sd", 3, 1), shape=3)
    phi = tw.Leroux("phi", weights=C, rho=pm.TruncatedNormal("rho", 0.5, 1, lower=0, upper=1), tau=2)
    slopes = pt.stack([pm.Normal("b"), pm.Normal("c")])
    eta = by_zone[zone] + (np.column_stack([x, x**2 / 40]) * slopes).sum(1) / 40 - phi
    pm.Binomial("y", AREAS["tested"].to_numpy(), logit_p=eta, observed=AREAS["cases"])


def no_exposure_in_one_area():
    mean = np.r_[0, people[1:]] * pt.exp(line() + tw.SAR("phi", weights=C, rho=0.5, tau=pm.LogNormal("tau")))
    pm.NegativeBinomial("y", mu=mean, alpha=7, observed=np.r_[0, count[1:]])


def yes_or_no():
    phi = tw.BYM2("phi", weights=C, sd=pm.HalfNormal("sd"), share=pm.Uniform("share"))
    pm.Bernoulli("y", pm.math.invlogit(pm.Normal("b", shape=2) @ X.T / 20 + phi), observed=count > 10)


def no_coefficients():
    pm.Poisson("y", people / 200 * pt.exp(car(rho=0.9, tau=2)), observed=count)


def by_einsum_and_a_sparse_matrix():
    members = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(np.eye(3)[zone]))
    by_zone = pytensor.sparse.structured_dot(members, pm.Normal("by_zone", shape=(3, 1)))[:, 0]
    counts(pt.einsum("ij,j->i", X / 40, pm.Normal("b", shape=2)) + pt.where(x > 20, by_zone, 0))


ZEROS = np.where(np.arange(SIZE) % 4, count, 0)


def inflated(psi, eta):
    pm.ZeroInflatedPoisson("y", psi, people * pt.exp(eta), observed=ZEROS)


def a_share_of_zeros():
    psi, mean = 1 - pm.Beta("zeros", 1, 3), people * pt.exp(line() + car())
    pm.ZeroInflatedNegativeBinomial("y", psi, mu=mean, alpha=pm.HalfCauchy("k", 5), observed=ZEROS)


def a_share_of_counts():
    psi = pm.Deterministic("psi", pm.TruncatedNormal("counted", 0.8, 0.2, lower=0.3, upper=0.95))
    pm.ZeroInflatedBinomial("y", psi, people.astype(int), pm.math.invlogit(line() + car()), observed=ZEROS)


def a_mixture_of_known_shares():
    pm.Mixture("y", [0.7, 0.3], [pm.Poisson.dist(people * pt.exp(line())), pm.DiracDelta.dist(0)], observed=ZEROS)


def moves(graph, step):
    """Whether a few steps move every variable, and keep the graph's density finite."""
    first = point = graph.initial_point()
    for _ in range(3):
        point = step.step(point)[0]
    is_finite = np.isfinite(graph.compile_logp(mode="FAST_COMPILE")(point))
    return is_finite and all((point[name] != first[name]).any() for name in first)


@pytest.mark.parametrize(
    "write",
    [
        two_periods,
        as_a_matrix,
        bym_by_hand,
        centred_hierarchy,
        groups,
        no_exposure_in_one_area,
        yes_or_no,
        no_coefficients,
        by_einsum_and_a_sparse_matrix,
        a_share_of_zeros,
        a_share_of_counts,
        a_mixture_of_known_shares,
    ],
)
def test_a_model_may_be_written_in_any_linear_way(write):
    with pm.Model() as graph:
        write()
        assert moves(graph, tw.WhitenedStep())


NEAR_MISSES = {
    "Pow to b": lambda: counts(pm.Normal("b") ** 2 * x + car()),
    "Mul to .*b": lambda: counts(pm.Normal("b") * car()),
    "potential .pull.": lambda: (counts(line() + (phi := car())), pm.Potential("pull", -(phi.sum() ** 2))),
    "prior of tau depends": lambda: counts(car(rho=(rho := pm.Uniform("rho")), tau=pm.Gamma("tau", 2, rho))),
    "prior of b depends": lambda: counts(pm.Laplace("b", 0, pm.HalfNormal("scale")) * x + car()),
    "Clip to": lambda: counts(pt.clip(line() + car(), -500, 500)),  # which no point that is tried would show
    "Minimum to": lambda: pm.Poisson("y", pt.minimum(pt.exp(line()), 1e30), observed=count),
    "Add to": lambda: pm.Poisson("y", pt.exp(line()) + 1e-12, observed=count),
    "more than one likelihood": lambda: (counts(eta := line() + car()), pm.Normal("z", eta, 1, observed=x)),
    "log link": lambda: pm.Poisson("y", line(), observed=count),
    "Erfc? to": lambda: pm.Bernoulli("y", pm.math.invprobit(line()), observed=count > 10),
    "distribution of y": lambda: pm.StudentT("y", nu=3, mu=line(), observed=x),
    "distribution of y is": lambda: pm.Poisson("y", pt.exp(line()), observed=count, total_size=1000),
    "dispersion of y": lambda: pm.Normal("y", line(), pm.HalfNormal("sd") * x, observed=x),
    "function of a,": lambda: pm.NegativeBinomial("y", mu=pt.exp(car()), alpha=1 / pm.HalfNormal("a"), observed=count),
    "b enters.*bound": lambda: counts(pm.HalfNormal("b") * x + car()),
    "prior of b has bounds": lambda: counts(X @ pm.HalfNormal("b", shape=2)),
    "prior of b is not": lambda: counts(pm.Flat("b") + car()),
    "transform of b": lambda: counts(X @ pm.Normal("b", shape=2, transform=pm.distributions.transforms.ordered)),
    "transform of rho": lambda: counts(
        car(rho=pm.Uniform("rho", default_transform=pm.distributions.transforms.Interval(0.5, 1)))
    ),
    "rho leave the range": lambda: counts(car(rho=pm.Uniform("rho", 0, 1.01))),
    "tau leave the range": lambda: counts(car(tau=pm.HalfNormal("t") - 1e-3)),
    "phi is multiplied": lambda: counts((pm.HalfNormal("sd") + x) * car()),
    "not depend on stray": lambda: (counts(line()), pm.Normal("stray")),
    "a distribution as if": lambda: counts(line() + pm.Normal.dist()),
    "several copies": lambda: counts(car(shape=(2, SIZE)).sum(0)),
    "share of zeros in y": lambda: inflated(pm.math.invlogit(pm.Normal("c")), line()),
    "share of zeros in y is": lambda: inflated(np.linspace(0.5, 0.9, SIZE), line()),
    "psi lets a share leave": lambda: inflated(pm.HalfNormal("psi", 0.1), line()),
    "zero_share is a function of psi": lambda: inflated(pm.Uniform("psi") ** 2, line()),
    "y is a mixture": lambda: pm.Mixture(
        "y", [0.5, 0.5], [pm.DiracDelta.dist(1), pm.Poisson.dist(pt.exp(line()))], observed=count
    ),
    "distribution of y is not": lambda: pm.HurdlePoisson("y", 0.5, pt.exp(line()), observed=ZEROS),
    "not finite everywhere": lambda: pm.Binomial("y", 3, logit_p=line(), observed=count),
}


@pytest.mark.parametrize("reason", NEAR_MISSES)
def test_a_near_miss_is_refused_with_its_reason(reason):
    with pm.Model():
        NEAR_MISSES[reason]()
        with pytest.raises(tw.InputError, match=f"{reason}.*NUTS"):
            tw.WhitenedStep()


@pytest.mark.parametrize(("field", "part"), [("offset", "likelihood"), ("mixing", "prior")])
def test_a_graph_that_was_misread_is_refused(monkeypatch, field, part):
    whole = assembly.LatentModel
    monkeypatch.setattr(assembly, "LatentModel", lambda *a, **own: whole(*a, **own | {field: own[field] * 1.001}))
    with pm.Model():
        counts(line() + car(rho=0.5, tau=0.01))
        with pytest.raises(tw.InputError, match=f"its {part} is not.*NUTS"):
            tw.WhitenedStep()


BLANK = AREAS.assign(count=AREAS["count"].where(AREAS.index != 3))
HIDDEN = AREAS.assign(count=AREAS["count"].where(AREAS.index != 7, 0).mask(AREAS["count"].between(5, 9)))
OURS = {
    "blank": lambda: model(BLANK, "poisson_lognormal", priors="crimestat"),
    "terms": lambda: model(AREAS, "normal", "icar", "s(income) + varying(poverty) + (1 | zone)"),
    "ranges": lambda: model(HIDDEN, spatial="bym2", suppressed=(5, 9), zero_inflated=True),
    "dense": lambda: model(AREAS, "binomial", "sar", weights=np.ones((SIZE, SIZE)) - np.eye(SIZE)),
    "type IV": lambda: space_time.model(space_time.simulate(3).drop(index=4), "rw2"),
    "evolving": lambda: space_time.model(space_time.simulate(3), None, "ar1"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", OURS)
def test_a_copy_of_any_of_our_graphs_is_taken(kind):
    with OURS[kind]().pymc.copy() as graph:
        assert moves(graph, tw.WhitenedStep())
        if kind in ("blank", "dense"):
            assert moves(graph, tw.SliceStep())
        else:
            with pytest.raises(tw.InputError, match="Use tw.WhitenedStep"):
                tw.SliceStep()


def assert_same_means(drawn, exact, sd):
    """Within 4.5 errors, if a fifth of the draws are effective."""
    assert np.abs((drawn.mean(0) - exact) / sd).max() < 4.5 / np.sqrt(len(drawn) / 5)


@pytest.mark.slow
@pytest.mark.parametrize("step", [tw.WhitenedStep, tw.SliceStep])
def test_known_parameters_give_the_exact_normal_posterior(step):
    y, order = AREAS["level"].to_numpy() - 10, np.random.default_rng(0).permutation(SIZE)
    with pm.Model():
        phi = car(rho=0.5, tau=2, mu=pm.Normal("b", 0, 0.02) * (x - 20))
        pm.Normal("y", phi[order], 0.4, observed=y[order])
        drawn = pm.sample(1000, tune=100, step=step(), **QUIET)["posterior"]["phi"].to_numpy()[0]
    prior = np.linalg.inv(precision(adjacency(), "car", 0.5, 2)) + 0.02**2 * np.outer(x - 20, x - 20)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.eye(SIZE) / 0.4**2)
    assert_same_means(drawn, covariance @ y / 0.4**2, sd := np.sqrt(np.diag(covariance)))
    assert np.mean(drawn.std(0) / sd) == pytest.approx(1, abs=0.04)


def test_a_share_of_counts_has_its_exact_posterior():
    """So large a mean gives no zeros of its own, and psi is then Beta(2 + the counts, 6 + the zeros)."""
    y = np.where(np.arange(SIZE) < 7, 0, 50)
    with pm.Model():
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 2, 6), pt.exp(pm.Normal("a", 4, 1)), observed=y)
        drawn = pm.sample(1000, tune=5, step=tw.WhitenedStep(), **QUIET)["posterior"]["psi"].to_numpy()[0]
    exact = stats.beta(2 + SIZE - 7, 6 + 7)
    assert_same_means(drawn, exact.mean(), exact.std())
    assert drawn.std() == pytest.approx(exact.std(), rel=0.15)


def test_the_slice_step_refuses_inflation_even_where_no_count_is_zero():
    with pm.Model():
        pm.ZeroInflatedPoisson("y", pm.Uniform("psi"), people * pt.exp(line()), observed=count + 1)
        with pytest.raises(tw.InputError, match="zero-inflated"):
            tw.SliceStep()


def users_car():
    phi = pm.Deterministic("effect", car(rho=pm.Uniform("dependence"), tau=pm.Gamma("strength", 2, 1)))
    pm.NegativeBinomial("deaths", mu=pt.exp(line() + phi) * people, alpha=pm.Gamma("k", 4, 0.5), observed=count)
    priors = {"tau": tw.Prior("Gamma", alpha=2, beta=1), "psi": tw.Prior("Gamma", alpha=4, beta=0.5)}
    return "poisson_gamma", "car", priors, {"dependence": "rho", "strength": "tau", "k": "psi"}


def users_bym2(by_hand=False):
    sd, share = pm.HalfNormal("sd"), pm.Uniform("share")
    if by_hand:
        phi = sd * (pt.sqrt(share) * tw.ICAR("u", weights=C) + pt.sqrt(1 - share) * pm.Normal("v", shape=SIZE))
    else:
        phi = tw.BYM2("phi", weights=C, sd=sd, share=share)
    counts(line() + pm.Deterministic("effect", phi))
    return "poisson", "bym2", {"sd_area": tw.Prior("HalfNormal")}, {"sd": "sd_area", "share": "spatial_share"}


@pytest.mark.slow
@pytest.mark.parametrize("write", [users_car, users_bym2, lambda: users_bym2(by_hand=True)])
def test_a_users_model_has_the_posterior_of_the_same_regression(write):
    with pm.Model():
        family, spatial, priors, names = write()
        theirs = pm.sample(1200, tune=5, step=tw.WhitenedStep(), **QUIET)["posterior"].isel(chain=0)
    beta = {"Intercept": tw.Prior("Normal", mu=-5, sigma=2), "poverty": tw.Prior("Normal", mu=0, sigma=0.1)}
    fit = quiet_fit(model(AREAS, family, spatial, "poverty", priors=priors | {"beta": beta}), draws=2000)
    ours = fit.idata["posterior"].to_dataset().stack(all=("chain", "draw")).transpose("all", ...)
    pairs = {"a": ours["beta"][:, 0], "b": ours["beta"][:, 1], "effect": ours["phi"]}
    for name, own in (pairs | {name: ours[own] for name, own in names.items()}).items():
        drawn, own = theirs[name].to_numpy(), own.to_numpy()
        assert_same_means(drawn, own.mean(0), own.std(0))
        assert np.mean(stats.iqr(drawn, axis=0) / stats.iqr(own, axis=0)) == pytest.approx(1, abs=0.2)
